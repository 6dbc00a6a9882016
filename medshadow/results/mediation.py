"""The results of a mediation analysis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from medshadow.design.dataset import Dataset
from medshadow.design.derived import mediator_setting, read_grouping
from medshadow.design.scope import caller_scope
from medshadow.diagnostics.findings import Finding, solver_findings
from medshadow.errors import OptionError, check_choice
from medshadow.estimands.base import Estimand
from medshadow.estimands.controlled import Controlled
from medshadow.fitting.plan import Fit
from medshadow.inference import scales
from medshadow.inference.effects import NATURAL, named
from medshadow.inference.efficiency import efficiency_loss
from medshadow.inference.sensitivity import rho_curve, shadow_curve
from medshadow.inference.subgroups import read_grouping_rule
from medshadow.quantities import HEADLINE, MEANS
from medshadow.report import plots, summaries
from medshadow.report.overview import regressions
from medshadow.report.tables import Summary
from medshadow.results.base import Results
from medshadow.results.diagnostics import Diagnostics
from medshadow.results.estimands import ControlledResults, SubgroupResults
from medshadow.results.sensitivity import Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROPORTION = "Prop. mediated"
_LEGEND = (
    "With Yts = E Y(t, M(s)): NIE = Y11 - Y10 and NDE = Y10 - Y00; the other decomposition is "
    "NIE0 = Y01 - Y00 and NDE1 = Y11 - Y01. The proportion is NIE / ATE, with Fieller's interval."
)


class MediationResults(Results, word="natural effects"):
    """The effects that `ShadowMediation.fit` estimated, with tests, diagnostics and tables.

    `params`, `bse`, `tvalues` and `pvalues` are indexed ``NIE``, ``NDE``, ``ATE``. Contrasts
    and tests also know ``NIE1``, ``NIE0``, ``NDE0``, ``NDE1`` and the means ``Y11``, ``Y10``,
    ``Y01``, ``Y00``, where ``Yts`` is E Y(t, M(s)).

    Examples
    --------
    >>> bool(np.isclose(res.params["NIE"] + res.params["NDE"], res.params["ATE"]))
    True
    """

    def __init__(self, model: Any, fit: Fit, findings: Sequence[Finding]) -> None:
        super().__init__(model, fit, NATURAL, HEADLINE, findings)

    @property
    def weights(self) -> pd.Series:
        """One over each row's probability of being complete, and 0 for an incomplete row.

        Sampling weights are not included. With imputation every row has weight 1.
        """
        return pd.Series(
            self._fit.estimate.weights, self._fit.dataset.index, name="weight", copy=True
        )

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence on the effects and means; an estimate's error is about its mean."""
        names, influence = [*HEADLINE, *MEANS], self._fit.estimate.influence
        rows = np.array([NATURAL[name] for name in names]) * influence.shape[1]
        return pd.DataFrame((rows @ influence).T, self._fit.dataset.index, names)

    @property
    def sieve_sizes(self) -> pd.DataFrame:
        """The basis chosen in each space, and for the odds and instruments each pattern."""
        columns = ["space", "pattern", "label", "columns"]
        return pd.DataFrame([vars(size) for size in self._estimate.sizes], columns=columns)

    def proportion_mediated(self, alpha: float = 0.05) -> scales.Proportion:
        """Return NIE / ATE with Fieller's confidence set, flagged where it is not a share.

        Examples
        --------
        >>> lower, upper = res.proportion_mediated().limits
        >>> 0 < lower < upper < 1
        True
        """
        return scales.proportion_mediated(self._estimate, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return every effect and mean, and the proportion mediated.

        The proportion's test is that of the NIE, and its limits are Fieller's.

        Examples
        --------
        >>> list(res.summary_frame().columns)
        ['estimate', 'std_err', 'statistic', 'pvalue', 'ci_lower', 'ci_upper']
        """
        frame, share = super().summary_frame(alpha), self.proportion_mediated(alpha)
        statistic, pvalue = frame[["statistic", "pvalue"]].to_numpy()[0]
        test = [np.copysign(statistic, share.estimate), pvalue]
        frame.loc[_PROPORTION] = [share.estimate, share.std_err, *test, *share.limits]
        return frame

    def summary(self, alpha: float = 0.05, title: str = "Mediation Analysis Results") -> Summary:
        """Return the model, the sample, the effects and the notes, to print or export.

        Examples
        --------
        >>> "not on the shadow engel" in " ".join(res.summary().as_text().split())
        True
        """
        frame = self.summary_frame(alpha)
        groups = [frame.loc[[*HEADLINE, "NIE0", "NDE1"]], frame.loc[[_PROPORTION]]]
        tables = [
            self._overview.description(regressions(self._estimate)),
            summaries.coefficients(groups, alpha, self.use_t),
            self._overview.gaps,
        ]
        notes = [_LEGEND, self.proportion_mediated(alpha).flag, *self.notes]
        return Summary(title, tables, list(filter(None, notes)))

    def diagnostics(self) -> Diagnostics:
        """Return the figures that show whether the data support this fit.

        Examples
        --------
        >>> bool(res.diagnostics().shadow_strength["F"].min() > 10)
        True
        """
        return Diagnostics(self._fit, self.warnings, self.notes)

    def efficiency_loss(self) -> pd.DataFrame:
        """Return each effect's variance, that with full data, and the share lost to missingness.

        Examples
        --------
        >>> bool(res.efficiency_loss()["share_lost"].between(0, 1).all())
        True
        """
        return efficiency_loss(named(self._estimate, NATURAL, HEADLINE))

    def risk_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects on a binary outcome as risk ratios, with limits from the log scale.

        Examples
        --------
        >>> binary = ms.mediation("I(Y > 15) ~ M | T | income", survey, shadow="engel").fit()
        >>> ratios = binary.risk_ratios()["estimate"]
        >>> bool(np.isclose(ratios["NIE"] * ratios["NDE"], ratios["ATE"]))
        True
        """
        return self._ratios("log", alpha)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects on a binary outcome as marginal odds ratios, as `risk_ratios` does.

        Examples
        --------
        >>> binary = ms.mediation("I(Y > 15) ~ M | T | income", survey, shadow="engel").fit()
        >>> bool(binary.odds_ratios().loc["ATE", "ci_upper"] < 1)
        True
        """
        return self._ratios("logit", alpha)

    def _ratios(self, link: str, alpha: float) -> pd.DataFrame:
        if self._overview.outcome_values != (0, 1):
            raise OptionError(
                f"Risk and odds ratios need an outcome of 0 and 1, and {self._overview.outcome!r} "
                "is not one. For a ratio of means, use contrast('Y11 / Y10')."
            )
        return scales.ratios(self._estimate, link, alpha)

    def controlled_effect(self, value: Any) -> ControlledResults:
        """Estimate the direct effect with everyone's mediator held at `value`.

        Parameters
        ----------
        value : number, label or dict
            In the column's own units; with several mediators, a dict by column name.

        Examples
        --------
        >>> list(res.controlled_effect(7).params.index)
        ['CDE']
        """
        setting = mediator_setting(self._fit.dataset, value)
        fit, findings = self._ask(lambda _: Controlled(), setting)
        held = {name: column.label(column.values[0]) for name, column in setting.items()}
        return ControlledResults(self._model, fit, findings, held)

    def subgroups(self, by: str, bins: int | Sequence[float] | None = None) -> SubgroupResults:
        """Estimate the effects in subgroups, with their joint covariance.

        Parameters
        ----------
        by : str
            A confounder, which may be partly missing, or an expression in confounders.
        bins : int or sequence of float, optional
            A number of quantile groups of the whole population, or cut points. By default
            each value is a subgroup.

        Examples
        --------
        >>> terciles = res.subgroups("income", bins=3)
        >>> terciles.equality_test("NDE").df
        2
        """
        products = read_grouping(self._fit.dataset, by, caller_scope())
        rule = read_grouping_rule(self._fit, products, bins)
        return SubgroupResults(self._model, *self._ask(rule.estimand), rule)

    def _ask(
        self, question: Callable[[Dataset], Estimand], held: Any = None
    ) -> tuple[Fit, list[Finding]]:
        fit = replace(self._fit, estimate=self._fit.plan.run(self._fit.dataset, question, held))
        new = [f for f in solver_findings(fit.estimate) if f not in self._findings]
        for finding in new:
            finding.announce()
        return fit, [*self._findings, *new]

    def sensitivity(
        self,
        kind: str | None = None,
        grid: Sequence[float] | None = None,
        *,
        shadow: str | None = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """Show how the effects change as one assumption fails.

        Parameters
        ----------
        kind : {"shadow", "rho"}, optional
            ``"shadow"`` lets the shadow itself shift the log odds of being missing. ``"rho"``
            allows an unmeasured confounder of the mediator and the outcome. The default is
            ``"shadow"`` where the fit relies on one, and otherwise ``"rho"``.
        grid : sequence of float, optional
            Offsets per standard deviation of the shadow (-0.5 to 0.5 by default), or error
            correlations (-0.9 to 0.9).
        shadow : str, optional
            The shadow in doubt. By default every shadow gets the same offset.
        alpha : float
            One less the confidence level.

        Examples
        --------
        >>> bool(res.sensitivity("rho").tipping_points.loc["NIE", "estimate"] < 0)
        True
        """
        design = self._fit.dataset.design
        if kind is None:
            relies = self._fit.plan.reweights and design.shadows and design.patterns
            kind = "shadow" if relies or shadow else "rho"
        if check_choice("kind", kind, ("shadow", "rho")) == "shadow":
            return Sensitivity(shadow_curve(self._fit, shadow), grid, alpha)
        if shadow is not None:
            raise OptionError("shadow= goes with kind='shadow', not with 'rho'.")
        return Sensitivity(rho_curve(self._fit), grid, alpha)

    def plot(
        self,
        kind: str = "effects",
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        alpha: float = 0.05,
    ) -> Axes:
        """Draw on `ax`, or on new axes, and return them. Needs the extra ``plot``.

        Parameters
        ----------
        kind : {"effects", "patterns", "response", "weights", "sensitivity"}
            ``"response"`` is the fitted probability of being complete against `variable`,
            by default the one most often missing.

        Examples
        --------
        >>> res.plot("response").get_xlabel()
        'income'
        """
        kinds: dict[str, Callable[[], Axes]] = {
            "effects": lambda: plots.effects({"": self.summary_frame(alpha).head(3)}, alpha, ax),
            "patterns": lambda: plots.patterns(self._fit, ax),
            "response": lambda: plots.response(self._fit, variable, ax),
            "weights": lambda: plots.weights(self._fit, ax),
            "sensitivity": lambda: self.sensitivity(alpha=alpha).plot(ax=ax),
        }
        if check_choice("kind", kind, kinds) != "response" and variable is not None:
            raise OptionError(f"variable= goes with kind='response', not with {kind!r}.")
        return kinds[kind]()
