"""What is estimated, given weights that make the complete rows stand for all.

An estimand returns its values and the paper's kappa: the influence that each complete row
would have if nothing were missing.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from medshadow.arrays import Floats
from medshadow.estimators.estimate import Size
from medshadow.estimators.standins import StandIn
from medshadow.sieves.spaces import Spaces
from medshadow.sieves.workspace import Workspace


@dataclass(frozen=True, eq=False)
class FullData:
    """Values, and their influence on each complete row."""

    values: Floats
    kappa: Floats
    sizes: tuple[Size, ...] = ()
    stand_in: StandIn | None = None


class Estimand(ABC):
    """A set of population quantities."""

    @abstractmethod
    def evaluate(self, work: Workspace, spaces: Spaces, weights: Floats) -> FullData:
        """Estimate them from the complete rows under `weights`."""
