"""Weighted regressions and classifiers: the defaults, and the user's scikit-learn models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from medshadow.arrays import Bools, Floats
from medshadow.errors import OptionError
from medshadow.estimators.dml.kernels import Nystroem
from medshadow.estimators.dml.options import CrossFit
from medshadow.estimators.logistic import fit_logistic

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
class Problem:
    """Predictors on the complete rows, and weights that are zero on those held out."""

    values: Floats
    weights: Floats
    rng: np.random.Generator

    def regress(self, model: Any, targets: Floats, rows: Bools) -> Floats:
        """Return each target's fit on every row, learnt from the training part of `rows`."""
        rows = rows & (self.weights > 0)
        weights = self.weights[rows] / self.weights[rows].mean()
        if model is None or not len(self.values):
            return _ridge(
                self._expanded(rows), len(self.values) + 1, targets[:, rows], weights, rows
            )
        fits = [self._fit(model, target[rows], weights, rows) for target in targets]
        if is_classifier(model):
            return np.array([fit.predict_proba(self.values.T) @ fit.classes_ for fit in fits])
        return np.array([np.ravel(fit.predict(self.values.T)) for fit in fits], dtype=float)

    def classify(self, model: Any, arm: np.ndarray) -> Floats:
        """Return each row's probability of the control arm and of the treated one."""
        rows = self.weights > 0
        weights = self.weights[rows] / self.weights[rows].mean()
        if model is not None and len(self.values):
            fit = self._fit(model, arm[rows], weights, rows)
            return np.asarray(fit.predict_proba(self.values.T), dtype=float).T[:2]
        size = len(self.values)
        basis = np.vstack([np.ones(len(arm)), self.values, self.values**2])
        penalty = np.r_[0.0, [4.0] * size, [50.0] * size]
        treated = fit_logistic(basis, arm == 1, self.weights / self.weights[rows].mean(), penalty)
        if arm.max() == 1:
            return np.array([1 - treated, treated])
        control = fit_logistic(basis, arm == 0, self.weights / self.weights[rows].mean(), penalty)
        return np.array([control, treated])

    def _fit(self, model: Any, target: np.ndarray, weights: Floats, rows: Bools) -> Any:
        fresh = seeded(clone(model), self.rng)
        try:
            return fresh.fit(self.values[:, rows].T, target, **{_weight_keyword(model): weights})
        except (ValueError, TypeError) as error:
            raise OptionError(f"{type(model).__name__} could not be fitted: {error}") from error

    def _expanded(self, rows: Bools) -> Floats:
        """Return the intercept, the variables, their squares and products, and kernel features."""
        values, size = self.values, len(self.values)
        parts = [np.ones((1, len(rows))), values]
        if size:
            first, second = np.triu_indices(size) if size <= _PAIRS_UP_TO else np.diag_indices(size)
            products = values[first] * values[second] * np.where(first == second, 1, 0.5)[:, None]
            parts += [products, Nystroem.learn(values[:, rows], self.rng)(values)]
        return np.vstack(parts)


def _ridge(basis: Floats, linear: int, targets: Floats, weights: Floats, rows: Bools) -> Floats:
    """Fit with a light ridge on the `linear` leading columns, and a tuned one on the rest.

    The tuning is by exact leave-one-out error. scikit-learn's RidgeCV has one penalty for all.
    """
    root = np.sqrt(weights)
    x, y = basis[:, rows] * root, targets * root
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
        fits.append(np.r_[solver @ target - overlap @ curved, curved] @ basis)
    return np.array(fits)
