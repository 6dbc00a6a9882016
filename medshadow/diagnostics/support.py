"""Finding kinds of row that are almost never complete, or almost never in one of the arms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, expit

from medshadow import tuning
from medshadow.arrays import Bools, Floats
from medshadow.design.records import Term, Terms
from medshadow.response.logistic import fit_logistic
from medshadow.sieves.features import linear
from medshadow.sieves.workspace import Workspace

#: A region is thin if its rate is shown, at this level, to be below this part of the overall one.
_LEVEL, _PART = 0.01, 0.1
#: Tails are scanned, and propensities fitted, on about this many rows at most.
_MOST_ROWS = 50_000
#: How many of the rows in question a tail may hold.
_DEPTHS = np.array([0, 1, 2, 4, 8, 16, 32, 64])


@dataclass(frozen=True)
class Region:
    """A level or a tail of one variable, with how many of its rows are of the kind sought."""

    description: str
    rows: int
    found: int


@dataclass(frozen=True)
class Propensity:
    """The fitted probability of treatment on the complete rows."""

    smallest: float
    largest: float
    #: The weighted share of rows whose odds are beyond `tuning.ODDS_FACTOR`.
    extreme_share: float


def thin_regions(terms: Terms, sought: Bools, others: Bools) -> list[Region]:
    """Return the levels and tails in which `sought` rows are far rarer than among all."""
    sides = [np.flatnonzero(rows) for rows in (sought, others)]
    if not len(sides[1]):
        return []
    found = (r for term in terms for r in (_levels if term.levels else _tails)(term, sides))
    return sorted(found, key=lambda region: -region.rows)


def _levels(term: Term, sides: list[np.ndarray]) -> Iterator[Region]:
    found, rest = (np.array([np.nansum(row[side]) for row in term.values], int) for side in sides)
    chance = bdtr(found, found + rest, _PART * found.sum() / (found + rest).sum())
    for j in np.flatnonzero((rest > 0) & ((found == 0) | (chance < _LEVEL))):
        yield Region(f"{term.name} = {term.levels[j]}", int(found[j] + rest[j]), int(found[j]))


def _tails(term: Term, sides: list[np.ndarray]) -> Iterator[Region]:
    if len(term.values) > 1:
        return
    stride = 1 + (len(sides[0]) + len(sides[1])) // _MOST_ROWS
    stride = stride if min(map(len, sides)) > 100 * stride else 1
    values = term.values[0]
    own, rest = (values[side[::stride]] for side in sides)
    rest = rest[~np.isnan(rest)]
    if not len(rest):
        return
    rate, depths = _PART * len(own) / (len(own) + len(rest)), _DEPTHS[: (len(own) > _DEPTHS).sum()]
    constant, deepest = own.min() == own.max(), depths[-1]
    ends = np.partition(own, [deepest, len(own) - 1 - deepest])
    for sign, relation, tail in ((1, "<", ends[: deepest + 1]), (-1, ">", ends[-1 - deepest :])):
        a = np.sort(sign * tail)
        edges, b = a[depths], np.sort(sign * rest[sign * rest < a[-1]])
        found, others = np.searchsorted(a, edges), np.searchsorted(b, edges)
        chance = bdtr(found, found + others, rate)
        j = int(chance.argmin())
        # A variable that is constant on one side is an indicator whose other level is absent.
        if chance[j] < _LEVEL or (constant and others[j]):
            counts = [int((sign * values[side] < edges[j]).sum()) for side in sides]
            yield Region(f"{term.name} {relation} {sign * edges[j]:.6g}", sum(counts), counts[0])


def propensity(work: Workspace, terms: Terms, response: Floats) -> Propensity:
    """Fit a logistic regression of the arm on `terms`, with the rows weighted by `response`."""
    control, treated = work.arms
    stride = 1 + treated.stop // _MOST_ROWS
    parts = [slice(a.start, a.stop, min(stride, 1 + (a.stop - a.start) // 1000)) for a in work.arms]
    basis = work.basis(linear(work.features(terms, tamed=True)))
    values, rows = np.hstack([basis.build(part) for part in parts]), np.r_[parts[0], parts[1]]
    events = rows >= control.stop
    weights = response[work.order[rows]] * work.weights[rows]
    weights *= np.where(events, parts[1].step, parts[0].step)
    weights /= weights.mean()
    fitted = expit(
        fit_logistic(values, events, weights, 0.5 * (np.arange(len(values)) > 0)) @ values
    )
    odds = weights @ events / (weights @ ~events)
    low, high = (o / (1 + o) for o in (odds / tuning.ODDS_FACTOR, odds * tuning.ODDS_FACTOR))
    extreme = weights @ ((fitted < low) | (fitted > high)) / len(weights)
    return Propensity(float(fitted.min()), float(fitted.max()), float(extreme))
