"""Generated instruments: the full-data influence, with what a pattern lacks predicted.

The best instrument is close to kappa itself, a product of the arm, a residual and a weight
that no low-order basis holds. With predictions plugged in, it is a function of the pattern's own
variables, so it gives a valid moment however poor they are. Through it, incomplete rows add what
they know of the mediator and the outcome, and a perfect shadow loses nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from medshadow import tuning
from medshadow.arrays import Floats, inverse, weighted_gram, whitener
from medshadow.response.odds import Odds, PatternModel
from medshadow.sieves.blocks import Block, Rows
from medshadow.sieves.features import Feature
from medshadow.sieves.workspace import Workspace

#: Leaves out, smoothly, the part of a generated instrument that other instruments all but span.
_RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Predictor:
    """Predicts, on the rows of one model, the features that its pattern lacks."""

    work: Workspace
    model: PatternModel
    _done: dict[Feature, Feature] = field(default_factory=dict)

    def features(self, features: Iterable[Feature]) -> dict[Feature, Feature]:
        """Replace each feature that is lacked by its regression on the linear instruments."""
        work, lacks = self.work, self.model.pattern.lacks
        new = [f for f in dict.fromkeys(features) if f.sources & lacks and f not in self._done]
        if new:
            known, rows = self.model.linear(), work.complete
            targets = np.array([feature.values[rows] for feature in new])
            slopes = inverse(known.gram) @ known.instruments.sums(targets, work.weights, rows)
            values = np.zeros((len(new), self.model.rows.stop))
            for part in (rows, self.model.rows):
                known.instruments.combine(slopes, part, values[:, part])
            self._done.update((f, replace(f, values=v)) for f, v in zip(new, values, strict=True))
        return self._done


@dataclass(frozen=True, eq=False)
class PlugIn:
    """Kappa as a function of some features: `scores` of a block, less `centre`."""

    features: Sequence[Feature]
    scores: Callable[[Block], Floats]
    centre: Floats
    #: Replacements for features that exist on the complete rows alone.
    substitutes: Mapping[Feature, Feature] = field(default_factory=dict)


def augmented(odds: Odds, plug_in: PlugIn) -> Odds:
    """Return the same odds, with each model's moments extended by generated instruments."""
    work, complete = odds.work, odds.work.complete
    sampling, models, gaps, jacobians = work.weights[complete], [], [], []
    for j, (model, (rows, columns)) in enumerate(zip(odds.models, odds.spans(), strict=True)):
        extra = _generated(work, model, plug_in)
        model, carry, own = _extended(work, model, extra)
        gap = extra[:, complete] @ (sampling * odds.values[j])
        gap -= extra[:, model.rows] @ work.weights[model.rows]
        slope = np.zeros((len(extra), len(odds.coefficients)))
        slope[:, columns] = model.basis.sums(extra, sampling * odds.slopes[j], complete).T
        models.append(model)
        gaps += [odds.gaps[rows], carry @ odds.gaps[rows] + own @ gap]
        jacobians += [odds.jacobian[rows], carry @ odds.jacobian[rows] + own @ slope]
    if not models:
        return odds
    return replace(odds, models=models, gaps=np.concatenate(gaps), jacobian=np.vstack(jacobians))


def _generated(work: Workspace, model: PatternModel, plug_in: PlugIn) -> Floats:
    """Return the instruments on the complete rows and the pattern's, and zeros between."""
    stated = plug_in.substitutes
    changes = Predictor(work, model).features(stated.get(f, f) for f in plug_in.features)
    changes |= {feature: changes.get(other, other) for feature, other in stated.items()}
    values = np.zeros((len(plug_in.centre), model.rows.stop))
    for rows in (work.complete, model.rows):
        for block in Rows(work, rows, changes):
            np.subtract(plug_in.scores(block), plug_in.centre[:, None], out=values[:, block.rows])
    if len(values) > tuning.MOST_GENERATED:
        axes = np.linalg.eigh(weighted_gram(values, work.weights))[1]
        return axes[:, -tuning.MOST_GENERATED :].T @ values
    return values


def _extended(
    work: Workspace, model: PatternModel, extra: Floats
) -> tuple[PatternModel, Floats, Floats]:
    """Return the model with `extra`, and the new moments in terms of the old and of `extra`."""
    sums = (model.instruments.sums(extra, work.weights, p) for p in (work.complete, model.rows))
    overlap = model.white @ sum(sums)
    gram, shared = weighted_gram(extra, work.weights), model.ratio * overlap.T @ overlap
    own = whitener(gram - shared + _RIDGE * np.trace(gram) * np.eye(len(gram)))[0] / np.sqrt(
        model.ratio
    )
    carry = -model.ratio * own @ overlap.T
    white = np.block(
        [[model.white, np.zeros((len(model.white), len(extra)))], [carry @ model.white, own]]
    )
    instruments = model.instruments.joined(
        [Feature("generated", j, frozenset(), (), row) for j, row in enumerate(extra)]
    )
    return replace(model, instruments=instruments, white=white), carry, own
