"""Bootstrap limits, and the p-values that agree with them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from medshadow import tuning
from medshadow.arrays import Floats


@dataclass(frozen=True, eq=False)
class Drawn:
    """One quantity's sorted draws, with BCa's two corrections or with neither."""

    values: Floats
    bias: float = 0.0
    acceleration: float = 0.0
    #: Whether BCa was asked for and would have been degenerate.
    fell_back: bool = False

    @classmethod
    def corrected(cls, values: Floats, estimate: float, acceleration: float) -> Drawn:
        """Return the draws with BCa's corrections, unless those are too large to be trusted."""
        bias = float(ndtri(((values < estimate).sum() + 0.5) / (len(values) + 1)))
        drawn = cls(np.sort(values), bias, acceleration)
        beyond = (len(values) + 1) * ndtr(-abs(drawn._adjusted(np.array([-1.96, 1.96])))).min()
        if abs(bias) > tuning.MOST_BCA_BIAS or beyond < tuning.FEWEST_BEYOND:
            return cls(drawn.values, fell_back=bool(np.ptp(values) > 0))
        return drawn

    def _adjusted(self, critical: Floats) -> Floats:
        shifted = self.bias + critical
        return self.bias + shifted / np.maximum(1 - self.acceleration * shifted, 1e-9)

    @property
    def _reach(self) -> float:
        """The normal score of the last draw. Beyond it, the draws are given a normal tail."""
        return float(ndtri(len(self.values) / (len(self.values) + 1)))

    def limits(self, critical: Floats) -> Floats:
        """Read quantiles at the normal tails of the critical values, which allows for df."""
        scores = self._adjusted(critical)
        beyond = scores - np.clip(scores, -self._reach, self._reach)
        return np.quantile(self.values, ndtr(scores), method="weibull") + beyond * self.values.std()

    def statistic(self, null: float) -> float:
        """Return the critical value whose limit is `null`."""
        values, size = self.values, len(self.values)
        if values[0] == values[-1]:
            return np.inf
        beyond = (null - np.clip(null, values[0], values[-1])) / values.std()
        tail = np.interp(null, values, np.arange(1, size + 1)) / (size + 1)
        shifted = float(ndtri(tail) + beyond) - self.bias
        return shifted / max(1 + self.acceleration * shifted, 1e-9) - self.bias
