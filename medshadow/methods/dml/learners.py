"""Weighted regressions and classifiers: the defaults, and the user's scikit-learn models."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from medshadow.arrays import Bools, Floats, Ints
from medshadow.errors import OptionError
from medshadow.methods.dml.kernels import Nystroem
from medshadow.methods.dml.options import CrossFit, Unsaved
from medshadow.response.logistic import fit_logistic
from medshadow.sieves.features import Feature

_RIDGES = np.geomspace(1e-2, 1e4, 13)
#: With more variables than this, pairwise products are left to the kernel.
_PAIRS_UP_TO = 8


def check_learners(options: CrossFit) -> None:
    """Refuse a model that cannot do its part, before anything is fitted."""
    needs = {"regressor": "predict", "classifier": "predict_proba", "features": "transform"}
    for argument, method in needs.items():
        model = getattr(options, argument)
        if model is None:
            continue
        if isinstance(model, Unsaved):
            raise OptionError(
                f"These results were stored without their {argument}=, which is code. To ask "
                f"further questions, refit: res.model.fit('dml', {argument}=..., seed=res.seed)."
            )
        if isinstance(model, type) or not hasattr(model, "get_params"):
            raise OptionError(f"{argument} must be a scikit-learn estimator object, not {model!r}.")
        if argument == "regressor" and is_classifier(model):
            method = "predict_proba"
        if not hasattr(model, method):
            raise OptionError(f"{argument}={type(model).__name__}() has no {method} method.")
        if argument != "features":
            _weight_keyword(model)


def _weight_keyword(model: Any) -> str:
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if hasattr(model, "refit") and hasattr(model, "estimator"):  # a grid or random search
        return _weight_keyword(model.estimator)
    if not has_fit_parameter(model, "sample_weight"):
        raise OptionError(
            f"{type(model).__name__} cannot take sample weights, which are how complete rows "
            "stand in for incomplete ones. Choose a model whose fit has sample_weight."
        )
    return "sample_weight"


def seeded(model: Any, rng: np.random.Generator) -> Any:
    """Set each of a model's `random_state` parameters that the user left unset."""
    unset = [k for k, v in model.get_params().items() if k.endswith("random_state") and v is None]
    return model.set_params(**{name: int(rng.integers(2**31)) for name in unset})


@dataclass(frozen=True, eq=False)
class Fitted:
    """A function of some features."""

    features: Sequence[Feature]
    function: Callable[[Floats], Floats]

    def __call__(self, rows: slice, changes: Mapping[Feature, Feature]) -> Floats:
        return self.function(_stacked([changes.get(f, f) for f in self.features], rows))


def _stacked(features: Sequence[Feature], rows: slice) -> Floats:
    return np.reshape([f.values[rows] for f in features], (len(features), rows.stop - rows.start))


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, or None for the default, and weights that are zero on complete rows held out."""

    model: Any
    features: Sequence[Feature]
    weights: Floats
    rng: np.random.Generator

    def regress(self, targets: Floats, rows: Bools) -> Fitted:
        """Regress each target on the features, in the training part of `rows`."""
        values, weights, rows = self._training(rows)
        if self.model is None or not self.features:
            expand = partial(_expanded, Nystroem.learn(values, self.rng) if self.features else None)
            slopes = _ridge(expand(values), len(values) + 1, targets[:, rows], weights)
            return Fitted(self.features, lambda x: slopes @ expand(x))
        fits = [self._fit(values, target[rows], weights) for target in targets]
        if is_classifier(self.model):
            return Fitted(
                self.features, lambda x: np.array([f.predict_proba(x.T) @ f.classes_ for f in fits])
            )
        return Fitted(
            self.features, lambda x: np.array([np.ravel(f.predict(x.T)) for f in fits], float)
        )

    def classify(self, arm: Ints) -> Fitted:
        """Fit the probability of the control arm and of the treated one."""
        values, weights, rows = self._training(np.ones(len(arm), dtype=bool))
        if self.model is not None and self.features:
            fit = self._fit(values, arm[rows], weights)
            return Fitted(self.features, lambda x: np.asarray(fit.predict_proba(x.T), float).T[:2])
        basis, penalty = (
            _squares(values),
            np.repeat([0.0, 4.0, 50.0], [1, len(values), len(values)]),
        )
        treated = fit_logistic(basis, arm[rows] == 1, weights, penalty)
        control = (
            -treated
            if arm[rows].max() == 1
            else fit_logistic(basis, arm[rows] == 0, weights, penalty)
        )
        return Fitted(self.features, lambda x: expit(np.array([control, treated]) @ _squares(x)))

    def _training(self, rows: Bools) -> tuple[Floats, Floats, Bools]:
        rows = rows & (self.weights > 0)
        values = _stacked(self.features, slice(0, len(rows)))[:, rows]
        return values, self.weights[rows] / self.weights[rows].mean(), rows

    def _fit(self, values: Floats, target: np.ndarray, weights: Floats) -> Any:
        fresh = seeded(clone(self.model), self.rng)
        try:
            return fresh.fit(values.T, target, **{_weight_keyword(fresh): weights})
        except (ValueError, TypeError) as error:
            raise OptionError(f"{type(fresh).__name__} could not be fitted: {error}") from error


def _squares(values: Floats) -> Floats:
    return np.vstack([np.ones(values.shape[1]), values, values**2])


def _expanded(kernel: Nystroem | None, values: Floats) -> Floats:
    """Return the intercept, the variables, their squares and products, and kernel features."""
    first, second = np.triu_indices(len(values) * (len(values) <= _PAIRS_UP_TO), 1)
    parts = [_squares(values), values[first] * values[second] / 2]
    return np.vstack([*parts, kernel(values)] if kernel else parts)


def _ridge(basis: Floats, linear: int, targets: Floats, weights: Floats) -> Floats:
    """Solve with a light ridge on the `linear` leading columns, and a tuned one on the rest.

    The tuning is by exact leave-one-out error. scikit-learn's RidgeCV has one penalty for all.
    """
    root = np.sqrt(weights)
    x, y = basis * root, targets * root
    head, tail = x[:linear], x[linear:]
    solver = np.linalg.solve(head @ head.T + np.diag(np.arange(linear) > 0), head)
    overlap = solver @ tail.T
    rest, residual = tail - overlap.T @ head, y - (y @ solver.T) @ head
    sizes, axes = np.linalg.eigh(rest @ tail.T)
    rotated = axes.T @ rest
    shrink = 1 / (np.maximum(sizes, 0) + _RIDGES[:, None])
    leverage = (head * solver).sum(axis=0) + shrink @ rotated**2
    fits = []
    for target, left in zip(y, residual, strict=True):
        paths = shrink * (rotated @ target)
        errors = (((left - paths @ rotated) / np.maximum(1 - leverage, 1e-3)) ** 2).sum(axis=1)
        curved = axes @ paths[errors.argmin()]
        fits.append(np.r_[solver @ target - overlap @ curved, curved])
    return np.array(fits)
