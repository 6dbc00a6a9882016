"""The thresholds at which a figure becomes a warning, and what each tells the user to do."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from medshadow import errors, tuning
from medshadow.diagnostics.measures import Measures
from medshadow.diagnostics.shadows import Census, Strength
from medshadow.diagnostics.support import Region
from medshadow.errors import count, listing
from medshadow.estimate import Estimate


@dataclass(frozen=True)
class Finding:
    """A note for the summary; with a `category`, also a warning."""

    message: str
    category: type[errors.MedshadowWarning] | None = None

    def announce(self) -> None:
        """Give the warning, if it is one."""
        if self.category:
            errors.warn(self.message, self.category)


def examine(measures: Measures) -> tuple[Finding, ...]:
    """Return all that a user should know before trusting the fit."""
    rules = (_identification, _shadows, _misfit, _weights, _positivity, _overlap, _sample)
    found = (finding for rule in rules for finding in rule(measures))
    return (*solver_findings(measures.fit.estimate), *found)


def solver_findings(estimate: Estimate) -> Iterator[Finding]:
    """Yield what went wrong in computing `estimate`."""
    if not estimate.converged:
        yield Finding(
            "The solver for the missingness model did not converge, so do not use these "
            "estimates. Keep penalty='auto', or choose a smaller odds basis.",
            errors.ConvergenceWarning,
        )
    if (draws := estimate.draws) and draws.failed:
        total = draws.failed + draws.values.shape[1]
        yield Finding(
            f"{draws.failed:,} of {total:,} bootstrap draws failed and were left out, which can "
            "make intervals too short. Compare with the influence-function intervals.",
            errors.ConvergenceWarning if draws.failed > tuning.FAILED_SHARE * total else None,
        )


def _identification(measures: Measures) -> Iterator[Finding]:
    cure = (
        "so the penalty partly sets their odds. Add shadows, or list in missingness= only the "
        "variables that response may depend on."
    )
    outnumbered = [c for c in measures.censuses if c.variables > c.shadows]
    rest = [c for c in measures.censuses if c.variables <= c.shadows]
    coarse = [c for c in rest if c.shadow_categories < c.categories]
    too_coarse = [
        c for c in coarse if c.categories < math.inf or c.shadow_categories < tuning.SHADOW_VALUES
    ]
    if outnumbered:
        yield Finding(
            f"With {count(outnumbered[0].shadows, 'shadow')}, there are too few to stand for all "
            f"that is missing in the rows without {_patterns(outnumbered)}, {cure}",
            errors.IdentificationWarning,
        )
    if too_coarse:
        yield Finding(
            f"The shadows have {coarse[0].shadow_categories:,.0f} categories, fewer than what is "
            f"missing in the rows without {_patterns(too_coarse)}, {cure}",
            errors.IdentificationWarning,
        )
    elif coarse:
        yield Finding(
            f"The shadows take {coarse[0].shadow_categories:,.0f} values and stand for a "
            "continuous variable, so the fit relies on missingness being smooth in it."
        )


def _patterns(censuses: list[Census]) -> str:
    return listing([census.pattern for census in censuses], 4)


def _shadows(measures: Measures) -> Iterator[Finding]:
    weak: dict[str, Strength] = {}
    for strength in measures.strengths:
        if strength.pvalue > tuning.WEAK_SHADOW_PVALUE:
            weak.setdefault(strength.variable, strength)
    if weak:
        shown = " or ".join(
            f"{name} (partial correlation {s.correlation:.2f}, F = {s.statistic:.1f})"
            for name, s in weak.items()
        )
        yield Finding(
            f"Given the other variables, the shadows say almost nothing about {shown}, so the "
            "data cannot show how response depends on that. Find a stronger shadow, or assume "
            "that it does not by leaving the variable out of missingness=.",
            errors.WeakShadowWarning,
        )
    shares = measures.penalty_shares
    if leaning := [
        f"{name} {share:.0%}" for name, share in shares.items() if share > tuning.PENALTY_SHARE
    ]:
        yield Finding(
            f"The penalty, not the data, accounts for most of the variance ({', '.join(leaning)}). "
            "The intervals allow for that; a stronger shadow would shorten them. Check that the "
            "conclusion survives penalty=0.25.",
            errors.PenaltyWarning,
        )


def _misfit(measures: Measures) -> Iterator[Finding]:
    tests = measures.fit.estimate.misfits
    worst = min(tests, key=lambda test: test.pvalue, default=None)
    if worst and worst.pvalue < tuning.MISFIT_LEVEL / len(tests):
        yield Finding(
            f"The missingness model does not fit the rows without {worst.pattern!r} (chi-squared "
            f"{worst.statistic:.1f} on {worst.df} df). A shadow may itself affect response, or "
            "missingness= or the odds basis may be too narrow. Drop the doubtful shadow, or widen "
            "the model.",
            errors.OveridentificationWarning,
        )


def _weights(measures: Measures) -> Iterator[Finding]:
    spread = measures.spread
    heavy = spread.largest_share > max(tuning.HEAVIEST_SHARE, 10 / spread.rows)
    if heavy or spread.effective_size < tuning.EFFECTIVE_SHARE * spread.rows:
        yield Finding(
            f"The weights reach {spread.largest:,.0f}, and the {spread.rows:,} complete rows count "
            f"as {spread.effective_size:,.0f}. See res.plot('weights'), and consider leaving out "
            "with subset= the kind of row that is seldom complete.",
            errors.ExtremeWeightsWarning,
        )


def _regions(regions: list[Region]) -> str:
    shown = "; ".join(f"{r.description}: {r.found:,} of {r.rows:,}" for r in regions[:3])
    return shown + (f"; and {len(regions) - 3:,} more" if len(regions) > 3 else "")


def _positivity(measures: Measures) -> Iterator[Finding]:
    if regions := measures.seldom_complete:
        yield Finding(
            f"Some kinds of row are almost never complete ({_regions(regions)}), so no weighting "
            "can recover them. Leave them out with subset= or merge the level, and say that the "
            "effects are for the rest.",
            errors.PositivityWarning,
        )


def _overlap(measures: Measures) -> Iterator[Finding]:
    cure = "Leave those rows out with subset=, or merge the level."
    thin = {arm: regions for arm, regions in measures.seldom_in_arm.items() if regions}
    for arm, regions in thin.items():
        yield Finding(
            f"Some kinds of complete row are almost never in the {arm} arm ({_regions(regions)}), "
            f"so their effects are extrapolated. {cure}",
            errors.OverlapWarning,
        )
    if not thin and (share := measures.given_mediators.extreme_share) > tuning.EXTREME_SHARE:
        by_confounders = measures.given_confounders.extreme_share > tuning.EXTREME_SHARE
        cause = "confounders" if by_confounders else "mediators, with the confounders,"
        yield Finding(
            f"The {cause} all but determine the arm for {share:.0%} of the rows, so "
            f"{'the effects' if by_confounders else 'the NIE and NDE'} are extrapolated. Compare "
            "sieves, or keep with subset= the range of confounders that both arms share.",
            errors.OverlapWarning,
        )


def _sample(measures: Measures) -> Iterator[Finding]:
    design, clusters = measures.design, measures.fit.plan.clusters
    if (rows := design.smaller_arm()) < tuning.FEW_ROWS:
        yield Finding(
            f"One arm has only {rows} complete rows, too few for large-sample intervals. Treat "
            "them as rough.",
            errors.SmallSampleWarning,
        )
    if clusters and clusters.df < tuning.FEW_DEGREES:
        yield Finding(
            f"The clusters leave only {count(clusters.df, 'degree')} of freedom, so the standard "
            "errors are themselves uncertain. Treat the intervals as rough.",
            errors.SmallSampleWarning,
        )
    if clusters and (lonely := int((clusters.sizes == 1).sum())):
        yield Finding(
            f"Strata with a single cluster: {lonely:,}. Each is centred at the overall mean, which "
            "overstates the variance. Merge it with a similar stratum.",
            errors.SmallSampleWarning,
        )
    for pattern in design.patterns:
        if pattern.pooled and measures.fit.plan.reweights:
            rule = "completely at random" if pattern.size < tuning.SMALLEST_PATTERN else "at random"
            yield Finding(
                f"Patterns of under {tuning.SMALLEST_PATTERN} rows cannot identify odds of their "
                f"own ({count(pattern.pooled, 'pattern')}, {count(pattern.size)} in all). They are "
                f"pooled and taken as missing {rule}.",
                errors.IdentificationWarning if pattern.size > 0.05 * len(design.weights) else None,
            )
