"""The default regressors: the columns as written, by arm, and terms chosen one at a time.

Terms are chosen for the treatment, for each mediator and for the outcome, and all are used: one
that is weak for the outcome but strong for the treatment still biases an effect.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from medshadow import tuning
from medshadow.arrays import Floats, Ints, effective_size
from medshadow.design.records import Setting, Terms, sources
from medshadow.regression.absorb import FixedEffects
from medshadow.regression.regressors import Regressors
from medshadow.sieves.atoms import ARM, Atom, Candidate, Selection
from medshadow.sieves.features import Feature, Monomial, linear
from medshadow.sieves.search import Search
from medshadow.sieves.workspace import Workspace


def select_terms(
    work: Workspace, history: Terms, weights: Floats, targets: Floats, units: Ints | None
) -> Selection:
    """Choose terms for a regression of `targets` on the treatment and the confounders or more."""
    design, key = work.design, tuple(term.name for term in history)
    if key in work.selections:
        return work.selections[key]
    later = tuple(term for term in history if term not in design.confounders)
    longer = [s for k, s in work.selections.items() if isinstance(k, tuple) and set(key) < set(k)]
    allowed = {*key, design.treatment.name, ARM.term}
    earlier = longer[-1] if longer else Selection()
    inherited = [c for c in earlier.chosen if all(atom.term in allowed for atom in c)]
    treatment = _treatment(work)
    straight = len(inherited) == len(earlier.chosen) and len(weights) < tuning.ROWS_FOR_CUBE
    if longer and not later and straight:
        # The targets are all but linear in the mediators, for which these terms were chosen.
        return work.selections.setdefault(key, Selection(earlier.chosen))

    if longer and "confounders" in work.searched:
        search = work.searched["confounders"].fork()
    else:
        search = _search(work, weights, units)
        search.enter(design.confounders)
        if not longer:
            search.select(work.values(treatment, search.rows))
        search.enter((design.treatment,) * design.continuous)
        search.force([(treatment,)] * (not design.continuous))
        search.modifier = treatment
    columns = work.features(later)
    for feature in () if longer else columns[: tuning.MOST_TARGETS]:
        search.select(feature.values[search.rows])
    if later and not longer:
        work.searched["confounders"] = search.fork()
    some = np.unique(np.linspace(0, len(targets) - 1, tuning.MOST_TARGETS, dtype=int))
    targets = targets[some][:, search.rows]
    standing = _standing(
        search, columns, np.array([work.values(treatment, search.rows), targets[0]])
    )
    search.enter(later)
    search.force(standing + [(treatment, Atom(f.term, f.column, "linear")) for f in columns])
    search.inherit(inherited)
    search.crowded_out = None  # the outcome's own terms are those that must have room
    # A nested term matters only if it would show through the outcome's own noise.
    noise = work.searched.get("noise", 0.0) if longer and not later else 0.0
    left = min(search.select(target, noise=noise) for target in targets)
    if later and not longer:
        work.searched["noise"] = tuning.NESTED_NOISE * left / max(1 - left, 0.1)
    return work.selections.setdefault(key, replace(search.selection, standing=tuple(standing)))


def _treatment(work: Workspace) -> Atom:
    return Atom(work.design.treatment.name, 0, "tamed") if work.design.continuous else ARM


def _standing(search: Search, mediators: list[Feature], targets: Floats) -> list[Candidate]:
    """Return the terms in the mediators that the sample is large enough to take on trust."""
    rows, found = search.size / max(len(mediators), 1), list[Candidate]()
    degree = 1 + (rows >= tuning.ROWS_FOR_SQUARE) + (rows >= tuning.ROWS_FOR_CUBE)
    products = min(int(rows / tuning.ROWS_PER_PRODUCT), tuning.MOST_PRODUCTS)
    strong = search.strongest(targets, products) if products and mediators else []
    for feature in mediators:
        atom = Atom(feature.term, feature.column, "tamed")
        found += [(atom,) * d for d in range(1, min(degree, feature.highest_power) + 1)]
        found += [
            tuple(sorted((atom, other)))
            for other in strong
            if other.term != search.work.design.treatment.name
        ]
    # Without these, the remainder of parallel paths would be zero by construction.
    atoms = [Atom(feature.term, feature.column, "tamed") for feature in mediators]
    pairs = [(a, b) for a, b in itertools.combinations(sorted(atoms), 2) if a.term != b.term]
    found += pairs * (len(pairs) <= search.size / tuning.ROWS_PER_PAIR)
    return found


def _search(work: Workspace, weights: Floats, units: Ints | None) -> Search:
    rows, counts = work.thinned(work.arms)
    sweep, levels = None, 0
    if absorbed := work.design.absorbed:
        # Whole groups are kept, or most would be left with one row.
        factors = [codes[work.order[work.complete]] for codes in absorbed]
        largest = max(factors, key=lambda codes: codes.max())
        stride = min(int(counts.min()), 1 + largest.max() // 200)
        rows = np.flatnonzero((largest % stride == 0) & (weights > 0))
        counts = np.ones(len(rows))
        factors = [np.unique(codes[rows], return_inverse=True)[1] for codes in factors]
        effects = FixedEffects(factors, weights[rows])
        sweep, levels = effects.sweep, effects.size
    return Search(
        work, rows, weights[rows] * counts, None if units is None else units[rows], sweep, levels
    )


def from_selection(
    work: Workspace,
    history: Terms,
    selection: Selection,
    moves: Callable[[Setting], Terms],
    weights: Floats,
    units: Ints | None,
    penalised: bool,
) -> Regressors:
    """Return the columns as written and the chosen terms, each with its product with treatment.

    Products that were not chosen share a ridge that grows with their number, so that a small arm
    borrows what it cannot estimate.
    """
    design = work.design
    treatment = _treatment(work)
    written = linear(work.features((design.treatment, *history) if design.continuous else history))
    plain: list[Candidate] = []
    modified: list[Candidate] = []
    for candidate in selection.chosen:
        rest = tuple(atom for atom in candidate if atom != treatment)
        if candidate.count(treatment) == 1 and rest:
            modified.append(rest)
        plain.append(rest if candidate.count(treatment) == 1 and rest else candidate)
    if design.contrast.kind == "doses":  # a dose's mean is biased if the curve is too smooth
        plain += [(treatment,) * 2, (treatment,) * 3]
    selected = list(dict.fromkeys(written + work.monomials(plain)))
    standing = [*selection.standing, *_splines(work, selection, effective_size(weights))]
    common = list(dict.fromkeys(selected + work.monomials(standing)))
    confounders, chosen = sources(design.confounders), set(work.monomials(modified))

    def free(monomial: Monomial) -> bool:
        mediator = len(monomial) == 1 and not monomial[0].sources & confounders
        return mediator or monomial in chosen

    varied = [
        m for m in common if not any(f.term == design.treatment.name for f in m) or m in chosen
    ]
    shared = tuning.RIDGE + tuning.RIDGE_PER_COLUMN * len(common)
    ridge = [0.0] * len(written) + [tuning.TERM_RIDGE] * (len(selected) - len(written))
    ridge += [tuning.RIDGE] * (len(common) - len(selected))
    ridge += [tuning.TERM_RIDGE if free(m) else shared if m else 0.0 for m in varied]
    if design.continuous:
        (dose,) = work.monomials([(treatment,)])
        basis = work.basis(common + [(*m, *dose) for m in varied[1:]])
        del ridge[len(common)]
        columns, differs = np.arange(len(basis)), np.zeros(len(basis), dtype=bool)
    else:
        basis = work.basis(common)
        columns = np.tile(np.arange(len(common)), 2)
        differs = np.arange(len(columns)) >= len(common)
    sizes = np.array(ridge) * penalised
    if units is not None and len(weights) <= tuning.DESIGN_EFFECT_ROWS:
        sizes *= design_effects(basis.block(work.complete), weights, units)[columns]
    sizes *= len(weights) / effective_size(weights)
    added = len(common) - len(written)
    label = f"linear + {added}" if added else "linear"
    return Regressors(work, basis, moves, columns, differs, sizes, label)


def _splines(work: Workspace, selection: Selection, size: float) -> Iterator[Candidate]:
    """Yield a linear spline in each variable whose curve took a hinge, a step or a cube.

    What those leave of the curve is too weak to be chosen, but is alike for the treatment and the
    outcome, and so confounds.
    """
    bends = Counter(
        (candidate[0].term, candidate[0].column)
        for candidate in selection.chosen
        if len(set(candidate)) == 1
        and (len(candidate) > 2 or candidate[0].kind in ("hinge", "step"))
    )
    knots = min(int(size / tuning.ROWS_PER_SPLINE_KNOT), tuning.MOST_SPLINE_KNOTS)
    for (term, column), _ in bends.most_common(tuning.MOST_SPLINES):
        if term != work.design.treatment.name:
            values = np.sort(work.terms[term].values[column, work.order[work.complete]])
            shares = (np.arange(knots) + 0.5) / max(knots, 1)
            cuts = np.unique(values[(shares * len(values)).astype(int)])
            yield from ((Atom(term, column, "hinge", float(cut)),) for cut in cuts)


def design_effects(values: Floats, weights: Floats, units: Ints) -> Floats:
    """Return how many rows make one independent observation of each column."""
    terms = values * weights
    totals = np.array([(np.bincount(units, row) ** 2).sum() for row in terms])
    return np.maximum(totals / np.maximum((terms * terms).sum(axis=1), 1e-300), 1.0)
