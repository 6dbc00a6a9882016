"""Running a factor's code with formulaic or patsy. Their internals appear only here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from medshadow.errors import listing

ENGINES = ("formulaic", "patsy")

Data: TypeAlias = Mapping[str, pd.Series]


def _categorical(data: Any, contrasts: Any = None, levels: Any = None, **_: Any) -> pd.Series:
    """Stand in for both engines' ``C``. Every full set of contrasts spans the same space."""
    if isinstance(contrasts, list | tuple | dict | np.ndarray):
        raise ValueError("a contrast matrix is not supported; compute its columns instead")
    values = pd.Series(_unwrap(data))
    if levels is not None:
        outside = values[~values.isin(list(levels))].unique().tolist()
        if outside:
            raise ValueError(f"the values {listing(outside)} are not among its levels")
    return values.astype("category")


def builtins(engine: str) -> dict[str, Any]:
    """Return the names that formulas may use. patsy borrows those it lacks, such as `poly`."""
    names = dict(TRANSFORMS)
    if engine == "patsy":
        import patsy.builtins

        names |= {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    return names | {"C": _categorical, "pd": pd}


def learn(engine: str, code: str, scope: Mapping[str, Any], data: Data) -> Callable[[Data], Any]:
    """Return a function that runs `code`, with transforms such as `scale` fitted on `data`.

    With formulaic the fitting happens in the first call, which must be given `data`.
    """
    names = builtins(engine) | dict(scope)
    if engine == "formulaic":
        state: dict[str, Any] = {}
        return lambda rows: _unwrap(stateful_eval(code, names | dict(rows), None, state, None))

    from patsy import EvalEnvironment, EvalFactor

    factor, memory = EvalFactor(code), dict[str, Any]()
    for step in range(factor.memorize_passes_needed(memory, EvalEnvironment([names]))):
        factor.memorize_chunk(memory, step, data)
        factor.memorize_finish(memory, step)
    return lambda rows: _unwrap(factor.eval(memory, rows))


def _unwrap(result: Any) -> Any:
    if isinstance(result, FactorValues):
        categorical = result.__formulaic_metadata__.kind.name == "CATEGORICAL"
        result = result.__wrapped__
        if categorical:
            return pd.Series(result).astype("category")
    if isinstance(result, dict):
        return np.column_stack([v for key, v in result.items() if not str(key).startswith("__")])
    return result
