"""A family's nested bases, and how large a data-driven one may be."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from medshadow import limits, tuning
from medshadow.design.records import Term
from medshadow.sieves.families import Family, Increment, Variables
from medshadow.sieves.features import Monomial
from medshadow.sieves.workspace import Workspace


@dataclass(frozen=True)
class NestedBases:
    """Nested bases: each is the leading monomials, up to one of `ends`."""

    monomials: list[Monomial]
    orders: list[int]
    ends: list[int]
    labels: list[str]

    def head(self, increments: int) -> NestedBases:
        """Return the first few increments."""
        end = self.ends[increments - 1]
        return NestedBases(
            self.monomials[:end],
            self.orders[:end],
            self.ends[:increments],
            self.labels[:increments],
        )

    @property
    def label(self) -> str:
        """The name of the highest increment that adds a column."""
        return self.labels[self.ends.index(self.ends[-1])]

    @classmethod
    def of(cls, increments: Iterable[Increment], most: float | None = None) -> NestedBases:
        """Take the first increment, and more while the basis has at most `most` columns."""
        nested = cls([], [], [], [])
        for increment in increments:
            room = limits.BASIS_COLUMNS if most is None or not nested.ends else int(most)
            added = list(
                itertools.islice(increment.monomials, max(room - len(nested.monomials), 0) + 1)
            )
            size = len(nested.monomials) + len(added)
            if most is not None and nested.ends and added and size > most:
                break
            cure = "Choose a smaller sieve, or leave it at 'auto'."
            limits.check("Columns in one basis, at least", size, limits.BASIS_COLUMNS, cure)
            nested.monomials.extend(added)
            nested.orders.extend([increment.order] * len(added))
            nested.ends.append(size)
            nested.labels.append(increment.label)
        return nested


def most_columns(rows: float, per_column: float) -> float:
    """Return how wide a data-driven basis may be.

    In small samples a share of the rows binds. Then the width grows from 60 toward 110, where
    it stops so that time stays linear in the rows.
    """
    return min(rows / per_column, 60 + 50 * rows / (rows + 8000))


def nested_bases(
    family: Family,
    work: Workspace,
    terms: Iterable[Term],
    focus: frozenset[str],
    rows: float,
    most: float,
    first: list[Monomial] | None = None,
) -> NestedBases:
    """Return a family's nested bases in `terms`, for a fit that rests on `rows` rows.

    `first`, if given, is the smallest basis, and comes before the family's own linear terms.
    """
    raw = work.features(terms)
    features = [work.tamed(feature) for feature in raw] if family.tamed else raw
    rarest = min(tuning.SUPPORT / rows, 1.0) if family.adaptive else 0.0
    increments = family.increments(Variables(work, features, focus, rarest))
    if first is not None:
        rest = [monomial for monomial in next(increments).monomials if monomial not in first]
        start = [Increment("linear", 1, first), Increment("linear", 1, rest)]
        increments = itertools.chain(start, increments)
    return NestedBases.of(increments, most if family.adaptive else None)


def formula_basis(work: Workspace, terms: Iterable[Term]) -> NestedBases:
    """Return the columns of a basis given as a formula."""
    features = [feature for term in terms for feature in work.standard(term)]
    increments = [
        Increment("formula", 1, [(), *((f,) for f in features if len(f.sources) == 1)]),
        Increment("formula", 2, [(f,) for f in features if len(f.sources) > 1]),
    ]
    nested = NestedBases.of(increments)
    return NestedBases(nested.monomials, nested.orders, nested.ends[-1:], ["formula"])
