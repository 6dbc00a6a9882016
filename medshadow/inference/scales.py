"""Effects on other scales: the proportion mediated, and risk and odds ratios."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from medshadow.errors import DataError, listing
from medshadow.estimate import Estimate
from medshadow.inference.delta import Linearised
from medshadow.inference.effects import NATURAL, named
from medshadow.inference.expressions import parse_hypotheses
from medshadow.inference.hypotheses import tabulated
from medshadow.quantities import MEANS, QUANTITIES


@dataclass(frozen=True)
class Proportion:
    """NIE / ATE, never clipped, with Fieller's confidence set.

    Attributes
    ----------
    estimate, std_err : float
        The standard error is the delta method's, which misleads when `flag` is set.
    pieces : tuple of (float, float)
        The confidence set: one interval, or if the ATE may be zero, two rays or the whole line.
    flag : str
        Why the figure should not be read as a share, or ``""``.

    Examples
    --------
    >>> share = res.proportion_mediated()
    >>> len(share.pieces), share.flag
    (1, '')
    """

    estimate: float
    std_err: float
    pieces: tuple[tuple[float, float], ...]
    flag: str

    @property
    def limits(self) -> tuple[float, float]:
        """The shortest interval that holds the confidence set."""
        return self.pieces[0][0], self.pieces[-1][1]


def proportion_mediated(estimate: Estimate, alpha: float) -> Proportion:
    """Collect the ratios r at which a test accepts that NIE - r ATE = 0."""
    pair = named(estimate, NATURAL, ("NIE", "ATE"))
    unit = float(np.hypot(pair.values, pair.sd).max()) or 1.0
    (nie, ate), covariance = pair.values / unit, pair.covariance / unit**2
    form = np.outer([nie, ate], [nie, ate]) - pair.critical(alpha).max() ** 2 * covariance
    a, b, c = form[1, 1], form[0, 1], form[0, 0]
    pieces, flag = [(-np.inf, np.inf)], ""
    if a > 0 or (a < 0 and b * b > a * c):
        low, high = sorted(
            float(b + s * np.sqrt(max(b * b - a * c, 0))) / float(a) for s in (-1, 1)
        )
        pieces = [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]
    if a <= 0:
        rays = f" (all but {pieces[0][1]:.3g} to {pieces[1][0]:.3g})" if len(pieces) == 2 else ""
        flag = (
            "The ATE cannot be told from zero, so the proportion mediated is unstable and its "
            f"Fieller interval unbounded{rays}. Report the NIE and the NDE instead."
        )
    elif nie * (ate - nie) < 0:
        flag = (
            "The NIE and the NDE have opposite signs, so the proportion mediated lies outside "
            "0 to 1 and is not a share. Report the two effects instead."
        )
    if not ate:
        return Proportion(np.nan, np.nan, tuple(pieces), flag)
    gradient = np.array([1, -nie / ate]) / ate
    spread = np.sqrt(max(gradient @ covariance @ gradient, 0))
    return Proportion(float(nie / ate), float(spread), tuple(pieces), flag)


def ratios(estimate: Estimate, link: str, alpha: float) -> pd.DataFrame:
    """Return each effect as a difference of ``log`` or ``logit`` means, exponentiated."""
    if outside := [
        name for name, mean in zip(MEANS, estimate.values, strict=True) if not 0 < mean < 1
    ]:
        raise DataError(
            f"The estimate of {listing(outside)} is not between 0 and 1, so ratios are undefined. "
            "The outcome is too rare or too common for this sample; report differences."
        )
    effects = {name: row for name, row in QUANTITIES.items() if name not in MEANS}
    logs = [f"{link}({MEANS[r.index(1)]}) - {link}({MEANS[r.index(-1)]})" for r in effects.values()]
    frame = tabulated(Linearised.at(estimate, parse_hypotheses(", ".join(logs), NATURAL)), alpha)
    frame.index = pd.Index(list(effects))
    for column in ("estimate", "ci_lower", "ci_upper"):
        frame[column] = np.exp(frame[column])
    return frame.rename(columns={"std_err": "log_std_err"})
