"""How far up a family's rungs a basis may go."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from medshadow import limits
from medshadow.design.records import Term
from medshadow.sieves.families import Family, Rung, Variables
from medshadow.sieves.features import Feature, Monomial
from medshadow.sieves.workspace import Workspace

#: A data-driven basis multiplies indicators only if this many rows should have the product.
_SUPPORT = 20


@dataclass(frozen=True)
class Ladder:
    """Nested bases: each is the leading monomials, up to one of `ends`."""

    monomials: list[Monomial]
    orders: list[int]
    ends: list[int]
    labels: list[str]

    def head(self, rungs: int) -> Ladder:
        """Return the first few rungs."""
        end = self.ends[rungs - 1]
        return Ladder(
            self.monomials[:end], self.orders[:end], self.ends[:rungs], self.labels[:rungs]
        )

    @property
    def label(self) -> str:
        """The name of the highest rung that adds a column."""
        return self.labels[self.ends.index(self.ends[-1])]

    @classmethod
    def of(cls, rungs: Iterable[Rung], most: float | None = None) -> Ladder:
        """Take the first rung, and the next while the basis has no more than `most` columns."""
        ladder = cls([], [], [], [])
        for rung in rungs:
            room = limits.BASIS_COLUMNS if most is None or not ladder.ends else int(most)
            added = list(itertools.islice(rung.monomials, max(room - len(ladder.monomials), 0) + 1))
            size = len(ladder.monomials) + len(added)
            if most is not None and ladder.ends and added and size > most:
                break
            cure = "Choose a smaller sieve, or leave it at 'auto'."
            limits.check("Columns in one basis, at least", size, limits.BASIS_COLUMNS, cure)
            ladder.monomials.extend(added)
            ladder.orders.extend([rung.order] * len(added))
            ladder.ends.append(size)
            ladder.labels.append(rung.label)
        return ladder


def most_columns(rows: float, per_column: float) -> float:
    """Return how wide a data-driven basis may be.

    In small samples a share of the rows binds. Then the width grows from 60 toward 110, where
    it stops so that time stays linear in the rows.
    """
    return min(rows / per_column, 60 + 50 * rows / (rows + 8000))


def climb(
    family: Family,
    work: Workspace,
    terms: Iterable[Term],
    focus: frozenset[str],
    rows: float,
    most: float,
    keep_raw: bool = False,
) -> Ladder:
    """Return a family's ladder in `terms`, for a fit that rests on `rows` rows.

    With `keep_raw`, columns that taming has changed come back untamed on the second rung,
    so that a relation linear in the user's own units is still within reach.
    """
    raw = work.features(terms)
    features = [work.tamed(feature) for feature in raw] if family.tamed else raw
    rarest = min(_SUPPORT / rows, 1.0) if family.adaptive else 0.0
    rungs = family.rungs(Variables(work, features, focus, rarest))
    if keep_raw:
        changed = [(a,) for a, b in zip(raw, features, strict=True) if _differ(work, a, b)]
        rungs = itertools.chain([next(rungs), Rung("linear", 1, changed)], rungs)
    return Ladder.of(rungs, most if family.adaptive else None)


def written(work: Workspace, terms: Iterable[Term]) -> Ladder:
    """Return the one-rung ladder of a basis given as a formula."""
    features = [feature for term in terms for feature in work.standard(term)]
    rungs = [
        Rung("formula", 1, [(), *((f,) for f in features if len(f.sources) == 1)]),
        Rung("formula", 2, [(f,) for f in features if len(f.sources) > 1]),
    ]
    ladder = Ladder.of(rungs)
    return Ladder(ladder.monomials, ladder.orders, ladder.ends[-1:], ["formula"])


def _differ(work: Workspace, raw: Feature, tamed: Feature) -> bool:
    if raw is tamed:
        return False
    gap = work.learning(raw.values) - work.learning(tamed.values)
    return bool(gap @ gap > 1e-3 * len(gap))
