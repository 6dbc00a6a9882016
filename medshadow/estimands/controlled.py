"""Controlled direct effects."""

from __future__ import annotations

from medshadow.design.records import DesignMatrices, Terms
from medshadow.estimands.base import Mean, Means, world


class Controlled(Means):
    """E Y(t, m) = E[ E(Y | t, m, X) ], under treatment and under control.

    Confounders L that the treatment affects add a step: E[ E[ E(Y | t, m, L, X) | t, X ] ].
    """

    def histories(self, design: DesignMatrices) -> list[Terms]:
        outcome = design.mediators + design.affected + design.confounders
        return [outcome, design.confounders] if design.affected else [outcome]

    def means(self, design: DesignMatrices) -> list[Mean]:
        return [
            world(design.contrast, *[t] * len(self.histories(design)), held=True) for t in (1, 0)
        ]
