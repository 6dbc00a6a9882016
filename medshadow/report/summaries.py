"""The parts of a fit's summary."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import pandas as pd

from medshadow.diagnostics.findings import Finding
from medshadow.report import numbers
from medshadow.report.tables import Table


def coefficients(
    groups: Sequence[pd.DataFrame], alpha: float, use_t: bool, word: Callable[[str], str]
) -> Table:
    """Return estimates as statsmodels sets them out. Each of `groups` shares one format."""
    letter, rows = "t" if use_t else "z", []
    for frame in groups:
        figures = frame[["estimate", "std_err", "ci_lower", "ci_upper"]]
        written = numbers.shared_format(figures, frame["std_err"])
        for name, row in frame.iterrows():
            test = [numbers.statistic(row["statistic"]), numbers.pvalue(row["pvalue"])]
            shown = [written(row[column]) for column in figures.columns]
            rows.append(
                [
                    f"{name} ({meaning})" if (meaning := word(str(name))) else str(name),
                    *shown[:2],
                    *test,
                    *shown[2:],
                ]
            )
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Table(rows, ["", "coef", "std err", letter, f"P>|{letter}|", *limits])


def notes(findings: Iterable[Finding]) -> list[str]:
    """Return findings as notes, each led by the name of its warning."""
    return [(f"{f.category.__name__}: " if f.category else "") + f.message for f in findings]


def frame_table(frame: pd.DataFrame, corner: str = "") -> Table:
    """Return a small frame of figures as a table."""

    def cell(label: object, column: object, value: object) -> str:
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value)
        if "squared error" in str(label):  # in the outcome's units, so of any size
            return f"{value:.4g}"
        if column == "pvalue":
            return numbers.pvalue(value)
        if abs(value) >= 1000 or (value.is_integer() and value):
            return f"{value:,.0f}" if abs(value) < 1e9 else f"{value:.2e}"
        return f"{value:.3f}" if abs(value) < 10 else f"{value:.1f}"

    rows = [
        [str(label), *(cell(label, column, value) for column, value in record.items())]
        for label, record in zip(frame.index, frame.to_dict("records"), strict=True)
    ]
    header = [corner, *(str(column).replace("_", " ") for column in frame.columns)]
    return Table(rows, header, words=1 + frame.select_dtypes(exclude="number").shape[1])
