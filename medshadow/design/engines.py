"""Running a factor's code with formulaic or patsy. Their internals appear only here."""

from __future__ import annotations

import ast
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from medshadow.errors import listing

ENGINES = ("formulaic", "patsy")

Data: TypeAlias = Mapping[str, pd.Series]


def _categorical(data: Any, contrasts: Any = None, levels: Any = None, **_: Any) -> pd.Series:
    """Stand in for both engines' ``C``.

    Every full set of contrasts spans the same space, so only a declared reference is kept, in the
    result's attrs. It decides which level of a treatment or an outcome counts as 0.
    """
    if isinstance(contrasts, list | tuple | dict | np.ndarray):
        raise ValueError("a contrast matrix is not supported; compute its columns instead")
    values = pd.Series(_unwrap(data)).astype("category")
    if levels is not None:
        outside = values[~values.isin(list(levels))].unique().tolist()
        if outside:
            raise ValueError(f"the values {listing(outside)} are not among its levels")
        values = pd.Series(pd.Categorical(values.astype(object), list(levels), ordered=True))
        values.attrs["reference"] = values.cat.categories[0]
    known = values.cat.categories.tolist()
    reference = getattr(contrasts, "reference", getattr(contrasts, "base", None))
    if isinstance(reference, str | numbers.Real):
        # As in patsy, a number that is not a level is a position among them.
        by_place = (
            reference not in known and isinstance(reference, int) and abs(reference) < len(known)
        )
        if reference not in known and not by_place:
            raise ValueError(
                f"its reference {reference!r} is not among its levels, {listing(known)}"
            )
        values.attrs["reference"] = known[cast(int, reference)] if by_place else reference
    return values


def _exp10(values: Any) -> Any:
    """Stand in for formulaic's, which raises its argument to the tenth power."""
    return np.power(10.0, values)


@stateful_transform
def _scale(
    data: Any,
    center: Any = True,
    scale: Any = True,
    ddof: float = 1,
    rescale: Any = None,
    _state: Any = None,
) -> Any:
    """Serve both engines, which differ in ``ddof`` and in the name of one argument."""
    return TRANSFORMS["scale"](
        data, center, scale if rescale is None else rescale, ddof, _state=_state
    )


def builtins(engine: str) -> dict[str, Any]:
    """Return the names that formulas may use. patsy borrows those it lacks, such as `poly`."""
    names = dict(TRANSFORMS)
    if engine == "patsy":
        import patsy.builtins

        names |= {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    return names | {"C": _categorical, "pd": pd, "exp10": _exp10, "scale": _scale}


def learn(engine: str, code: str, scope: Mapping[str, Any], data: Data) -> Callable[[Data], Any]:
    """Return a function that runs `code`, with transforms such as `scale` fitted on `data`.

    The fitting may happen in the first call, which must be given `data`.
    """
    names = builtins(engine) | dict(scope)
    tree = ast.parse(code, mode="eval")
    # Each call gets a state of its own: formulaic would keep one for two calls that read alike.
    for number, node in enumerate(ast.walk(tree)):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = names.get(node.func.id)
            if getattr(function, "__is_stateful_transform__", False):
                node.func.id = f"_transform{number}"
                names[node.func.id] = _with_state(function)
    code = ast.unparse(tree)
    if engine == "formulaic":
        return lambda rows: _unwrap(stateful_eval(code, names | dict(rows), None, {}, None))

    from patsy import EvalEnvironment, EvalFactor

    factor, memory = EvalFactor(code), dict[str, Any]()
    for step in range(factor.memorize_passes_needed(memory, EvalEnvironment([names]))):
        factor.memorize_chunk(memory, step, data)
        factor.memorize_finish(memory, step)
    return lambda rows: _unwrap(factor.eval(memory, rows))


def _with_state(transform: Any) -> Callable[..., Any]:
    state: dict[str, Any] = {}
    return lambda *args, **kwargs: transform(*args, _state=state, **kwargs)


def _unwrap(result: Any) -> Any:
    if isinstance(result, FactorValues):
        categorical = result.__formulaic_metadata__.kind.name == "CATEGORICAL"
        result = result.__wrapped__
        if categorical:
            return pd.Series(result).astype("category")
    if isinstance(result, dict):
        return np.column_stack([v for key, v in result.items() if not str(key).startswith("__")])
    return result
