"""The coefficients of linear models, on which sensitivity to rho rests."""

from __future__ import annotations

import numpy as np

from medshadow.arrays import Floats, inverse
from medshadow.estimands.base import Estimand, FullData
from medshadow.regression.regressions import Regressions
from medshadow.sieves.features import linear


class LinearModels(Estimand):
    """What the NIE and NDE depend on in additive linear models with one mediator.

    In order: the effect of T on M; those of T and of M on Y; and the residual variances of
    M and of Y.
    """

    def evaluate(self, regressions: Regressions, weights: Floats) -> list[FullData]:
        work = regressions.work
        design, rows = work.design, work.complete
        mediator = work.gather(design.mediators[0].values[-1])[rows]
        arms = [work.gather(1.0 * (design.arm == 1))[rows]]
        # Against these columns for the other levels, T is compared with the control alone.
        others = [
            work.gather(v)[rows] for v in design.treatment.values if not v[design.arm < 2].any()
        ]
        controls = work.basis(linear(work.features(design.confounders))).block(rows)
        regressors = np.vstack([controls, *others, *arms])
        centred = mediator - mediator.mean()
        first = _least_squares(regressors, centred, weights, 1)
        second = _least_squares(
            np.vstack([regressors, centred]), work.outcome - work.outcome.mean(), weights, 2
        )
        order = [0, 2, 3, 1, 4]
        return [
            FullData(
                np.concatenate([first.values, second.values])[order],
                np.concatenate([first.kappa, second.kappa])[order],
            )
        ]


def _least_squares(regressors: Floats, target: Floats, weights: Floats, last: int) -> FullData:
    """Return the `last` coefficients and the residual variance."""
    solver = inverse((regressors * weights) @ regressors.T / weights.sum()) @ regressors
    coefficients = solver @ (weights * target) / weights.sum()
    residual = target - coefficients @ regressors
    variance = weights @ residual**2 / weights.sum()
    kappa = np.vstack([solver[-last:] * residual, residual**2 - variance])
    return FullData(np.append(coefficients[-last:], variance), kappa)
