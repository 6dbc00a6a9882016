"""Clusters and strata of a survey, and the covariance that they imply."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from medshadow.arrays import Floats, Ints
from medshadow.design.dataset import Dataset
from medshadow.errors import DataError, count


@dataclass(frozen=True, eq=False)
class Clusters:
    """Sampling units, taken as drawn with replacement within strata."""

    #: Each row's unit. The same id in two strata is two units.
    unit: Ints
    #: Each unit's stratum.
    stratum: Ints

    @property
    def sizes(self) -> Ints:
        """The number of units in each stratum."""
        return np.bincount(self.stratum)

    @property
    def df(self) -> int:
        """The design's degrees of freedom: units less strata."""
        return len(self.stratum) - len(self.sizes)

    def deviations(self, influence: Floats) -> Floats:
        """Return units' totals, centred and scaled so that their cross-product is a covariance.

        A stratum's only unit is centred at the overall mean, which is conservative.
        """
        sizes = self.sizes[self.stratum]
        totals = np.array([np.bincount(self.unit, row, len(sizes)) for row in influence])
        means = (
            np.array([np.bincount(self.stratum, row) for row in totals])[:, self.stratum] / sizes
        )
        centre = np.where(sizes > 1, means, totals.mean(axis=1, keepdims=True))
        return (totals - centre) * np.sqrt(sizes / np.maximum(sizes - 1, 1))


def sampling_covariance(influence: Floats, clusters: Clusters | None) -> Floats:
    """Return the covariance of the sum of the rows' influences."""
    deviations = influence if clusters is None else clusters.deviations(influence)
    return deviations @ deviations.T


def read_clusters(dataset: Dataset, groups: Any, strata: Any) -> Clusters:
    """Number the units and strata of the rows used. Without `groups`, each row is a unit."""
    rows = len(dataset.design.weights)
    layer = np.zeros(rows, np.intp) if strata is None else numbered(dataset, "strata", strata)
    ids = np.arange(rows) if groups is None else numbered(dataset, "groups", groups)
    _, first, unit = np.unique(
        layer * (ids.max() + 1) + ids, return_index=True, return_inverse=True
    )
    clusters = Clusters(unit, layer[first])
    if clusters.df < 1:
        raise DataError(
            f"{count(len(first), 'cluster')} in {len(clusters.sizes):,} strata leave no "
            "degrees of freedom for a variance. Some stratum needs two clusters or more."
        )
    return clusters


def id_codes(dataset: Dataset, argument: str, given: Any) -> Ints:
    """Return ids of any type, given as a column or an array, as 0, 1, ..., and -1 if missing."""
    try:
        place, found = pd.factorize(dataset.frame.vector(argument, given))
    except TypeError:
        raise DataError(f"{argument} holds lists or other containers, not ids.") from None
    codes = dataset.codes.get(given, []) if isinstance(given, str) else []
    if pd.api.types.is_numeric_dtype(found) and not codes:
        return place
    ids = [label.strip() if isinstance(label, str) else label for label in found]
    known = pd.Series([None if label in ["", *codes] else label for label in ids], dtype=object)
    return np.append(pd.factorize(known)[0], -1)[place]


def numbered(dataset: Dataset, argument: str, given: Any) -> Ints:
    """Return ids as 0, 1, ... on the rows used, each of which must have one."""
    numbers = id_codes(dataset, argument, given)[dataset.positions]
    if (numbers < 0).any():
        raise DataError(
            f"{argument} is missing in {count(int((numbers < 0).sum()))}. Give every row an id, "
            "or leave those rows out with subset=."
        )
    return pd.factorize(numbers)[0]
