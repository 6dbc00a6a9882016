"""Scaling residuals up for the pull that each row has on its own fit."""

from __future__ import annotations

import numpy as np

from medshadow import tuning
from medshadow.arrays import Floats
from medshadow.regression.series import Series
from medshadow.sieves.blocks import Rows


def adjustment(series: Series, functions: Floats, targets: Floats) -> Floats | None:
    """Return what to add to the residuals of a fit (HC3), or None if that is negligible."""
    if len(series.weights) > tuning.LEVERAGE_ROWS:
        return None
    residuals = targets - Rows(series.work).map(lambda block: series.observed(functions, block))
    leverage = (series.orthonormal() ** 2).sum(axis=0) * series.weights
    return residuals * (1 / (1 - np.minimum(leverage, tuning.MOST_LEVERAGE)) - 1)
