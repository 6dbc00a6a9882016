"""Further arrays from a dataset: bases written as formulas, set mediators and subgroups."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from medshadow.design.columns import Column
from medshadow.design.dataset import Dataset
from medshadow.design.formula import FactorText, parse_terms
from medshadow.design.records import Terms, Written, sources
from medshadow.design.roles import resolve_terms
from medshadow.design.terms import Products, TermBuilder, variables
from medshadow.errors import DataError, FormulaError, OptionError, listing


def read_basis(dataset: Dataset, space: str, formula: str, scope: Mapping[str, Any]) -> Products:
    """Resolve the formula of one of the four sieve spaces, and check what it may use."""
    design = dataset.design
    allowed = {
        "odds": design.drivers,
        "instruments": design.drivers + design.shadows,
        "outcome": (design.treatment, *design.mediators, *design.confounders),
        "nested": (design.treatment, *design.confounders),
    }[space]
    products = resolve_terms(parse_terms(formula, space), dataset.frame, scope, dataset.engine)
    if foreign := [name for name in variables(products) if name not in sources(allowed)]:
        raise FormulaError(
            f"The {space} basis cannot use {listing(foreign)}. It may use "
            f"{listing(sorted(sources(allowed)), 20)}."
        )
    if space == "outcome" and not sources(design.mediators).intersection(variables(products)):
        raise FormulaError(
            "The outcome basis must use a mediator, or the NIE is zero by assumption."
        )
    return products


def observed_terms(dataset: Dataset, products: Products) -> Terms:
    """Return `products` evaluated on the data as they are."""
    return TermBuilder([dataset.columns], dataset.engine).terms(products)


def written_basis(
    dataset: Dataset, products: Products, setting: Mapping[str, Column] | None = None
) -> tuple[Written, Written]:
    """Return a regression's basis as observed, and with the columns in `setting` put in.

    Both are evaluated together, so that their columns mean the same.
    """
    treatment, rows = dataset.roles.treatment, len(dataset.treatment.values)
    arms = [replace(dataset.treatment, values=np.full(rows, value)) for value in dataset.arms]
    mentions = [f for product in products for f in product if f.sources & treatment.sources]
    worlds = [dict(dataset.columns)]
    for change in [{}, setting] if setting else [{}]:
        for arm in arms:
            own = {treatment.text: arm} if treatment.code is None else {}
            worlds.append({**dataset.columns, **change, **own})
    builder = TermBuilder(worlds, dataset.engine)
    if treatment.code is not None:
        if other := [factor.text for factor in mentions if factor.code != treatment.code]:
            raise FormulaError(
                f"Write the treatment in a basis as in the model, {treatment.text!r}, "
                f"not as {other[0]!r}."
            )
        stacked = [dataset.treatment.values] + [arm.values for arm in arms] * (len(worlds) // 2)
        builder.override(treatment, replace(dataset.treatment, values=np.concatenate(stacked)))
    terms = builder.terms_by_world(products)
    shared = bool(mentions)
    return Written((terms[1], terms[2]), shared), Written((terms[-2], terms[-1]), shared)


def mediator_setting(dataset: Dataset, value: Any) -> dict[str, Column]:
    """Return the mediators' columns, each held at the value that the user chose."""
    names = dataset.roles.variables()["mediator"]
    values = dict(value) if isinstance(value, Mapping) else {names[0]: value}
    if set(values) != set(names):
        raise OptionError(
            f"Give a value for each mediator, as a dict with the keys {listing(names)}."
        )
    setting = {}
    for name, label in values.items():
        column = dataset.columns[name]
        present = column.take(dataset.design.complete).distinct()
        held = column.encode(label) if np.ndim(label) == 0 else None
        if column.levels is not None and held not in present:
            raise DataError(
                f"{label!r} is not a level of {name!r}, which has "
                f"{listing(map(column.label, present))} in the complete rows."
            )
        if held is None or not present[0] <= held <= present[-1]:
            raise DataError(
                f"{name!r} cannot be held at {label!r}: in the complete rows it runs from "
                f"{present[0]:g} to {present[-1]:g}."
            )
        setting[name] = replace(column, values=np.full(len(column.values), held))
    return setting


def read_grouping(dataset: Dataset, by: Any, scope: Mapping[str, Any]) -> Products:
    """Resolve the variable that defines subgroups, which must be built from confounders."""
    if not isinstance(by, str):
        raise OptionError(f"by must be a confounder's name or an expression, not {by!r}.")
    terms = ((FactorText(by),),) if by in dataset.frame else parse_terms(by, "by")
    if len(terms) != 1 or len(terms[0]) != 1:
        raise FormulaError(f"by must be one variable or expression, not {by!r}.")
    products = resolve_terms(terms, dataset.frame, scope, dataset.engine)
    confounders = dataset.roles.variables()["confounder"]
    if foreign := [name for name in variables(products) if name not in confounders]:
        raise FormulaError(
            f"Subgroups must be defined by confounders, and {listing(foreign)} is not one. "
            "If the treatment cannot affect it, add it to the formula's last part."
        )
    return products


def grouping_column(dataset: Dataset, products: Products) -> Column:
    """Return the values of the variable that defines subgroups."""
    columns = TermBuilder([dataset.columns], dataset.engine).columns(products[0][0])
    if len(columns) != 1:
        raise FormulaError(
            f"by must give one column, and {columns[0].name!r} gives {len(columns)}."
        )
    return columns[0]
