"""Reading identifiers: of clusters, strata, folds and absorbed factors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from medshadow.arrays import Ints
from medshadow.design.columns import plain_label
from medshadow.design.frames import Frame
from medshadow.errors import DataError, count


def id_codes(frame: Frame, missing: Mapping[str, list[Any]], argument: str, given: Any) -> Ints:
    """Return ids of any type, given as a column or an array, as 0, 1, ..., and -1 if missing."""
    try:
        place, found = pd.factorize(frame.vector(argument, given))
    except TypeError:
        raise DataError(f"{argument} holds lists or other containers, not ids.") from None
    codes = missing.get(given, []) if isinstance(given, str) else []
    if pd.api.types.is_numeric_dtype(found) and not codes:
        return place
    ids = [plain_label(label) if isinstance(label, str) else label for label in found]
    known = pd.Series([None if label in ["", *codes] else label for label in ids], dtype=object)
    return np.append(pd.factorize(known)[0], -1)[place]


def numbered(argument: str, codes: Ints) -> Ints:
    """Return ids as 0, 1, ... without a gap, provided that every row has one."""
    if (codes < 0).any():
        raise DataError(
            f"{argument} is missing in {count(int((codes < 0).sum()))}. Give every row an id, "
            "or leave those rows out with subset=."
        )
    return pd.factorize(codes)[0]
