"""Multiplying evaluated factors into the columns of terms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from medshadow import limits
from medshadow.arrays import Floats
from medshadow.design.columns import Column
from medshadow.design.evaluation import evaluate
from medshadow.design.factors import Columns, Factor
from medshadow.design.records import Term, Terms, sources
from medshadow.errors import FormulaError, LimitError

Product: TypeAlias = tuple[Factor, ...]
Products: TypeAlias = tuple[Product, ...]

_ID_CURE = (
    "For a fixed effect of each level, move it from the formula to absorb=. For errors that allow "
    "for its groups, fit with cov_type='cluster'. Or is it a number read as text?"
)


def variables(products: Sequence[Product]) -> list[str]:
    """Return the columns used, in order of appearance."""
    found = (name for p in products for factor in p for name in factor.placeholders.values())
    return list(dict.fromkeys(found))


class TermBuilder:
    """Builds terms in one or more *worlds*: copies of the data with some columns set."""

    def __init__(self, worlds: Sequence[Columns], engine: str, known: Terms = ()) -> None:
        """`known` terms are used as they are, wherever their name comes up."""
        self.known = {term.name: term for term in known}
        self.worlds, self.engine = worlds, engine
        self._factors: dict[str, list[Column]] = {}
        self._terms: dict[str, Term] = {}

    def columns(self, factor: Factor) -> list[Column]:
        """Return a factor's values."""
        key = _key([factor])
        if key not in self._factors:
            self._factors[key] = evaluate(factor, self.worlds, self.engine)
        return self._factors[key]

    def single(self, factor: Factor, role: str) -> Column:
        """Return the values of a factor that must have one column."""
        columns = self.columns(factor)
        if len(columns) != 1:
            raise FormulaError(f"The {role} {factor.text!r} has {len(columns)} columns, not one.")
        return columns[0]

    def override(self, factor: Factor, column: Column) -> None:
        """Use `column` as a factor's values."""
        self._factors[_key([factor])] = [column]

    def terms(self, products: Sequence[Product]) -> Terms:
        """Return terms with the rows of all worlds end to end."""
        names = [":".join(factor.text for factor in product) for product in products]
        fresh = [p for p, name in zip(products, names, strict=True) if name not in self.known]
        evaluated = [[self.columns(factor) for factor in product] for product in fresh]
        width = sum(math.prod(map(_width, factors)) for factors in evaluated)
        cure = "Use fewer terms, or factors with fewer levels."
        limits.check("Columns that the formula produces", width, limits.BASIS_COLUMNS, cure)
        rows = len(evaluated[0][0][0].values) if evaluated else 0
        limits.check("Rows times columns", width * rows, limits.CELLS, cure)
        for product, factors in zip(fresh, evaluated, strict=True):
            if _key(product) not in self._terms:
                self._terms[_key(product)] = _multiply(product, factors)
        return tuple(
            self.known.get(n) or self._terms[_key(p)] for n, p in zip(names, products, strict=True)
        )

    def terms_in_last_world(self, products: Sequence[Product]) -> Terms:
        """Return the terms of the last world, whose columns mean what those of the first do."""

        def last(term: Term) -> Term:
            values = np.split(term.values, len(self.worlds), axis=1)[-1]
            return replace(term, values=values, factors=tuple(map(last, term.factors)))

        return tuple(map(last, self.terms(products)))


def _key(product: Sequence[Factor]) -> str:
    return repr([(factor.text, factor.code) for factor in product])


def _width(columns: list[Column]) -> int:
    if columns[0].levels is None:
        return len(columns)
    name, levels = columns[0].name, len(columns[0].distinct())
    limits.check(f"Levels of {name!r}", levels, limits.FACTOR_LEVELS, _ID_CURE)
    rows = int((~columns[0].missing).sum())
    if levels > max(rows / 2, 10):
        raise LimitError(
            f"{name!r} has {levels:,} levels in {rows:,} rows, above the limit of one level "
            f"for every two rows. {_ID_CURE}"
        )
    return levels


def indicators(column: Column) -> tuple[Floats, tuple[str, ...]]:
    """Return one indicator for each level that occurs, and the levels."""
    present = column.distinct()
    values = (column.values == present[:, None]).astype(float)
    values[:, column.missing] = np.nan
    return values, tuple(str(column.label(value)) for value in present)


def _factor_term(factor: Factor, columns: list[Column]) -> Term:
    if columns[0].levels is not None:
        return Term(factor.text, factor.sources, *indicators(columns[0]))
    values = columns[0].values[None] if len(columns) == 1 else np.array([c.values for c in columns])
    return Term(factor.text, factor.sources, values)


def _multiply(product: Product, factors: list[list[Column]]) -> Term:
    parts = tuple(map(_factor_term, product, factors))
    if len(parts) == 1:
        return parts[0]
    values = parts[0].values
    for part in parts[1:]:
        values = (values[:, None] * part.values).reshape(-1, values.shape[1])
    return Term(":".join(part.name for part in parts), sources(parts), values, factors=parts)
