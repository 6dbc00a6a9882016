"""Grouping rows by what they lack. Patterns come from raw columns, never from a basis."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from medshadow import limits, tuning
from medshadow.arrays import Bools, Ints
from medshadow.design.columns import Column
from medshadow.design.records import Pattern


def _grouped(columns: Iterable[Column], rows: int) -> tuple[dict[str, Bools], Ints]:
    masks = {column.name: mask for column in columns if (mask := column.missing).any()}
    group = np.zeros(rows, dtype=np.intp)
    for mask in masks.values():
        group = pd.factorize(2 * group + mask)[0]
    return masks, group


def too_many_patterns(columns: Iterable[Column], rows: int) -> bool:
    """Say whether there are more patterns than can each have odds of their own."""
    masks, group = _grouped(columns, rows)
    incomplete = np.any([np.zeros(rows, dtype=bool), *masks.values()], axis=0)
    return bool((np.bincount(group[incomplete]) >= tuning.SMALLEST_PATTERN).sum() > limits.PATTERNS)


def find_patterns(
    columns: Iterable[Column], rows: int, limited: bool = True
) -> tuple[Ints, tuple[Pattern, ...]]:
    """Return each row's pattern number (0 if complete) and the patterns, largest first."""
    masks, group = _grouped(columns, rows)
    sizes = np.bincount(group)
    example = np.empty(len(sizes), dtype=np.intp)
    example[group] = np.arange(rows)
    lacks = np.array([mask[example] for mask in masks.values()], dtype=bool).reshape(-1, len(sizes))
    names = np.array(list(masks), dtype=object)
    small = lacks.any(axis=0) & (sizes < tuning.SMALLEST_PATTERN)
    large = np.flatnonzero(lacks.any(axis=0) & ~small).tolist()
    limits.check(
        f"Missingness patterns of {tuning.SMALLEST_PATTERN} rows or more",
        len(large) * limited,
        limits.PATTERNS,
        "Name fewer variables in nonignorable=, and the other gaps will be imputed.",
    )
    large.sort(key=lambda j: (-sizes[j], sorted(names[lacks[:, j]])))
    patterns = [Pattern(frozenset(names[lacks[:, j]]), int(sizes[j])) for j in large]
    number: Ints = np.zeros(len(sizes), dtype=np.int16 if limited else np.intp)
    number[large] = np.arange(1, len(large) + 1)
    if small.any():
        pooled = frozenset(names[lacks[:, small].any(axis=1)])
        patterns.append(Pattern(pooled, int(sizes[small].sum()), pooled=int(small.sum())))
        number[small] = len(patterns)
    return number[group], tuple(patterns)
