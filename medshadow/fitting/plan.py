"""Running the chosen estimator, for the main effects and for every later question."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from medshadow.design.clusters import Clusters
from medshadow.design.dataset import Dataset
from medshadow.design.factors import Columns
from medshadow.errors import OptionError, require
from medshadow.estimands.base import Estimand
from medshadow.estimands.natural import Natural
from medshadow.estimands.subgroups import Subgroups
from medshadow.estimate import Estimate
from medshadow.fitting.recipe import Recipe
from medshadow.methods.bootstrap import Resampling, bootstrap
from medshadow.methods.dml.options import CrossFit
from medshadow.methods.imputation import Imputing, impute, pool
from medshadow.methods.sio import complete_cases, sio
from medshadow.parallel import one_thread, seeds

METHODS = {
    "sio": "sieve-based iterative outward (SIO)",
    "dml": "cross-fitted debiased machine learning (DML)",
    "cca": "complete-case analysis (CCA)",
    "mi": "multiple imputation (MI)",
}
#: Longer samples are thousands of small blocks, on which BLAS threads cost more than they save.
_LONG = 50_000


@dataclass(frozen=True, eq=False)
class Plan:
    """Checked arguments of ``fit``."""

    method: str
    recipe: Recipe
    clusters: Clusters | None
    resampling: Resampling | None
    imputing: Imputing
    crossfit: CrossFit
    seed: int
    n_jobs: int | None
    progress: bool | None
    #: The columns that name clusters, strata or folds.
    ids: tuple[str, ...] = ()

    @property
    def reweights(self) -> bool:
        """Whether the method models missingness, and so relies on the shadows."""
        return self.method in ("sio", "dml")

    @property
    def random(self) -> bool:
        """Whether the result depends on the seed."""
        return self.method in ("mi", "dml") or self.resampling is not None

    def versions(self, dataset: Dataset) -> Iterator[Dataset]:
        """Yield the data that are analysed: each imputation, or else the data as they are."""
        if self.method != "mi":
            return iter([dataset])
        drawn = impute(dataset.design, dataset.columns, self.imputing, seeds(self.seed, 1)[0])
        return map(dataset.completed, drawn)

    def run(
        self,
        dataset: Dataset,
        question: Callable[[Dataset], Estimand] = lambda _: Natural(),
        held: Columns | None = None,
        **options: Any,
    ) -> Estimate:
        """Estimate what `question` asks of each version of the data. `options` are for `sio`."""
        if self.method == "dml":
            return self._cross_fit(dataset, question(dataset))
        options = options if self.method == "sio" else {}
        estimates = (
            self._sieve(data, question(data), held or {}, options)
            for data in self.versions(dataset)
        )
        return pool(estimates) if self.method == "mi" else next(estimates)

    def _sieve(
        self, dataset: Dataset, estimand: Estimand, held: Columns, options: dict[str, Any]
    ) -> Estimate:
        estimator = complete_cases if self.method == "cca" else sio
        fit = partial(estimator, spaces=self.recipe.spaces(dataset, held), estimand=estimand)
        design, clusters = dataset.design, self.clusters
        with one_thread() if len(design.weights) > _LONG else nullcontext():
            estimate = fit(design, clusters=clusters, **options)
        if self.resampling is None:
            return estimate
        return bootstrap(
            estimate, fit, design, clusters, self.resampling, self.seed, self.n_jobs, self.progress
        )

    def _cross_fit(self, dataset: Dataset, estimand: Estimand) -> Estimate:
        if not isinstance(estimand, Natural | Subgroups):
            raise OptionError(
                "method='dml' gives natural effects, overall and by subgroup. For controlled "
                "effects and sensitivity analyses, fit with method='sio'."
            )
        require("sklearn", "ml", "method='dml'")
        from medshadow.methods.dml.crossfit import cross_fit

        return cross_fit(
            dataset.design,
            self.crossfit,
            estimand if isinstance(estimand, Subgroups) else None,
            self.clusters,
            self.recipe.penalty,
            seeds(self.seed, self.crossfit.repeats),
            self.n_jobs,
            self.progress,
        )


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, with the data and the plan that gave it."""

    dataset: Dataset
    plan: Plan
    estimate: Estimate
