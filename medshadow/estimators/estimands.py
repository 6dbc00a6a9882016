"""What is estimated, given weights that make the complete rows stand for all.

An estimand returns its values and the paper's kappa: the influence that each complete row
would have if nothing were missing.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from medshadow.arrays import Floats, Ints, blocks, inverse
from medshadow.design.records import FEWEST_IN_ARM, OTHER_ARM, Written, sources
from medshadow.errors import DataError
from medshadow.estimators.estimate import Size
from medshadow.estimators.series import Series, fit_series
from medshadow.estimators.standins import Predictor, StandIn
from medshadow.quantities import WORLDS
from medshadow.sieves.features import linear
from medshadow.sieves.spaces import Spaces
from medshadow.sieves.workspace import Workspace


@dataclass(frozen=True, eq=False)
class FullData:
    """Values, and their influence on each complete row."""

    values: Floats
    kappa: Floats
    sizes: tuple[Size, ...] = ()
    stand_in: StandIn | None = None


class Estimand(ABC):
    """A set of population quantities."""

    @abstractmethod
    def evaluate(self, work: Workspace, spaces: Spaces, weights: Floats) -> FullData:
        """Estimate them from the complete rows under `weights`."""


def _outcome_regression(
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
        outcome, centre, gamma, surprise = _outcome_regression(work, spaces, weights)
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


@dataclass(frozen=True, eq=False)
class Controlled(Estimand):
    """E Y(1, m) and E Y(0, m), with the mediators held at m."""

    #: The outcome regression's terms as observed, and with the mediators held.
    observed: Written
    held: Written

    def evaluate(self, work: Workspace, spaces: Spaces, weights: Floats) -> FullData:
        if isinstance(spaces.outcome, Written):
            spaces = replace(spaces, outcome=self.observed)
        outcome, centre, _, surprise = _outcome_regression(work, spaces, weights)
        control, treated = (
            work.moved(b, t) for b, t in zip(outcome.bases, self.held.by_arm, strict=True)
        )
        fits = replace(outcome, bases=(control, treated)).predict()[:, 0]
        of_say = outcome.representers(weights, bases=(control, treated))
        error = outcome.in_own_arm(of_say) * surprise
        means = (fits + error) @ weights / weights.sum()
        kappa = fits - means[:, None] + error * outcome.inflation
        return FullData(centre + means[::-1], kappa[::-1], (outcome.size,))


class LinearPaths(Estimand):
    """What the NIE and NDE depend on in additive linear models with one mediator.

    In order: the effect of T on M; those of T and of M on Y; and the residual variances of
    M and of Y.
    """

    def evaluate(self, work: Workspace, spaces: Spaces, weights: Floats) -> FullData:
        design, rows = work.design, work.complete
        mediator = work.gather(design.mediators[0].values[-1])[rows]
        arms = [work.gather(1.0 * (design.arm == 1))[rows]]
        # Against these columns for the other levels, T is compared with the control alone.
        others = [
            work.gather(v)[rows] for v in design.treatment.values if not v[design.arm < 2].any()
        ]
        controls = work.basis(linear(work.features(design.confounders))).block(rows)
        regressors = np.vstack([controls, *others, *arms])
        centred = mediator - mediator.mean()
        first = _least_squares(regressors, centred, weights, 1)
        second = _least_squares(
            np.vstack([regressors, centred]), work.outcome - work.outcome.mean(), weights, 2
        )
        order = [0, 2, 3, 1, 4]
        return FullData(
            np.concatenate([first.values, second.values])[order],
            np.concatenate([first.kappa, second.kappa])[order],
        )


def _least_squares(regressors: Floats, target: Floats, weights: Floats, last: int) -> FullData:
    """Return the `last` coefficients and the residual variance."""
    solver = inverse((regressors * weights) @ regressors.T / weights.sum()) @ regressors
    coefficients = solver @ (weights * target) / weights.sum()
    residual = target - coefficients @ regressors
    variance = weights @ residual**2 / weights.sum()
    kappa = np.vstack([solver[-last:] * residual, residual**2 - variance])
    return FullData(np.append(coefficients[-last:], variance), kappa)
