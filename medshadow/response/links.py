"""Links from a linear index to the odds of a pattern against the complete case."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from medshadow.arrays import Floats

_LARGEST_LOG_ODDS = 30.0


@dataclass(frozen=True)
class Link:
    """A positive, increasing function."""

    #: The odds at an index, and their derivative.
    odds: Callable[[Floats], tuple[Floats, Floats]]
    #: The index at which the odds have a given value.
    index: Callable[[float], float]


def _logistic(index: Floats) -> tuple[Floats, Floats]:
    odds = np.exp(np.minimum(index, _LARGEST_LOG_ODDS))
    return odds, odds


def _double_exponential(index: Floats) -> tuple[Floats, Floats]:
    inner = np.exp(np.minimum(index, np.log(_LARGEST_LOG_ODDS)))
    odds = np.expm1(inner)
    return odds, inner * (1 + odds)


def bounded(ceiling: float) -> Link:
    """Return the logistic link, bent smoothly so that the odds stay below `ceiling`."""

    def odds(index: Floats) -> tuple[Floats, Floats]:
        free = _logistic(index)[0]
        room = ceiling / (ceiling + free)
        return free * room, free * room * room

    return Link(odds, lambda value: float(np.log(value / (1 - value / ceiling))))


LINKS = {
    "logistic": Link(_logistic, np.log),
    "double-exponential": Link(_double_exponential, lambda value: np.log(np.log1p(value))),
}
