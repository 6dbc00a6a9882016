"""Opening pickles of format 1, which name the classes that held them and set their attributes.

Importing this module gives the old names a home and teaches the public classes their old state.
Nothing else knows of it. A field added since then has a default, which an old object inherits.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from medshadow import estimate
from medshadow.design import records, scope
from medshadow.inference import questions
from medshadow.methods.bootstrap import Resampling
from medshadow.methods.dml.options import CrossFit
from medshadow.methods.imputation.imputer import Imputing
from medshadow.model import ShadowMediation
from medshadow.results.answers import ControlledResults, SubgroupResults
from medshadow.results.base import Results
from medshadow.storage.archive import check_format

_MOVED: dict[str, dict[str, Any]] = {
    "design.factors": {"_restore": scope.restore},
    "design.records": {"Design": records.DesignMatrices},
    "estimators": {},
    "estimators.bootstrap": {"Resampling": Resampling},
    "estimators.dml": {},
    "estimators.dml.options": {"CrossFit": CrossFit},
    "estimators.estimate": {
        "Draws": estimate.Draws,
        "Estimate": estimate.Estimate,
        "Misfit": estimate.ChiSquaredTest,
        "Size": estimate.Size,
    },
    "estimators.imputation": {"Imputing": Imputing},
    "results.estimands": {
        "ControlledResults": ControlledResults,
        "SubgroupResults": SubgroupResults,
    },
}


def _model(model: ShadowMediation, state: dict[str, Any]) -> None:
    model._data = state["_dataset"]


def _results(results: Results, state: dict[str, Any]) -> None:
    check_format(state.pop("format"))
    fit, lines = state["_fit"], []
    title, quantities = "Mediation Analysis Results", questions.main(fit.dataset.design).quantities
    if rule := state.get("_rule"):
        groups = dict(zip(rule.labels, rule.meanings, strict=True))
        title, quantities = "Effects by Subgroup", quantities.repeated(groups)
        lines = [("Subgroups", "; ".join(f"{label}: {text}" for label, text in groups.items()))]
    if held := state.get("_held"):
        title, lines = "Controlled Direct Effect", [("Held at", held)]
        quantities = questions.controlled(fit.dataset.design).quantities
    Results.__init__(results, state["_model"], fit, quantities, state["_findings"], title, *lines)


for _place, _names in _MOVED.items():
    _name = f"medshadow.{_place}"
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_names)
ShadowMediation.__setstate__ = _model  # type: ignore[attr-defined]
Results.__setstate__ = _results  # type: ignore[attr-defined]
