"""Formatting numbers so that those which belong together look alike."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Format: TypeAlias = Callable[[float], str]


def shared_format(values: ArrayLike, errors: ArrayLike, decimals: int | None = None) -> Format:
    """Return one format for estimates, limits and standard errors, whatever their scale.

    It shows two significant digits of the smallest standard error, and at least three of
    the largest value. Where that would take over seven digits, it is scientific.
    """
    sizes, spreads = (abs(np.asarray(x, dtype=float).ravel()) for x in (values, errors))
    largest = float(sizes[np.isfinite(sizes)].max(initial=0.0)) or 1.0
    finest = float(spreads[spreads > 1e-9 * largest].min(initial=largest))
    whole = math.floor(math.log10(largest)) + 1
    if decimals is None:
        decimals = max(1 - math.floor(math.log10(finest)), min(4 - whole, 4), 0)
        if max(whole, 1) + decimals > 7:
            digits = min(max(whole - math.floor(math.log10(finest)), 2), 3)
            return lambda value: _written(value, f".{digits}e")
    return lambda value: _written(value, f".{decimals}f")


def _written(value: float, spec: str) -> str:
    return "" if math.isnan(value) else format(value + 0.0, spec)


def statistic(value: float) -> str:
    """Format a test statistic."""
    return _written(value, ".2f" if abs(value) < 1e4 else ".0e")


def pvalue(value: float) -> str:
    """Format a p-value."""
    return "<0.001" if value < 0.0005 else _written(value, ".3f")
