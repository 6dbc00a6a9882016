"""Weighted series regression in two arms, with the basis chosen from a ladder.

Each column of the basis has a coefficient common to both arms and one for their difference.
Differences enter the ladder one step after their common terms, so a small arm borrows from
the large one what it cannot estimate, such as a level that it does not contain.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from medshadow.arrays import Bools, Floats, Ints, effective_size, whitener
from medshadow.design.records import Term, Terms, Written
from medshadow.errors import IdentificationError
from medshadow.estimators.estimate import Size
from medshadow.estimators.scores import MOST_LEVERAGE
from medshadow.estimators.selection import Arm, assess
from medshadow.sieves.families import Family
from medshadow.sieves.features import Basis, Feature
from medshadow.sieves.ladder import Ladder, climb, most_columns, written
from medshadow.sieves.spaces import Spaces
from medshadow.sieves.workspace import Workspace

#: The ridge on differences and on nonlinear terms of a data-driven basis, in rows' worth.
RIDGE = 2.0
ROWS_PER_COLUMN = 6.0


@dataclass(frozen=True, eq=False)
class Series:
    """A fit of one or more targets on the complete rows."""

    work: Workspace
    #: The basis with the treatment set to each arm.
    bases: tuple[Basis, Basis]
    #: For each arm, the map from its basis to orthonormal regressors.
    loadings: tuple[Floats, Floats]
    coefficients: Floats
    #: What each row's residual is multiplied by, for its leverage.
    inflation: Floats
    size: Size

    def predict(self) -> Floats:
        """Return the fit on every complete row, with the treatment set to each arm."""
        return self.functions(self.coefficients, self.work.complete)

    def functions(self, coefficients: Floats, rows: slice) -> Floats:
        """Return combinations of the regressors, indexed by the arm set, combination and row."""
        first, second = self.bases
        own = [loading.T @ coefficients for loading in self.loadings]
        if first is not second:
            return np.array([first.combine(own[0], rows), second.combine(own[1], rows)])
        return first.combine(np.hstack(own), rows).reshape(2, coefficients.shape[1], -1)

    def swapped(self, changes: Mapping[Feature, Feature]) -> Series:
        """Return the same fit as a function of other features."""
        bases = {basis: basis.swapped(changes, 0) for basis in self.bases}
        return replace(self, bases=(bases[self.bases[0]], bases[self.bases[1]]))

    def residuals(self, targets: Floats, fits: Floats) -> Floats:
        """Return targets less the fit in each row's own arm; zero in any other arm."""
        out = np.zeros_like(targets)
        for rows, fit in zip(self.work.arms, fits, strict=True):
            np.subtract(targets[:, rows], fit[:, rows], out=out[:, rows])
        return out

    def representers(
        self,
        weights: Floats,
        factors: Floats | None = None,
        bases: tuple[Basis, Basis] | None = None,
    ) -> Floats:
        """Return coefficients for each row's say in weighted totals of the fit (b1 and b2).

        There is a column for each arm and each row of `factors`, which multiply the weights,
        with the arm outermost. `bases` evaluates the fit elsewhere than at the observed values.
        """
        (first, second), complete = bases or self.bases, self.work.complete
        factors = np.broadcast_to(1.0, (1, len(weights))) if factors is None else factors
        sums = [first.sums(factors, weights, complete)]
        sums.append(sums[0] if first is second else second.sums(factors, weights, complete))
        return np.hstack([loading @ s for loading, s in zip(self.loadings, sums, strict=True)])

    def in_own_arm(self, coefficients: Floats) -> Floats:
        """Return combinations of the regressors as observed; zero in any other arm."""
        out = np.zeros((coefficients.shape[1], self.work.complete.stop))
        for rows, basis, loading in zip(self.work.arms, self.bases, self.loadings, strict=True):
            basis.combine(loading.T @ coefficients, rows, out[:, rows])
        return out


def fit_series(
    work: Workspace,
    name: str,
    spaces: Spaces,
    terms: Terms,
    focus: frozenset[str],
    weights: Floats,
    targets: Floats,
) -> Series:
    """Regress `targets` on the space called `name`, a function of `terms`."""
    space: Family | Written = getattr(spaces, name)
    adaptive, adjust = isinstance(space, Family) and space.adaptive, spaces.penalty > 0
    ladder, bases, steps = _candidates(work, space, terms, focus, weights)
    parts = list(zip(bases, work.arms, (steps.signs(0), steps.signs(1)), strict=True))
    pick = np.ix_(steps.columns, steps.columns)
    grams = [basis.gram(weights, rows)[pick] * np.outer(s, s) for basis, rows, s in parts]
    shrunk = (steps.differs | (np.array(ladder.orders)[steps.columns] > 1)) & (steps.columns > 0)
    ridge = RIDGE * weights.mean() * (adaptive and adjust)
    white, kept = whitener(grams[0] + grams[1] + ridge * np.diag(shrunk))
    arms = []
    for (basis, rows, signs), gram in zip(parts, grams, strict=True):
        loading = (white * signs) @ np.eye(len(basis))[steps.columns]
        cross = loading @ basis.sums(targets, weights, rows)
        arms.append(Arm(basis, rows, loading, white @ gram @ white.T, cross))
    coefficients = arms[0].cross + arms[1].cross

    ends = np.unique(np.searchsorted(kept, steps.ends if adaptive else steps.ends[-1:]))
    size = work.everything.stop if spaces.paper_rule else None
    scored = [assess(arm, coefficients, ends, weights, targets, size) for arm in arms]
    # Each arm counts alike, as it does in an effect, however few rows it has.
    best = int(np.argmin(scored[0].losses + scored[1].losses))
    _check_room(work, name, [each.spent[best] for each in scored], adaptive)
    inflation = np.ones(work.complete.stop)
    for rows, each in zip(work.arms, scored, strict=True):
        if adjust and each.leverage is not None:
            inflation[rows] /= 1 - np.minimum(each.leverage[best], MOST_LEVERAGE)

    end = int(ends[best])
    width = int(steps.columns[kept[:end]].max()) + 1
    heads = {basis: basis.head(width) for basis in bases}
    return Series(
        work,
        (heads[bases[0]], heads[bases[1]]),
        (arms[0].loading[:end, :width], arms[1].loading[:end, :width]),
        coefficients[:end],
        inflation,
        Size(name, ladder.labels[int(np.searchsorted(ladder.ends, width))], end),
    )


def _candidates(
    work: Workspace, space: Family | Written, terms: Terms, focus: frozenset[str], weights: Floats
) -> tuple[Ladder, tuple[Basis, Basis], _Steps]:
    """Return the largest basis on offer, in each arm, and the order in which it enters."""
    if isinstance(space, Written):
        pairs = zip(*space.by_arm, strict=True)
        ladder = written(work, [_as_observed(work, *pair) for pair in pairs])
        observed = work.basis(ladder.monomials)
        control, treated = (work.moved(observed, terms) for terms in space.by_arm)
        return ladder, (control, treated), _Steps.of(ladder, 0 if space.shared else np.inf)
    size = effective_size(weights)
    most = most_columns(size, ROWS_PER_COLUMN)
    ladder = climb(space, work, terms, focus, size, most, keep_raw=space.tamed)
    smaller = min(effective_size(weights[rows]) for rows in work.arms)
    by_arm = smaller / ROWS_PER_COLUMN if space.adaptive else np.inf
    basis = work.basis(ladder.monomials)
    return ladder, (basis, basis), _Steps.of(ladder, max(by_arm, ladder.ends[0]))


@dataclass(frozen=True)
class _Steps:
    """The regressors in order: each one's basis column, and whether it is a difference."""

    columns: Ints
    differs: Bools
    ends: list[int]

    @classmethod
    def of(cls, ladder: Ladder, by_arm: float) -> _Steps:
        """Give differences to the rungs that end within `by_arm` columns."""
        columns: list[int] = []
        differs: list[bool] = []
        ends = []
        for start, end in zip([0, *ladder.ends[:-1]], ladder.ends, strict=True):
            for difference in (False, True) if end <= by_arm else (False,):
                columns += range(start, end)
                differs += [difference] * (end - start)
                ends.append(len(columns))
        # The simplest fit on offer has linear terms that differ by arm.
        return cls(np.array(columns), np.array(differs), ends[1:] if any(differs) else ends)

    def signs(self, arm: int) -> Floats:
        return np.where(self.differs, arm - 0.5, 1.0)


def _as_observed(work: Workspace, control: Term, treated: Term) -> Term:
    return replace(control, values=np.where(work.design.arm == 1, treated.values, control.values))


def _check_room(work: Workspace, name: str, spent: list[float], adaptive: bool) -> None:
    for arm, rows, used in zip(("control", "treated"), work.arms, spent, strict=True):
        if rows.stop - rows.start - used < 0.5:
            cure = "fewer confounders" if adaptive else "a smaller sieve, or the default"
            raise IdentificationError(
                f"The {name} regression fits all {rows.stop - rows.start} complete rows of the "
                f"{arm} arm exactly, which leaves nothing to measure its error by. Use {cure}."
            )
