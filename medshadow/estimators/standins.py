"""Further instruments: the full-data influence, with what a pattern lacks predicted.

The best instrument is close to kappa itself, a product of the arm, a residual and a weight
that no low-order basis holds. A *stand-in* for it is a function of the pattern's own variables,
so it gives a valid moment however poor the prediction is. Through it, incomplete rows add what
they know of the mediator and the outcome, and a perfect shadow loses nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from medshadow.arrays import Floats, blocks, inverse, weighted_gram, whitener
from medshadow.estimators.odds import Odds, Stratum
from medshadow.quantities import MEANS
from medshadow.sieves.features import Feature
from medshadow.sieves.workspace import Workspace

#: Leaves out, smoothly, the part of a stand-in that other instruments all but span.
_RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Predictor:
    """Predicts, on the rows of one stratum, the features that its pattern lacks."""

    work: Workspace
    stratum: Stratum
    _done: dict[Feature, Feature] = field(default_factory=dict)

    def features(self, features: Iterable[Feature]) -> dict[Feature, Feature]:
        """Replace each feature that is lacked by its regression on the linear instruments."""
        work, lacks = self.work, self.stratum.pattern.lacks
        new = [f for f in dict.fromkeys(features) if f.sources & lacks and f not in self._done]
        if new:
            known, rows = self.stratum.linear(), work.complete
            targets = np.array([feature.values[rows] for feature in new])
            slopes = inverse(known.gram) @ known.instruments.sums(targets, work.weights, rows)
            values = np.zeros((len(new), self.stratum.rows.stop))
            for part in (rows, self.stratum.rows):
                known.instruments.combine(slopes, part, values[:, part])
            self._done.update((f, replace(f, values=v)) for f, v in zip(new, values, strict=True))
        return self._done


#: Given a predictor, returns the function that gives the stand-in for kappa on a block of rows.
StandIn: TypeAlias = Callable[[Predictor], Callable[[slice], Floats]]


def augmented(odds: Odds, stand_in: StandIn) -> Odds:
    """Return the same odds, with each stratum's moments extended by the stand-ins."""
    work, complete = odds.work, odds.work.complete
    sampling, strata, gaps, jacobians = work.weights[complete], [], [], []
    for j, (stratum, (rows, columns)) in enumerate(zip(odds.strata, odds.spans(), strict=True)):
        extra = _evaluated(work, stratum, stand_in(Predictor(work, stratum)))
        stratum, carry, own = _extended(work, stratum, extra)
        gap = extra[:, complete] @ (sampling * odds.values[j])
        gap -= extra[:, stratum.rows] @ work.weights[stratum.rows]
        slope = np.zeros((len(extra), len(odds.coefficients)))
        slope[:, columns] = stratum.basis.sums(extra, sampling * odds.slopes[j], complete).T
        strata.append(stratum)
        gaps += [odds.gaps[rows], carry @ odds.gaps[rows] + own @ gap]
        jacobians += [odds.jacobian[rows], carry @ odds.jacobian[rows] + own @ slope]
    if not strata:
        return odds
    return replace(odds, strata=strata, gaps=np.concatenate(gaps), jacobian=np.vstack(jacobians))


def _evaluated(work: Workspace, stratum: Stratum, function: Callable[[slice], Floats]) -> Floats:
    """Return the stand-ins on a stratum's rows, and zeros on the rows between."""
    values = np.zeros((len(MEANS), stratum.rows.stop))
    for part in itertools.chain(blocks(work.complete), blocks(stratum.rows)):
        values[:, part] = function(part)
    return values


def _extended(work: Workspace, stratum: Stratum, extra: Floats) -> tuple[Stratum, Floats, Floats]:
    """Return the stratum with `extra`, and the new moments in terms of the old and of `extra`."""
    sums = (stratum.instruments.sums(extra, work.weights, p) for p in (work.complete, stratum.rows))
    overlap = stratum.white @ sum(sums)
    gram, shared = weighted_gram(extra, work.weights), stratum.ratio * overlap.T @ overlap
    own = whitener(gram - shared + _RIDGE * np.trace(gram) * np.eye(len(gram)))[0] / np.sqrt(
        stratum.ratio
    )
    carry = -stratum.ratio * own @ overlap.T
    white = np.block(
        [[stratum.white, np.zeros((len(stratum.white), len(extra)))], [carry @ stratum.white, own]]
    )
    instruments = stratum.instruments.joined(
        [Feature("stand-in", j, frozenset(), (), row) for j, row in enumerate(extra)]
    )
    return replace(stratum, instruments=instruments, white=white), carry, own
