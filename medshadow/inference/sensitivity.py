"""The effects as functions of a departure from one assumption."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from medshadow.arrays import Floats
from medshadow.design.records import Term
from medshadow.errors import OptionError, listing, suggest
from medshadow.estimands.linear import LinearModels
from medshadow.fitting.plan import Fit
from medshadow.inference.delta import Linearised
from medshadow.inference.effects import NATURAL, named
from medshadow.inference.expressions import Restriction
from medshadow.inference.hypotheses import tabulated
from medshadow.quantities import HEADLINE


@dataclass(frozen=True, eq=False)
class Curve:
    """The NIE, NDE and ATE at each value of a sensitivity parameter."""

    parameter: str
    meaning: str
    at: Callable[[float], Linearised]
    #: The parameter must lie strictly inside this distance from zero.
    bound: float
    default_grid: Floats
    #: How closely tipping points are found.
    tolerance: float

    def grid(self, given: Any) -> Floats:
        """Return the sorted values to report, with zero among them."""
        try:
            grid = np.asarray(self.default_grid if given is None else given, float).ravel()
        except (TypeError, ValueError):
            grid = np.empty(0)
        if not grid.size or not (abs(grid) < self.bound).all():
            raise OptionError(
                f"grid must list values of {self.parameter} between {-self.bound:g} and "
                f"{self.bound:g}, not {given!r}."
            )
        return np.unique(np.append(grid.round(12), 0.0)) + 0.0

    def table(self, grid: Floats, alpha: float) -> pd.DataFrame:
        """Return the effects, indexed by effect and then by the parameter."""
        frames = {float(value): tabulated(self.at(value), alpha) for value in grid}
        table = pd.concat(frames, names=[self.parameter, "effect"]).swaplevel()
        return table.loc[list(HEADLINE)]

    def tipping_points(self, grid: Floats, alpha: float) -> pd.DataFrame:
        """Return the values nearest zero at which each estimate, and a limit, is zero."""

        def nearest(j: int, *columns: int) -> float:
            def figure(value: float, column: int) -> float:
                effects = self.at(value)
                return float(effects.limits(alpha)[j, column] if column < 2 else effects.values[j])

            roots = [root for c in columns for root in self._roots(figure, c, grid)]
            return min(roots, key=abs, default=np.nan)

        rows = [(nearest(j, 2), nearest(j, 0, 1)) for j in range(len(HEADLINE))]
        return pd.DataFrame(rows, list(HEADLINE), ["estimate", "interval"])

    def _roots(
        self, figure: Callable[[float, int], float], column: int, grid: Floats
    ) -> list[float]:
        from scipy.optimize import brentq

        signs = np.sign([figure(value, column) for value in grid])
        return [
            float(brentq(figure, grid[j], grid[j + 1], (column,), xtol=self.tolerance))
            for j in np.flatnonzero(signs[:-1] != signs[1:])
        ]


def shadow_curve(fit: Fit, shadow: str | None) -> Curve:
    """Let the log odds of every pattern rise with the standardised shadow, by a fixed slope."""
    design = fit.dataset.design
    if fit.plan.method != "sio":
        raise OptionError(f"Sensitivity to the shadow needs method='sio', not {fit.plan.method!r}.")
    if not design.shadows or not design.patterns:
        raise OptionError("This fit uses no shadow, so it cannot be sensitive to one.")
    terms = {term.name: term for term in design.shadows}
    if shadow is not None and shadow not in terms:
        raise OptionError(
            f"{shadow!r} is not among the shadows, {listing(terms)}.{suggest(shadow, terms)}"
        )
    chosen = list(terms) if shadow is None else [shadow]
    score = sum(_standardised(fit, terms[name]) for name in chosen)
    plan = replace(fit.plan, resampling=None)

    @cache
    def at(slope: float) -> Linearised:
        return named(plan.run(fit.dataset, offset=slope * np.asarray(score)), NATURAL, HEADLINE)

    each = "each of " if len(chosen) > 1 else ""
    meaning = (
        f"The offset is what one standard deviation of {each}{', '.join(chosen)} adds to the log "
        "odds of being missing, given the other variables. The fit assumes 0."
        + (" Intervals here are from the influence function." if fit.plan.resampling else "")
    )
    return Curve("offset", meaning, at, 10.0, np.linspace(-0.5, 0.5, 11), 1e-3)


def _standardised(fit: Fit, term: Term) -> Floats:
    values, weights = term.values[-1], fit.dataset.design.weights
    if len(term.values) > (2 if term.levels else 1):
        column = fit.dataset.columns[min(term.sources)]
        if len(term.sources) > 1 or (column.levels is not None and not column.ordered):
            raise OptionError(
                f"The shadow {term.name!r} has no single direction to shift the odds along. "
                "Make it an ordered category, or pick another with shadow=."
            )
        values = column.values
    centred = values - np.average(values, weights=weights)
    return centred / (np.sqrt(np.average(centred**2, weights=weights)) or 1.0)


def rho_curve(fit: Fit) -> Curve:
    """Let the errors of additive linear models of the mediator and the outcome be correlated."""
    mediators = fit.dataset.design.mediators
    if len(mediators) != 1 or len(mediators[0].values) > (2 if mediators[0].levels else 1):
        raise OptionError("Sensitivity to rho needs a single mediator that is a number or binary.")
    estimate = fit.plan.run(fit.dataset, lambda _: LinearModels())

    def total(v: Any) -> Any:
        return v[1] + v[0] * v[2]

    @cache
    def at(rho: float) -> Linearised:
        def indirect(v: Any) -> Any:
            return v[0] * (v[2] - rho / np.sqrt(1 - rho**2) * np.sqrt(v[4] / v[3]))

        functions = (indirect, lambda v: total(v) - indirect(v), total)
        return Linearised.at(estimate, list(map(Restriction, HEADLINE, functions)))

    meaning = (
        "rho is the correlation that an unmeasured confounder would cause between the errors "
        "of additive linear models of the mediator and the outcome. The fit assumes 0; at 0 "
        "these are Baron and Kenny's effects under the fit's weights."
    )
    return Curve("rho", meaning, at, 1.0, np.linspace(-0.9, 0.9, 19), 1e-10)
