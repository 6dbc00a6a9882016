"""Choosing the odds basis, its penalty and the instruments for each pattern."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from medshadow.arrays import Floats, whitener
from medshadow.design.patterns import SMALLEST_PATTERN
from medshadow.design.records import Terms, sources, without
from medshadow.errors import IdentificationError
from medshadow.estimators.links import LINKS
from medshadow.estimators.odds import Stratum, fit_odds
from medshadow.sieves.families import Family
from medshadow.sieves.features import linear
from medshadow.sieves.ladder import Ladder, climb, most_columns, written
from medshadow.sieves.spaces import Spaces
from medshadow.sieves.workspace import Workspace

#: Penalties on linear and on quadratic terms, and the factor for each degree above.
LINEAR, QUADRATIC, GROWTH = 1.0, 10.0, 3.0
ROWS_PER_INSTRUMENT = 3.0


def present(work: Workspace) -> list[int]:
    """Return the numbers of the patterns that have rows with weight."""
    return [j for j, rows in enumerate(work.patterns) if work.weights[rows].any()]


def choose_strata(work: Workspace, spaces: Spaces) -> list[Stratum]:
    """Return a stratum for each pattern."""
    patterns = work.design.patterns
    return [
        pooled_stratum(work, j) if patterns[j].pooled else _stratum(work, j, spaces)
        for j in present(work)
    ]


def pooled_stratum(work: Workspace, number: int) -> Stratum:
    """Return the stratum of the small patterns: odds log-linear in what all their rows have."""
    pattern = work.design.patterns[number]
    terms = without(work.design.drivers, pattern.lacks) if pattern.size >= SMALLEST_PATTERN else ()
    basis = work.basis(linear(work.features(terms, tamed=True)))
    penalty = LINEAR * (np.arange(len(basis)) > 0)
    return Stratum.build(work, number, basis, penalty, basis, "linear" if terms else "constant")


def _stratum(work: Workspace, number: int, spaces: Spaces) -> Stratum:
    design = work.design
    pattern = design.patterns[number]
    unseen = design.unseen(pattern)
    rows = min(work.weights[work.patterns[number]].sum(), work.weights[work.complete].sum())
    most = most_columns(rows, ROWS_PER_INSTRUMENT)

    def ladder(space: Family | Terms, terms: Terms, focus: frozenset[str]) -> Ladder:
        if isinstance(space, Family):
            return climb(space, work, terms, focus, rows, most)
        return written(work, [term for term in space if term.sources <= sources(terms)])

    def stratum(odds: Ladder, instruments: Ladder) -> Stratum:
        q, p = work.basis(odds.monomials), work.basis(instruments.monomials)
        penalty = spaces.penalty * _penalties(odds)
        return Stratum.build(work, number, q, penalty, p, odds.label)

    odds = ladder(spaces.odds, design.drivers, unseen)
    seen = without(design.drivers + design.shadows, pattern.lacks)
    instruments = ladder(spaces.instruments, seen, sources(design.shadows))
    adaptive = [isinstance(s, Family) and s.adaptive for s in (spaces.odds, spaces.instruments)]
    if spaces.paper_rule and adaptive[0]:
        candidates = []
        for end in sorted(set(odds.ends)):
            size = max(end + 1, instruments.ends[0]) if adaptive[1] else None
            fewer = replace(instruments, monomials=instruments.monomials[:size])
            candidates.append(stratum(odds.head(odds.ends.index(end) + 1), fewer))
        chosen = min(candidates, key=lambda candidate: _paper_loss(work, candidate, spaces))
    elif all(adaptive) and spaces.odds == spaces.instruments:
        rungs = min(len(odds.ends), len(instruments.ends))
        chosen = stratum(odds.head(rungs), instruments.head(rungs))
    else:
        chosen = stratum(odds, instruments)
    if not spaces.penalty:
        _check_counts(work, chosen)
    return chosen


def _penalties(ladder: Ladder) -> Floats:
    orders = np.array(ladder.orders)
    penalties = np.where(orders == 1, LINEAR, QUADRATIC * GROWTH ** (orders - 2.0))
    return penalties * (np.arange(len(orders)) > 0)


def _paper_loss(work: Workspace, stratum: Stratum, spaces: Spaces) -> float:
    gaps = fit_odds(work, [stratum], LINKS[spaces.link]).gaps
    return float(gaps @ gaps) * (1 + 2 * len(gaps) / work.everything.stop)


def _check_counts(work: Workspace, stratum: Stratum) -> None:
    unknowns = len(whitener(stratum.basis.gram(work.weights, work.complete))[1])
    if unknowns > len(stratum.white):
        raise IdentificationError(
            f"Rows that lack {stratum.pattern.label} have {len(stratum.white)} instruments for "
            f"{unknowns} coefficients, so with penalty=0 their odds are not determined. Add "
            "shadows, limit missingness=, choose a smaller odds basis, or keep the penalty."
        )
