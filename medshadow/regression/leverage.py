"""Scaling residuals up for the pull that each row has on its own fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from medshadow import tuning
from medshadow.arrays import Floats, Ints
from medshadow.regression.series import Series
from medshadow.sieves.blocks import Rows

#: What leverage adds to a fit's residuals: by "row", and by "cluster" where there are clusters.
Adjustments: TypeAlias = Mapping[str, Floats]


def adjustments(
    series: Series, functions: Floats, targets: Floats, ways: Sequence[Ints]
) -> Adjustments:
    """Return HC3's addition, and that for each way of clustering, unless they are negligible."""
    rows, effects, found = len(series.weights), series.effects, {}
    few = rows <= tuning.LEVERAGE_ROWS
    by_cluster = [units for units in ways if few or units.max() < tuning.LEVERAGE_CLUSTERS]
    if not (few or by_cluster or effects):
        return {}
    residuals = targets - Rows(series.work).map(lambda block: series.observed(functions, block))
    regressors = series.orthonormal() if few or by_cluster else np.empty(0)
    if few:
        leverage = (regressors**2).sum(axis=0) * series.weights + (
            effects.leverage() if effects else 0
        )
        found["row"] = residuals * (_inflation(leverage, 1.0) - 1)
    elif effects:  # HC2, which is exact for a group's mean
        found["row"] = residuals * (_inflation(effects.leverage(), 0.5) - 1)
    if ways:
        root, added = np.sqrt(series.weights), np.broadcast_to(0.0, residuals.shape)
        if by_cluster:
            regressors *= root
        for units in by_cluster:
            added = added + _by_cluster(regressors, residuals * root, units) / np.maximum(
                root, 1e-300
            )
        found["cluster"] = added
    return found


def _inflation(leverage: Floats, power: float) -> Floats:
    return (1 - np.minimum(leverage, tuning.MOST_LEVERAGE)) ** -power


def _by_cluster(regressors: Floats, residuals: Floats, units: Ints) -> Floats:
    """Return what a negative power of I - H adds to each cluster's residuals, by cluster size."""
    order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
    starts, out = np.cumsum(sizes) - sizes, np.zeros(residuals.shape)
    for size in np.unique(sizes[sizes > 0]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        own = regressors[:, rows].transpose(1, 0, 2)
        if size <= len(regressors):
            leverage, axes = np.linalg.eigh(own.transpose(0, 2, 1) @ own)
        else:
            leverage, axes = np.linalg.eigh(own @ own.transpose(0, 2, 1))
            axes = own.transpose(0, 2, 1) @ axes / np.sqrt(np.maximum(leverage, 1e-12))[:, None]
        extra = _inflation(leverage, tuning.CLUSTER_LEVERAGE_POWER) - 1
        scaled = residuals[:, rows].transpose(1, 0, 2)
        added = (scaled @ axes * extra[:, None]) @ axes.transpose(0, 2, 1)
        out[:, rows] = added.transpose(1, 0, 2)
    return out
