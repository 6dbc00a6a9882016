"""Controlled direct effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

from medshadow.arrays import Floats
from medshadow.design.records import Written
from medshadow.estimators.estimands import Estimand, FullData
from medshadow.estimators.natural import outcome_regression
from medshadow.sieves.spaces import Spaces
from medshadow.sieves.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Controlled(Estimand):
    """E Y(1, m) and E Y(0, m), with the mediators held at m."""

    #: The outcome regression's terms as observed, and with the mediators held.
    observed: Written
    held: Written

    def evaluate(self, work: Workspace, spaces: Spaces, weights: Floats) -> FullData:
        if isinstance(spaces.outcome, Written):
            spaces = replace(spaces, outcome=self.observed)
        outcome, centre, _, surprise = outcome_regression(work, spaces, weights)
        control, treated = (
            work.moved(b, t) for b, t in zip(outcome.bases, self.held.by_arm, strict=True)
        )
        fits = replace(outcome, bases=(control, treated)).predict()[:, 0]
        of_say = outcome.representers(weights, bases=(control, treated))
        error = outcome.in_own_arm(of_say) * surprise
        means = (fits + error) @ weights / weights.sum()
        kappa = fits - means[:, None] + error * outcome.inflation
        return FullData(centre + means[::-1], kappa[::-1], (outcome.size,))
