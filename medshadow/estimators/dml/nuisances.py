"""The nuisance functions of one training set, and the score that they define."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import is_classifier

from medshadow.arrays import Bools, Floats, Ints
from medshadow.design.records import Design, Terms
from medshadow.errors import DataError, OptionError
from medshadow.estimators.dml.learners import Problem
from medshadow.estimators.dml.minimax import minimax_odds
from medshadow.estimators.dml.options import CrossFit
from medshadow.estimators.dml.screening import screen
from medshadow.estimators.odds import Odds
from medshadow.quantities import WORLDS
from medshadow.sieves.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Nuisances:
    """Fitted functions on the complete rows, held-out ones included."""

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


def fit_nuisances(
    design: Design, training: Bools, options: CrossFit, penalty: float, rng: np.random.Generator
) -> tuple[Odds, Nuisances]:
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
    weights = work.weights[work.complete] * odds.weights
    arm = design.arm[work.order[work.complete]]

    def problem(terms: Terms, model: object) -> Problem:
        if model is None:
            values = [f.values[work.complete] for f in work.features(terms, tamed=True)]
        else:  # the user's model gets the user's own columns
            values = [row[work.order[work.complete]] for term in terms for row in term.values]
        return Problem(np.reshape(values, (len(values), len(arm))), weights, rng)

    confounders, regressor = work.design.confounders, options.regressor
    everything = design.mediators + confounders
    on_outcome = problem(everything, regressor)
    if regressor is not None and is_classifier(regressor):
        if not np.isin(work.outcome, (0, 1)).all():
            raise OptionError(
                "A classifier can serve as regressor= only for an outcome of 0 and 1."
            )
        regressor = None
    gamma = np.vstack(
        [on_outcome.regress(options.regressor, work.outcome[None], arm == t) for t in (0, 1)]
    )
    on_confounders = problem(confounders, regressor)
    eta = np.array([on_confounders.regress(regressor, gamma, arm == s) for s in (0, 1)])
    propensity, informed = (
        np.clip(
            problem(terms, options.classifier).classify(options.classifier, arm),
            options.clip,
            1 - options.clip,
        )
        for terms in (confounders, everything)
    )
    return odds, Nuisances(arm, work.outcome, gamma, eta, propensity, informed)
