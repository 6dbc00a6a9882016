"""Plots of who is complete."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from medshadow import tuning
from medshadow.errors import OptionError, listing, suggest
from medshadow.fitting.plan import Fit
from medshadow.report.overview import by_variable
from medshadow.report.plots import axes, legend_above, plain, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 3_000
_MOST_BARS = 20


def gap_bars(fit: Fit) -> list[tuple[str, int, int]]:
    """Return each bar's label, rows and colour: by pattern, or if those are many, by variable."""
    dataset, design = fit.dataset, fit.dataset.design
    bars = [("complete", int(dataset.complete.sum()), 0)]
    if not by_variable(fit):
        return bars + [
            (p.label if p.pooled else f"lacks {p.label}", p.size, 1) for p in design.patterns
        ]
    gaps = [
        (f"lacks {name}", size, 2 if name in dataset.ignorable else 1)
        for name, size in dataset.gaps.items()
    ]
    rest = gaps[_MOST_BARS:]
    return (
        bars
        + gaps[:_MOST_BARS]
        + [(f"{len(rest)} more, at most", size, 2) for _, size, _ in rest[:1]]
    )


def patterns(fit: Fit, ax: Axes | None) -> Axes:
    """Draw the number of rows that lack each set of variables, or each variable."""
    ax, rows = axes(ax), len(fit.dataset.design.weights)
    labels, sizes, colours = zip(*gap_bars(fit), strict=True)
    ax.barh(range(len(sizes)), sizes, color=[f"C{colour}" for colour in colours])
    for place, size in enumerate(sizes):
        # A long bar holds its own count, so that none runs out of the axes.
        inside = size > max(sizes) / 2
        ax.annotate(
            f"{size:,} ({size / rows:.0%})" if size > rows / 100 else f"{size:,}",
            (size, place),
            (-3 if inside else 3, 0),
            textcoords="offset points",
            ha="right" if inside else "left",
            va="center",
            color="white" if inside else "black",
            fontsize="small",
        )
    ax.set_yticks(range(len(sizes)), map(wrapped, labels))
    ax.set(xlabel="Rows", xlim=(0, 1.02 * max(sizes)), ylim=(len(sizes) - 0.4, -0.6))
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
    rows = design.complete & ~columns[variable].missing
    ax, column = axes(ax), columns[variable].take(rows)
    values, sampling, weights = column.values, design.weights[rows], fit.estimate.weights[rows]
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
        ax.set_xticks(ends, [plain(column.label(value)) for value in ends])
    elif ends[0] > 0 and values.min() > 0 and values.max() > 10 * np.median(values):
        ax.set_xscale("log")
    ax.set(xlabel=plain(variable), ylabel="P(complete)", ylim=(0, 1.02))
    legend_above(ax)
    return ax


def weights(fit: Fit, ax: Axes | None) -> Axes:
    """Draw a histogram of the complete rows' response weights in each arm."""
    _check_weighted(fit)
    ax, design = axes(ax), fit.dataset.design
    arms = [
        fit.estimate.weights[design.complete & (design.arm == arm)] for arm in range(design.arms)
    ]
    edges = np.linspace(1, max(1.1, *(values.max() for values in arms)), 41).tolist()
    ax.hist(
        arms,
        edges,
        histtype="step",
        log=True,
        label=["control", "treated"][: len(arms)],
        linewidth=1.4,
    )
    ax.set(xlabel="Weight: 1 / P(complete)", ylabel="Complete rows")
    if not design.continuous:
        legend_above(ax)
    return ax
