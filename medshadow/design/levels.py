"""Deciding which of two levels counts as 1."""

from __future__ import annotations

from medshadow.design.columns import Column

_OPPOSITES = {
    "no": {"yes"},
    "n": {"y"},
    "false": {"true"},
    "f": {"t"},
    "0": {"1"},
    "1": {"2"},
    "off": {"on"},
    "low": {"high"},
    "absent": {"present"},
    "inactive": {"active"},
    "negative": {"positive"},
    "failure": {"success"},
    "unexposed": {"exposed"},
    "unemployed": {"employed"},
    **{
        name: {"treated", "treatment", "treat", "intervention", "exposed", "active", "drug"}
        for name in ("control", "placebo", "untreated", "comparison")
    },
}


def evident_order(column: Column, pair: list[float]) -> list[float] | None:
    """Return two values as (low, high), or None if their order is anyone's guess."""
    if column.reference in pair:
        return sorted(pair, key=lambda value: value != column.reference)
    labels = [column.label(value) for value in pair]
    words = [str(label).casefold() for label in labels]
    if column.ordered and not all(isinstance(label, str) for label in labels):
        return pair
    # Words come before a declared order: Stata's 1 = yes, 2 = no arrives as an ordered category.
    for low, high in ((0, 1), (1, 0)):
        if words[high] in _OPPOSITES.get(words[low], ()) or words[low] == "not " + words[high]:
            return [pair[low], pair[high]]
    if column.ordered:
        return pair
    if all(isinstance(label, int | float) for label in labels):
        return sorted(pair, key=column.label)
    return None
