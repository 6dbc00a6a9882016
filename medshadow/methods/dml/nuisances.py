"""The nuisance functions of one training set, and the score that they define."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import is_classifier

from medshadow.arrays import Bools, Floats, Ints
from medshadow.design.records import DesignMatrices, Terms
from medshadow.errors import DataError, OptionError
from medshadow.methods.dml.learners import Fitted, Problem
from medshadow.methods.dml.minimax import minimax_odds
from medshadow.methods.dml.options import CrossFit
from medshadow.methods.dml.screening import screen
from medshadow.quantities import WORLDS
from medshadow.response.instruments import PlugIn
from medshadow.response.odds import Odds
from medshadow.sieves.features import Feature
from medshadow.sieves.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The values of the fitted functions on some rows."""

    arm: Ints
    outcome: Floats
    #: The outcome regression of each arm t.
    gamma: Floats
    #: The nested regression, indexed by s and then t.
    eta: Floats
    #: The probability of each arm given the confounders, and given the mediators too.
    propensity: Floats
    informed: Floats

    def terms(self, bound: Floats | float = np.inf) -> tuple[Floats, Bools]:
        """Return uncentred kappa for each mean, and the rows whose b2 was cut to `bound`."""
        kappa, cut = np.empty((4, len(self.arm))), np.zeros(len(self.arm), dtype=bool)
        for j, (t, s) in enumerate(WORLDS):
            b1 = 1 / self.propensity[s]
            b2 = (self.arm == t) * b1 * self.informed[s] / self.informed[t]
            if t != s:
                cut |= b2 > bound
                b2 = np.minimum(b2, bound)
            kappa[j] = self.eta[s, t] + b2 * (self.outcome - self.gamma[t])
            kappa[j] += (self.arm == s) * b1 * (self.gamma[t] - self.eta[s, t])
        return kappa, cut


@dataclass(frozen=True, eq=False)
class Learnt:
    """The fitted functions: for each arm where there are two."""

    work: Workspace
    gamma: list[Fitted]
    eta: list[Fitted]
    propensity: Fitted
    informed: Fitted
    clip: float

    def at(self, rows: slice, changes: Mapping[Feature, Feature]) -> Nuisances:
        """Evaluate them on `rows`, with some features replaced."""
        outcome = self.work.outcomes[0]
        propensity, informed = (
            np.clip(fit(rows, changes), self.clip, 1 - self.clip)
            for fit in (self.propensity, self.informed)
        )
        return Nuisances(
            self.work.arm[rows],
            changes.get(outcome, outcome).values[rows],
            np.vstack([fit(rows, changes) for fit in self.gamma]),
            np.array([fit(rows, changes) for fit in self.eta]),
            propensity,
            informed,
        )

    def plug_in(self, centre: Floats, bound: float) -> PlugIn:
        """Return kappa as a function of the variables."""
        fits = (*self.gamma, *self.eta, self.propensity, self.informed)
        used = [*self.work.outcomes, *(f for fit in fits for f in fit.features)]
        return PlugIn(used, lambda b: self.at(b.rows, b.changes).terms(bound)[0], centre)


def fit_nuisances(
    design: DesignMatrices,
    training: Bools,
    options: CrossFit,
    penalty: float,
    rng: np.random.Generator,
) -> tuple[Odds, Learnt]:
    """Learn everything from the `training` rows."""
    if design.keeping(training).smaller_arm() < 2:
        raise DataError(
            "A training set has fewer than two complete rows in one arm, so the sample cannot "
            "be cross-fitted. Use more folds, or method='sio'."
        )
    work = Workspace(design, training)
    if options.screen and (unused := screen(work)):

        def kept(terms: Terms) -> Terms:
            return tuple(term for term in terms if term.name not in unused)

        work.design = replace(
            design, confounders=kept(design.confounders), drivers=kept(design.drivers)
        )
    odds = minimax_odds(work, options.features, penalty, rng)
    weights, arm = work.weights[work.complete] * odds.weights, work.arm[work.complete]
    confounders, everything = work.design.confounders, design.mediators + work.design.confounders

    def problem(terms: Terms, model: object) -> Problem:
        # The user's model gets the user's own columns.
        features = work.features(terms, tamed=True) if model is None else work.raw(terms)
        return Problem(model, features, weights, rng)

    nested = options.regressor
    if nested is not None and is_classifier(nested):
        if not np.isin(work.outcome, (0, 1)).all():
            raise OptionError(
                "A classifier can serve as regressor= only for an outcome of 0 and 1."
            )
        nested = None
    on_outcome, on_confounders = (
        problem(everything, options.regressor),
        problem(confounders, nested),
    )
    gamma = [on_outcome.regress(work.outcome[None], arm == t) for t in (0, 1)]
    fits = np.vstack([fit(work.complete, {}) for fit in gamma])
    eta = [on_confounders.regress(fits, arm == s) for s in (0, 1)]
    propensity, informed = (
        problem(t, options.classifier).classify(arm) for t in (confounders, everything)
    )
    return odds, Learnt(work, gamma, eta, propensity, informed, options.clip)
