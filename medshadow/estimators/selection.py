"""Scoring nested least-squares fits in one arm, all from one orthonormal basis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from medshadow.arrays import Floats, Ints, effective_size
from medshadow.estimators.scores import EXACT_ROWS
from medshadow.sieves.features import Basis


@dataclass(frozen=True, eq=False)
class Arm:
    """One arm's part in a regression whose regressors are orthonormal over both arms."""

    basis: Basis
    rows: slice
    #: Maps the basis to the regressors.
    loading: Floats
    #: The regressors' weighted products with each other, and with the targets.
    gram: Floats
    cross: Floats


@dataclass(frozen=True, eq=False)
class Assessment:
    """Figures for each of the nested fits."""

    #: The estimated mean squared error of prediction.
    losses: Floats
    #: The degrees of freedom spent.
    spent: Floats
    #: Each row's leverage, unless the sample is large.
    leverage: Floats | None


def assess(
    arm: Arm, coefficients: Floats, ends: Ints, weights: Floats, targets: Floats, size: int | None
) -> Assessment:
    """Score the fits that stop at each of `ends`.

    The loss is the leave-one-out error, or Mallows' Cp in large samples. Given `size`, it is the
    paper's penalised loss for a sample of that size.
    """
    exact = len(weights) <= EXACT_ROWS
    weights, targets = weights[arm.rows], targets[:, arm.rows]
    spent, leverage = np.cumsum(np.diag(arm.gram))[ends - 1], None
    if exact:
        regressors = arm.loading @ arm.basis.block(arm.rows)
        within = (np.arange(len(regressors)) < ends[:, None]).astype(float)
        leverage = (within @ (regressors * regressors)) * weights
    if leverage is not None and size is None:
        fits = ((within * column) @ regressors for column in coefficients.T)
        squares = sum((target - fit) ** 2 for target, fit in zip(targets, fits, strict=True))
        errors = (squares / (1 - np.minimum(leverage, 0.99)) ** 2) @ weights
    else:
        outer = arm.gram * (coefficients @ coefficients.T)
        steps = 2 * np.tril(outer).sum(axis=1) - np.diag(outer)
        steps -= 2 * (arm.cross * coefficients).sum(axis=1)
        residual = (targets * targets).sum(axis=0) @ weights + np.cumsum(steps)[ends - 1]
        errors = residual * (1 + 2 * spent / (size or effective_size(weights)))
    return Assessment(errors / weights.sum(), spent, leverage)
