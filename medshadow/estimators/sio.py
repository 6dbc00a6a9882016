"""The paper's sieve-based iterative outward (SIO) estimator, and complete-case analysis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from medshadow.arrays import Floats, weighted_gram
from medshadow.design.clusters import Clusters, sampling_covariance
from medshadow.design.records import Design
from medshadow.estimators.estimands import Estimand, FullData
from medshadow.estimators.estimate import Estimate, Size
from medshadow.estimators.links import LINKS
from medshadow.estimators.misfit import misfits
from medshadow.estimators.odds import Odds, fit_odds
from medshadow.estimators.scores import Scores, moment_covariance, observed_scores
from medshadow.estimators.standins import augmented
from medshadow.estimators.strata import choose_strata
from medshadow.sieves.spaces import Spaces
from medshadow.sieves.workspace import Workspace


def sio(
    design: Design,
    spaces: Spaces,
    estimand: Estimand,
    clusters: Clusters | None = None,
    offset: Floats | None = None,
    work: Workspace | None = None,
) -> Estimate:
    """Weight the complete rows to stand for all, and estimate `estimand` from them.

    `work` is the design's workspace, if the caller has one and wants to go on using it.
    """
    work = work or Workspace(design)
    offset = None if offset is None else work.gather(offset)
    odds = fit_odds(work, choose_strata(work, spaces), LINKS[spaces.link], offset)
    sampling = work.weights[work.complete]
    weights = sampling * odds.weights
    total = weights.sum()
    full = estimand.evaluate(work, spaces, weights)
    scores = _scores(odds, full, adjust=spaces.penalty > 0)

    influence = scores.values
    influence -= (influence @ work.weights / work.weights.sum())[:, None]
    influence *= work.weights / total
    influence = work.scatter(influence)
    shrinkage = scores.shrinkage / total**2
    sizes = [
        Size(space, stratum.label, columns, stratum.pattern.label)
        for stratum in odds.strata
        for space, columns in (("odds", len(stratum.basis)), ("instruments", len(stratum.white)))
    ]
    return Estimate(
        values=full.values + scores.correction / total,
        influence=influence,
        covariance=sampling_covariance(influence, clusters) + shrinkage,
        shrinkage=shrinkage,
        full_covariance=weighted_gram(full.kappa, sampling * weights) / total**2,
        weights=work.scatter(odds.weights),
        sizes=(*sizes, *full.sizes),
        converged=odds.converged,
        misfits=misfits(odds, clusters),
        df=np.inf if clusters is None else clusters.df,
    )


def _scores(odds: Odds, full: FullData, adjust: bool) -> Scores:
    if adjust and full.stand_in:
        odds = augmented(odds, full.stand_in)
    return observed_scores(odds, full.kappa, moment_covariance(odds) if adjust else None, adjust)


def complete_cases(
    design: Design, spaces: Spaces, estimand: Estimand, clusters: Clusters | None = None
) -> Estimate:
    """Run the same regressions on the complete rows as though they were all."""
    estimate = sio(design.keeping(design.complete), spaces, estimand, clusters)
    share = design.weights @ design.complete / design.weights.sum()
    return replace(estimate, full_covariance=estimate.full_covariance * share)
