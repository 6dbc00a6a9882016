"""Plots. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from medshadow.errors import OptionError, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP*X"


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or new axes, with ticks that fit a small panel."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
        assert ax is not None
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "errorbar"):
        raise OptionError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=max(int(_inches(ax) / 1.1), 2) + 1, min_n_ticks=2)
    return ax


def _inches(ax: Axes) -> float:
    return float(ax.get_window_extent().width / ax.figure.dpi)


def legend_above(ax: Axes, *entries: Any) -> None:
    """Put the legend above the axes, where it covers nothing, in as many columns as fit."""
    handles, labels = entries or ax.get_legend_handles_labels()
    columns = max(int(0.85 * _inches(ax) / (0.45 + 0.07 * max(map(len, labels)))), 1)
    ax.legend(
        handles,
        # Older versions of matplotlib leave out a label that starts with an underscore.
        [f" {label}" if label.startswith("_") else label for label in labels],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        handlelength=1.2,
        columnspacing=1,
    )


def wrapped(text: object) -> str:
    """Return a long name on two lines."""
    return plain("\n".join(lines(str(text), 22, 2)))


def lines(name: str, width: int, most: int) -> list[str]:
    """Wrap a name, at its underscores too."""
    if len(name) <= width:
        return [name]
    spaced = name.replace("_", "_\0 ")
    found = textwrap.wrap(
        spaced, width + 2 * min(name.count("_"), 2), max_lines=most, placeholder="..."
    )
    return [line.replace("\0 ", "").replace("\0", "") for line in found]


def plain(text: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def effects(frames: Mapping[str, pd.DataFrame], alpha: float, ax: Axes | None) -> Axes:
    """Draw each fit's estimates and intervals, grouped by effect."""
    ax, names = axes(ax), next(iter(frames.values())).index
    marks = []
    for j, frame in enumerate(frames.values()):
        places = np.arange(len(names)) + 0.6 * ((j + 0.5) / len(frames) - 0.5)
        ax.hlines(places, frame["ci_lower"], frame["ci_upper"], color=f"C{j}")
        marks += ax.plot(frame["estimate"], places, _MARKERS[j % len(_MARKERS)], color=f"C{j}")
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), map(wrapped, names))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"Effect, with {100 * (1 - alpha):g}% interval")
    if len(frames) > 1:
        legend_above(ax, marks, [plain(label) for label in frames])
    return ax


def sensitivity(table: pd.DataFrame, effect: str, tipping: pd.Series, ax: Axes | None) -> Axes:
    """Draw one effect and its interval against the sensitivity parameter."""
    ax, grid = axes(ax), table.index.to_numpy()
    ax.fill_between(grid, table["ci_lower"], table["ci_upper"], color="C0", alpha=0.2, linewidth=0)
    ax.plot(grid, table["estimate"], color="C0")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.axvline(0, color="0.6", linewidth=0.8, linestyle=":")
    for (what, value), marker in zip(tipping.items(), "os", strict=True):
        if np.isfinite(value):
            ax.plot(value, 0, marker, color="C3", label=f"{what} reaches zero at {value:.2f}")
    if tipping.notna().any():
        legend_above(ax)
    ax.set(xlabel=str(table.index.name), ylabel=effect)
    return ax


def curves(bands: pd.DataFrame, x: str, y: str, ax: Axes | None) -> Axes:
    """Draw each curve with its pointwise band and, paler, its simultaneous one."""
    ax = axes(ax)
    for j, (name, curve) in enumerate(bands.groupby("curve", sort=False)):
        for kind, shade in (("band", 0.1), ("ci", 0.18)):
            limits = curve[f"{kind}_lower"], curve[f"{kind}_upper"]
            ax.fill_between(curve["at"], *limits, color=f"C{j}", alpha=shade, linewidth=0)
        style = (".-", ".--", ".:")[j % 3]
        ax.plot(curve["at"], curve["estimate"], style, color=f"C{j}", label=plain(name))
    if bands["curve"].nunique() > 1:
        legend_above(ax)
    ax.set(xlabel=plain(x), ylabel=plain(y))
    return ax


def boxes(estimates: Mapping[str, np.ndarray], effect: str, truth: float, ax: Axes | None) -> Axes:
    """Draw each method's estimates over replications, against the truth."""
    ax = axes(ax)
    ax.boxplot(list(estimates.values()), flierprops={"markersize": 3}, medianprops={"color": "C0"})
    ax.set_xticks(range(1, len(estimates) + 1), map(plain, estimates))
    ax.legend([ax.axhline(truth, color="C3", linewidth=1)], ["truth"], frameon=False)
    ax.set(ylabel=f"Estimated {effect}")
    return ax
