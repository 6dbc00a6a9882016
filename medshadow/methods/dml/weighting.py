"""Getting sample weights, and a seed, to every part of a scikit-learn model."""

from __future__ import annotations

import copy
import inspect
import warnings
from typing import Any

import numpy as np
import sklearn
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from medshadow.arrays import Floats
from medshadow.errors import OptionError


class _WeightedPipeline(Pipeline):
    """Takes `sample_weight` as a plain estimator does, so that a wrapper can pass it on."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return super().fit(X, y, **{f"{self.steps[-1][0]}__sample_weight": sample_weight})


def _takes_weights(step: Any) -> bool:
    return hasattr(step, "fit") and has_fit_parameter(step, "sample_weight")


def _inner(model: Any) -> list[Any]:
    """Return the models that `model` passes its weights on to."""
    if isinstance(model, Pipeline):
        return [model.steps[-1][1]]
    given = model.get_params(deep=False)
    parts = [part for _, part in given.get("estimators") or ()]
    parts += [given.get(name) for name in ("estimator", "regressor", "final_estimator")]
    return [part for part in parts if hasattr(part, "fit")]


def check_weights(model: Any) -> None:
    """Refuse a model that would not use sample weights."""
    parameters = inspect.signature(model.fit).parameters.values()
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    resamples = type(model).__name__.startswith(("Bagging", "AdaBoostRegressor"))
    if not (_takes_weights(model) or (passes_on and _inner(model))):
        raise OptionError(
            f"{type(model).__name__} cannot take sample weights, which are how complete rows "
            "stand in for incomplete ones. Choose a model whose fit has sample_weight."
        )
    for part in () if resamples else _inner(model):
        check_weights(part)


def fit_weighted(model: Any, values: Floats, target: np.ndarray, weights: Floats) -> Any:
    """Fit a fresh model with weights, whether or not metadata routing is turned on."""

    def convert(part: Any) -> None:
        if type(part) is Pipeline:
            part.__class__ = _WeightedPipeline
        for inner in _inner(part):
            convert(inner)

    convert(model)
    with sklearn.config_context(enable_metadata_routing=False), warnings.catch_warnings():
        # A search that could not score with the weights would be tuned for the wrong people.
        warnings.filterwarnings("error", ".*does not support sample_weight", UserWarning)
        try:
            return model.fit(values, target, sample_weight=weights)
        except UserWarning as warning:
            raise ValueError(f"{warning} Use a scorer that takes sample_weight.") from None


def seeded(model: Any, rng: np.random.Generator) -> Any:
    """Set each `random_state` that the user left unset, those of splitters included."""
    changes: dict[str, Any] = {}
    for name, value in model.get_params().items():
        if name.endswith("random_state") and value is None:
            changes[name] = int(rng.integers(2**31))
        elif hasattr(value, "split") and getattr(value, "random_state", 0) is None:
            changes[name] = copy.copy(value)
            changes[name].random_state = int(rng.integers(2**31))
        elif name.endswith(("param_grid", "param_distributions")):
            for grid in value if isinstance(value, list) else [value]:
                for options in grid.values():
                    for option in options if isinstance(options, list | tuple) else ():
                        if hasattr(option, "get_params"):
                            seeded(option, rng)
    return model.set_params(**changes)
