"""Cutting a fit down to what a file should hold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from medshadow.design.dataset import Dataset
from medshadow.design.frames import Frame
from medshadow.design.ids import id_codes
from medshadow.estimate import Estimate
from medshadow.fitting.plan import Fit


def used_columns(fit: Fit) -> Fit:
    """Return the fit with a frame of only what it used. Ids of clusters become numbers."""
    return replace(fit, dataset=_trimmed(fit.dataset, fit.plan.ids))


def _trimmed(dataset: Dataset, ids: tuple[str, ...]) -> Dataset:
    columns = {}
    for name, column in dataset.columns.items():
        columns[name] = np.full(len(dataset.frame), np.nan)
        columns[name][dataset.positions] = column.values
    for name in ids:
        codes = id_codes(dataset.frame, dataset.codes, name, name)
        columns[name] = np.where(codes < 0, np.nan, codes)
    frame, others = Frame(pd.DataFrame(columns)), tuple(_trimmed(d, ()) for d in dataset.others)
    return replace(dataset, frame=frame, labels=dataset.index, codes={}, others=others)


def without_rows(estimate: Estimate) -> Estimate:
    """Return the estimate with all that it holds by row, or by cluster, summed up or left out."""
    draws = estimate.draws
    if draws is not None and draws.third_moments is None:
        units, size = draws.units, len(draws.units)
        third = np.array([(units * row) @ units.T for row in units * (draws.interval == "bca")])
        kept = third if draws.interval == "bca" else np.zeros((size, 0, 0))
        draws = replace(draws, units=_root(units), third_moments=kept)
    return replace(estimate, influence=_root(estimate.influence), weights=np.empty(0), draws=draws)


def _root(values: np.ndarray) -> np.ndarray:
    """Return a square matrix with the same cross-product."""
    sizes, axes = np.linalg.eigh(values @ values.T)
    return axes * np.sqrt(np.maximum(sizes, 0))
