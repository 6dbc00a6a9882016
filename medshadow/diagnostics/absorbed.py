"""The bias that response weights leave in a regression within absorbed levels.

A level's mean divides by its total weight, which moves with who responded, so the bias is of the
order of one over the level's size. Multiplying a level's normal equations by its total weight, over
its number of rows, cancels that divisor. What is then left of them measures the bias.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from medshadow import tuning
from medshadow.arrays import Floats, inverse
from medshadow.design.records import Terms
from medshadow.regression.absorb import FixedEffects
from medshadow.sieves.workspace import Workspace


def level_biases(work: Workspace, response: Floats) -> list[float]:
    """Return, for each factor, a path coefficient's largest evident bias in standard errors."""
    design, rows = work.design, work.order[work.complete]
    weights = work.weights[work.complete] * response[rows]

    def columns(terms: Terms) -> list[Floats]:
        return [f.values[work.complete] for term in terms for f in work.standard(term)]

    roles = (design.treatment,), design.affected + design.mediators, (design.outcome,)
    parts = [columns(terms) for terms in (design.confounders, *roles)]
    values = np.array([column for part in parts for column in part])
    swept = FixedEffects([codes[rows] for codes in design.absorbed], weights).within(values)
    gram, ends = (swept * weights) @ swept.T, np.cumsum([len(part) for part in parts])
    scores = []
    for given, end in pairwise(ends[1:]):
        precision = inverse(gram[:given, :given])
        residuals = swept[given:end] - gram[given:end, :given] @ precision @ swept[:given]
        causes = precision[ends[0] :] @ swept[:given] * weights
        scores += [cause * residual for cause in causes for residual in residuals]
    found = []
    for codes in design.absorbed:
        size = codes.max() + 1
        totals = np.array([np.bincount(codes[rows], score, size) for score in scores])
        expected = np.bincount(codes[work.order], work.weights, size)
        excess = np.bincount(codes[rows], weights, size) / np.maximum(expected, 1e-300) - 1
        shift, noise = abs(totals @ excess), np.linalg.norm(totals * excess, axis=1)
        evident = shift > tuning.LEVEL_BIAS_Z * noise
        biases = shift[evident] / np.linalg.norm(totals[evident], axis=1)
        found.append(float(biases.max(initial=0)))
    return found
