"""Chained equations by predictive mean matching, within one group of rows.

A variable is a block of columns: its levels, or its value and the functions of it that the
analysis uses. Donors are matched on the best predicted combinations of the block, so a factor
stays a factor, and a variable that acts through a U or a threshold keeps doing so.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial import KDTree

from medshadow import tuning
from medshadow.arrays import Bools, Floats, Ints, blocks, whitener

#: Donors are drawn from a pool of this many to each gap, and at least this many.
_POOL_PER_GAP, _SMALLEST_POOL = 4, 3_000


class ChainedEquations:
    """The current values of some rows, and the donor that each gap has."""

    def __init__(self, values: Floats, variables: Mapping[str, tuple[Ints, Bools]]) -> None:
        """`values` has a row for each observation and a leading intercept.

        `variables` gives each incomplete variable's columns, and the rows that lack it.
        """
        self.values, self.gram = values, np.zeros((values.shape[1],) * 2)
        for rows in blocks(slice(0, len(values))):
            self.gram += _products(values[rows])
        self.variables = {
            name: (columns, np.flatnonzero(lacks), np.flatnonzero(~lacks))
            for name, (columns, lacks) in variables.items()
            if lacks.any() and not lacks.all()
        }
        #: For each variable, the row that each of its gaps took a value from.
        self.donors: dict[str, Ints] = {}

    def sweep(self, rng: np.random.Generator) -> None:
        """Draw every variable's gaps once more."""
        for name, (columns, gaps, seen) in self.variables.items():
            own = self.values[gaps]
            self.gram -= _products(own)
            slopes = _drawn_slopes(self.gram, columns, len(seen), rng).astype(own.dtype)
            # A fresh resample of the donors carries the uncertainty in their distribution.
            size = min(len(seen), max(_POOL_PER_GAP * len(gaps), _SMALLEST_POOL))
            pool = seen[np.sort(rng.integers(len(seen), size=size))]
            scores = (
                self.values[pool] @ slopes if 8 * size < len(seen) else (self.values @ slopes)[pool]
            )
            self.donors[name] = pool[_nearest(scores, own @ slopes, rng)]
            own[:, columns] = self.values[self.donors[name][:, None], columns]
            self.values[gaps[:, None], columns] = own[:, columns]
            self.gram += _products(own)


def _products(values: Floats) -> Floats:
    values = values.astype(float)
    return values.T @ values


def _drawn_slopes(gram: Floats, columns: Ints, rows: int, rng: np.random.Generator) -> Floats:
    """Return a posterior draw of the predictions of a block's leading canonical variates."""
    centred = gram - np.outer(gram[0], gram[0]) / gram[0, 0]
    others = np.setdiff1d(np.arange(1, len(gram)), columns)
    inner, cross = centred[np.ix_(others, others)], centred[np.ix_(others, columns)]
    factor = cho_factor(
        inner + (tuning.RIDGE + 1e-9 * rows) * np.eye(len(others)), check_finite=False
    )
    fit, total = cho_solve(factor, cross, check_finite=False), centred[np.ix_(columns, columns)]
    spare = max(rows - len(others), 1)
    white = whitener((total - cross.T @ fit + 1e-6 * total) / spare)[0]
    fit = fit @ white.T
    strengths, axes = np.linalg.eigh(fit.T @ inner @ fit)
    noise = 1.5 * (np.sqrt(len(others)) + np.sqrt(len(white))) ** 2
    kept = int(np.clip((strengths > noise).sum(), 1, tuning.MATCHING_DIMENSIONS))
    slopes = np.zeros((len(gram), kept))
    slopes[others] = solve_triangular(
        factor[0], rng.standard_normal((len(others), kept)), check_finite=False
    )
    if len(white):
        slopes[others] += fit @ axes[:, -kept:]
    return slopes


def _nearest(donors: Floats, gaps: Floats, rng: np.random.Generator) -> Ints:
    """Return one of the nearest donors to each gap. Noise on both sides breaks ties at random."""
    blur = 1e-3 * (float(donors.std(axis=0).max()) or 1.0)
    donors, gaps = (x + blur * (rng.random(x.shape) - 0.5) for x in (donors, gaps))
    number = min(tuning.DONORS, len(donors))
    choice = rng.integers(number, size=len(gaps))
    if donors.shape[1] > 1:
        nearest = KDTree(donors, balanced_tree=False).query(gaps, np.arange(1, number + 1))[1]
        return np.asarray(nearest)[np.arange(len(gaps)), choice]
    order = np.argsort(donors[:, 0])
    first = (
        np.searchsorted(donors[order, 0], gaps[:, 0])
        - (number + rng.integers(2, size=len(gaps))) // 2
    )
    return order[np.clip(first, 0, len(donors) - number) + choice]
