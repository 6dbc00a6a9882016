"""The one row mask that serves variables, weights and clusters alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from medshadow.arrays import Bools, Floats
from medshadow.design.columns import Column, check_finite, read_column
from medshadow.design.frames import Frame
from medshadow.errors import DataError, DroppedRowsWarning, count, warn


def drop_incomplete(
    required: Sequence[Column], keep: Bools, missing: str, modelled: frozenset[str]
) -> tuple[Bools, int]:
    """Leave out rows that lack a `required` column; return the new mask and their number.

    `modelled` names the columns whose gaps ``missing="model"`` would have kept.
    """
    gaps = {c.name: mask for c in required if (mask := c.missing & keep).any()}
    if not gaps:
        return keep, 0
    lost = np.any(list(gaps.values()), axis=0)
    detail = ", ".join(f"{name!r} in {int(mask.sum()):,}" for name, mask in gaps.items())
    rows = f"{int(lost.sum()):,} of {count(int(keep.sum()))}"
    if missing == "raise":
        raise DataError(
            f"{rows} lack a variable other than a confounder ({detail}), and missing='raise'. "
            "Pass missing='drop' to leave them out."
        )
    if not (keep & ~lost).any():
        raise DataError(
            f"No row is left: each lacks a variable other than a confounder ({detail})."
        )
    hint = " To keep rows that lack an outcome or mediator, see missing='model'."
    warn(
        f"Dropped {rows}, which lack a variable other than a confounder ({detail})."
        + (hint if modelled.intersection(gaps) else ""),
        DroppedRowsWarning,
    )
    return keep & ~lost, int(lost.sum())


def read_weights(frame: Frame, given: Any, keep: Bools, codes: Mapping[str, list[Any]]) -> Floats:
    """Return the sampling weights of the rows kept."""
    name = given if isinstance(given, str) else "weights"
    own_codes = codes.get(name, []) if isinstance(given, str) else []
    column = read_column(name, frame.vector("weights", given)[keep], own_codes).certain()
    if column.levels is not None:
        raise DataError(f"The weights ({name!r}) are labels, not numbers.")
    check_finite(column)
    for fault, rows in (("missing", column.missing), ("negative", column.values < 0)):
        if rows.any():
            raise DataError(
                f"The weights ({name!r}) are {fault} in {count(int(rows.sum()))}. Correct them, "
                "or set them to zero to leave those rows out."
            )
    if not column.values.any():
        raise DataError(f"The weights ({name!r}) are all zero.")
    return column.values
