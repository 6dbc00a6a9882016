"""Controlled direct effects."""

from __future__ import annotations

from medshadow.design.records import Contrast, DesignMatrices, Terms
from medshadow.estimands.base import Mean, Means, world


class Controlled(Means):
    """E Y(t, m) = E[ E(Y | t, m, X) ], under treatment and under control."""

    generates_instruments = False

    def histories(self, design: DesignMatrices) -> list[Terms]:
        return [design.mediators + design.confounders]

    def means(self, contrast: Contrast) -> list[Mean]:
        return [world(contrast, t, held=True) for t in (1, 0)]
