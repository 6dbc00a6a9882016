"""Deciding which level of a treatment, or of a two-label outcome, counts as 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from medshadow import limits
from medshadow.design.columns import Column
from medshadow.errors import DataError, listing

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


def choose_arms(column: Column, treated: Any, control: Any) -> tuple[float, float]:
    """Return the values that mark the control and the treated arm."""
    present = column.distinct().tolist()
    name, levels = column.name, listing(map(column.label, present))
    if len(present) < 2:
        raise DataError(
            f"The treatment {name!r} takes only the value {levels} in the rows used, "
            "so one arm is empty."
        )
    cure = f"A continuous treatment must be cut in two first, as in I({name} > 3)."
    limits.check(f"Levels of the treatment {name!r}", len(present), limits.FACTOR_LEVELS, cure)
    chosen = {}
    for role, label in (("control", control), ("treated", treated)):
        if label is not None:
            value = column.encode(label) if np.ndim(label) == 0 else None
            if value is None or value not in present:
                raise DataError(f"{role}={label!r} is not a level of {name!r}, which has {levels}.")
            chosen[role] = value
    if len(present) == 2 and len(chosen) == 1:
        (other,) = set(present) - set(chosen.values())
        chosen = {"control": other, "treated": other} | chosen
    if len(chosen) == 2:
        if chosen["control"] == chosen["treated"]:
            raise DataError(f"treated and control are the same level of {name!r}.")
        return chosen["control"], chosen["treated"]
    order = evident_order(column, present) if len(present) == 2 else None
    if order is None:
        raise DataError(
            f"The treatment {name!r} has the levels {levels}. Say which two to compare, "
            "with treated= and control=."
        )
    return order[0], order[1]


def numeric_outcome(column: Column) -> tuple[Column, str]:
    """Return the outcome as numbers, and the label coded 1 if it had two labels."""
    if column.levels is None:
        return column, ""
    present = column.distinct().tolist()
    labels = [column.label(value) for value in present]
    if all(isinstance(label, int | float) for label in labels):
        numbers = np.interp(column.values, present, np.array(labels, dtype=float))
        return Column(column.name, np.where(column.missing, np.nan, numbers)), ""
    if len(present) != 2:
        raise DataError(
            f"The outcome {column.name!r} must be numeric or have two labels, but it has "
            f"{listing(labels)}. Score it, or pick one label: I({column.name} == {labels[0]!r})."
        )
    high = (evident_order(column, present) or present)[1]
    values = np.where(column.missing, np.nan, column.values == high)
    return Column(column.name, values), str(column.label(high))
