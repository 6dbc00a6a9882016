"""The odds of each missingness pattern (the paper's delta, less one), by calibration.

Weighted by a pattern's odds, the complete rows must match that pattern's rows in every
instrument. The problem is ill-posed, so the squared gaps are minimised under a ridge penalty,
which is also read as a prior when the covariance is formed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from medshadow import limits
from medshadow.arrays import Floats, blocks, whitener
from medshadow.design.records import Pattern
from medshadow.estimators.links import Link
from medshadow.sieves.features import Basis
from medshadow.sieves.workspace import Workspace

#: Prior correlation of one term's coefficients in two patterns.
KINSHIP = 0.6

_ITERATIONS = 200
#: The fall in the criterion, a chi-squared, below which a further step is not worth taking.
_TOLERANCE = 1e-3
_EXACT_TOLERANCE = 1e-14
#: Larger samples are first solved on about this many complete rows.
_WARM_ROWS = 30_000


@dataclass(frozen=True, eq=False)
class Stratum:
    """The complete rows with those of one pattern, and the bases that serve them."""

    pattern: Pattern
    rows: slice
    basis: Basis
    #: The penalty on each column of `basis`.
    penalty: Floats
    instruments: Basis
    #: Maps instruments to moments that have variance near one.
    white: Floats
    #: The moments' totals over the pattern's rows.
    target: Floats
    #: The pattern's weight over that of the complete rows.
    ratio: float
    label: str

    @classmethod
    def build(
        cls,
        work: Workspace,
        number: int,
        basis: Basis,
        penalty: Floats,
        instruments: Basis,
        label: str,
        smoothing: Floats | float = 0.0,
    ) -> Stratum:
        """Orthonormalise the instruments, adding `smoothing` to their Gram's diagonal."""
        rows = work.patterns[number]
        own, complete = (instruments.gram(work.weights, part) for part in (rows, work.complete))
        ratio = own[0, 0] / complete[0, 0]
        white = whitener(own + complete + smoothing * np.eye(len(own)))[0] / np.sqrt(ratio)
        pattern = work.design.patterns[number]
        return cls(pattern, rows, basis, penalty, instruments, white, white @ own[0], ratio, label)


@dataclass(frozen=True, eq=False)
class Odds:
    """The fitted odds of every pattern on the complete rows, one row for each."""

    work: Workspace
    strata: Sequence[Stratum]
    prior: Floats
    coefficients: Floats
    values: Floats
    #: Derivatives of `values` in their indices.
    slopes: Floats
    #: What is left of each moment, and its derivative in the coefficients.
    gaps: Floats
    jacobian: Floats
    converged: bool

    @property
    def weights(self) -> Floats:
        """The inverse probability of being complete: the paper's omega."""
        return 1 + self.values.sum(axis=0)

    def spans(self) -> list[tuple[slice, slice]]:
        """Return the place of each stratum's moments, and of its coefficients."""
        moments = _ranges([len(stratum.white) for stratum in self.strata])
        return list(zip(moments, _ranges([len(s.basis) for s in self.strata]), strict=True))


def _ranges(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def _prior(strata: Sequence[Stratum]) -> Floats:
    """Return the penalty matrix, under which patterns borrow strength from each other."""
    penalty = np.concatenate([stratum.penalty for stratum in strata])
    prior = np.diag(penalty)
    places: dict[object, list[int]] = {}
    for place, monomial in enumerate(m for stratum in strata for m in stratum.basis.monomials):
        places.setdefault(frozenset((f, monomial.count(f)) for f in monomial), []).append(place)
    for shared in places.values():
        if len(shared) > 1:
            root, size = np.sqrt(penalty[shared]), len(shared)
            precision = (np.eye(size) - KINSHIP / (1 + (size - 1) * KINSHIP)) / (1 - KINSHIP)
            prior[np.ix_(shared, shared)] = precision * np.outer(root, root)
    return prior


def fit_odds(
    work: Workspace,
    strata: Sequence[Stratum],
    link: Link,
    offset: Floats | None = None,
    start: Floats | None = None,
) -> Odds:
    """Minimise the penalised gaps by damped Gauss-Newton steps.

    `offset`, if given, is a fixed part of every pattern's index.
    """
    if not strata:
        none, rows = np.zeros((0, 0)), np.zeros((0, work.complete.stop))
        return Odds(work, (), none, np.zeros(0), rows, rows, np.zeros(0), none, converged=True)
    size = max(sum(len(s.basis) for s in strata), sum(len(s.white) for s in strata))
    cure = "Choose a smaller sieve, or fewer partly missing confounders."
    limits.check("Basis columns over all patterns", size, limits.SYSTEM_COLUMNS, cure)
    problem = _Problem(work, strata, link, offset, _prior(strata))
    if start is not None:
        return problem.solve(start)
    start = np.concatenate([np.eye(1, len(s.basis))[0] * link.index(s.ratio) for s in strata])
    stride = work.complete.stop // _WARM_ROWS
    if stride > 3:
        start = problem.warm_start(start, stride)
    return problem.solve(start)


@dataclass(frozen=True, eq=False)
class _Problem:
    work: Workspace
    strata: Sequence[Stratum]
    link: Link
    offset: Floats | None
    prior: Floats

    def evaluate(self, coefficients: Floats) -> Odds:
        rows = self.work.complete
        values, slopes = np.empty((2, len(self.strata), rows.stop))
        gaps, jacobians = [], []
        own = _ranges([len(stratum.basis) for stratum in self.strata])
        for j, stratum in enumerate(self.strata):
            totals = np.zeros(len(stratum.instruments))
            derivative = np.zeros((len(totals), len(stratum.basis)))
            for part in blocks(rows):
                q, p = stratum.basis.block(part), stratum.instruments.block(part)
                index = coefficients[own[j]] @ q
                if self.offset is not None:
                    index += self.offset[part]
                values[j, part], slopes[j, part] = self.link.odds(index)
                totals += p @ (values[j, part] * self.work.weights[part])
                derivative += (p * (slopes[j, part] * self.work.weights[part])) @ q.T
            gaps.append(stratum.white @ totals - stratum.target)
            jacobians.append(stratum.white @ derivative)
        gap, jacobian = np.concatenate(gaps), block_diag(*jacobians)
        return Odds(
            self.work, self.strata, self.prior, coefficients, values, slopes, gap, jacobian, False
        )

    def loss(self, fit: Odds) -> float:
        return float(fit.gaps @ fit.gaps + fit.coefficients @ self.prior @ fit.coefficients)

    def warm_start(self, start: Floats, stride: int) -> Floats:
        return start

    def solve(self, start: Floats) -> Odds:
        tolerance = _TOLERANCE if self.prior.any() else _EXACT_TOLERANCE
        fit, rank = self.evaluate(start), 0
        for _ in range(_ITERATIONS):
            white, kept = whitener(fit.jacobian.T @ fit.jacobian + self.prior)
            slope = white @ (fit.jacobian.T @ fit.gaps + self.prior @ fit.coefficients)
            gain, loss, rank = float(slope @ slope), self.loss(fit), max(rank, len(kept))
            if gain < tolerance * (1 + loss * (tolerance < _TOLERANCE)):
                # A direction lost on the way means that some odds have run off to zero.
                return replace(fit, converged=len(kept) == rank)
            length = 1.0
            while (
                self.loss(trial := self.evaluate(fit.coefficients - length * slope @ white))
                > loss - 0.1 * length * gain
            ):
                length /= 2
                if length < 1e-6:
                    return replace(fit, converged=gain < 1e-8)
            fit = trial
        return fit
