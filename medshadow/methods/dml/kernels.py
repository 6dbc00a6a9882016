"""A Gaussian RKHS by Nystroem features, so that time and memory are linear in the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from medshadow import tuning
from medshadow.arrays import Floats, whitener


@dataclass(frozen=True, eq=False)
class Nystroem:
    """Features whose squared coefficients sum to a function's squared norm in the RKHS.

    scikit-learn's transformer of this name spends longer checking its input than computing,
    which matters when it is fitted hundreds of times for one estimate.
    """

    landmarks: Floats
    bandwidth: float
    white: Floats

    @classmethod
    def learn(cls, values: Floats, rng: np.random.Generator) -> Nystroem:
        """Draw landmarks from the columns of `values`; their median distance is the bandwidth."""
        rows = values.shape[1]
        landmarks = values[:, rng.choice(rows, min(tuning.LANDMARKS, rows), replace=False)]
        distances = pdist(landmarks.T)
        bandwidth = float(np.median(distances[distances > 0])) if distances.any() else 1.0
        gram = _gaussian(landmarks, landmarks, bandwidth)
        return cls(landmarks, bandwidth, whitener(gram + 1e-8 * np.eye(len(gram)))[0])

    def __call__(self, values: Floats) -> Floats:
        return self.white @ _gaussian(self.landmarks, values, self.bandwidth)


def _gaussian(first: Floats, second: Floats, bandwidth: float) -> Floats:
    first, second = first / bandwidth, second / bandwidth
    exponent = first.T @ second
    exponent -= 0.5 * (first * first).sum(axis=0)[:, None]
    exponent -= 0.5 * (second * second).sum(axis=0)
    return np.exp(exponent, out=exponent)
