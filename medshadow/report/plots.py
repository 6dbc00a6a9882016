"""Plots. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from medshadow import tuning
from medshadow.errors import OptionError, listing, require, suggest
from medshadow.fitting.plan import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP*X"
_MOST_POINTS = 3_000
_MOST_PATTERNS = 20


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
        assert ax is not None
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "errorbar"):
        raise OptionError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def _plain(text: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def effects(frames: Mapping[str, pd.DataFrame], alpha: float, ax: Axes | None) -> Axes:
    """Draw each fit's estimates and intervals, grouped by effect."""
    ax, names = _axes(ax), next(iter(frames.values())).index
    marks = []
    for j, frame in enumerate(frames.values()):
        places = np.arange(len(names)) + 0.6 * ((j + 0.5) / len(frames) - 0.5)
        ax.hlines(places, frame["ci_lower"], frame["ci_upper"], color=f"C{j}")
        marks += ax.plot(frame["estimate"], places, _MARKERS[j % len(_MARKERS)], color=f"C{j}")
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), map(_plain, names))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"Effect, with {100 * (1 - alpha):g}% interval")
    if len(frames) > 1:
        ax.legend(marks, [_plain(label) for label in frames], frameon=False)
    return ax


def patterns(fit: Fit, ax: Axes | None) -> Axes:
    """Draw which variables each pattern lacks, beside its number of rows."""
    ax, design = _axes(ax), fit.dataset.design
    shown = design.patterns[:_MOST_PATTERNS]
    labels = ["complete", *(p.label if p.pooled else f"lacks {p.label}" for p in shown)]
    sizes = [int(design.complete.sum()), *(pattern.size for pattern in shown)]
    if rest := design.patterns[_MOST_PATTERNS:]:
        labels.append(f"{len(rest)} more patterns")
        sizes.append(sum(pattern.size for pattern in rest))
    bars = ax.barh(range(len(sizes)), sizes, color=["C0"] + ["C1"] * (len(sizes) - 1))
    ax.bar_label(bars, [f"{size:,} ({size / sum(sizes):.1%})" for size in sizes], padding=3)
    ax.set_yticks(range(len(sizes)), map(_plain, labels))
    ax.set(xlabel="Rows", xlim=(0, 1.3 * max(sizes)), ylim=(len(sizes) - 0.4, -0.6))
    return ax


def _check_weighted(fit: Fit) -> None:
    if not fit.plan.reweights or not fit.dataset.design.patterns:
        raise OptionError(
            "This fit has no response weights to plot: they come from method='sio' or 'dml', "
            "on data with missing values."
        )


def response(fit: Fit, variable: str | None, ax: Axes | None) -> Axes:
    """Draw the complete rows' fitted probability of being complete, and its average by bins."""
    _check_weighted(fit)
    design, columns = fit.dataset.design, fit.dataset.columns
    variable = min(design.patterns[0].lacks) if variable is None else variable
    if variable not in columns:
        raise OptionError(
            f"{variable!r} is not among {listing(columns)}.{suggest(variable, columns)}"
        )
    ax, column = _axes(ax), columns[variable].take(design.complete)
    values, sampling = column.values, design.weights[design.complete]
    weights = fit.estimate.weights[design.complete]
    ends = column.distinct()
    discrete = column.levels is not None or len(ends) <= tuning.MANY_VALUES
    if not discrete:
        ends = np.unique(np.quantile(values, np.linspace(0, 1, 13)[1:], method="higher"))
    bins = np.searchsorted(ends, values)
    everyone = np.bincount(bins, sampling * weights)
    stride = 1 + len(values) // _MOST_POINTS
    ax.plot(
        values[::stride],
        1 / weights[::stride],
        ".",
        color="C0",
        alpha=0.2,
        markersize=4,
        label="complete rows",
    )
    centres = [np.median(values[bins == j]) for j in range(len(ends))]
    style = "o" if column.levels is not None and not column.ordered else "o-"
    ax.plot(
        centres,
        np.bincount(bins, sampling) / everyone,
        style,
        color="C1",
        label="population average",
    )
    if discrete:
        ax.set_xticks(ends, [_plain(column.label(value)) for value in ends])
    elif ends[0] > 0 and values.min() > 0 and values.max() > 10 * np.median(values):
        ax.set_xscale("log")
    ax.set(xlabel=_plain(variable), ylabel="Probability of being complete", ylim=(0, 1.02))
    ax.legend(frameon=False)
    return ax


def weights(fit: Fit, ax: Axes | None) -> Axes:
    """Draw a histogram of the complete rows' response weights in each arm."""
    _check_weighted(fit)
    ax, design = _axes(ax), fit.dataset.design
    arms = [fit.estimate.weights[design.complete & (design.arm == arm)] for arm in (0, 1)]
    edges = np.linspace(1, max(1.1, *(values.max() for values in arms)), 41).tolist()
    ax.hist(arms, edges, histtype="step", log=True, label=["control", "treated"], linewidth=1.4)
    ax.set(xlabel="Weight: 1 / probability of being complete", ylabel="Complete rows")
    ax.legend(frameon=False)
    return ax


def sensitivity(table: pd.DataFrame, effect: str, tipping: pd.Series, ax: Axes | None) -> Axes:
    """Draw one effect and its interval against the sensitivity parameter."""
    ax, grid = _axes(ax), table.index.to_numpy()
    ax.fill_between(grid, table["ci_lower"], table["ci_upper"], color="C0", alpha=0.2, linewidth=0)
    ax.plot(grid, table["estimate"], color="C0")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.axvline(0, color="0.6", linewidth=0.8, linestyle=":")
    for (what, value), marker in zip(tipping.items(), "os", strict=True):
        if np.isfinite(value):
            ax.plot(value, 0, marker, color="C3", label=f"{what} reaches zero at {value:.2f}")
    if tipping.notna().any():
        ax.legend(frameon=False)
    ax.set(xlabel=str(table.index.name), ylabel=effect)
    return ax


def boxes(estimates: Mapping[str, np.ndarray], effect: str, truth: float, ax: Axes | None) -> Axes:
    """Draw each method's estimates over replications, against the truth."""
    ax = _axes(ax)
    ax.boxplot(list(estimates.values()), flierprops={"markersize": 3}, medianprops={"color": "C0"})
    ax.set_xticks(range(1, len(estimates) + 1), map(_plain, estimates))
    ax.legend([ax.axhline(truth, color="C3", linewidth=1)], ["truth"], frameon=False)
    ax.set(ylabel=f"Estimated {effect}")
    return ax
