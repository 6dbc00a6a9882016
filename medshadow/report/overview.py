"""The facts of a fit that its summary states, held apart from the data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from medshadow.design.records import OTHER_ARM, Term, sources
from medshadow.errors import count
from medshadow.estimate import Estimate
from medshadow.fitting.plan import METHODS, Fit
from medshadow.report.tables import Table

_MOST_NAMES = 30


@dataclass(frozen=True)
class Overview:
    """What results still know once their data are removed."""

    method: str
    cov_type: str
    seed: int | None
    nobs: int
    n_complete: int
    formula: str
    outcome: str
    #: The outcome's values if it takes only two, and its standard deviation.
    outcome_values: tuple[float, ...]
    outcome_sd: float
    #: The model, the contrast, the sample and the assumptions, each with its label.
    lines: tuple[tuple[str, str], ...]
    gaps: Table

    @classmethod
    def of(cls, fit: Fit) -> Overview:
        """Gather the facts."""
        plan, design = fit.plan, fit.dataset.design
        complete, weights = int(design.complete.sum()), design.weights * fit.estimate.weights
        seen = design.complete & (weights > 0)
        outcome, weights = design.outcome.values[0, seen], weights[seen]
        ends = (float(outcome.min()), float(outcome.max()))
        centred = outcome - np.average(outcome, weights=weights)
        return cls(
            method=plan.method,
            cov_type="bootstrap" if plan.resampling else "cluster" if plan.clusters else "robust",
            seed=plan.seed if plan.random else None,
            nobs=complete if plan.method == "cca" else len(design.weights),
            n_complete=complete,
            formula=fit.dataset.formula,
            outcome=design.outcome.name,
            outcome_values=ends if ((outcome == ends[0]) | (outcome == ends[1])).all() else (),
            outcome_sd=float(np.sqrt(np.average(centred**2, weights=weights))),
            lines=_lines(fit),
            gaps=patterns(fit),
        )

    def description(self, *more: tuple[str, str]) -> Table:
        """Return the head of a summary."""
        return Table([line for line in (*self.lines, *more) if line[1]])


def _names(terms: Iterable[Term]) -> str:
    names = [term.name for term in terms]
    rest = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + rest or "none"


def _lines(fit: Fit) -> tuple[tuple[str, str], ...]:
    dataset, design = fit.dataset, fit.dataset.design
    control, treated = (dataset.treatment.label(value) for value in dataset.arms)
    contrast = f"{design.treatment.name} = {treated} (treated) against {control} (control)"
    if design.arm.max() == OTHER_ARM:
        contrast += ", averaged over the rows of all levels"
    sample = f"{len(design.weights):,}, of which {int(design.complete.sum()):,} complete"
    dropped = "; ".join(f"{number:,} ({reason})" for reason, number in dataset.dropped.items())
    return (
        ("Outcome", design.outcome.name + (f" = {dataset.event}" if dataset.event else "")),
        ("Treatment", contrast),
        ("Mediators", _names(design.mediators)),
        ("Confounders", _names(design.confounders)),
        ("Missingness", _missingness(fit)),
        ("Observations", sample + (", with sampling weights" if dataset.weighted else "")),
        ("Rows left out", dropped),
        ("Method", _method(fit)),
        ("Covariance", covariance(fit)),
    )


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


def regressions(estimate: Estimate) -> tuple[str, str]:
    """Return the line that gives the regressions' sizes."""
    sizes = (size for size in estimate.sizes if not size.pattern)
    return "Regressions", "; ".join(f"{s.space}: {s.label} ({s.columns} columns)" for s in sizes)
