"""Any estimand, within each subgroup."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from medshadow.arrays import Floats, Ints
from medshadow.design.records import FEWEST_IN_ARM
from medshadow.errors import DataError
from medshadow.estimands.base import Estimand, FullData
from medshadow.regression.regressions import Regressions
from medshadow.sieves.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Subgroups(Estimand):
    """The values of `within` in each subgroup, from regressions on its own rows."""

    within: Estimand
    #: Each complete row's subgroup, in the design's order.
    group: Ints
    labels: Sequence[str]

    def evaluate(self, regressions: Regressions, weights: Floats) -> list[FullData]:
        work = regressions.work
        everyone, values, kappas = work.scatter(weights), [], []
        for number in range(len(self.labels)):
            part = self._regressions(regressions, number)
            own = part.work.gather(everyone)
            for fit in self.within.evaluate(part, own):
                values.append(fit.values)
                kappa = work.gather(part.work.scatter(fit.kappa))[:, work.complete]
                kappas.append(kappa * (weights.sum() / own.sum()))
        return [FullData(np.concatenate(values), np.concatenate(kappas))]

    def _regressions(self, whole: Regressions, number: int) -> Regressions:
        part = whole.kept.get(number)
        if not isinstance(part, Regressions):
            design = whole.work.design.keeping(whole.work.design.complete & (self.group == number))
            if design.smaller_arm() < FEWEST_IN_ARM:
                raise DataError(
                    f"The subgroup {self.labels[number]} has fewer than {FEWEST_IN_ARM} complete "
                    "rows in one arm. Use larger subgroups."
                )
            part = whole.kept[number] = replace(whole, work=Workspace(design), kept={})
        return replace(part, refit=whole.refit)
