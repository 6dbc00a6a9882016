"""Reading the outcome: numbers, two labels, several labels, or a censored duration."""

from __future__ import annotations

import numbers

import numpy as np

from medshadow import limits
from medshadow.design.columns import Column
from medshadow.design.levels import evident_order
from medshadow.design.options import Options
from medshadow.design.records import Duration, Term
from medshadow.design.roles import Roles
from medshadow.design.terms import TermBuilder, indicators
from medshadow.errors import DataError, OptionError, check_choice, count, listing

_EVENT_WORDS = {"event", "dead", "died", "death", "deceased", "failed", "failure"}
_CENSORED_WORDS = {"censored", "censor", "alive"}


def read_outcome(roles: Roles, builder: TermBuilder) -> tuple[Term, str]:
    """Return the outcome's term, and the label coded 1 if it or its event has two labels."""
    factor, column = roles.outcome, builder.single(roles.outcome, "outcome")
    if roles.event is not None:
        event, label = _event(builder.single(roles.event, "event"))
        _check_times(column)
        name, sources = (
            f"Surv({factor.text}, {roles.event.text})",
            factor.sources | roles.event.sources,
        )
        return Term(name, sources, np.array([column.values, event])), label
    present = column.distinct().tolist() if column.levels else []
    labels = [column.label(value) for value in present]
    as_factor = len(present) > 2 and factor.as_labels
    if not present:
        return Term(factor.text, factor.sources, column.values[None]), ""
    if all(isinstance(label, int | float) for label in labels) and not as_factor:
        scores = np.interp(column.values, present, np.array(labels, dtype=float))
        return Term(factor.text, factor.sources, np.where(column.missing, np.nan, scores)[None]), ""
    if len(present) != 2:
        cure = f"Merge some, or pick one label: I({column.name} == {labels[0]!r})."
        limits.check(f"Labels of the outcome {column.name!r}", len(labels), limits.CATEGORIES, cure)
        return Term(factor.text, factor.sources, *indicators(column)), ""
    high = (evident_order(column, present) or present)[1]
    values = np.where(column.missing, np.nan, column.values == high)
    return Term(factor.text, factor.sources, values[None]), str(column.label(high))


def _event(column: Column) -> tuple[np.ndarray, str]:
    present = column.distinct().tolist()
    labels = [column.label(value) for value in present]
    words = [str(label).casefold() for label in labels]
    ended = [w in _EVENT_WORDS | {"1", "true", "yes"} for w in words]
    if sorted(words) == ["1", "2"]:  # as R codes it
        ended = [word == "2" for word in words]
    elif len(words) > 2 or not all(
        done or word in _CENSORED_WORDS | {"0", "false", "no"}
        for done, word in zip(ended, words, strict=True)
    ):
        raise DataError(
            f"The event {column.name!r} has the values {listing(labels)}. It must be 0/1, "
            f"False/True or R's 1/2, with the second for the event. Say which value is the event, "
            f"as in Surv(time, {column.name} == {labels[-1]!r}); the others count as censored."
        )
    if not any(ended):
        raise DataError(f"The event {column.name!r} never happens: every row is censored.")
    events = [value for value, done in zip(present, ended, strict=True) if done]
    return np.where(column.missing, np.nan, np.isin(column.values, events)), str(
        column.label(events[0])
    )


def _check_times(column: Column) -> None:
    if column.levels is not None:
        raise DataError(f"The times {column.name!r} are labels, not numbers.")
    if negative := int((column.values < 0).sum()):
        raise DataError(
            f"The time {column.name!r} is negative in {count(negative)}. Times run from the start "
            "of follow-up; if those are codes for missing, name them in na_values."
        )


def read_duration(roles: Roles, options: Options) -> Duration | None:
    """Return what is measured of a duration, or None if the outcome is not one."""
    horizon = options.horizon
    if roles.event is None:
        if horizon is not None or options.measure is not None:
            raise OptionError("horizon= and measure= go with an outcome written Surv(time, event).")
        return None
    if isinstance(horizon, bool) or not isinstance(horizon, numbers.Real) or not float(horizon) > 0:
        raise OptionError(
            "Surv(time, event) needs horizon=, a positive time in the same units: the effects are "
            f"on the chance of surviving past it. Got {horizon!r}."
        )
    measure = check_choice("measure", options.measure or "survival", ("survival", "rmst"))
    return Duration(float(horizon), measure)
