"""What the results of every estimand share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from medshadow.diagnostics.findings import Finding
from medshadow.errors import DataError, MedshadowWarning
from medshadow.fitting.plan import Fit
from medshadow.inference.effects import Effects
from medshadow.inference.expressions import Names
from medshadow.report import summaries

#: The layout of pickled results. Raise it, and migrate in `__setstate__`, when a stored class
#: changes its module, name or attributes.
FORMAT = 1


class Results(Effects):
    """Effects together with the fit that gave them."""

    def __init__(
        self,
        model: Any,
        fit: Fit,
        names: Names,
        headline: Sequence[str],
        findings: Sequence[Finding],
    ) -> None:
        super().__init__(fit.estimate, names, headline)
        self._model, self._fit, self._findings = model, fit, tuple(findings)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (stored := state.pop("format")) > FORMAT:
            raise DataError(
                f"These results were stored in format {stored}, and this version of medshadow "
                f"reads up to format {FORMAT}. Upgrade medshadow."
            )
        self.__dict__.update(state)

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
        return self._fit.plan.method

    @property
    def nobs(self) -> int:
        """The number of rows used; for complete-case analysis, the complete ones."""
        return self.n_complete if self.method == "cca" else len(self._fit.dataset.design.weights)

    @property
    def n_complete(self) -> int:
        """The number of complete rows."""
        return int(self._fit.dataset.design.complete.sum())

    @property
    def converged(self) -> bool:
        """Whether the solver for the missingness model converged."""
        return self._estimate.converged

    @property
    def cov_type(self) -> str:
        """``"robust"``, ``"cluster"`` or ``"bootstrap"``."""
        plan = self._fit.plan
        return "bootstrap" if plan.resampling else "cluster" if plan.clusters else "robust"

    @property
    def seed(self) -> int | None:
        """The seed that repeats this fit, or None if nothing in it is random."""
        return self._fit.plan.seed if self._fit.plan.random else None

    @property
    def warnings(self) -> list[type[MedshadowWarning]]:
        """The classes of the warnings that the diagnostics gave."""
        return list(dict.fromkeys(f.category for f in self._findings if f.category))

    @property
    def notes(self) -> list[str]:
        """The findings of the diagnostics, as the summary prints them."""
        return summaries.notes(self._findings)
