"""Weighted proportional hazards, with a baseline for each stratum of rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from medshadow import tuning
from medshadow.arrays import Bools, Floats, Ints, inverse, weighted_gram

_ITERATIONS, _TOLERANCE = 30, 1e-3


@dataclass(frozen=True, eq=False)
class _RiskSets:
    """One stratum's rows, sorted so that each risk set is a tail of them."""

    rows: Ints
    times: Floats
    #: Where the risk set of each time starts, and the weight of its endings.
    starts: Ints
    endings: Floats

    @classmethod
    def of(cls, rows: Ints, time: Floats, ended: Bools, weights: Floats, last: bool) -> _RiskSets:
        rows = rows[np.lexsort([ended[rows] == last, time[rows]])]
        places = np.flatnonzero(ended[rows])
        times, first, which = np.unique(time[rows[places]], return_index=True, return_inverse=True)
        return cls(
            rows, times, places[first], np.bincount(which, weights[rows[places]]).astype(float)
        )

    def totals(self, values: Floats) -> Floats:
        return np.cumsum(values[..., self.rows[::-1]], axis=-1)[..., ::-1][..., self.starts]


class Hazards:
    """A Cox model with Breslow's ties and a light ridge, and product-limit survival curves.

    With no covariates the curves are Kaplan and Meier's.
    """

    def __init__(
        self,
        time: Floats,
        ended: Bools,
        strata: Ints,
        covariates: Floats,
        weights: Floats,
        last: bool,
    ) -> None:
        """With `last`, these endings come after any other at the same time, as censoring does."""
        self._sets = {
            stratum: _RiskSets.of(np.flatnonzero(strata == stratum), time, ended, weights, last)
            for stratum in np.unique(strata[ended])
        }
        covariates = covariates - (covariates @ weights / weights.sum())[:, None]
        self.risk = np.ones(len(time))
        slopes, ridge = np.zeros(len(covariates)), tuning.RIDGE * weights.mean()
        for _ in range(_ITERATIONS if len(covariates) and self._sets else 0):
            exposure, spread = np.zeros(len(time)), np.zeros((len(slopes),) * 2)
            for sets in self._sets.values():
                at_risk = sets.totals(weights * self.risk)
                exposure[sets.rows] = np.cumsum(
                    np.bincount(sets.starts, sets.endings / at_risk, len(sets.rows))
                )
                means = sets.totals(covariates * (weights * self.risk)) / at_risk
                spread += (means * sets.endings) @ means.T
            expected = weights * self.risk * exposure
            score = covariates @ (weights * ended - expected) - ridge * slopes
            step = (
                inverse(weighted_gram(covariates, expected) - spread + ridge * np.eye(len(slopes)))
                @ score
            )
            slopes += step / max(float(np.std(step @ covariates)), 1.0)
            self.risk = np.exp(np.clip(slopes @ covariates, -20, 20))
            if step @ score < _TOLERANCE * weights.mean():
                break
        self._logs = {}
        for stratum, sets in self._sets.items():
            hazard = np.minimum(sets.endings / sets.totals(weights * self.risk), 1 - 1e-12)
            self._logs[stratum] = np.r_[0.0, np.cumsum(np.log1p(-hazard))]

    def log_survival(self, time: Floats | float, before: bool = False) -> Floats:
        """Return each row's log chance of lasting past `time`, or with `before`, up to it."""
        logs = np.zeros(len(self.risk))
        for stratum, sets in self._sets.items():
            own = np.asarray(time)[sets.rows] if np.ndim(time) else time
            logs[sets.rows] = self._logs[stratum][
                np.searchsorted(sets.times, own, "left" if before else "right")
            ]
        return logs * self.risk
