"""The model: data and assumptions, ready to be fitted in any number of ways."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from medshadow.design.dataset import Dataset, read_dataset
from medshadow.design.formula import parse_model
from medshadow.design.frames import Frame
from medshadow.design.matrices import from_arrays
from medshadow.design.scope import caller_scope
from medshadow.diagnostics.findings import Finding, examine
from medshadow.diagnostics.measures import Measures
from medshadow.errors import DataError, MissingCodeWarning
from medshadow.fitting.arguments import read_plan
from medshadow.fitting.plan import Fit
from medshadow.quantities import HEADLINE
from medshadow.results.mediation import MediationResults
from medshadow.sieves.families import Family
from medshadow.sieves.spaces import Sieves
from medshadow.sieves.workspace import Workspace
from medshadow.storage.stored import Stored


class ShadowMediation(Stored, word="model"):
    """A mediation model whose confounders may be missing not at random.

    This constructor takes arrays or frames; `from_formula`, which is `medshadow.mediation`,
    takes a formula and describes the other arguments. Columns keep their names, and unnamed
    ones are called ``Y``, ``M``, ``T``, ``X1``, ``X2``, ``Z`` and so on.

    Parameters
    ----------
    outcome, treatment : array-like
        One value for each row.
    mediators, confounders : array-like or frame
        One column or several, with NaN for missing.
    shadow : array-like, frame, str or list of str, optional
        The shadows' values, or the names of variables above that serve as shadows.

    Examples
    --------
    >>> model = ShadowMediation(
    ...     survey["Y"], survey["M"], survey["T"], survey[["male", "income"]], survey["engel"]
    ... )
    >>> model.formula
    'Y ~ M | T | male + income'
    """

    _stored = ("_data", "_outline", "_params")
    #: None once the data are removed, when `_outline` has the formula, the rows and the outcome.
    _data: Dataset | None
    _outline: tuple[str, int, str] = ("", 0, "")
    _params: Sequence[str] = HEADLINE

    def __init__(
        self,
        outcome: Any,
        mediators: Any,
        treatment: Any,
        confounders: Any = None,
        shadow: Any = None,
        *,
        missingness: str | None = None,
        treated: Any = None,
        control: Any = None,
        missing: str = "drop",
        na_values: Any = None,
        weights: Any = None,
        subset: Any = None,
        engine: str = "formulaic",
    ) -> None:
        formula, frame, shadow = from_arrays(outcome, mediators, treatment, confounders, shadow)
        self._data = read_dataset(
            formula,
            frame,
            caller_scope(),
            shadow=shadow,
            missingness=missingness,
            treated=treated,
            control=control,
            missing=missing,
            na_values=na_values,
            weights=weights,
            subset=subset,
            engine=engine,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        shadow: str | list[str] | None = None,
        *,
        missingness: str | None = None,
        treated: Any = None,
        control: Any = None,
        missing: str = "drop",
        na_values: Any = None,
        weights: Any = None,
        subset: Any = None,
        engine: str = "formulaic",
    ) -> ShadowMediation:
        """Build a model from ``outcome ~ mediators | treatment | confounders``.

        Parameters
        ----------
        formula : str
            Several mediators act jointly. The last part may be left out.
        data : DataFrame, polars frame, Arrow table or dict of arrays
            It is never changed.
        shadow : str or list of str, optional
            Variables related to the missing values that have no bearing of their own on who
            withholds them: ``"~ engel"``, ``"engel"``, a list of names, or ``"~ M + Y"``.
        missingness : str, optional
            What missingness may depend on: a formula, or ``"mar"`` for the fully observed
            variables. By default, every variable of the model that is not a shadow.
        treated, control : optional
            The two levels to compare, where they are not evident.
        missing : {"drop", "raise", "model"}
            What to do with rows that lack the outcome, a mediator, the treatment or a shadow.
            ``"model"`` makes a missing outcome or mediator part of the pattern.
        na_values : list or dict, optional
            Codes that mean missing, in every column or by column.
        weights : str or array-like, optional
            Sampling weights. Zero leaves a row out.
        subset : array-like or str, optional
            The rows to use: a boolean mask, a boolean column's name, or index labels.
        engine : {"formulaic", "patsy"}
            Whose transforms evaluate the terms.

        Examples
        --------
        >>> model = ms.mediation("Y ~ M | T | age + male + income", survey, shadow="~ engel")
        >>> model.fit().params.index.tolist()
        ['NIE', 'NDE', 'ATE']
        """
        model = cls.__new__(cls)
        model._data = read_dataset(
            parse_model(formula),
            Frame(data),
            caller_scope(),
            shadow=shadow,
            missingness=missingness,
            treated=treated,
            control=control,
            missing=missing,
            na_values=na_values,
            weights=weights,
            subset=subset,
            engine=engine,
        )
        return model

    @property
    def _dataset(self) -> Dataset:
        if self._data is None:
            raise DataError("This model's data were removed. Build it again from the data.")
        return self._data

    def _on(self, dataset: Dataset | None) -> ShadowMediation:
        """Return the model with another copy of its data, or with none."""
        twin = copy.copy(self)
        twin._data, twin._outline = dataset, (self.formula, self.nobs, self.endog_names)
        return twin

    def _reporting(self, params: Sequence[str]) -> ShadowMediation:
        """Return the model with the `exog_names` of some results."""
        twin = self if list(params) == self.exog_names else copy.copy(self)
        twin._params = tuple(params)
        return twin

    def __repr__(self) -> str:
        return f"<ShadowMediation {self.formula!r}, {self.nobs:,} rows; see .fit()>"

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._data.formula if self._data else self._outline[0]

    @property
    def nobs(self) -> int:
        """The number of rows used, complete or not."""
        return len(self._data.design.weights) if self._data else self._outline[1]

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._data.design.outcome.name if self._data else self._outline[2]

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' `params`, which statsmodels' tables look for here."""
        return list(self._params)

    @property
    def patterns(self) -> pd.Series:
        """The number of rows that are complete, and that lack each set of variables."""
        design = self._dataset.design
        sizes = [int(design.complete.sum()), *(pattern.size for pattern in design.patterns)]
        return pd.Series(sizes, ["complete", *(p.label for p in design.patterns)], name="rows")

    def fit(
        self,
        method: str = "sio",
        *,
        sieve: str | Family | Sieves = "auto",
        penalty: float | str = "auto",
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> MediationResults:
        """Estimate the effects, and warn if the data cannot support them.

        Parameters
        ----------
        method : {"sio", "dml", "cca", "mi"}
            The sieve estimator; cross-fitted machine learning (extra ``ml``); or, for
            comparison, complete cases or multiple imputation (extra ``mi``).
        sieve : str, basis or Sieves
            ``"auto"``, ``"linear"``, ``"quadratic"``, ``"cubic"``, ``"spline"``,
            ``"fourier"``, ``"baron-kenny"``, or a choice for each space.
        penalty : "auto" or float
            A multiple of the default penalty on the odds. 0 is the unpenalised estimator,
            with no small-sample adjustment.
        cov_type : {"robust", "cluster", "bootstrap"}
            ``"robust"`` uses the influence function.
        cov_kwds : dict, optional
            ``groups`` and ``strata``, each a column's name or an array; for the bootstrap
            also ``reps`` (999) and ``interval`` (``"percentile"`` or ``"bca"``).
        seed : int, optional
            For the bootstrap, imputations and splits. One seed gives one result, whatever
            `n_jobs` is. By default one is drawn, and the summary shows it.
        n_jobs : int, optional
            Processes for bootstrap draws and folds, as in joblib.
        progress : bool, optional
            Show a progress bar. By default, only at a terminal or in a notebook.
        **options
            For ``"mi"``, ``imputations`` (20) and ``auxiliary`` (False), which lets the shadows
            help to predict. For ``"dml"``, those of `CrossFit`.

        Examples
        --------
        >>> res.model.fit("cca", sieve="baron-kenny").method
        'cca'
        """
        dataset = self._dataset
        plan = read_plan(
            dataset,
            caller_scope(),
            method=method,
            sieve=sieve,
            penalty=penalty,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
            options=options,
        )
        work = Workspace(dataset.design)
        fit = Fit(dataset, plan, plan.run(dataset, work=work))
        findings = examine(Measures(fit, work))
        for finding in findings:
            finding.announce()
        codes = [Finding(message, MissingCodeWarning) for message in dataset.warnings]
        return MediationResults(self, fit, [*codes, *findings])


mediation = ShadowMediation.from_formula
