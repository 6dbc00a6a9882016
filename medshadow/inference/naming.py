"""What an estimate's values are called, and what the effects made of them mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from medshadow.arrays import Floats
from medshadow.estimate import Estimate
from medshadow.inference.delta import Linearised
from medshadow.inference.expressions import Names, Restriction, linear, parse_contrast


@dataclass(frozen=True, eq=False)
class Quantities:
    """Named combinations of the values."""

    names: Names
    #: The effects in `params`. One that is not among `names` is an expression in them.
    headline: tuple[str, ...]
    #: Further rows of the summary.
    shown: tuple[str, ...] = ()
    #: A word or two for each row, by its name without any labels.
    words: Mapping[str, str] = field(default_factory=dict)
    #: Sentences on what the effects mean and assume.
    legend: tuple[str, ...] = ()
    #: What each label in brackets stands for, and the effects that exist for each label.
    labels: Mapping[str, str] = field(default_factory=dict)
    stems: tuple[str, ...] = ()

    def restrictions(self, chosen: Sequence[str] | None = None) -> list[Restriction]:
        """Return some quantities, by default the headline, as functions of the values."""
        return [
            linear(name, self.names[name])
            if name in self.names
            else replace(parse_contrast(name, self.names), label=name)
            for name in (self.headline if chosen is None else chosen)
        ]

    def at(self, estimate: Estimate, chosen: Sequence[str] | None = None) -> Linearised:
        """Return their distribution."""
        return Linearised.at(estimate, self.restrictions(chosen))

    @property
    def effects(self) -> Floats:
        """The headline's linear effects, one to a row."""
        return np.array([self.names[name] for name in self.headline if name in self.names])

    def word(self, name: str) -> str:
        """Return a row's name in words."""
        return self.words.get(name) or self.words.get(name.split("[")[0], "")

    def repeated(self, labels: Mapping[str, str], parts: Sequence[int] = ()) -> Quantities:
        """Return each quantity for each label.

        The values are in blocks by label; if they come in `parts` of these sizes, within each.
        """
        cuts, places = np.cumsum(parts[:-1], dtype=int), np.eye(len(labels))
        names = {
            labelled(name, label): np.concatenate([np.kron(place, p) for p in np.split(row, cuts)])
            for name, row in self.names.items()
            for label, place in zip(labels, places, strict=True)
        }
        headline = tuple(labelled(name, label) for name in self.headline for label in labels)
        return replace(
            self, names=names, headline=headline, shown=(), labels=labels, stems=self.headline
        )


def labelled(name: str, label: str) -> str:
    """Return ``NIE[label]``, or for ``via[M]``, ``via[M, label]``."""
    return f"{name[:-1]}, {label}]" if name.endswith("]") else f"{name}[{label}]"
