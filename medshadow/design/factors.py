"""Resolving the names in a factor, and evaluating it on the rows where they are observed.

A transform never sees a missing value, so it can neither spread one nor hide one.
"""

from __future__ import annotations

import ast
import builtins
import inspect
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from medshadow import limits
from medshadow.arrays import Floats
from medshadow.design import engines
from medshadow.design.columns import Column, read_column
from medshadow.design.formula import FactorText
from medshadow.design.frames import Frame
from medshadow.design.scope import Borrowed
from medshadow.design.vetting import vet
from medshadow.errors import DataError, FormulaError, MedshadowError, count

Columns: TypeAlias = Mapping[str, Column]

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_BASES = frozenset({"bs", "cr", "cs", "cc", "poly"})


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor whose names are resolved."""

    text: str
    #: The column behind each placeholder in `code`.
    placeholders: Mapping[str, str]
    #: Python code, or None for a bare column.
    code: str | None = None
    scope: Borrowed = field(default_factory=Borrowed)
    #: Columns that it uses only as labels, inside ``C(...)``.
    as_labels: frozenset[str] = frozenset()
    #: False if `code` was read from a file, so that it must be vetted before it is run.
    trusted: bool = True

    @property
    def sources(self) -> frozenset[str]:
        """The columns that it uses."""
        return frozenset(self.placeholders.values())


def resolve(written: FactorText, frame: Frame, scope: Mapping[str, Any], engine: str) -> Factor:
    """Sort a factor's names into columns, functions and constants."""
    if not written.is_code:
        if written.text not in frame:
            raise frame.no_such_column(written.text)
        return Factor(written.text, {"_": written.text})
    resolver = _Resolver(frame, scope, engines.builtins(engine))
    code = _QUOTED.sub(lambda found: found[1] or f"Q({found[2]!r})", written.text)
    try:
        tree = resolver.visit(ast.parse(code.strip(), mode="eval"))
    except (SyntaxError, RecursionError, ValueError) as error:
        if isinstance(error, MedshadowError):
            raise
        raise FormulaError(f"Cannot read {written.text!r} in the formula: {error}.") from None
    if not resolver.placeholders:
        raise FormulaError(f"{written.text!r} uses no column of the data.")
    placeholders = {name: column for column, name in resolver.placeholders.items()}
    if isinstance(tree.body, ast.Name):
        return Factor(placeholders[tree.body.id], placeholders)
    labels = frozenset(resolver.placeholders) - resolver.as_values
    return Factor(written.text, placeholders, ast.unparse(tree), resolver.borrowed, labels)


class _Resolver(ast.NodeTransformer):
    """Swap columns for placeholders, so that a column named `log` cannot hide the function."""

    def __init__(self, frame: Frame, scope: Mapping[str, Any], known: Mapping[str, Any]) -> None:
        self.frame, self.scope, self.known = frame, scope, known
        self.placeholders: dict[str, str] = {}
        self.as_values: set[str] = set()
        self.borrowed = Borrowed()

    def column(self, name: str) -> ast.Name:
        if name not in self.frame:
            raise self.frame.no_such_column(name)
        self.as_values.add(name)
        placeholder = self.placeholders.setdefault(name, f"_column{len(self.placeholders)}")
        return ast.Name(placeholder, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.Name:
        if node.id in self.frame:
            return self.column(node.id)
        if node.id in self.scope and node.id not in self.known:
            value = self.scope[node.id]
            dimensions = getattr(value, "ndim", 1)
            sized = hasattr(value, "__len__") and dimensions and not callable(value)
            if sized and not isinstance(value, str) and len(value) >= min(len(self.frame), 1000):
                raise self.frame.no_such_column(node.id)  # data, which would escape the row mask
            self.borrowed[node.id] = value
        elif node.id not in self.known and not inspect.isclass(getattr(builtins, node.id, None)):
            raise self.frame.no_such_column(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.frame:
            return self.column(ast.unparse(node))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name, first = node.func.id, node.args[0] if node.args else None
        if name == "Q" and isinstance(first, ast.Constant):
            return self.column(str(first.value))
        if name not in ("C", "I") and callable(self.scope.get(name)):
            self.borrowed[name] = self.scope[name]
        elif name not in self.known and not hasattr(builtins, name):
            raise FormulaError(f"The formula calls {name!r}, which is not a known function.")
        before = set(self.as_values)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name == "C" and node.args and isinstance(node.args[0], ast.Name):
            self.as_values = before
        if name in _BASES:
            self.check_size(name, node)
        return node

    def check_size(self, name: str, node: ast.Call) -> None:
        for size in node.args[1:2] + [k.value for k in node.keywords if k.arg in ("df", "degree")]:
            value = self.borrowed.get(getattr(size, "id", ""), getattr(size, "value", None))
            if isinstance(value, int):
                limits.check(f"Columns of {name}()", value, limits.FACTOR_LEVELS, "Ask for fewer.")


def evaluate(factor: Factor, worlds: Sequence[Columns], engine: str) -> list[Column]:
    """Return the factor's columns: one, or several for a spline.

    Transforms learn from the first of `worlds`, and the rows of all are set end to end.
    """
    inputs = [{name: world[c] for name, c in factor.placeholders.items()} for world in worlds]
    for column in inputs[0].values():
        if column.name not in factor.as_labels:
            column.certain()
    if factor.code is None:
        same = [column for world in inputs for column in world.values()]
        return [replace(same[0], values=_join([column.values for column in same]))]

    if not factor.trusted:
        vet(factor.text, factor.code, factor.placeholders, factor.scope)
    seen = [~np.any([column.missing for column in world.values()], axis=0) for world in inputs]
    data = [
        {name: column.take(rows).series() for name, column in world.items()}
        for world, rows in zip(inputs, seen, strict=True)
    ]
    observed = np.concatenate(seen)
    table = _run(factor, factor.code, data, engine)
    columns = [read_column(factor.text, table.iloc[:, j]) for j in range(table.shape[1])]
    failed = np.any([~(abs(column.values) <= limits.MAGNITUDE) for column in columns], axis=0)
    if failed.any():
        raise DataError(
            f"{factor.text!r} is infinite or undefined in {count(int(failed.sum()))} whose inputs "
            "are observed (the log of zero or of a negative number, say). A failed transform "
            "is not a missing value: change the transform, or name those inputs in na_values."
        )
    values = np.full((len(columns), len(observed)), np.nan)
    values[:, observed] = [column.values for column in columns]
    return [replace(c, values=row, doubt="") for c, row in zip(columns, values, strict=True)]


def _run(factor: Factor, code: str, data: list[dict[str, pd.Series]], engine: str) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.simplefilter("ignore", SyntaxWarning)
            run = engines.learn(engine, code, factor.scope, data[0])
            results = [run(rows) for rows in data]
        tables = []
        for result, rows in zip(results, data, strict=True):
            if np.shape(result)[:1] != np.shape(next(iter(rows.values()))) or not np.size(result):
                raise ValueError("it does not give one value for each row")
            tables.append(pd.DataFrame(result))
    except Exception as error:  # the user's own code may raise anything
        reason = str(error).split("\n")[0]
        for placeholder, column in reversed(list(factor.placeholders.items())):
            reason = reason.replace(placeholder, column)
        raise FormulaError(f"Cannot evaluate {factor.text!r}: {reason}") from None
    if len(tables) == 1:
        return tables[0]
    stacked = pd.concat(tables, ignore_index=True)
    labels = isinstance(tables[0].dtypes.iloc[0], pd.CategoricalDtype)
    return stacked.astype("category") if labels else stacked


def _join(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
