"""Results for controlled direct effects and for subgroups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from medshadow.diagnostics.findings import Finding
from medshadow.errors import FormulaError, check_choice
from medshadow.fitting.plan import Fit
from medshadow.inference.delta import Linearised
from medshadow.inference.effects import NATURAL
from medshadow.inference.expressions import linear
from medshadow.inference.hypotheses import WaldResults, wald
from medshadow.inference.subgroups import Grouping
from medshadow.quantities import HEADLINE
from medshadow.report import plots, summaries
from medshadow.report.tables import Summary
from medshadow.results.base import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ControlledResults(Results, word="controlled effect"):
    """The controlled direct effect ``CDE``, and the means ``Y1m`` and ``Y0m`` that it compares.

    It has the attributes and tests of `MediationResults`.

    Examples
    --------
    >>> list(res.controlled_effect(7).summary_frame().index)
    ['CDE', 'Y1m', 'Y0m']
    """

    _stored = (*Results._stored, "_held")

    def __init__(self, model: Any, fit: Fit, findings: Sequence[Finding], held: Mapping[str, Any]):
        names = {"CDE": [1.0, -1.0], "Y1m": [1.0, 0.0], "Y0m": [0.0, 1.0]}
        super().__init__(model, fit, {k: np.array(v) for k, v in names.items()}, ["CDE"], findings)
        self._held = ", ".join(f"{name} = {value}" for name, value in held.items())

    def summary(self, alpha: float = 0.05, title: str = "Controlled Direct Effect") -> Summary:
        """Return the effect and its two means, to print or export."""
        frame = self.summary_frame(alpha)
        tables = [
            self._overview.description(("Held at", self._held)),
            summaries.coefficients([frame.head(1), frame.tail(2)], alpha, self.use_t),
        ]
        return Summary(title, tables, self.notes)


class SubgroupResults(Results, word="subgroups"):
    """Effects by subgroup, under names such as ``NIE[Q1]`` or ``ATE[female]``.

    It has the attributes and tests of `MediationResults`.

    Examples
    --------
    >>> by_sex = res.subgroups("male")
    >>> by_sex.contrast("NIE[1] - NIE[0]").sd > 0
    True
    """

    _stored = (*Results._stored, "_groups")

    def __init__(self, model: Any, fit: Fit, findings: Sequence[Finding], rule: Grouping) -> None:
        headline = [f"{effect}[{label}]" for effect in HEADLINE for label in rule.labels]
        super().__init__(model, fit, rule.names, headline, findings)
        self._groups = dict(zip(rule.labels, rule.meanings, strict=True))

    @property
    def groups(self) -> dict[str, str]:
        """What each subgroup's label stands for."""
        return dict(self._groups)

    def equality_test(self, effect: str = "NIE") -> WaldResults:
        """Test that `effect` is the same in every subgroup.

        Examples
        --------
        >>> res.subgroups("male").equality_test("ATE").df
        1
        """
        check_choice("effect", effect, NATURAL)
        first, *rest = (f"{effect}[{label}]" for label in self._groups)
        gaps = [
            linear(f"{name} - {first}", self._names[name] - self._names[first]) for name in rest
        ]
        return wald(Linearised.at(self._estimate, gaps))

    def summary(self, alpha: float = 0.05, title: str = "Effects by Subgroup") -> Summary:
        """Return the effects and the tests of equality, to print or export."""
        groups = "; ".join(f"{label}: {meaning}" for label, meaning in self.groups.items())
        tests, notes = {}, self.notes
        for effect in HEADLINE:
            try:
                tests[effect] = vars(self.equality_test(effect))
            except FormulaError as error:
                notes.append(f"The {effect} has no test of equality. {error}")
        frame = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df", "pvalue"])
        tables = [
            self._overview.description(("Subgroups", groups)),
            summaries.coefficients(
                [self.summary_frame(alpha).loc[self._headline]], alpha, self.use_t
            ),
            summaries.frame_table(frame, "Equal in all subgroups"),
        ]
        return Summary(title, tables, notes)

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw each subgroup's effects with their intervals, and return the axes."""
        frame = self.summary_frame(alpha)
        frames = {
            meaning: frame.loc[[f"{effect}[{label}]" for effect in HEADLINE]].set_axis(
                list(HEADLINE)
            )
            for label, meaning in self.groups.items()
        }
        return plots.effects(frames, alpha, ax)
