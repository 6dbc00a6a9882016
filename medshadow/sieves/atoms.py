"""Functions of one column, described so that they mean the same on any version of the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from medshadow.arrays import Floats


@dataclass(frozen=True, order=True)
class Atom:
    """One column of a term: as it is ("linear"), "tamed", or a "hinge" or "step" in it."""

    term: str
    column: int
    kind: str
    #: Where a hinge bends, or above which a step is taken, in the column's own units.
    cut: float = 0.0


#: A product of atoms.
Candidate: TypeAlias = tuple[Atom, ...]

#: The indicator of the treated arm.
ARM = Atom("", 0, "arm")


@dataclass(frozen=True)
class Selection:
    """The candidates that a search chose."""

    chosen: tuple[Candidate, ...] = ()
    #: Those that enter without evidence, since a small error in them would bias an effect.
    standing: tuple[Candidate, ...] = ()
    #: A strong candidate that there was no room for.
    crowded_out: Candidate | None = None


@dataclass(frozen=True)
class Hinge:
    """The distance past a knot, on the side of it that is away from the centre."""

    knot: float

    def __call__(self, values: Floats) -> Floats:
        return np.maximum(values - self.knot if self.knot > 0 else self.knot - values, 0)


@dataclass(frozen=True)
class Jump:
    """The indicator of values above a cut."""

    cut: float

    def __call__(self, values: Floats) -> Floats:
        return 1.0 * (values > self.cut + 1e-10)  # rounding must not split equal values
