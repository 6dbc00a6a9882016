"""Whether the shadows can stand for what each pattern lacks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from medshadow import tuning
from medshadow.arrays import Floats, effective_size, whitener
from medshadow.design.dataset import Dataset
from medshadow.design.records import Pattern, Term, Terms, sources, without
from medshadow.sieves.features import Monomial, linear
from medshadow.sieves.scaling import distinct_values
from medshadow.sieves.workspace import Workspace


@dataclass(frozen=True)
class Strength:
    """The regression of one missing variable on the shadows, given what its pattern has."""

    pattern: str
    variable: str
    #: The partial correlation, and its F test. For a factor, of its best predicted contrast.
    correlation: float
    statistic: float
    pvalue: float
    #: The smallest partial canonical correlation of all that the pattern lacks.
    joint_correlation: float


@dataclass(frozen=True)
class Census:
    """Counts of what a pattern lacks, and of what stands for it. Continuous counts as inf."""

    pattern: str
    variables: int
    shadows: int
    categories: float
    shadow_categories: float


def hidden_terms(dataset: Dataset, pattern: Pattern) -> Terms:
    """Return one term for each variable that a pattern's odds depend on and its rows lack."""
    design = dataset.design

    def term(name: str) -> Term:
        own = [t for t in design.drivers if t.sources == {name}]
        if len(own) == 1 and (own[0].levels or len(own[0].values) == 1):
            return own[0]
        return Term(name, frozenset({name}), dataset.columns[name].values[None])

    return tuple(map(term, sorted(design.unseen(pattern))))


def census(dataset: Dataset, pattern: Pattern) -> Census:
    """Count variables and categories on both sides."""
    design, hidden = dataset.design, hidden_terms(dataset, pattern)

    def categories(terms: Terms) -> float:
        code = [np.sqrt(np.arange(2, len(t.values) + 2)) @ t.values for t in terms]
        counts = [
            len(term.levels) or distinct_values(values[design.complete])
            for term, values in zip(terms, code, strict=True)
        ]
        pairs = zip(terms, counts, strict=True)
        return math.prod(n if t.levels or n <= tuning.MANY_VALUES else math.inf for t, n in pairs)

    shadows = len(sources(design.shadows))
    return Census(
        pattern.label, len(hidden), shadows, categories(hidden), categories(design.shadows)
    )


def strengths(dataset: Dataset, work: Workspace, pattern: Pattern) -> list[Strength]:
    """Measure on the complete rows how well the shadows predict what `pattern` lacks."""
    design, terms = dataset.design, hidden_terms(dataset, pattern)
    hidden = [[work.tamed(f) for f in work.standard(term)] for term in terms]
    given = linear(work.features(without(design.drivers, pattern.lacks), tamed=True))
    shadows = work.features(design.shadows, tamed=True)
    # One continuous shadow can stand for a factor of several levels, through its powers.
    degree = max(min(len(features), 4) for features in hidden)
    powers: list[Monomial] = [
        (f,) * d for d in range(1, degree + 1) for f in shadows if d <= f.highest_power
    ]
    targets: list[Monomial] = [(f,) for features in hidden for f in features]
    gram = work.basis(given + powers + targets).gram(work.weights, work.complete)
    size = len(given) + len(powers)
    white, kept = whitener(gram[:size, :size])
    projections, new = white @ gram[:size, size:], kept >= len(given)
    left = gram[size:, size:] - projections[~new].T @ projections[~new]
    spare = effective_size(work.weights[work.complete]) - len(kept)

    def canonical(columns: slice) -> tuple[Floats, int]:
        """Return the squared canonical correlations, rising, and their degrees of freedom."""
        scale = np.diag(gram)[size:][columns].max(initial=0.0)
        variances, axes = np.linalg.eigh(left[columns, columns])
        free = variances > 1e-9 * scale
        explained: Floats = projections[new][:, columns] @ (
            axes[:, free] / np.sqrt(variances[free])
        )
        if not free.any():  # the pattern's own variables determine it
            return np.ones(1), 1
        shares = np.clip(np.linalg.eigvalsh(explained.T @ explained), 0, 1)
        return shares, max(int(new.sum() * free.sum()), 1)

    found, start, joint = [], 0, float(canonical(slice(None))[0][0]) ** 0.5
    for term, features in zip(terms, hidden, strict=True):
        shares, df = canonical(slice(start, start := start + len(features)))
        share, chi2 = (
            float(shares[-1]),
            max(spare, 0) * float((shares / np.maximum(1 - shares, 1e-12)).sum()),
        )
        pvalue = float(chdtrc(df, chi2))
        found.append(
            Strength(pattern.label, min(term.sources), share**0.5, chi2 / df, pvalue, joint)
        )
    return found
