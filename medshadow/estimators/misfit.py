"""The over-identification test: moments that no choice of a pattern's odds can meet."""

from __future__ import annotations

import numpy as np

from medshadow.arrays import Floats, whitener
from medshadow.design.clusters import Clusters
from medshadow.estimators.estimate import Misfit
from medshadow.estimators.odds import Odds, Stratum


def misfits(odds: Odds, clusters: Clusters | None) -> tuple[Misfit, ...]:
    """Return Hansen's statistic for each pattern that has one, after a linear step to its minimum.

    The moments' covariance is the observed one. The one that the odds imply misses the tails of
    high powers, and makes the test reject far too often.
    """
    work, found = odds.work, []
    for stratum, fitted, (rows, columns) in zip(
        odds.strata, odds.values, odds.spans(), strict=True
    ):
        jacobian = odds.jacobian[rows, columns]
        if len(whitener(jacobian.T @ jacobian)[1]) >= len(jacobian):
            continue
        weights = work.weights[work.complete] * fitted
        raw = stratum.instruments.gram(weights**2, work.complete)
        raw += stratum.instruments.gram(work.weights**2, stratum.rows)
        white, _ = whitener(stratum.white @ raw @ stratum.white.T)
        axes, sizes, _ = np.linalg.svd(white @ jacobian)
        spare = axes[:, int((sizes > 1e-7 * sizes[0]).sum()) :].T @ white
        if len(spare):
            statistic = float(((spare @ odds.gaps[rows]) ** 2).sum())
            if clusters is not None:
                statistic /= _design_effect(odds, stratum, weights, spare, clusters)
            found.append(Misfit(stratum.pattern.label, statistic, len(spare)))
    return tuple(found)


def _design_effect(
    odds: Odds, stratum: Stratum, weights: Floats, moments: Floats, clusters: Clusters
) -> float:
    """Return the mean variance, under clustering, of moments that would have variance one.

    This is Rao and Scott's correction. Surveys have too few clusters for a full covariance.
    """
    work, variances = odds.work, []
    for moment in moments @ stratum.white:
        values = np.zeros((1, work.everything.stop))
        for rows, sign in ((work.complete, weights), (stratum.rows, -work.weights[stratum.rows])):
            values[:, rows] = sign * stratum.instruments.combine(moment[:, None], rows)
        variances.append((clusters.deviations(work.scatter(values)) ** 2).sum())
    return max(float(np.mean(variances)), 1.0)
