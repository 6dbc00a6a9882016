"""Averaging held-out scores over folds, and taking the median over splits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from medshadow import tuning
from medshadow.arrays import Bools, Floats, Ints
from medshadow.design.clusters import Clusters, sampling_covariance
from medshadow.design.records import DesignMatrices
from medshadow.errors import DataError
from medshadow.estimands.subgroups import Subgroups
from medshadow.estimate import Estimate
from medshadow.methods.dml.folds import draw_folds
from medshadow.methods.dml.learners import check_learners
from medshadow.methods.dml.nuisances import Nuisances, fit_nuisances
from medshadow.methods.dml.options import CrossFit
from medshadow.parallel import run_all
from medshadow.response.instruments import augmented
from medshadow.response.scores import moment_covariance, observed_scores


@dataclass(frozen=True, eq=False)
class Fold:
    """What one training set says of its held-out rows."""

    rows: Ints
    #: kappa's training mean, and the held-out scores around it.
    centre: Floats
    scores: Floats
    kappa: Floats
    weights: Floats
    shrinkage: Floats
    converged: bool
    #: Totals over the held-out rows, for the diagnostics.
    totals: dict[str, float]


def cross_fit(
    design: DesignMatrices,
    options: CrossFit,
    groups: Subgroups | None,
    clusters: Clusters | None,
    penalty: float,
    seeds: Sequence[np.random.SeedSequence],
    n_jobs: int | None,
    progress: bool | None,
) -> Estimate:
    """Estimate the four means, overall or in each subgroup, with one split for each seed."""
    check_learners(options)
    tasks = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        fold = options.folds
        if np.ndim(fold) == 0:
            fold = draw_folds(design, clusters, fold, rng)
        elif clusters is not None and len(set(zip(clusters.unit, fold, strict=True))) > len(
            clusters.stratum
        ):
            raise DataError("folds splits a cluster. Give all rows of a cluster the same fold.")
        tasks += [(fold != k, int(rng.integers(2**63))) for k in np.unique(fold)]
    task = partial(score_fold, design, options, groups, penalty)
    folds = run_all(task, tasks, n_jobs, progress, "Cross-fitting")
    size = len(folds) // len(seeds)
    splits = [_combine(design, clusters, folds[j : j + size]) for j in range(0, len(folds), size)]
    return replace(_median(splits), details=_details(folds, len(seeds)))


def score_fold(
    design: DesignMatrices,
    options: CrossFit,
    groups: Subgroups | None,
    penalty: float,
    task: tuple[Bools, int],
) -> Fold:
    """Fit on one training set, and score the rows held out of it."""
    training, seed = task
    odds, learnt = fit_nuisances(design, training, options, penalty, np.random.default_rng(seed))
    work, held = odds.work, ~training[odds.work.order]
    weights = work.weights[work.complete] * odds.weights
    smaller = min(weights[rows].sum() for rows in work.arms) / weights.sum()
    nuisances, bound = (
        learnt.at(work.complete, {}),
        tuning.REPRESENTER_BOUND * np.sqrt(weights.sum()) / smaller,
    )
    terms, cut = nuisances.terms(bound / odds.weights)
    members = np.ones((1, len(weights)))
    if groups is not None:
        members = 1.0 * (
            groups.group[work.order[work.complete]] == np.arange(len(groups.labels))[:, None]
        )
    shares = members @ weights / weights.sum()
    if not shares.all():
        raise DataError(
            "A training set has no complete row of some subgroup. Use larger subgroups."
        )
    centre = (members * weights) @ terms.T / (members @ weights)[:, None]
    kappa = np.vstack(
        [(terms - c[:, None]) * m / p for c, m, p in zip(centre, members, shares, strict=True)]
    )
    moments = odds if groups else augmented(odds, learnt.plug_in(centre[0], bound))
    scores = observed_scores(moments, kappa, moment_covariance(moments), adjust=False)
    padding = (0, work.everything.stop - work.complete.stop)
    out = held[work.complete]
    sampling = work.gather(design.weights)[work.complete]
    return Fold(
        rows=work.order[held],
        centre=centre.ravel(),
        scores=scores.values[:, held],
        kappa=np.pad(kappa, ((0, 0), padding))[:, held],
        weights=np.pad(odds.weights, padding)[held],
        shrinkage=scores.direction.T @ odds.prior @ scores.direction / weights.sum() ** 2,
        converged=odds.converged,
        totals=_losses(nuisances, sampling * odds.weights * out, options.clip)
        | {"bounded": float((cut & out).sum()), "kept": float(len(work.design.confounders))},
    )


def _losses(fit: Nuisances, weights: Floats, clip: float) -> dict[str, float]:
    rows = np.flatnonzero((weights > 0) & (fit.arm < 2))
    arm, weights = fit.arm[rows], weights[rows]
    both = np.vstack([fit.propensity[:, rows], fit.informed[:, rows]])
    return {
        "weight": float(weights.sum()),
        "outcome": float(weights @ (fit.outcome[rows] - fit.gamma[arm, rows]) ** 2),
        "nested": float(
            weights @ ((fit.gamma[:, rows].T - fit.eta[arm, :, rows]) ** 2).mean(axis=1)
        ),
        "propensity": float(-weights @ np.log(fit.propensity[arm, rows])),
        "informed": float(-weights @ np.log(fit.informed[arm, rows])),
        "clipped": float((both <= clip).any(axis=0).sum()),
    }


def _details(folds: Sequence[Fold], splits: int) -> dict[str, float]:
    totals: Counter[str] = Counter()
    for fold in folds:
        totals.update(fold.totals)
    return {
        "folds": len(folds) // splits,
        "splits": splits,
        "outcome mean squared error": totals["outcome"] / totals["weight"],
        "nested mean squared error": totals["nested"] / totals["weight"],
        "treatment log loss": totals["propensity"] / totals["weight"],
        "treatment log loss, given mediators": totals["informed"] / totals["weight"],
        "rows with a clipped probability": totals["clipped"] / splits,
        "rows with a bounded weight": totals["bounded"] / splits,
        "confounder terms kept": totals["kept"] / len(folds),
    }


def _combine(design: DesignMatrices, clusters: Clusters | None, folds: Sequence[Fold]) -> Estimate:
    shares = design.weights / design.weights.sum()
    scores, kappa = np.empty((2, len(folds[0].centre), len(shares)))
    weights = np.empty(len(shares))
    for fold in folds:
        scores[:, fold.rows] = fold.scores + fold.centre[:, None]
        kappa[:, fold.rows], weights[fold.rows] = fold.kappa, fold.weights
    values = scores @ shares
    influence = (scores - values[:, None]) * shares
    shrinkage = np.mean([fold.shrinkage for fold in folds], axis=0)
    return Estimate(
        values=values,
        influence=influence,
        covariance=sampling_covariance(influence, clusters) + shrinkage,
        shrinkage=shrinkage,
        full_covariance=(kappa * (weights * shares**2)) @ kappa.T,
        weights=weights,
        converged=all(fold.converged for fold in folds),
        df=np.inf if clusters is None else clusters.df,
    )


def _median(splits: Sequence[Estimate]) -> Estimate:
    """Take each mean's median, and the median of the covariances around it, by their traces."""
    values = np.median([split.values for split in splits], axis=0)
    around = [s.covariance + np.outer(s.values - values, s.values - values) for s in splits]
    middle = np.argsort([np.trace(covariance) for covariance in around])[len(splits) // 2]
    converged = all(split.converged for split in splits)
    return replace(splits[middle], values=values, covariance=around[middle], converged=converged)
