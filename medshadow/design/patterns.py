"""Grouping rows by what they lack. Patterns come from raw columns, never from a basis."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from medshadow import limits, tuning
from medshadow.arrays import Ints
from medshadow.design.columns import Column
from medshadow.design.records import Pattern


def find_patterns(columns: Iterable[Column], rows: int) -> tuple[Ints, tuple[Pattern, ...]]:
    """Return each row's pattern number (0 if complete) and the patterns, largest first."""
    masks = {column.name: mask for column in columns if (mask := column.missing).any()}
    group = np.zeros(rows, dtype=np.intp)
    for mask in masks.values():
        group = pd.factorize(2 * group + mask)[0]
    sizes = np.bincount(group)
    example = np.empty(len(sizes), dtype=np.intp)
    example[group] = np.arange(rows)
    found = [frozenset(name for name, mask in masks.items() if mask[row]) for row in example]

    incomplete = [j for j, lacks in enumerate(found) if lacks]
    small = [j for j in incomplete if sizes[j] < tuning.SMALLEST_PATTERN]
    large = [j for j in incomplete if sizes[j] >= tuning.SMALLEST_PATTERN]
    limits.check(
        f"Missingness patterns of {tuning.SMALLEST_PATTERN} rows or more",
        len(large),
        limits.PATTERNS,
        "Leave out partly missing confounders that matter little, or fill in their few gaps.",
    )
    large.sort(key=lambda j: (-sizes[j], sorted(found[j])))
    patterns = [Pattern(found[j], int(sizes[j])) for j in large]
    number = np.zeros(len(sizes), dtype=np.int16)
    number[large] = np.arange(1, len(large) + 1)
    if small:
        lacks = frozenset(name for j in small for name in found[j])
        patterns.append(Pattern(lacks, int(sizes[small].sum()), pooled=len(small)))
        number[small] = len(patterns)
    return number[group], tuple(patterns)
