"""Checking the arguments of ``fit``, and refusing combinations that are not supported."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from medshadow.design.clusters import Clusters, numbered, read_clusters
from medshadow.design.dataset import Dataset
from medshadow.errors import OptionError, check_choice, check_integer, listing, suggest
from medshadow.fitting.plan import METHODS, Plan
from medshadow.fitting.recipe import read_recipe
from medshadow.methods.bootstrap import Resampling
from medshadow.methods.dml.options import CrossFit
from medshadow.methods.imputation import Imputing
from medshadow.parallel import check_jobs, check_seed

_METHOD_OPTIONS = {
    "mi": [field.name for field in fields(Imputing)],
    "dml": [field.name for field in fields(CrossFit)],
}
_COVARIANCE_OPTIONS = {
    "robust": (),
    "cluster": ("groups", "strata"),
    "bootstrap": ("reps", "interval", "groups", "strata"),
}
_DRAWS = 999


def read_plan(
    dataset: Dataset,
    scope: Mapping[str, Any],
    *,
    method: str,
    sieve: Any,
    penalty: Any,
    cov_type: str,
    cov_kwds: Any,
    seed: Any,
    n_jobs: Any,
    progress: bool | None,
    options: Mapping[str, Any],
) -> Plan:
    """Return the plan that the arguments of `ShadowMediation.fit` describe."""
    check_choice("method", method, METHODS)
    _check_keys("method", method, options, _METHOD_OPTIONS)
    recipe = read_recipe(dataset, sieve, penalty, scope)
    clusters, resampling = _covariance(dataset, cov_type, {} if cov_kwds is None else cov_kwds)
    if resampling and method in ("mi", "dml"):
        raise OptionError(
            f"cov_type='bootstrap' is not supported with method={method!r}. Use 'robust' or "
            "'cluster', which allow for the imputations or the splits."
        )
    if method == "dml" and sieve != "auto":
        raise OptionError(
            "method='dml' has no sieve. See its regressor=, classifier= and features=."
        )
    if method == "dml" and not recipe.penalty:
        raise OptionError("method='dml' needs a penalty above 0: its function class is unbounded.")
    named = [*map((cov_kwds or {}).get, ("groups", "strata")), options.get("folds")]
    return Plan(
        method=method,
        recipe=recipe,
        clusters=clusters,
        resampling=resampling,
        imputing=Imputing(**options if method == "mi" else {}),
        crossfit=_crossfit(dataset, options if method == "dml" else {}),
        seed=check_seed(seed),
        n_jobs=check_jobs(n_jobs),
        progress=progress,
        ids=tuple(name for name in named if isinstance(name, str)),
    )


def _check_keys(
    argument: str, choice: str, given: Collection[str], known: Mapping[str, Collection[str]]
) -> None:
    own = known.get(choice, ())
    for name in given:
        if name not in own:
            homes = [other for other, names in known.items() if name in names]
            hint = f" It goes with {argument}={homes[0]!r}." if homes else suggest(name, own)
            takes = f" Its options are {listing(own)}." if own else ""
            raise OptionError(f"{argument}={choice!r} does not take {name!r}.{hint}{takes}")


def _covariance(
    dataset: Dataset, cov_type: str, given: Any
) -> tuple[Clusters | None, Resampling | None]:
    check_choice("cov_type", cov_type, _COVARIANCE_OPTIONS)
    if not isinstance(given, Mapping):
        raise OptionError(f"cov_kwds must be a dict, not {type(given).__name__}.")
    _check_keys("cov_type", cov_type, given, _COVARIANCE_OPTIONS)
    groups, strata = given.get("groups"), given.get("strata")
    clusters = None
    if groups is not None or strata is not None:
        clusters = read_clusters(dataset, groups, strata)
    elif cov_type == "cluster":
        raise OptionError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}, a column or an array."
        )
    if cov_type != "bootstrap":
        return clusters, None
    interval = check_choice("interval", given.get("interval", "percentile"), ("percentile", "bca"))
    return clusters, Resampling(check_integer("reps", given.get("reps", _DRAWS), 2), interval)


def _crossfit(dataset: Dataset, options: Mapping[str, Any]) -> CrossFit:
    crossfit = CrossFit(**options)
    if np.ndim(crossfit.folds) == 0 and not isinstance(crossfit.folds, str):
        check_integer("folds", crossfit.folds, 2)
        return crossfit
    folds = numbered(dataset, "folds", crossfit.folds)
    if not folds.any():
        raise OptionError("folds must put the rows in two folds or more.")
    if options.get("repeats", 1) != 1:
        raise OptionError("folds given row by row make a single split, so leave out repeats=.")
    return replace(crossfit, folds=folds, repeats=1)
