"""The arguments that describe a model, other than its formula and data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from medshadow.design.engines import ENGINES
from medshadow.errors import check_choice


@dataclass(frozen=True, eq=False)
class Options:
    """See `medshadow.mediation`."""

    shadow: Any
    missingness: Any
    nonignorable: Any
    treated: Any
    control: Any
    shift: Any
    doses: Any
    affected: Any
    horizon: Any
    measure: Any
    absorb: Any
    missing: str | None
    na_values: Any
    weights: Any
    freq_weights: Any
    subset: Any
    engine: str

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Options:
        """Pick the options out of a constructor's arguments. One that it lacks is None."""
        given: dict[str, Any] = {field.name: arguments.get(field.name) for field in fields(cls)}
        return cls(**given)

    def __post_init__(self) -> None:
        check_choice("engine", self.engine, ENGINES)
        if self.missing is not None:
            check_choice("missing", self.missing, ("drop", "raise", "model", "impute"))
