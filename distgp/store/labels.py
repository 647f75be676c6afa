"""Coordinates as arrays of numbers or text, with a description that restores them exactly.

CF encoding would not do: it takes a user's attributes, such as ``units``, for instructions.
"""

import contextlib
import datetime
import json
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from distgp.io.attributes import plain
from distgp.io.datasets import INDEX_LIMIT
from distgp.io.names import each, label_values
from distgp.types import JSON, DuckArray


def _tagged(label: Any) -> Any:
    """A label as JSON. One of an unknown class becomes its text."""
    match label:
        case _ if label is pd.NaT or label is pd.NA:
            return None
        case np.datetime64() | datetime.datetime():
            zone = getattr(label, "tzinfo", None)
            return ["time", pd.Timestamp(label).isoformat(), zone and str(zone)]
        case np.timedelta64() | datetime.timedelta():
            return ["duration", str(pd.Timedelta(label))]
        case datetime.date():
            return ["date", label.isoformat()]
        case cftime.datetime():
            parts = [*label.timetuple()[:6], label.microsecond]
            return ["cftime", label.calendar, label.has_year_zero, *parts]
        case pd.Period():
            return ["period", label.ordinal, label.freqstr]
        case pd.Interval():
            return ["interval", _tagged(label.left), _tagged(label.right), label.closed]
        case tuple():
            return ["tuple", *map(_tagged, label)]
        case bytes():
            return ["bytes", label.hex()]
        case Decimal():
            return ["decimal", str(label)]
    value = plain(label)
    return str(label) if isinstance(value, list | dict) else value


def _time(text: str, zone: str | None) -> pd.Timestamp:
    time = pd.Timestamp(text)
    with contextlib.suppress(LookupError, ValueError):  # The text holds the offset in any case.
        return time.tz_convert(zone) if zone else time
    return time


def _calendar_date(calendar: str, year_zero: bool, *parts: int) -> Any:
    # xarray knows a calendar by the date's class, which this function chooses.
    kind: Any = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*parts, has_year_zero=year_zero)


_CLASSES: dict[str, Callable[..., Any]] = {
    "time": _time,
    "duration": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "cftime": _calendar_date,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": lambda left, right, closed: pd.Interval(_untagged(left), _untagged(right), closed),
    "tuple": lambda *items: tuple(map(_untagged, items)),
    "bytes": bytes.fromhex,
    "decimal": Decimal,
}


def _untagged(value: Any) -> Any:
    return _CLASSES[value[0]](*value[1:]) if isinstance(value, list) else value


def _is_text(label: Any) -> bool:
    # Zarr's strings are UTF-8, and numpy's lose a NUL at their end.
    return isinstance(label, str) and label.isprintable()


def _pandas_type(dtype: Any) -> JSON | None:
    """Describe a type that only pandas has, as far as it cannot be inferred from the labels."""
    if isinstance(dtype, pd.CategoricalDtype):
        return {"categories": list(map(_tagged, dtype.categories)), "ordered": bool(dtype.ordered)}
    return None if isinstance(dtype, np.dtype) else {}


def _pandas_index(labels: list[Any], kind: JSON) -> pd.Index:
    if not kind:
        return pd.Index(labels, tupleize_cols=False)
    return pd.CategoricalIndex(labels, list(map(_untagged, kind["categories"])), kind["ordered"])


def encode(name: object, variable: xr.Variable) -> tuple[DuckArray, JSON]:
    """An array of at least one dimension to store, and its description."""
    lazy = variable.chunks is not None and variable.size > INDEX_LIMIT
    native = isinstance(variable.dtype, np.dtype) and variable.dtype.kind not in "OTV"
    values = variable.data if lazy else np.atleast_1d(label_values(variable))
    dtype = values.dtype.newbyteorder("=") if native else np.dtype(object)
    tagged = dtype.kind in "OSU" and (lazy or not all(map(_is_text, values.flat)))
    if tagged:
        values = each(lambda label: json.dumps(_tagged(label)), values.astype(object))
    else:
        values = values.astype({"M": np.int64, "m": np.int64, "U": object}.get(dtype.kind, dtype))
    return values, {
        "name": str(name),
        "sizes": [[str(dim), size] for dim, size in variable.sizes.items()],
        "dtype": dtype.str,
        "tagged": tagged,
        "pandas": _pandas_type(variable.dtype),
        "attrs": plain(dict(variable.attrs)),
        "encoding": plain(dict(variable.encoding)),
    }


def decode(values: DuckArray, entry: JSON) -> xr.Variable:
    if entry["tagged"]:
        values = each(lambda text: _untagged(json.loads(text)), values)
    sizes = dict(entry["sizes"])
    values = values.astype(entry["dtype"]).reshape(tuple(sizes.values()))
    if entry["pandas"] is not None:
        values = _pandas_index(list(np.asarray(values)), entry["pandas"])
    return xr.Variable(tuple(sizes), values, entry["attrs"], entry["encoding"])


def decode_version_1(variable: xr.Variable) -> xr.Variable:
    """Undo what xarray's writer did, and no more. It gave every date a ``calendar``."""
    if variable.dtype.kind in "fc":  # Zarr holds it as encoded text.
        variable.attrs.pop("_FillValue", None)
    options: JSON = {
        "mask_and_scale": False,
        "decode_coords": False,
        "decode_times": "calendar" in variable.attrs,
        "decode_timedelta": str(variable.attrs.get("dtype")).startswith("timedelta"),
    }
    try:
        return xr.decode_cf(xr.Dataset({"labels": variable}), **options)["labels"].variable
    except (ValueError, OverflowError):  # Such as "months since", which were never dates.
        return variable
