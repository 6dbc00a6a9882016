"""The regressions of one fit: each chooses its regressors once, and can then be reweighted."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from medshadow import tuning
from medshadow.arrays import Floats, effective_size
from medshadow.design.clusters import Clusters
from medshadow.design.records import FormulaBasis, Terms, sources
from medshadow.estimate import Size
from medshadow.regression.absorb import FixedEffects
from medshadow.regression.leverage import adjustment
from medshadow.regression.regressors import Regressors, from_formula, moved_terms
from medshadow.regression.series import Series
from medshadow.regression.sizes import best_size, from_nested
from medshadow.sieves.families import Family
from medshadow.sieves.nesting import most_columns, nested_bases
from medshadow.sieves.spaces import Spaces
from medshadow.sieves.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Regression:
    """A fit of some targets on the treatment and a history."""

    series: Series
    functions: Floats
    #: What leverage adds to the residuals.
    adjustment: Floats | None
    size: Size


@dataclass(frozen=True, eq=False)
class Regressions:
    """Fits regressions on the complete rows of `work`."""

    work: Workspace
    spaces: Spaces
    clusters: Clusters | None = None
    #: Whether this is a refit under other weights, of which only the estimates are wanted.
    refit: bool = False
    #: The regressors in use, by space and history; and whatever else an estimand would keep.
    kept: dict[object, object] = field(default_factory=dict)

    def fit(self, space: str, history: Terms, weights: Floats, targets: Floats) -> Regression:
        """Regress `targets` on the treatment and `history`, in the basis chosen for `space`."""
        choice, key = getattr(self.spaces, space), (space, *(term.name for term in history))
        regressors = self.kept.get(key)
        if not isinstance(regressors, Regressors):
            regressors = self.kept[key] = self._regressors(choice, history, weights, targets)
        effects = FixedEffects(self.work, weights) if self.work.design.absorbed else None
        series = Series(regressors, weights, effects)
        functions, extra = series.fit(targets), None
        if not self.refit:
            series.check_room(space, isinstance(choice, Family) and choice.adaptive)
            extra = adjustment(series, functions, targets) if self.spaces.penalty else None
        return Regression(series, functions, extra, Size(space, regressors.label, series.rank))

    def _regressors(
        self, choice: Family | FormulaBasis, history: Terms, weights: Floats, targets: Floats
    ) -> Regressors:
        work, design = self.work, self.work.design
        if isinstance(choice, FormulaBasis):
            return from_formula(work, choice, history)
        size, moves = effective_size(weights), partial(moved_terms, work, self.spaces.held)
        most, focus = most_columns(size, tuning.ROWS_PER_COLUMN), sources(design.mediators)
        terms = (design.treatment, *history) if design.continuous else history
        nested = nested_bases(choice, work, terms, focus, size, most, keep_raw=choice.tamed)
        if not choice.adaptive:
            return from_nested(work, nested, moves, np.inf, 0.0)[0]
        smaller = min(effective_size(weights[rows]) for rows in work.arms)
        by_arm = max(smaller / tuning.ROWS_PER_COLUMN, nested.ends[0])
        offered = from_nested(work, nested, moves, by_arm, tuning.RIDGE * (self.spaces.penalty > 0))
        return best_size(*offered, weights, targets, self.spaces.paper_rule)
