"""Bands that hold a whole curve at once."""

from __future__ import annotations

import numpy as np

from medshadow.errors import check_alpha
from medshadow.inference.delta import Linearised

_DRAWS = 40_000


def simultaneous_critical(points: Linearised, alpha: float) -> float:
    """Return the quantile of the largest absolute t statistic, simulated with a fixed seed."""
    rng, scale = np.random.default_rng(0), np.where(points.sd > 0, points.sd, 1.0)
    variances, axes = np.linalg.eigh(points.covariance / np.outer(scale, scale))
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    largest = abs(root @ rng.standard_normal((len(root), _DRAWS))).max(axis=0)
    if np.isfinite(df := points.df.min()):
        largest /= np.sqrt(rng.chisquare(df, _DRAWS) / df)
    return float(np.quantile(largest, 1 - check_alpha(alpha)))
