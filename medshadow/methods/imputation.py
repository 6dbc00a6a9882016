"""Multiple imputation by statsmodels' chained equations, pooled by Rubin's rules."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from medshadow import tuning
from medshadow.arrays import Floats, whitener
from medshadow.design.columns import Column
from medshadow.design.records import DesignMatrices, without
from medshadow.design.terms import indicators
from medshadow.errors import check_integer, require
from medshadow.estimate import Estimate
from medshadow.sieves.features import linear
from medshadow.sieves.scaling import Standardise, Unskew, distinct_values
from medshadow.sieves.workspace import Workspace

#: Passes through the variables before the first imputation, and between imputations.
_BURN_IN, _SPACING = 5, 2
_DONORS = 5


@dataclass(frozen=True)
class Imputing:
    """The options of ``method="mi"``."""

    imputations: int = 20
    #: Whether variables outside the formula, such as shadows, help to predict.
    auxiliary: bool = False

    def __post_init__(self) -> None:
        check_integer("imputations", self.imputations, 2)


def impute(
    design: DesignMatrices,
    columns: Mapping[str, Column],
    options: Imputing,
    seed: np.random.SeedSequence,
) -> Iterator[dict[str, Column]]:
    """Yield completed versions of the partly missing columns.

    Each is drawn by predictive mean matching, after a fresh draw of the coefficients, from
    the main effects of the other variables and from the sampling weights.
    """
    mice = require("statsmodels.imputation.mice", "mi", "method='mi'")
    partly = [column for column in columns.values() if column.missing.any()]
    if not partly:
        yield from [{}] * options.imputations
        return
    known = _predictors(design, frozenset(column.name for column in partly), options.auxiliary)
    scores = [_score(column, known) for column in partly]
    frame = pd.DataFrame({f"v{j}": score for j, score in enumerate(scores)})

    class Chain(mice.MICEData):  # type: ignore[name-defined, misc]
        """Hands the models arrays: rebuilding them from formulas takes most of the time."""

        def get_split_data(self, name: str) -> tuple[Any, ...]:
            values, own = self.data.to_numpy(), self.data.columns.get_loc(name)
            others = np.hstack([known.T, np.delete(values, own, axis=1)])
            seen, unseen = self.ix_obs[name], self.ix_miss[name]
            return values[seen, own], others[seen], others[unseen], {}, {}

        def get_fitting_data(self, name: str) -> tuple[Any, ...]:
            return *self.get_split_data(name)[:2], {}, {}

    # The constant keeps statsmodels from dropping rows that lack every imputed variable.
    frame["constant"] = 0.0
    with _seeded(mice.MICEData, seed) as seeding, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        donors = min(_DONORS, *(int((~column.missing).sum()) for column in partly))
        chain, drawn = Chain(frame, k_pmm=donors, **seeding), []
        chain.update_all(_BURN_IN if len(partly) > 1 else 0)
        for _ in range(options.imputations):
            chain.update_all(_SPACING if len(partly) > 1 else 1)
            drawn.append(chain.data.to_numpy(copy=True).T)
    for filled in drawn:
        yield {
            c.name: _from_score(c, s, f) for c, s, f in zip(partly, scores, filled, strict=False)
        }


@contextmanager
def _seeded(chain: type, seed: np.random.SeedSequence) -> Iterator[dict[str, Any]]:
    """Seed the chain. Before 0.15, statsmodels draws from numpy's global generator."""
    if "rng" in inspect.signature(chain).parameters:
        yield {"rng": np.random.default_rng(seed)}
        return
    state = np.random.get_state()
    np.random.seed(seed.generate_state(4))
    try:
        yield {}
    finally:
        np.random.set_state(state)


def _predictors(design: DesignMatrices, lacking: frozenset[str], auxiliary: bool) -> Floats:
    """Return an orthonormal basis of the fully observed terms."""
    everyone = replace(design, pattern=np.zeros_like(design.pattern), patterns=())
    work = Workspace(everyone)
    terms = (design.treatment, design.outcome, *design.mediators, *design.confounders)
    terms += design.drivers + design.shadows if auxiliary else ()
    features = work.features(without(terms, lacking), tamed=True)
    values = np.vstack([work.basis(linear(features)).block(work.complete), work.weights])
    return work.scatter(whitener(values @ values.T / len(work.weights))[0] @ values)


def _score(column: Column, known: Floats) -> Floats:
    """Return a number for each value, one-to-one, that a linear model can predict well.

    Labels get the scores that the other variables predict best (the first canonical variate).
    """
    seen = ~column.missing
    if column.levels is None:
        values = column.values[seen]
        if values.min() == values.max():
            return column.values
        standard = Standardise.learn(values)(column.values)
        tame = Unskew.learn(standard[seen], distinct_values(values) > tuning.MANY_VALUES)
        return tame(standard) if tame else standard
    marks = indicators(column)[0]
    centred = marks[:, seen] - marks[:, seen].mean(axis=1, keepdims=True)
    white = whitener(centred @ centred.T / seen.sum())[0]
    others = whitener(known[:, seen] @ known[:, seen].T)[0] @ known[:, seen]
    best = np.linalg.svd(white @ centred @ others.T)[0][:, :1].sum(axis=1) @ white
    return (best + 1e-6 * np.arange(len(marks))) @ marks


def _from_score(column: Column, score: Floats, filled: Floats) -> Column:
    """Return the column with each imputed score turned back into its donor's value."""
    seen = ~column.missing
    known, first = np.unique(score[seen], return_index=True)
    values = column.values.copy()
    values[~seen] = column.values[seen][first][np.searchsorted(known, filled[~seen])]
    return replace(column, values=values)


def pool(estimates: Iterator[Estimate]) -> Estimate:
    """Combine the imputations' estimates by Rubin's rules."""
    total = next(estimates)
    values = [total.values]
    for estimate in estimates:
        values.append(estimate.values)
        total = replace(
            estimate,
            influence=total.influence + estimate.influence,
            covariance=total.covariance + estimate.covariance,
            full_covariance=total.full_covariance + estimate.full_covariance,
        )
    count, imputations = len(values), np.transpose(values)
    return replace(
        total,
        values=imputations.mean(axis=1),
        influence=total.influence / count,
        covariance=total.covariance / count + (1 + 1 / count) * np.cov(imputations),
        full_covariance=total.full_covariance / count,
        imputations=imputations,
    )
