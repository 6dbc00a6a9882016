"""The cleaned rows of one model, and the designs built from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from medshadow.arrays import Bools, Floats, Ints, effective_size
from medshadow.design.codes import suspect_codes
from medshadow.design.columns import Column, check_finite, missing_codes, read_column
from medshadow.design.engines import ENGINES
from medshadow.design.factors import Columns, Factor
from medshadow.design.formula import ModelFormula
from medshadow.design.frames import Frame
from medshadow.design.levels import choose_arms, numeric_outcome
from medshadow.design.patterns import find_patterns
from medshadow.design.records import FEWEST_IN_ARM, OTHER_ARM, DesignMatrices, Term
from medshadow.design.roles import Roles, assign_roles, missingness_model
from medshadow.design.rows import drop_incomplete, read_weights
from medshadow.design.terms import TermBuilder, indicators
from medshadow.errors import (
    DataError,
    FormulaError,
    MissingCodeWarning,
    check_choice,
    count,
    listing,
    warn,
)


@dataclass(frozen=True, eq=False)
class Dataset:
    """A model's variables on the rows used, with a record of how they were read."""

    formula: str
    frame: Frame
    engine: str
    roles: Roles
    columns: Columns
    #: Which rows of `frame` are used.
    keep: Bools
    #: How many rows were left out, by reason.
    dropped: Mapping[str, int]
    codes: Mapping[str, list[Any]]
    weighted: bool
    #: The treatment as it is written, and its values in the control and the treated arm.
    treatment: Column
    arms: tuple[float, float]
    #: The label coded 1, for an outcome with two labels.
    event: str
    warnings: tuple[str, ...]
    design: DesignMatrices
    #: The labels of the rows used, where `frame` has lost them.
    labels: pd.Index | None = None

    @property
    def positions(self) -> Ints:
        """Where each row used is in `frame`."""
        return np.flatnonzero(self.keep)

    @property
    def index(self) -> pd.Index:
        """The user's labels of the rows used."""
        if self.labels is not None:
            return self.labels
        return self.frame.index if self.keep.all() else self.frame.index[self.keep]

    def completed(self, columns: Columns) -> Dataset:
        """Return the data with missing values filled in from `columns`."""
        columns = {**self.columns, **columns}
        builder = TermBuilder([columns], self.engine)
        design, _ = _design(self.roles, builder, self.treatment, self.arms, self.design.weights)
        return replace(self, columns=columns, design=design)


def read_dataset(
    formula: ModelFormula,
    frame: Frame,
    scope: Mapping[str, Any],
    *,
    shadow: Any,
    missingness: Any,
    treated: Any,
    control: Any,
    missing: str,
    na_values: Any,
    weights: Any,
    subset: Any,
    engine: str,
) -> Dataset:
    """Read, check and mask the data; the arguments are those of `medshadow.mediation`."""
    check_choice("engine", engine, ENGINES)
    check_choice("missing", missing, ("drop", "raise", "model"))
    roles = assign_roles(formula, shadow, missingness, frame, scope, engine)
    codes = missing_codes(na_values, frame)
    keep = frame.select(subset)
    if not keep.any():
        raise DataError("subset selects no rows.")
    dropped = {"outside subset": int((~keep).sum())}
    used = roles.variables()
    columns = {}
    for name in dict.fromkeys(name for names in used.values() for name in names):
        series = frame.series(name)
        series = series[keep] if dropped["outside subset"] else series
        columns[name] = read_column(name, series, codes.get(name, ()))
        if columns[name].missing.all():
            raise DataError(f"{name!r} is missing in every row, so there are no complete rows.")

    responses = frozenset(used["outcome"] + used["mediator"]) - set(used["shadow"])
    optional = set(used["confounder"]) - set(used["shadow"])
    optional |= responses if missing == "model" else set()
    _check_own_shadow(used, columns)
    required = [column for name, column in columns.items() if name not in optional]
    rows = np.ones(int(keep.sum()), dtype=bool)
    rows, dropped["missing values"] = drop_incomplete(required, rows, missing, responses)
    keep[keep] = rows
    sampling: Floats = np.ones(int(rows.sum()))
    if weights is not None:
        sampling = read_weights(frame, weights, keep, codes)
        positive = sampling > 0
        rows[rows], keep[keep], dropped["zero weight"] = positive, positive, int((~positive).sum())
        sampling = sampling[positive] / sampling.max()
        sampling *= effective_size(sampling) / sampling.sum()
    if not rows.all():
        columns = {name: column.take(rows) for name, column in columns.items()}

    for column in columns.values():
        check_finite(column)
    warnings = tuple(filter(None, map(suspect_codes, columns.values())))
    for message in warnings:
        warn(message, MissingCodeWarning)
    builder = TermBuilder([columns], engine)
    treatment = _single(builder, roles.treatment, "treatment")
    arms = choose_arms(treatment, treated, control)
    design, event = _design(roles, builder, treatment, arms, sampling)
    _check_support(design, [treatment.label(value) for value in arms])
    return Dataset(
        formula=formula.text,
        frame=frame,
        engine=engine,
        roles=roles,
        columns=columns,
        keep=keep,
        dropped={reason: number for reason, number in dropped.items() if number},
        codes=codes,
        weighted=weights is not None,
        treatment=treatment,
        arms=arms,
        event=event,
        warnings=warnings,
        design=design,
    )


def _single(builder: TermBuilder, factor: Factor, role: str) -> Column:
    columns = builder.columns(factor)
    if len(columns) != 1:
        raise FormulaError(f"The {role} {factor.text!r} has {len(columns)} columns, not one.")
    return columns[0]


def _design(
    roles: Roles,
    builder: TermBuilder,
    treatment: Column,
    arms: tuple[float, float],
    weights: Floats,
) -> tuple[DesignMatrices, str]:
    columns = builder.worlds[0]
    pattern, patterns = find_patterns(columns.values(), len(weights))
    if pattern.all():
        raise DataError(
            "There are no complete rows: every row lacks at least one of "
            f"{listing(name for name, column in columns.items() if column.missing.any())}."
        )
    arm = np.full(len(weights), OTHER_ARM, dtype=np.int8)
    for number, value in enumerate(arms):
        arm[treatment.values == value] = number
    coded, levels = indicators(treatment) if arm.max() == OTHER_ARM else (1.0 * arm[None], ())
    treatment_term = Term(roles.treatment.text, roles.treatment.sources, coded, levels)
    outcome, event = numeric_outcome(_single(builder, roles.outcome, "outcome"))
    outcome_term = Term(roles.outcome.text, roles.outcome.sources, outcome.values[None])
    mediators, confounders = builder.terms(roles.mediators), builder.terms(roles.confounders)
    drivers, shadows = missingness_model(
        (treatment_term, *mediators, outcome_term, *confounders),
        builder.terms(roles.shadows),
        None if roles.drivers is None else builder.terms(roles.drivers),
        roles.at_random,
        frozenset(name for pattern in patterns for name in pattern.lacks),
    )
    design = DesignMatrices(
        outcome=outcome_term,
        treatment=treatment_term,
        mediators=mediators,
        confounders=confounders,
        drivers=drivers,
        shadows=shadows,
        arm=arm,
        pattern=pattern,
        patterns=patterns,
        weights=weights,
    )
    return design, event


def _check_own_shadow(used: Mapping[str, list[str]], columns: Columns) -> None:
    partly = [name for name in used["confounder"] if columns[name].missing.any()]
    if partly and set(partly) == set(used["shadow"]):
        raise FormulaError(
            f"{listing(partly)} has two roles: the partly missing confounder, and its own "
            "shadow. A shadow is another variable, observed where the confounder is not."
        )


def _check_support(design: DesignMatrices, labels: list[Any]) -> None:
    complete = design.complete
    for number, label in enumerate(labels):
        rows = int((complete & (design.arm == number)).sum())
        if rows < FEWEST_IN_ARM:
            raise DataError(
                f"The arm {design.treatment.name} = {label!r} has {count(rows, 'complete row')}; "
                f"at least {FEWEST_IN_ARM} are needed."
            )
    roles = {"outcome": [design.outcome], "mediator": design.mediators, "shadow": design.shadows}
    for role, terms in roles.items():
        if terms and not any(_varies(term.values, complete) for term in terms):
            raise DataError(
                f"The {role} {listing(term.name for term in terms)} is constant in the complete "
                "rows, so it carries no information."
            )


def _varies(values: Floats, rows: Bools) -> bool:
    first = values[:, [int(rows.argmax())]]
    return bool(((values != first) & rows).any())
