"""Refusing data that could give no estimate."""

from __future__ import annotations

import numpy as np

from medshadow.arrays import Bools, Floats
from medshadow.design.dataset import Dataset
from medshadow.design.records import FEWEST_IN_ARM, OTHER_ARM, DesignMatrices, sources
from medshadow.errors import DataError, IdentificationError, OptionError, count, listing


def check_support(dataset: Dataset) -> None:
    """Raise an error that names what the data lack."""
    design = dataset.design
    complete = design.complete
    check_arms(dataset, design)
    roles = {"outcome": [design.outcome], "mediator": design.mediators, "shadow": design.shadows}
    for role, terms in (roles | {"treatment": [design.treatment]}).items():
        if terms and not any(_varies(term.values, complete) for term in terms):
            raise DataError(
                f"The {role} {listing(term.name for term in terms)} is constant in the complete "
                "rows, so it carries no information."
            )
    for name in sorted(dataset.ignorable):
        if (dataset.columns[name].missing | ~complete).all():
            others = sorted({name for pattern in design.patterns for name in pattern.lacks})
            raise DataError(
                f"There are no complete rows: {name!r} is missing wherever {listing(others)} is "
                "observed, so nothing shows how they go together."
            )
    for shadow in sorted(sources(design.shadows) & dataset.ignorable):
        if (dataset.columns[shadow].missing | complete).all():
            raise IdentificationError(
                f"The shadow {shadow!r} is missing in every row that it should speak for. A "
                "shadow must be observed in some of the rows that lack the confounder."
            )
    if design.duration:
        check_follow_up(design, design.duration.horizon)
    if design.absorbed and not dataset.treatment.missing.any() and design.arm.max() == OTHER_ARM:
        raise OptionError(
            "absorb= needs every row to be in one of the two arms. Leave out the treatment's "
            "other levels with subset=."
        )


def check_arms(dataset: Dataset, design: DesignMatrices) -> None:
    """Refuse an arm with too few complete rows among those that `design` gives weight."""
    complete = design.complete & (design.weights > 0)
    for number, value in enumerate(dataset.arms[: design.arms]):
        rows = int((complete & (design.arm == number)).sum())
        if rows < FEWEST_IN_ARM:
            part = f"The arm {design.treatment.name} = {dataset.treatment.label(value)!r}"
            raise DataError(
                f"{'The sample' if design.continuous else part} has {count(rows, 'complete row')}; "
                f"at least {FEWEST_IN_ARM} are needed."
            )


def check_follow_up(design: DesignMatrices, horizon: float) -> None:
    """Refuse a horizon that no one in some arm was followed to."""
    for arm in range(design.arms):
        time, event = design.outcome.values[:, design.complete & (design.arm == arm)]
        last = np.nanmax(time)
        # Where everyone is seen to have the event, survival beyond that is known to be zero.
        past_all = horizon > np.nanmax(design.outcome.values[0])
        if horizon > last and (past_all or (event[time == last] == 0).any()):
            where = "" if design.continuous else f" in the {('control', 'treated')[arm]} arm"
            raise DataError(
                f"The horizon {horizon:g} is past all follow-up{where}, which ends at {last:g} in "
                "the complete rows. Choose an earlier one, in the units of the time."
            )


def _varies(values: Floats, rows: Bools) -> bool:
    first = values[:, [int((rows & ~np.isnan(values[0])).argmax())]]
    return bool((((values < first) | (values > first)) & rows).any())
