"""Natural effects: the four means, in everyone or in each subgroup."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from medshadow.arrays import Floats, Ints, blocks
from medshadow.design.records import FEWEST_IN_ARM, OTHER_ARM, sources
from medshadow.errors import DataError
from medshadow.estimators.estimands import Estimand, FullData
from medshadow.estimators.series import Series, fit_series
from medshadow.estimators.standins import Predictor
from medshadow.quantities import WORLDS
from medshadow.sieves.spaces import Spaces
from medshadow.sieves.workspace import Workspace


def outcome_regression(
    work: Workspace, spaces: Spaces, weights: Floats
) -> tuple[Series, float, Floats, Floats]:
    """Return the paper's gamma, the outcome's mean, and the centred fits and residuals."""
    design = work.design
    centre = float(weights @ work.outcome / weights.sum())
    outcome = (work.outcome - centre)[None]
    terms = design.mediators + design.confounders
    fit = fit_series(work, "outcome", spaces, terms, sources(design.mediators), weights, outcome)
    fits = fit.predict()
    return fit, centre, fits[:, 0], fit.residuals(outcome, fits)[0]


class Natural(Estimand):
    """The four means E Y(t, M(s))."""

    def evaluate(self, work: Workspace, spaces: Spaces, weights: Floats) -> FullData:
        outcome, centre, gamma, surprise = outcome_regression(work, spaces, weights)
        terms = work.design.confounders
        nested = fit_series(work, "nested", spaces, terms, frozenset(), weights, gamma)
        eta = nested.predict()
        spread = nested.residuals(gamma, eta)
        of_b1 = nested.representers(weights)
        b1 = nested.in_own_arm(of_b1)
        of_b2 = outcome.representers(weights, b1)
        # kappa starts as b2, in the order of the means, and is built in place.
        kappa = outcome.in_own_arm(of_b2[:, [2 * t + s for t, s in WORLDS]])
        means = np.zeros(len(WORLDS))
        for rows, (j, (t, s)) in itertools.product(blocks(work.complete), enumerate(WORLDS)):
            fit, first = eta[s, t, rows], b1[s, rows] * spread[t, rows]
            second = kappa[j, rows] * surprise[rows]
            # Without a ridge the two residual terms sum to zero; with one they undo its bias.
            means[j] += weights[rows] @ (fit + first + second)
            kappa[j, rows] = fit + first * nested.inflation[rows] + second * outcome.inflation[rows]
        means /= weights.sum()
        kappa -= means[:, None]
        stand_in = partial(_stand_in, outcome, nested, of_b1, of_b2, centre, means)
        return FullData(centre + means, kappa, (outcome.size, nested.size), stand_in)


def _stand_in(
    outcome: Series,
    nested: Series,
    of_b1: Floats,
    of_b2: Floats,
    centre: float,
    means: Floats,
    predictor: Predictor,
) -> Callable[[slice], Floats]:
    """Return `Natural`'s kappa as a function of what one pattern has."""
    work = outcome.work
    y = work.outcome_feature
    used = [f for series in (outcome, nested) for basis in series.bases for f in basis.features()]
    changes = predictor.features([y, *used])
    outcome, nested, y = outcome.swapped(changes), nested.swapped(changes), changes.get(y, y)
    of_outcome, of_nested = (
        np.hstack([outcome.coefficients, of_b2]),
        np.hstack([nested.coefficients, of_b1]),
    )

    def kappa(rows: slice) -> Floats:
        by_outcome, by_nested = (
            outcome.functions(of_outcome, rows),
            nested.functions(of_nested, rows),
        )
        arm = work.arm[rows]
        treated = arm == 1
        own_outcome, own_nested = (np.where(treated, b, a) for a, b in (by_outcome, by_nested))
        surprise, counted = y.values[rows] - centre - own_outcome[0], 1.0 * (arm != OTHER_ARM)
        surprise *= counted
        spread = [(by_outcome[t][0] - own_nested[t]) * counted for t in (0, 1)]
        return np.array(
            [
                by_nested[s][t]
                - mean
                + own_nested[2 + s] * spread[t]
                + own_outcome[1 + 2 * t + s] * surprise
                for (t, s), mean in zip(WORLDS, means, strict=True)
            ]
        )

    return kappa


@dataclass(frozen=True, eq=False)
class Subgroups(Estimand):
    """The four means in each subgroup, from regressions within it."""

    #: Each complete row's subgroup, in the design's order.
    group: Ints
    labels: Sequence[str]

    def evaluate(self, work: Workspace, spaces: Spaces, weights: Floats) -> FullData:
        everyone = work.scatter(weights)
        values, kappas = [], []
        for number, label in enumerate(self.labels):
            design = work.design.keeping(work.design.complete & (self.group == number))
            if design.smaller_arm() < FEWEST_IN_ARM:
                raise DataError(
                    f"The subgroup {label} has fewer than {FEWEST_IN_ARM} complete rows in one "
                    "arm. Use larger subgroups."
                )
            part = Workspace(design)
            own = part.gather(everyone)
            fit = Natural().evaluate(part, spaces, own)
            values.append(fit.values)
            kappa = work.gather(part.scatter(fit.kappa))[:, work.complete]
            kappas.append(kappa * (weights.sum() / own.sum()))
        return FullData(np.concatenate(values), np.concatenate(kappas))
