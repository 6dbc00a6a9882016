"""Checking that a term read from a file does nothing but arithmetic on its columns."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from medshadow.errors import FormulaError

_NAMES = {
    *("C", "I", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *("bs", "cr", "cs", "cc", "te", "poly", "center", "scale", "standardize"),
    *(
        "log",
        "log2",
        "log10",
        "exp",
        "exp2",
        "exp10",
        "abs",
        "round",
        "int",
        "float",
        "bool",
        "str",
    ),
}
_STATISTICS = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "clip", "round"}
_NUMPY = _STATISTICS | {"where", "isin", "digitize", "percentile", "pi", "e", "inf"}
_METHODS = _STATISTICS | {"abs", "astype", "between", "isin", "eq", "ne", "lt", "le", "gt", "ge"}
_PLAIN = (ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.List, ast.Tuple)


def vet(text: str, code: str, columns: Collection[str], scope: Mapping[str, Any]) -> None:
    """Refuse code that uses anything but known transforms, methods and constants."""
    modules = {"np": np, "pd": pd} | dict(scope)
    known = _NAMES | set(columns) | set(modules)

    def check(node: ast.AST) -> None:
        match node:
            case ast.Attribute(value=ast.Name(id=name), attr=member) if modules.get(name) is np:
                allowed = member in _NUMPY or isinstance(vars(np).get(member), np.ufunc)
            case ast.Attribute(value=ast.Name(id=name), attr=member) if modules.get(name) is pd:
                allowed = member in ("cut", "qcut")
            case ast.Attribute(attr=member):
                allowed = member in _METHODS
            case ast.Name(id=name):
                allowed = name in known
            case _:
                allowed = isinstance(node, _PLAIN) or not isinstance(node, ast.expr)
        if not allowed:
            shown = node.attr if isinstance(node, ast.Attribute) else ast.unparse(node)
            raise FormulaError(
                f"This step must evaluate {text!r} again, and it uses {shown!r}, which saved "
                "results do not hold or may not run. Build the model again from the data."
            )

    for node in ast.walk(ast.parse(code, mode="eval")):
        check(node)
