"""Weighted logistic regression with a ridge penalty."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from medshadow.arrays import Bools, Floats, inverse


def fit_logistic(basis: Floats, events: Bools, weights: Floats, penalty: Floats) -> Floats:
    """Return the coefficients. The first column of `basis` is the intercept."""
    share = np.clip(weights @ events / weights.sum(), 1e-9, 1 - 1e-9)
    coefficients = np.eye(1, len(basis))[0] * np.log(share / (1 - share))
    fitted = np.full(len(events), share)
    for _ in range(50):
        slope = basis @ (weights * (events - fitted)) - penalty * coefficients
        scaled = basis * np.sqrt(weights * fitted * (1 - fitted))
        step = inverse(scaled @ scaled.T + np.diag(penalty)) @ slope
        # A full Newton step can overshoot where a few rows have extreme predictors.
        moved = (step @ basis) ** 2 @ weights / weights.sum()
        coefficients += step / max(np.sqrt(moved) / 2, 1)
        fitted = expit(coefficients @ basis)
        if step @ slope < 1e-2:
            break
    return coefficients
