"""The arrays that estimators see."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from medshadow.arrays import Bools, Floats, Ints

#: `Design.arm` of a row whose treatment is neither of the two levels compared.
OTHER_ARM = 2
#: Fewer complete rows than this in an arm cannot give a standard error.
FEWEST_IN_ARM = 3


@dataclass(frozen=True, eq=False)
class Term:
    """The columns of one formula term, NaN wherever a source variable is missing.

    A factor has one indicator for every level, so that nothing depends on a reference level.
    """

    name: str
    sources: frozenset[str]
    values: Floats
    #: The level that each column marks, if the term is a single factor.
    levels: tuple[str, ...] = ()


Terms: TypeAlias = tuple[Term, ...]


def without(terms: Iterable[Term], variables: frozenset[str]) -> Terms:
    """Return the terms that use none of `variables`."""
    return tuple(term for term in terms if not term.sources & variables)


def sources(terms: Iterable[Term]) -> frozenset[str]:
    """Return the variables that `terms` use."""
    return frozenset(name for term in terms for name in term.sources)


@dataclass(frozen=True, eq=False)
class Written:
    """A basis given as a formula, evaluated with the treatment set to each arm in turn."""

    by_arm: tuple[Terms, Terms]
    #: Whether one set of coefficients serves both arms, as it does if the treatment appears.
    shared: bool = False


@dataclass(frozen=True)
class Pattern:
    """A set of variables that some rows lack."""

    lacks: frozenset[str]
    size: int
    #: How many small patterns were pooled into this one; 0 for a pattern fitted by itself.
    pooled: int = 0

    @property
    def label(self) -> str:
        """The pattern as messages name it."""
        return "small patterns" if self.pooled else ", ".join(sorted(self.lacks))


@dataclass(frozen=True, eq=False)
class Design:
    """Everything that a fit needs, with rows in the user's order."""

    outcome: Term
    treatment: Term
    mediators: Terms
    confounders: Terms
    #: What missingness may depend on: the paper's fraktur X.
    drivers: Terms
    shadows: Terms
    #: 0 for control, 1 for treated, or `OTHER_ARM`.
    arm: Ints
    #: 0 for a complete row, and otherwise one more than the row's place in `patterns`.
    pattern: Ints
    patterns: tuple[Pattern, ...]
    #: Sampling weights that sum to their effective size. Zero leaves a row out.
    weights: Floats

    @property
    def complete(self) -> Bools:
        """Which rows lack nothing."""
        return self.pattern == 0

    def keeping(self, rows: Bools) -> Design:
        """Return the design with all other rows given no weight."""
        return replace(self, weights=np.where(rows, self.weights, 0.0))

    def smaller_arm(self) -> int:
        """Return the number of complete rows with weight in the arm that has fewer."""
        return int(np.bincount(self.arm[self.complete & (self.weights > 0)], minlength=2)[:2].min())

    def unseen(self, pattern: Pattern) -> frozenset[str]:
        """Return the variables that `pattern` lacks and that its odds are modelled on."""
        return frozenset() if pattern.pooled else pattern.lacks & sources(self.drivers)
