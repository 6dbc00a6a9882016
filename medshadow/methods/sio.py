"""The paper's sieve-based iterative outward (SIO) estimator, and complete-case analysis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from medshadow.arrays import Floats, weighted_gram
from medshadow.design.clusters import Clusters, sampling_covariance
from medshadow.design.records import DesignMatrices
from medshadow.estimands.base import Estimand, FullData
from medshadow.estimate import Estimate, Size
from medshadow.regression.regressions import Regressions
from medshadow.response.bases import pattern_models
from medshadow.response.instruments import augmented
from medshadow.response.links import LINKS
from medshadow.response.odds import Odds, fit_odds
from medshadow.response.overidentification import misfits
from medshadow.response.scores import Scores, moment_covariance, observed_scores
from medshadow.sieves.spaces import Spaces
from medshadow.sieves.workspace import Workspace


def sio(
    design: DesignMatrices,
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
    odds = fit_odds(work, pattern_models(work, spaces), LINKS[spaces.link], offset)
    sampling = work.weights[work.complete]
    weights = sampling * odds.weights
    total = weights.sum()
    parts = estimand.evaluate(Regressions(work, spaces, clusters), weights)
    scores = [_scores(odds, full, adjust=spaces.penalty > 0) for full in parts]

    influence = _stacked([part.values for part in scores])
    influence -= (influence @ work.weights / work.weights.sum())[:, None]
    influence *= work.weights / total
    influence = work.scatter(influence)
    direction = np.hstack([part.direction for part in scores]) / total
    shrinkage = direction.T @ odds.prior @ direction
    sizes = [
        Size(space, model.label, columns, model.pattern.label)
        for model in odds.models
        for space, columns in (("odds", len(model.basis)), ("instruments", len(model.white)))
    ]
    return Estimate(
        values=_stacked(
            [f.values + s.correction / total for f, s in zip(parts, scores, strict=True)]
        ),
        influence=influence,
        covariance=sampling_covariance(influence, clusters) + shrinkage,
        shrinkage=shrinkage,
        full_covariance=weighted_gram(_stacked([full.kappa for full in parts]), sampling * weights)
        / total**2,
        weights=work.scatter(odds.weights),
        sizes=(*sizes, *(size for full in parts for size in full.sizes)),
        converged=odds.converged,
        misfits=misfits(odds, clusters),
        df=np.inf if clusters is None else clusters.df,
    )


def _stacked(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _scores(odds: Odds, full: FullData, adjust: bool) -> Scores:
    if adjust and full.plug_in:
        odds = augmented(odds, full.plug_in)
    return observed_scores(odds, full.kappa, moment_covariance(odds) if adjust else None, adjust)


def complete_cases(
    design: DesignMatrices, spaces: Spaces, estimand: Estimand, clusters: Clusters | None = None
) -> Estimate:
    """Run the same regressions on the complete rows as though they were all."""
    estimate = sio(design.keeping(design.complete), spaces, estimand, clusters)
    share = design.weights @ design.complete / design.weights.sum()
    return replace(estimate, full_covariance=estimate.full_covariance * share)
