"""A model given as arrays or frames, turned into a formula and its data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from medshadow.design.formula import FactorText, ModelFormula, named
from medshadow.design.frames import Frame, as_series
from medshadow.errors import DataError


def from_arrays(
    outcome: Any, mediators: Any, treatment: Any, confounders: Any, shadow: Any
) -> tuple[ModelFormula, Frame, Any]:
    """Return the formula, the data and the shadows' names. Unnamed columns are Y, M, T, X, Z."""
    given = {"Y": outcome, "M": mediators, "T": treatment, "X": confounders}
    by_name = isinstance(shadow, str) or (
        isinstance(shadow, list | tuple)
        and len(shadow) > 0
        and all(isinstance(s, str) for s in shadow)
        and len(shadow) != len(outcome)
    )
    roles = dict(zip(given, ("outcome", "mediators", "treatment", "confounders"), strict=True))
    data: dict[str, Any] = {}
    names = {}
    for letter, values in (given if by_name else given | {"Z": shadow}).items():
        role = roles.get(letter, "shadow")
        columns = _columns(role, letter, values)
        if not columns and letter in "YMT" or len(columns) > 1 and letter in "YT":
            raise DataError(
                f"{role} has {len(columns)} columns; give {'one or more' if letter == 'M' else 'one'}."
            )
        for name, column in columns.items():
            # A shadow may be the outcome, a mediator or a confounder, passed again.
            again = (
                letter == "Z"
                and name in data
                and as_series(name, data[name]).equals(as_series(name, column))
            )
            if name in data and not again:
                raise DataError(f"Two of the variables are named {name!r}. Rename one.")
            data[name] = column
        names[letter] = list(columns)
    text = "{} ~ {} | {} | {}".format(*(" + ".join(names[letter]) or "1" for letter in "YMTX"))
    formula = ModelFormula(
        text,
        FactorText(names["Y"][0]),
        named(*names["M"]),
        FactorText(names["T"][0]),
        named(*names["X"]),
    )
    return formula, Frame(data), shadow if by_name else names["Z"]


def _columns(role: str, letter: str, values: Any) -> dict[str, Any]:
    if values is None:
        return {}
    if isinstance(values, str):
        raise DataError(f"{role} must hold data, not text. For a formula, use medshadow.mediation.")
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        frame = Frame(values)
        columns = [frame.series(name) for name in frame.names]
        labels: list[Any] = (
            list(values.columns) if isinstance(values, pd.DataFrame) else frame.names
        )
    elif isinstance(values, np.ndarray | list | tuple):
        table = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
        if table.ndim not in (1, 2):
            raise DataError(f"{role} must have one or two dimensions, not {table.ndim}.")
        columns = list(table.T) if table.ndim == 2 else [table]
        labels = [None] * len(columns)
    else:
        columns, labels = [values], [getattr(values, "name", None)]
    defaults = [letter] if len(columns) == 1 else [f"{letter}{j + 1}" for j in range(len(columns))]
    return {
        label if isinstance(label, str) and label else default: column
        for label, default, column in zip(labels, defaults, columns, strict=True)
    }
