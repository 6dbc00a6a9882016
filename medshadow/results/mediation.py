"""The results of a mediation analysis, and the further questions that they answer."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from medshadow.design.derived import mediator_setting, read_grouping
from medshadow.design.scope import caller_scope
from medshadow.diagnostics.checks import dose_findings, follow_up_findings
from medshadow.diagnostics.doses import dose_support
from medshadow.diagnostics.findings import Finding
from medshadow.diagnostics.measures import Measures
from medshadow.errors import OptionError, check_choice
from medshadow.inference import questions
from medshadow.inference.naming import labelled
from medshadow.report import diagram, gap_plots
from medshadow.results import asking, page
from medshadow.results.answers import (
    CoefficientResults,
    ControlledResults,
    CurveResults,
    FourWayResults,
    PathResults,
    SubgroupResults,
)
from medshadow.results.base import Answer
from medshadow.results.fitted import FitResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Kind = TypeVar("Kind", bound=Answer)
_CURVES = {
    "Y11": "treated",
    "Y10": "treated, mediators as under control",
    "Y00": "control",
    "Y1": "treated",
    "Y0": "control",
}


class MediationResults(FitResults, word="effects"):
    """The effects that `ShadowMediation.fit` estimated, with tests, diagnostics and tables.

    `params`, `bse`, `tvalues` and `pvalues` are indexed ``NIE``, ``NDE``, ``ATE``. Contrasts
    and tests also know ``NIE1``, ``NIE0``, ``NDE0``, ``NDE1`` and the means ``Y11``, ``Y10``,
    ``Y01``, ``Y00``, where ``Yts`` is E Y(t, M(s)). With ``affected=`` the effects are ``IIE``,
    ``IDE`` and ``OE``; with no mediator, ``ATE`` alone. An outcome with several labels has each
    of them for each label, as in ``NIE[high]``.

    Examples
    --------
    >>> bool(np.isclose(res.params["NIE"] + res.params["NDE"], res.params["ATE"]))
    True
    """

    def _ask(
        self,
        kind: type[Kind],
        title: str,
        asked: questions.Asked,
        value: Any = None,
        more: Iterable[Finding] = (),
    ) -> Kind:
        held = {} if value is None else mediator_setting(self._fit.dataset, value[0])
        fit = asking.answer(self._fit, asked, held)
        findings = asking.checked(fit, asked.quantities, self._findings, more)
        line = ", ".join(
            f"{name} = {column.label(column.values[0])}" for name, column in held.items()
        )
        return kind(self._model, fit, asked.quantities, findings, title, ("Held at", line))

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
        asked = questions.controlled(self._fit.dataset.design)
        return self._ask(ControlledResults, "Controlled Direct Effect", asked, [value])

    def four_way(self, value: Any) -> FourWayResults:
        """Split the ATE by mediation and interaction, with the mediators' reference at `value`.

        Parameters
        ----------
        value : number, label or dict
            As for `controlled_effect`.

        Examples
        --------
        >>> list(res.four_way(7).params.index)
        ['CDE', 'INTref', 'INTmed', 'PIE']
        """
        asked = questions.four_way(self._fit.dataset.design)
        return self._ask(FourWayResults, "Four-Way Decomposition", asked, [value])

    def paths(self, order: str | Sequence[str | Sequence[str]] | None = None) -> PathResults:
        """Estimate the effect through each mediator.

        Parameters
        ----------
        order : list or "parallel", optional
            The mediators' causal order, each a name or a list of names that act jointly; by
            default the formula's. ``"parallel"`` assumes no order, and adds a ``remainder``.

        Examples
        --------
        >>> two = ms.mediation("Y ~ health + M | T | income", survey, shadow="engel").fit()
        >>> list(two.paths("parallel").params.index)
        ['direct', 'via[health]', 'via[M]', 'remainder', 'total']
        """
        return self._ask(
            PathResults, "Effects by Path", questions.paths(self._fit.dataset.design, order)
        )

    def coefficients(
        self, order: str | Sequence[str | Sequence[str]] | None = None
    ) -> CoefficientResults:
        """Estimate the linear path model, weighted for missingness.

        Parameters
        ----------
        order : list or "parallel", optional
            As for `paths`. Each mediator is regressed on those before it, unless ``"parallel"``.

        Examples
        --------
        >>> bool(res.coefficients().joint_significance["a*b"] < 0.05)
        True
        """
        asked = questions.coefficients(self._fit.dataset.design, order)
        return self._ask(CoefficientResults, "Linear Path Model", asked)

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
        fit, quantities, more = asking.by_subgroup(self._fit, products, bins)
        findings = asking.checked(fit, quantities, self._findings, more)
        groups = "; ".join(f"{label}: {meaning}" for label, meaning in quantities.labels.items())
        return SubgroupResults(
            self._model, fit, quantities, findings, "Effects by Subgroup", ("Subgroups", groups)
        )

    def dose_response(self, doses: Sequence[float] | None = None) -> CurveResults:
        """Estimate the mean outcome with everyone at each dose of a continuous treatment.

        Parameters
        ----------
        doses : sequence of float, optional
            By default, eleven from the treatment's 10th percentile to its 90th.

        Examples
        --------
        >>> by_age = ms.mediation("Y ~ M | age | income", survey, shadow="engel").fit()
        >>> by_age.dose_response().plot().get_xlabel()
        'age'
        """
        design = self._fit.dataset.design
        if not design.continuous:
            raise OptionError(
                "dose_response needs a continuous treatment, and this fit compares two arms."
            )
        low, high = np.nanquantile(design.treatment.values[0], [0.1, 0.9])
        usual = np.linspace(low, high, 11)
        grid = questions.read_grid("doses", usual if doses is None else doses)
        support = dose_support(
            Measures(self._fit).work, self._estimate.weights, list(grid.values())
        )
        asked, name = questions.dose_response(design, grid), design.outcome.name
        found = self._ask(CurveResults, "Dose Response", asked, more=dose_findings(design, support))
        found._points = {
            labelled(f"Y[{label}]", level) if level else f"Y[{label}]": (level, dose)
            for label, dose in grid.items()
            for level in design.outcome.levels or ("",)
        }
        found._axes = (
            design.treatment.name,
            f"Share of {name}" if design.outcome.levels else f"Mean {name}",
        )
        return found

    def survival_curves(self, times: Sequence[float] | None = None) -> CurveResults:
        """Estimate the counterfactual chances of surviving past each time.

        Parameters
        ----------
        times : sequence of float, optional
            By default, ten up to the horizon.

        Examples
        --------
        >>> spells = survey.assign(time=np.exp(survey["Y"] / 10), ended=survey["size"] > 2)
        >>> model = ms.mediation("Surv(time, ended) ~ M | T | income", spells, "engel", horizon=4)
        >>> list(model.fit().survival_curves([3]).params.index)
        ['Y11[3]', 'Y10[3]', 'Y00[3]']
        """
        design = self._fit.dataset.design
        if design.duration is None:
            raise OptionError("survival_curves needs an outcome written Surv(time, event).")
        usual = design.duration.horizon * np.arange(1, 11) / 10
        grid = questions.read_grid("times", usual if times is None else times)
        asked, late = (
            questions.survival_curves(design, grid),
            follow_up_findings(design, max(grid.values())),
        )
        found = self._ask(CurveResults, "Counterfactual Survival", asked, more=late)
        found._points = {
            labelled(mean, label): (_CURVES[mean], time)
            for mean in asked.quantities.stems
            for label, time in grid.items()
        }
        found._axes = ("Time", "Chance of surviving")
        return found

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
        kind : {"effects", "diagram", "patterns", "response", "weights", "sensitivity"}
            ``"diagram"`` is the path diagram. ``"response"`` is the fitted probability of
            being complete against `variable`, by default the one most often missing.

        Examples
        --------
        >>> res.plot("response").get_xlabel()
        'income'
        """
        kinds: dict[str, Callable[[], Axes]] = {
            "effects": lambda: self._plot_effects(ax, alpha),
            "diagram": lambda: diagram.draw(self._diagram(alpha), ax),
            "patterns": lambda: gap_plots.patterns(self._fit, ax),
            "response": lambda: gap_plots.response(self._fit, variable, ax),
            "weights": lambda: gap_plots.weights(self._fit, ax),
            "sensitivity": lambda: self.sensitivity(alpha=alpha).plot(ax=ax),
        }
        if check_choice("kind", kind, kinds) != "response" and variable is not None:
            raise OptionError(f"variable= goes with kind='response', not with {kind!r}.")
        return kinds[kind]()

    def _diagram(self, alpha: float) -> diagram.Diagram:
        """Return the path diagram, with an effect for each mediator where there can be one."""
        mediators, frame = [" + ".join(self._overview.mediators)], self.summary_frame(alpha)
        rows = self._headline
        if self._quantities.labels:
            raise OptionError(
                "A path diagram shows one outcome. Pick a label, as in I(Y == 'high')."
            )
        if len(self._overview.mediators) > 1 and "NIE" in rows and self._source is not None:
            blocks = questions.mediator_blocks(self._fit.dataset.design, None)
            if 1 < len(blocks) <= diagram.MOST_MEDIATORS:
                mediators, frame = list(blocks), self.paths().summary_frame(alpha)
                rows = [*(f"via[{name}]" for name in blocks), "direct", "total"]
        return diagram.Diagram.of(
            self._overview.treatment,
            list(filter(None, mediators)),
            self._overview.outcome,
            frame.loc[rows],
            alpha,
        )

    def report(
        self, path: str | os.PathLike[str], *, title: str | None = None, alpha: float = 0.05
    ) -> None:
        """Write one self-contained HTML page on this fit. It needs no optional package.

        The page has the effects, the path diagram, the gaps, the comparison with complete cases
        and imputation, the diagnostics, the sensitivity curves and a paragraph on the methods.

        Parameters
        ----------
        path : str or path
        title : str, optional
        alpha : float
            One less the confidence level.
        """
        page.write(self, path, title, alpha)
