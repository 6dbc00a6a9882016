"""The caller's functions and constants that a formula borrows, and what of them can be stored."""

from __future__ import annotations

import importlib
import pickle
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from medshadow.errors import outside_caller

_MODULES = {"numpy": np, "pandas": pd}


def caller_scope() -> Mapping[str, Any]:
    """Return the names visible where the user called this package."""
    frame, _ = outside_caller()
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


class Borrowed(dict[str, Any]):
    """The caller's functions and constants that a factor uses.

    Local functions cannot be pickled, so a pickle leaves them out: fitted numbers survive,
    and only evaluating the factor anew fails, naming what it lacks.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        stored, modules = {}, {}
        for name, value in self.items():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
            elif getattr(value, "__module__", None) != "__main__" and can_pickle(value):
                stored[name] = value
        return restore, (stored, modules)

    def plain(self) -> dict[str, Any]:
        """Return what a file can hold: constants, and the names of numpy and pandas."""
        constants = {name: value for name, value in self.items() if _is_constant(value)}
        modules = {n: m for n, value in self.items() for m in _MODULES if value is _MODULES[m]}
        return {"constants": constants, "modules": modules}

    @classmethod
    def from_plain(cls, parts: Mapping[str, Any]) -> Borrowed:
        """Undo `plain`."""
        constants = {name: v for name, v in parts["constants"].items() if _is_constant(v)}
        return cls(constants | {name: _MODULES[m] for name, m in parts["modules"].items()})


def _is_constant(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_constant, value))
    numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    return numeric or isinstance(value, str | int | float | None)


def can_pickle(value: Any) -> bool:
    """Say whether pickle can store `value`, as it cannot a lambda."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def restore(stored: dict[str, Any], modules: dict[str, str]) -> Borrowed:
    """Rebuild a pickled scope. Pickles call this by name, so it must stay here."""
    return Borrowed(stored | {name: importlib.import_module(m) for name, m in modules.items()})
