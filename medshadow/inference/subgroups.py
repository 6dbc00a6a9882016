"""Dividing the population by a confounder, which may be the partly missing one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from medshadow import limits
from medshadow.arrays import Floats, Ints
from medshadow.design.dataset import Dataset
from medshadow.design.derived import grouping_column
from medshadow.design.terms import Products
from medshadow.errors import DataError, OptionError, check_integer
from medshadow.estimands.base import Estimand
from medshadow.estimands.subgroups import Subgroups
from medshadow.fitting.plan import Fit


@dataclass(frozen=True, eq=False)
class Grouping:
    """A rule that puts each row in a subgroup."""

    by: Products
    labels: Sequence[str]
    #: What each label stands for, in words.
    meanings: Sequence[str]
    #: Cut points, or None if each value is a subgroup.
    cuts: Floats | None

    def members(self, dataset: Dataset) -> Ints:
        """Return each row's subgroup, or -1 where the variable is missing."""
        column = grouping_column(dataset, self.by)
        ends = column.distinct() if self.cuts is None else self.cuts
        return np.where(column.missing, -1, np.searchsorted(ends, column.values))

    def estimand(self, within: Estimand, dataset: Dataset) -> Subgroups:
        """Return `within` in each subgroup of `dataset`."""
        return Subgroups(within, self.members(dataset), self.meanings)


def read_grouping_rule(fit: Fit, dataset: Dataset, by: Products, bins: Any) -> Grouping:
    """Return a subgroup for each value, or for each of `bins`: a number of quantiles, or cuts."""
    column = grouping_column(dataset, by)
    cure = "Cut the variable with bins=, as in bins=3 for terciles."
    if bins is None:
        labels = [str(column.label(value)) for value in column.distinct()[: limits.SUBGROUPS + 1]]
        limits.check("Subgroups, at least", len(labels), limits.SUBGROUPS, cure)
        if len(labels) < 2:
            raise DataError(f"{column.name!r} is constant, so it defines no subgroups.")
        return Grouping(by, labels, [f"{column.name} = {label}" for label in labels], None)
    if column.levels is not None:
        raise OptionError(f"{column.name!r} holds labels, which bins= cannot cut. Leave bins out.")
    weights = dataset.design.weights * fit.estimate.weights
    cuts = _cuts(bins, column.values[weights > 0], weights[weights > 0])
    meanings = [
        (f"{cuts[j - 1]:.6g} < " if j else "")
        + column.name
        + (f" <= {cuts[j]:.6g}" if j < len(cuts) else "")
        for j in range(len(cuts) + 1)
    ]
    letter = "Q" if np.ndim(bins) == 0 else "B"
    return Grouping(by, [f"{letter}{j + 1}" for j in range(len(meanings))], meanings, cuts)


def _cuts(bins: Any, values: Floats, weights: Floats) -> Floats:
    """Quantiles are the whole population's: complete rows are weighted to stand for all."""
    number = check_integer("bins", bins, 2) if np.ndim(bins) == 0 else len(bins) + 1
    limits.check("Subgroups", number, limits.SUBGROUPS, "Ask for fewer.")
    if np.ndim(bins):
        cuts = np.asarray(bins)
        if (
            cuts.dtype.kind not in "iuf"
            or cuts.ndim > 1
            or not cuts.size
            or not (np.diff(cuts) > 0).all()
        ):
            raise OptionError(f"bins must be a count, or cut points in rising order, not {bins!r}.")
        return cuts.astype(float)
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    cuts = values[order[np.searchsorted(shares, np.arange(1, number) / number - 1e-12)]]
    if not (np.diff(np.append(cuts, values.max())) > 0).all():
        raise DataError(
            f"Ties leave fewer than {number} quantile groups. Give bins= as cut points."
        )
    return cuts
