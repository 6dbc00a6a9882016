"""A sieve fit under other sampling weights, as the bootstrap and replicate weights need it.

The odds and every regression are fitted again, in the bases that the full sample chose. Choosing
again would give a resample, with its repeated rows, other terms and so another estimand.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from medshadow.arrays import Floats
from medshadow.design.records import FEWEST_IN_ARM
from medshadow.errors import DataError, IdentificationError
from medshadow.estimands.base import Estimand
from medshadow.regression.regressions import Regressions
from medshadow.response.links import LINKS
from medshadow.response.odds import Odds, fit_odds
from medshadow.response.scores import Scores


@dataclass(frozen=True, eq=False)
class Refit:
    """Gives the estimates when each row counts some number of times."""

    regressions: Regressions
    estimand: Estimand
    odds: Odds
    #: The scores of each of the estimand's parts. Their nu is kept as it is.
    scores: Sequence[Scores]

    def __call__(self, times: Floats) -> Floats:
        original, work = self.odds.work, copy.copy(self.odds.work)
        work.weights = original.weights * original.gather(times)
        if min(np.count_nonzero(work.weights[rows]) for rows in work.arms) < FEWEST_IN_ARM:
            raise DataError("an arm had too few complete rows.")
        ones = np.broadcast_to(1.0, (1, len(work.weights)))
        kept = [j for j, model in enumerate(self.odds.models) if work.weights[model.rows].sum() > 0]
        models = [
            replace(m, target=m.white @ m.instruments.sums(ones, work.weights, m.rows)[:, 0])
            for m in map(self.odds.models.__getitem__, kept)
        ]
        spans = self.odds.spans()
        start = np.concatenate([[], *(self.odds.coefficients[spans[j][1]] for j in kept)])
        odds = fit_odds(work, models, LINKS[self.regressions.spaces.link], start=start)
        if not odds.converged:
            raise IdentificationError("the solver did not converge.")
        sampling = work.weights[work.complete]
        weights = sampling * odds.weights
        parts = self.estimand.evaluate(replace(self.regressions, refit=True), weights)
        values = []
        for full, scores in zip(parts, self.scores, strict=True):
            correction = np.zeros(len(full.values))
            for j, model, fitted in zip(kept, models, odds.values, strict=True):
                instruments, nu = scores.nu[j]
                gap = instruments.sums(ones, work.weights, model.rows)
                gap -= instruments.sums(ones, sampling * fitted, work.complete)
                correction += gap[:, 0] @ nu
            if scores.adjustment is not None:
                correction += scores.adjustment @ (sampling - original.weights[work.complete])
            values.append(full.values + correction / weights.sum())
        return np.concatenate(values)
