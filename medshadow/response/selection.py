"""The default odds and instruments: linear terms, and as many more as the data can bear.

Each instrument pulls the fit toward missing at random, the more so the weaker the shadows. So
terms that need no evidence are rationed by the shadows' strength, and the rest are chosen singly.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import expit

from medshadow import tuning
from medshadow.arrays import Ints, effective_size, whitener
from medshadow.design.records import Terms, without
from medshadow.response.logistic import fit_logistic
from medshadow.response.odds import PatternModel
from medshadow.sieves.atoms import ARM, Atom, Candidate, Selection
from medshadow.sieves.features import Monomial, linear
from medshadow.sieves.search import Search
from medshadow.sieves.workspace import Workspace

#: Stands for each missing variable in the odds, and for each shadow in the instruments.
_UNSEEN = Atom("", 0, "unseen")


def selected_model(
    work: Workspace, number: int, penalty: float, units: Ints | None, wide: bool
) -> PatternModel:
    """Return a pattern's model.

    A term that predicts who is in the pattern is an instrument. If it is free of the shadows it
    enters the odds as well; otherwise the same function of each missing variable does. A `wide`
    model has all the further terms that the pattern's size allows, however weak the shadows.
    """
    design, pattern = work.design, work.design.patterns[number]
    seen = without(design.drivers + design.shadows, pattern.lacks)
    lacked = tuple(term for term in design.drivers if term.sources & pattern.lacks)
    hidden, shadows = _atoms(work, lacked), _atoms(work, design.shadows)
    key = f"lacks {pattern.label}" + ", wide" * wide
    if key not in work.selections:
        standing = _standing(work, number, lacked, max(len(hidden), len(shadows)), wide)
        work.selections[key] = replace(_select(work, number, seen, units), standing=standing)
    selection = work.selections[key]

    odds: dict[Monomial, float] = {(): 0.0}
    odds |= dict.fromkeys(
        linear(work.features(design.drivers, tamed=True))[1:], tuning.LINEAR_PENALTY
    )
    instruments = linear(work.features(seen, tamed=True))
    named, generic = {term.name for term in design.shadows}, list(selection.standing)
    for candidate in selection.chosen:
        own = [atom for atom in candidate if atom.term in named]
        rest = tuple(atom for atom in candidate if atom.term not in named)
        instruments += work.monomials([candidate] if hidden or not own else [])
        for monomial in work.monomials([] if own else [candidate]):
            odds.setdefault(monomial, tuning.CHOSEN_PENALTY)
        bent = any(atom.kind in ("hinge", "step") for atom in own)
        generic += [(*rest, *(_UNSEEN,) * power) for power in ((2, 3) if bent else (len(own),))]
    for candidate in generic:
        size = tuning.QUADRATIC_PENALTY * tuning.PENALTY_GROWTH ** max(len(candidate) - 2, 0)
        for monomial in _filled(work, candidate, hidden):
            odds.setdefault(monomial, size)
        if candidate in selection.standing:
            instruments += _filled(work, candidate, shadows if hidden else [])
    added = len(odds) - len(work.features(design.drivers)) - 1
    model = PatternModel.build(
        work,
        number,
        work.basis(list(odds)),
        penalty * np.array(list(odds.values())),
        work.basis(list(dict.fromkeys(instruments))),
        f"linear + {added}" if added else "linear",
    )
    return replace(model, chosen=tuple(map(work.name, selection.chosen)))


def _atoms(work: Workspace, terms: Terms) -> list[Atom]:
    return [Atom(f.term, f.column, "tamed") for f in work.features(terms)]


def _filled(work: Workspace, candidate: Candidate, atoms: list[Atom]) -> list[Monomial]:
    """Return a candidate with each of `atoms` for the unseen variable, where it has the values."""
    fills = atoms if _UNSEEN in candidate else [_UNSEEN]
    found = work.monomials(
        tuple(sorted(a if b == _UNSEEN else b for b in candidate)) for a in fills
    )
    return [m for m in found if all(m.count(f) <= f.highest_power for f in m)]


def _standing(
    work: Workspace, number: int, lacked: Terms, copies: int, wide: bool
) -> tuple[Candidate, ...]:
    """Return the groups of terms, in order of promise, that fit within the ration."""
    design, pattern = work.design, work.design.patterns[number]
    rows = min(work.weights[work.patterns[number]].sum(), work.weights[work.complete].sum())
    known = without(design.drivers, pattern.lacks)
    ration = min(rows / tuning.ROWS_PER_STANDING_TERM, tuning.MOST_STANDING_TERMS)
    if lacked and not wide:
        rate = tuning.TERMS_PER_STRENGTH * (1 + (work.complete.stop > tuning.LARGE_SAMPLE))
        ration = min(ration, rate * math.sqrt(_concentration(work, known, lacked)))
    found: list[Candidate] = []
    for place, group in enumerate(_groups(work, known)):
        group = [c for c in group if (lacked if _UNSEEN in c else _filled(work, c, []))]
        cost = sum(copies if _UNSEEN in candidate else 1 for candidate in group)
        if cost <= ration or not place:
            found, ration = found + group, ration - cost
    return tuple(found)


def _groups(work: Workspace, known: Terms) -> Iterator[list[Candidate]]:
    design, u = work.design, _UNSEEN
    arm = _atoms(work, tuple(term for term in known if term is design.treatment))
    later = _atoms(work, tuple(t for t in known if t in (design.outcome, *design.mediators)))
    rest = [atom for atom in _atoms(work, known) if atom not in arm + later]
    pairs = itertools.combinations_with_replacement(arm + later, 2)
    yield [(u, u)]
    yield [(u, a) for a in arm]
    yield [(u, a) for a in later]
    yield [(a, b) for a, b in pairs if a.term != b.term or a == b]
    yield [(u, u, u), *((u, a, b) for a in arm for b in (u, *later))]
    yield [(u, a) for a in rest]
    yield [(a, b) for a in arm for b in rest]
    yield [(a, a) for a in rest]


def _concentration(work: Workspace, known: Terms, lacked: Terms) -> float:
    """Return the shadows' chi-squared for the missing variable that they predict worst."""
    given = linear(work.features(known, tamed=True))
    shadows = work.monomials((atom,) for atom in _atoms(work, work.design.shadows))
    targets = [(work.tamed(f),) for term in lacked for f in work.standard(term)]
    size, rows = len(given) + len(shadows), work.thinned([work.complete])[0]
    values = np.array(
        [m[0].values[rows] if m else np.ones(len(rows)) for m in given + shadows + targets]
    )
    gram = (values * work.weights[rows]) @ values.T
    white, kept = whitener(gram[:size, :size])
    explained = (white @ gram[:size, size:]) ** 2
    left = np.maximum(np.diag(gram)[size:] - explained.sum(axis=0), 1e-9)
    best: dict[frozenset[str], float] = {}
    for (feature,), ratio in zip(
        targets, explained[kept >= len(given)].sum(axis=0) / left, strict=True
    ):
        best[feature.sources] = max(best.get(feature.sources, 0.0), ratio)
    return effective_size(work.weights[work.complete]) * min(best.values(), default=0.0)


def _select(work: Workspace, number: int, seen: Terms, units: Ints | None) -> Selection:
    """Search by score tests in a logistic regression of the pattern against the complete case."""
    rows, _ = work.thinned([work.complete, work.patterns[number]])
    events, weights = rows >= work.complete.stop, work.weights[rows]
    if min(events.sum(), (~events).sum()) < 2 * tuning.SUPPORT:
        return Selection()
    features = work.features(seen, tamed=True)
    values = np.array([np.ones(len(rows)), *(feature.values[rows] for feature in features)])
    ridge = tuning.LINEAR_PENALTY * (np.arange(len(values)) > 0)
    fitted = expit(fit_logistic(values, events, weights, ridge) @ values)
    variance = np.maximum(fitted * (1 - fitted), 0.01)
    units = None if units is None else units[rows]
    search = Search(work, rows, weights * variance, units, precise=True)
    search.enter(seen, "tamed")
    treated = work.design.treatment in seen and not work.design.continuous
    search.modifier = ARM if treated else None
    search.select((events - fitted) / variance, tuning.MOST_ODDS_TERMS)
    return search.selection
