"""pandas' objects as lists and plain arrays, which every version of pandas can rebuild."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def taken_apart(value: pd.Index | pd.Series | pd.DataFrame) -> dict[str, Any]:
    """Return the parts of an index, a series or a frame."""
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        return {"columns": columns, "labels": value.columns, "index": value.index}
    if isinstance(value, pd.Series):
        return {"series": _values(value), "name": value.name, "index": value.index}
    if isinstance(value, pd.RangeIndex):
        return {"range": [value.start, value.stop, value.step], "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return {"levels": [value.get_level_values(j) for j in range(value.nlevels)]}
    if isinstance(value, pd.DatetimeIndex):
        zone = value.tz and str(value.tz)
        ticks = (value.tz_convert(None) if zone else value).to_numpy().view(np.int64)
        return {"times": ticks, "unit": value.unit, "zone": zone, "name": value.name}
    return {"labels": _values(value), "name": value.name}


def _values(values: pd.Index | pd.Series) -> Any:
    plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    return values.to_numpy() if plain else [None if v is pd.NA else v for v in values.tolist()]


def put_together(parts: dict[str, Any]) -> pd.Index | pd.Series | pd.DataFrame:
    """Undo `taken_apart`."""
    if "columns" in parts:
        frame = pd.DataFrame(dict(enumerate(parts["columns"])), range(len(parts["index"])))
        return frame.set_axis(parts["index"]).set_axis(parts["labels"], axis=1)
    if "series" in parts:
        return pd.Series(parts["series"], parts["index"], name=parts["name"])
    if "range" in parts:
        return pd.RangeIndex.from_range(range(*parts["range"]), name=parts["name"])
    if "levels" in parts:
        return pd.MultiIndex.from_arrays(parts["levels"])
    if "times" in parts:
        times = pd.DatetimeIndex(parts["times"].view(f"M8[{parts['unit']}]"), name=parts["name"])
        return times.tz_localize("UTC").tz_convert(parts["zone"]) if parts["zone"] else times
    return pd.Index(parts["labels"], name=parts["name"], tupleize_cols=False)
