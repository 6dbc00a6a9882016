"""Weighted series regression in two arms, with the basis chosen from a ladder.

Each column of the basis has a coefficient common to both arms and one for their difference.
Differences enter the ladder one step after their common terms, so a small arm borrows from
the large one what it cannot estimate, such as a level that it does not contain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from medshadow.arrays import Bools, Floats, Ints, effective_size, whitener
from medshadow.design.records import Term, Terms, Written
from medshadow.errors import IdentificationError
from medshadow.estimators.estimate import Size
from medshadow.estimators.scores import EXACT_ROWS, MOST_LEVERAGE
from medshadow.sieves.families import Family
from medshadow.sieves.features import Basis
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

    def predict(self) -> tuple[Floats, Floats]:
        """Return the fit on every complete row, with the treatment set to each arm."""
        rows, (first, second) = self.work.complete, self.bases
        own = [loading.T @ self.coefficients for loading in self.loadings]
        if first is not second:
            return first.combine(own[0], rows), second.combine(own[1], rows)
        both = np.split(first.combine(np.hstack(own), rows), 2)
        return both[0], both[1]

    def residuals(self, targets: Floats, fits: tuple[Floats, Floats]) -> Floats:
        """Return targets less the fit in each row's own arm; zero in any other arm."""
        out = np.zeros_like(targets)
        for rows, fit in zip(self.work.arms, fits, strict=True):
            out[:, rows] = targets[:, rows] - fit[:, rows]
        return out

    def representers(self, weights: Floats, bases: tuple[Basis, Basis] | None = None) -> Floats:
        """Return each row's say in the weighted totals of the fit (the paper's b1 and b2).

        The result has a row for each arm and each row of `weights`, with the arm outermost.
        `bases` evaluates the fit somewhere other than at the observed values.
        """
        (first, second), complete = bases or self.bases, self.work.complete
        sums = [first.sums(weights, complete)]
        sums.append(sums[0] if first is second else second.sums(weights, complete))
        totals = np.hstack([loading @ s for loading, s in zip(self.loadings, sums, strict=True)])
        out = np.zeros((totals.shape[1], complete.stop))
        for rows, basis, loading in zip(self.work.arms, self.bases, self.loadings, strict=True):
            out[:, rows] = basis.combine(loading.T @ totals, rows)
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
    smaller = min(effective_size(weights[rows]) for rows in work.arms)
    adaptive = isinstance(space, Family) and space.adaptive
    if isinstance(space, Family):
        rows = effective_size(weights)
        most = most_columns(rows, ROWS_PER_COLUMN)
        ladder = climb(space, work, terms, focus, rows, most, keep_raw=space.tamed)
        bases = (work.basis(ladder.monomials),) * 2
        by_arm = smaller / ROWS_PER_COLUMN if adaptive else np.inf
        steps = _Steps.of(ladder, max(by_arm, ladder.ends[0]))
    else:
        ladder = written(work, [_as_observed(work, *pair) for pair in zip(*space.by_arm)])
        observed = work.basis(ladder.monomials)
        bases = (work.moved(observed, space.by_arm[0]), work.moved(observed, space.by_arm[1]))
        steps = _Steps.of(ladder, 0 if space.shared else np.inf)

    arms = list(zip(work.arms, bases, (steps.signs(0), steps.signs(1)), strict=True))
    pick = np.ix_(steps.columns, steps.columns)
    grams = [basis.gram(weights, rows)[pick] * np.outer(sign, sign) for rows, basis, sign in arms]
    weighted = weights * targets
    crosses = [
        basis.sums(weighted, rows)[steps.columns] * sign[:, None] for rows, basis, sign in arms
    ]
    shrunk = (steps.differs | (np.array(ladder.orders)[steps.columns] > 1)) & (steps.columns > 0)
    ridge = RIDGE * weights.mean() * (adaptive and spaces.penalty > 0)
    white, kept = whitener(grams[0] + grams[1] + ridge * np.diag(shrunk))
    coefficients = white @ (crosses[0] + crosses[1])
    loadings = [(white * sign) @ np.eye(len(bases[0]))[steps.columns] for _, _, sign in arms]
    ends = np.unique(np.searchsorted(kept, steps.ends if adaptive else steps.ends[-1:]))

    # Each arm counts alike, as it does in an effect, however few rows it has.
    losses, leverage = np.zeros(len(ends)), np.zeros((len(ends), 0))
    exact = work.complete.stop <= EXACT_ROWS
    if exact:
        leverage = np.zeros((len(ends), work.complete.stop))
    spent = []
    for (rows, basis, _), gram, cross, loading in zip(arms, grams, crosses, loadings, strict=True):
        inner = white @ gram @ white.T
        spent.append(np.cumsum(np.diag(inner))[ends - 1])
        if exact:
            leverage[:, rows], errors = _left_out(
                loading @ basis.block(rows), coefficients, ends, weights[rows], targets[:, rows]
            )
        if not exact or spaces.paper_rule:
            total = np.einsum("ij,ij", weighted[:, rows], targets[:, rows])
            squares = total + _explained(inner, white @ cross, coefficients)[ends - 1]
            size = work.everything.stop if spaces.paper_rule else effective_size(weights[rows])
            errors = squares * (1 + 2 * spent[-1] / size)
        losses += errors / weights[rows].sum()

    best = int(np.argmin(losses))
    end = ends[best]
    _check_room(work, name, [used[best] for used in spent], adaptive)
    width = int(steps.columns[kept[:end]].max()) + 1
    inflation = np.ones(1)
    if exact and spaces.penalty > 0:
        inflation = 1 / (1 - np.minimum(leverage[best], MOST_LEVERAGE))
    first = bases[0].head(width)
    label = ladder.labels[int(np.searchsorted(ladder.ends, width))]
    return Series(
        work,
        (first, first if bases[0] is bases[1] else bases[1].head(width)),
        (loadings[0][:end, :width], loadings[1][:end, :width]),
        coefficients[:end],
        inflation,
        Size(name, label, int(end)),
    )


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


def _left_out(
    regressors: Floats, coefficients: Floats, ends: Ints, weights: Floats, targets: Floats
) -> tuple[Floats, Floats]:
    """Return the leverages and the leave-one-out error of each nested fit."""
    within = (np.arange(len(regressors)) < ends[:, None]).astype(float)
    fits = [(within * column) @ regressors for column in coefficients.T]
    leverage = (within @ (regressors * regressors)) * weights
    squares = sum((target - fit) ** 2 for target, fit in zip(targets, fits, strict=True))
    return leverage, (squares / (1 - np.minimum(leverage, 0.99)) ** 2) @ weights


def _explained(gram: Floats, cross: Floats, coefficients: Floats) -> Floats:
    """Return the change in the residual sum of squares as regressors are added in turn."""
    outer = gram * (coefficients @ coefficients.T)
    steps = 2 * np.tril(outer).sum(axis=1) - np.diag(outer) - 2 * (cross * coefficients).sum(axis=1)
    return np.cumsum(steps)


def _check_room(work: Workspace, name: str, spent: list[float], adaptive: bool) -> None:
    for arm, rows, used in zip(("control", "treated"), work.arms, spent, strict=True):
        if rows.stop - rows.start - used < 0.5:
            cure = "fewer confounders" if adaptive else "a smaller sieve, or the default"
            raise IdentificationError(
                f"The {name} regression fits all {rows.stop - rows.start} complete rows of the "
                f"{arm} arm exactly, which leaves nothing to measure its error by. Use {cure}."
            )
