"""The record that every estimator returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from medshadow.arrays import Floats


@dataclass(frozen=True)
class Size:
    """The basis that was used in one space."""

    space: str
    label: str
    columns: int
    #: For the odds and the instruments, the pattern that they serve.
    pattern: str = ""


@dataclass(frozen=True)
class Misfit:
    """A chi-squared statistic for the moments that one pattern's odds cannot meet."""

    pattern: str
    statistic: float
    df: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates of the four means, or of another estimand, with what inference needs."""

    values: Floats
    #: Each row's part in the error of each value, in the design's order.
    influence: Floats
    covariance: Floats
    #: The part of `covariance` that allows for the penalty.
    shrinkage: Floats
    #: The covariance that the same rows, independent and with nothing missing, would give.
    full_covariance: Floats
    #: Inverse probabilities of being complete; zero for a row that is not used.
    weights: Floats
    sizes: tuple[Size, ...] = ()
    converged: bool = True
    misfits: tuple[Misfit, ...] = ()
    #: Degrees of freedom of the sampling design.
    df: float = np.inf
    #: Each imputation's values, one to a row.
    imputations: Floats | None = None
    #: Figures particular to the method, by name.
    details: dict[str, float] = field(default_factory=dict)
