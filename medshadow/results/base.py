"""What the results of every estimand share."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from typing import Any, ClassVar

from medshadow.diagnostics.findings import Finding
from medshadow.errors import DataError, MedshadowWarning
from medshadow.fitting.plan import Fit
from medshadow.inference.effects import Effects
from medshadow.inference.expressions import Names
from medshadow.report import summaries
from medshadow.report.overview import Overview
from medshadow.storage import trimming
from medshadow.storage.stored import Saved


class Results(Effects, Saved):
    """Effects together with the fit that gave them."""

    _stored: ClassVar[tuple[str, ...]] = (
        "_model",
        "_source",
        "_estimate",
        "_names",
        "_headline",
        "_findings",
        "_overview",
    )

    def __init__(
        self,
        model: Any,
        fit: Fit,
        names: Names,
        headline: Sequence[str],
        findings: Sequence[Finding],
    ) -> None:
        super().__init__(fit.estimate, names, headline)
        self._model, self._findings = model._reporting(headline), tuple(findings)
        self._source: Fit | None = fit
        self._overview = Overview.of(fit)

    @property
    def _fit(self) -> Fit:
        if self._source is None:
            raise DataError(
                "This needs the rows of data, which were removed from these results. Use results "
                "saved with remove_data=False, or fit again."
            )
        return self._source

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write a file that `medshadow.load` opens: a zip of JSON and plain arrays.

        Parameters
        ----------
        path : str or path
            A file that is already there is replaced only once the new one is whole.
        remove_data : bool
            Hold no row of data. By default the file holds the columns and rows that were used,
            so that further questions can be asked.
        """
        twin = copy.copy(self)
        if remove_data:
            twin.remove_data()
        elif self._source is not None:
            twin._source = trimming.used_columns(self._source)
            twin._model = self._model._on(twin._source.dataset)
        Saved.save(twin, path)

    def remove_data(self) -> None:
        """Forget every row of data. The summary, tests, contrasts and comparisons remain.

        Examples
        --------
        >>> small = res.model.fit()
        >>> small.remove_data()
        >>> small.bse.equals(res.bse)
        True
        """
        self._estimate = trimming.without_rows(self._estimate)
        self._source, self._model = None, self._model._on(None)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value:.4g}" for name, value in self.params.head(6).items())
        return f"<{type(self).__name__} ({self.method}): {shown}; see .summary()>"

    @property
    def model(self) -> Any:
        """The `ShadowMediation` that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """``"sio"``, ``"dml"``, ``"cca"`` or ``"mi"``."""
        return self._overview.method

    @property
    def nobs(self) -> int:
        """The number of rows used; for complete-case analysis, the complete ones."""
        return self._overview.nobs

    @property
    def n_complete(self) -> int:
        """The number of complete rows."""
        return self._overview.n_complete

    @property
    def converged(self) -> bool:
        """Whether the solver for the missingness model converged."""
        return self._estimate.converged

    @property
    def cov_type(self) -> str:
        """``"robust"``, ``"cluster"`` or ``"bootstrap"``."""
        return self._overview.cov_type

    @property
    def seed(self) -> int | None:
        """The seed that repeats this fit, or None if nothing in it is random."""
        return self._overview.seed

    @property
    def warnings(self) -> list[type[MedshadowWarning]]:
        """The classes of the warnings that the diagnostics gave."""
        return list(dict.fromkeys(f.category for f in self._findings if f.category))

    @property
    def notes(self) -> list[str]:
        """The findings of the diagnostics, as the summary prints them."""
        return summaries.notes(self._findings)
