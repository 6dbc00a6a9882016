"""From full-data influence on the complete rows to influence in the data as observed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from medshadow.arrays import Floats, blocks, inverse
from medshadow.estimators.odds import Odds

#: How far the moments' covariance is taken from the data, and not as the identity. At 1 the
#: correction is asymptotically efficient, but in small samples it chases its own noise.
TRUST = 0.85
#: A residual from nu is divided by this power of one less its leverage. Of the usual choices,
#: 0.5 (HC2) covers too little in small samples and 1 (HC3) too much.
LEVERAGE = 0.75

#: With more complete rows than this, leverage is too small to be worth computing.
EXACT_ROWS = 20_000
#: The largest leverage used in scaling up a residual.
MOST_LEVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class Scores:
    """The score of every row, before its sampling weight: the paper's psi."""

    values: Floats
    #: The one-step correction, as a weighted total.
    correction: Floats
    #: What the penalty adds to the covariance of the weighted totals.
    shrinkage: Floats


def moment_covariance(odds: Odds) -> Floats:
    """Return the covariance of the moments that the fitted odds imply."""
    weights, spans = odds.work.weights, odds.spans()
    sizes = np.cumsum([0, *(len(stratum.instruments) for stratum in odds.strata)])
    raw, white = np.zeros((sizes[-1], sizes[-1])), np.zeros((len(odds.gaps), sizes[-1]))
    single = len(odds.strata) == 1
    for part in blocks(odds.work.complete) if len(odds.strata) > 1 else ():
        pairs = zip(odds.strata, odds.values[:, part] * weights[part], strict=True)
        stacked = np.concatenate([stratum.instruments.block(part) * o for stratum, o in pairs])
        raw += stacked @ stacked.T
    for j, (stratum, values) in enumerate(zip(odds.strata, odds.values, strict=True)):
        own = slice(sizes[j], sizes[j + 1])
        variance = weights[odds.work.complete] ** 2 * values * (1 + single * values)
        raw[own, own] += stratum.instruments.gram(variance, odds.work.complete)
        white[spans[j][0], own] = stratum.white
    return white @ raw @ white.T


def observed_scores(odds: Odds, kappa: Floats, moments: Floats | None, adjust: bool) -> Scores:
    """Add to ``w * kappa`` each pattern's term ``nu * ([pattern] - [complete] * odds)``.

    nu is the combination of instruments that minimises the score's variance plus the squared
    bias that the prior expects. With `moments` None, their covariance is taken as the identity,
    which without a penalty gives the sandwich of the stacked equations. With `adjust`, residuals
    are scaled up for their leverage in nu.
    """
    work, complete, size = odds.work, odds.work.complete, len(kappa)
    values = np.zeros((size, work.everything.stop))
    values[:, complete] = kappa
    if not odds.strata:
        return Scores(values, np.zeros(size), np.zeros((size, size)))
    trust = 0.0 if moments is None else TRUST
    precision: Floats = np.eye(len(odds.gaps))
    if moments is not None:
        precision = inverse((1 - trust) * precision + trust * moments)
    sampling = work.weights[complete]
    reach = trust * sampling**2 * odds.weights
    derivative = np.concatenate(
        [
            s.basis.sums(kappa, sampling * d, complete)
            for s, d in zip(odds.strata, odds.slopes, strict=True)
        ]
    )
    comoment = np.concatenate(
        [
            s.white @ s.instruments.sums(kappa, reach * o, complete)
            for s, o in zip(odds.strata, odds.values, strict=True)
        ]
    )
    weighted = precision @ odds.jacobian
    posterior = inverse(odds.jacobian.T @ weighted + odds.prior)
    direction = posterior @ (derivative - weighted.T @ comoment)
    nu = precision @ comoment + weighted @ direction

    for j, (stratum, (rows, columns)) in enumerate(zip(odds.strata, odds.spans(), strict=True)):
        coefficients = stratum.white.T @ nu[rows]
        scale = odds.values[j]
        if adjust and complete.stop <= EXACT_ROWS:
            gain = weighted[rows] @ posterior
            spare = precision[rows, rows] - gain @ weighted[rows].T
            p, white = stratum.instruments.block(complete), stratum.white
            own = (white.T @ gain[:, columns]) @ stratum.basis.block(complete)
            own *= sampling * odds.slopes[j]
            own += (white.T @ spare @ white) @ p * (reach * odds.values[j])
            leverage = np.clip(np.einsum("ij,ij->j", own, p), 0, MOST_LEVERAGE)
            scale = scale / (1 - leverage) ** LEVERAGE
        for part, block in stratum.instruments.blocks(complete):
            values[:, part] += (kappa[:, part] - coefficients.T @ block) * scale[part]
        stratum.instruments.combine(coefficients, stratum.rows, values[:, stratum.rows])
    return Scores(values, -nu.T @ odds.gaps, direction.T @ odds.prior @ direction)
