"""The parts of a fit's summary."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from medshadow.design.records import OTHER_ARM, Term, sources
from medshadow.diagnostics.findings import Finding
from medshadow.errors import count
from medshadow.fitting.plan import METHODS, Fit
from medshadow.report import numbers
from medshadow.report.tables import Table

_MOST_NAMES = 30


def _names(terms: Iterable[Term]) -> str:
    names = [term.name for term in terms]
    rest = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + rest or "none"


def description(fit: Fit, *more: tuple[str, str]) -> Table:
    """Return the model, the contrast, the sample and the assumptions."""
    dataset, design = fit.dataset, fit.dataset.design
    control, treated = (dataset.treatment.label(value) for value in dataset.arms)
    contrast = f"{design.treatment.name} = {treated} (treated) against {control} (control)"
    if design.arm.max() == OTHER_ARM:
        contrast += ", averaged over the rows of all levels"
    sample = f"{len(design.weights):,}, of which {int(design.complete.sum()):,} complete"
    dropped = "; ".join(f"{number:,} ({reason})" for reason, number in dataset.dropped.items())
    rows = [
        ("Outcome", design.outcome.name + (f" = {dataset.event}" if dataset.event else "")),
        ("Treatment", contrast),
        ("Mediators", _names(design.mediators)),
        ("Confounders", _names(design.confounders)),
        ("Missingness", _missingness(fit)),
        ("Observations", sample + (", with sampling weights" if dataset.weighted else "")),
        ("Rows left out", dropped),
        ("Method", _method(fit)),
        ("Covariance", covariance(fit)),
        *more,
    ]
    return Table([row for row in rows if row[1]])


def _missingness(fit: Fit) -> str:
    design, method = fit.dataset.design, fit.plan.method
    if not design.patterns:
        return "none"
    if method == "cca":
        return "ignored: incomplete rows are not used"
    if method == "mi":
        helped = fit.plan.imputing.auxiliary and design.shadows
        return "assumed at random, given the model's variables" + (
            f" and {_names(design.shadows)}" if helped else ""
        )
    lacking = {name for pattern in design.patterns for name in pattern.lacks}
    text = f"may depend on {_names(design.drivers)}" if design.drivers else "depends on nothing"
    if not lacking & sources(design.drivers):
        text = "assumed at random; " + text
    return text + (f"; not on the shadow {_names(design.shadows)}" if design.shadows else "")


def _method(fit: Fit) -> str:
    plan, parts = fit.plan, [METHODS[fit.plan.method]]
    if plan.method == "mi":
        parts.append(f"{plan.imputing.imputations} imputations")
    if plan.method == "dml":
        details = fit.estimate.details
        parts.append(f"{details['folds']:.0f} folds, {count(int(details['splits']), 'split')}")
    if plan.recipe.link != "logistic":
        parts.append(f"{plan.recipe.link} link")
    if plan.recipe.penalty != 1:
        parts.append(f"penalty {plan.recipe.penalty:g}")
    return ", ".join(parts + [f"seed {plan.seed}"] * plan.random)


def covariance(fit: Fit) -> str:
    """Say how the standard errors were found."""
    clusters, resampling = fit.plan.clusters, fit.plan.resampling
    text = "robust (influence function)" if clusters is None else "clustered"
    if resampling:
        interval = "BCa" if resampling.interval == "bca" else "percentile"
        failed = fit.estimate.draws.failed if fit.estimate.draws else 0
        text = f"bootstrap, {resampling.reps:,} draws ({failed:,} failed), {interval} limits"
    if clusters is not None:
        strata = f" in {len(clusters.sizes):,} strata" if len(clusters.sizes) > 1 else ""
        text += f", {len(clusters.stratum):,} clusters{strata}, {clusters.df:,} df"
    return text + ", Rubin's rules" * (fit.plan.method == "mi")


def coefficients(groups: Sequence[pd.DataFrame], alpha: float, use_t: bool) -> Table:
    """Return estimates as statsmodels sets them out. Each of `groups` shares one format."""
    letter, rows = "t" if use_t else "z", []
    for frame in groups:
        figures = frame[["estimate", "std_err", "ci_lower", "ci_upper"]]
        written = numbers.shared_format(figures, frame["std_err"])
        for name, row in frame.iterrows():
            test = [numbers.statistic(row["statistic"]), numbers.pvalue(row["pvalue"])]
            shown = [written(row[column]) for column in figures.columns]
            rows.append([str(name), *shown[:2], *test, *shown[2:]])
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Table(rows, ["", "coef", "std err", letter, f"P>|{letter}|", *limits])


def patterns(fit: Fit) -> Table:
    """Return the size of each pattern, and of the bases that served it."""
    design = fit.dataset.design
    sizes = {(size.pattern, size.space): size for size in fit.estimate.sizes if size.pattern}
    counts = np.bincount(design.pattern).tolist()
    rows: list[list[str]] = []
    for label, number in zip(["nothing", *(p.label for p in design.patterns)], counts, strict=True):
        odds, instruments = sizes.get((label, "odds")), sizes.get((label, "instruments"))
        bases = ["", ""]
        if odds and instruments and rows:
            bases = [f"{odds.label} ({odds.columns})", f"{instruments.columns}"]
        rows.append(
            [label, f"{number:,}", f"{number / sum(counts):.1%}", *bases[: 2 * bool(sizes)]]
        )
    header = ["Missing", "rows", "share", "odds basis", "instruments"]
    return Table(rows if design.patterns else [], header[: len(rows[0])])


def regressions(fit: Fit) -> tuple[str, str]:
    """Return the line that gives the regressions' sizes."""
    sizes = (size for size in fit.estimate.sizes if not size.pattern)
    return "Regressions", "; ".join(f"{s.space}: {s.label} ({s.columns} columns)" for s in sizes)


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
