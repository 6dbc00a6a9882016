"""Spotting a survey's codes for missing among a column's values."""

from __future__ import annotations

import numpy as np

from medshadow.design.columns import Column
from medshadow.errors import count, listing

_NEGATIVE = frozenset(
    {*range(-10, 0)} | {-int(d * n) for d in "6789" for n in range(2, 7)} | {-97, -98, -997, -998}
)
_HIGH = frozenset(
    {int(d * n) for d in "789" for n in range(2, 11)}
    | {10**n - less for n in range(2, 11) for less in (2, 3, 4)}
)
_WORDS = frozenset(
    {".", "-", "?", "n/a", "#n/a", "nan", "<na>", "null", "missing", "refused", "don't know"}
)


def suspect_codes(column: Column) -> str:
    """Return a warning if some values look like codes for missing, and otherwise ''."""
    values = column.values
    if column.doubt:
        return ""
    if column.levels is not None:
        found = [float(j) for j, level in enumerate(column.levels) if str(level).lower() in _WORDS]
    elif np.fmin.reduce(values) in _NEGATIVE or np.fmax.reduce(values) in _HIGH:
        found = _numeric_codes(column.distinct().tolist())
    else:
        return ""
    rows = int(np.isin(values, found).sum())
    if not rows:
        return ""
    codes = [column.label(value) for value in found]
    return (
        f"{column.name!r} holds {listing(codes)} in {count(rows)}, which surveys often use for "
        f"missing. They are taken at face value; if they mean missing, pass "
        f"na_values={{{column.name!r}: {codes!r}}}."
    )


def _numeric_codes(distinct: list[float]) -> list[float]:
    negative = [value for value in distinct if value < 0]
    rest = distinct[len(negative) :]
    high: list[float] = []
    while rest and rest[-1] in _HIGH:
        high.insert(0, rest.pop())
    if len(rest) < 2:
        return []
    # A scale such as -2..2, or a count of changes, runs through zero without a gap.
    run = negative == list(range(-len(negative), 0))
    scale = run and (rest[-1] <= len(negative) + 1 or len(negative) > 3)
    if scale or len(negative) > 6 or not _NEGATIVE.issuperset(negative):
        negative = []
    spread = rest[-1] - distinct[len(negative)]
    return negative + [code for code in high if code - rest[-1] > spread]
