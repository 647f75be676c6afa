"""Values that stand for no value: by the CF conventions, or because the user says so.

xarray masks ``_FillValue`` and ``missing_value``. It leaves the valid range and NetCDF's default
fill values, which are applied here.
"""

import json
import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from distgp.io.datasets import INDEX_LIMIT
from distgp.io.files.numerals import is_number
from distgp.io.matching import is_label

RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")
_STORAGE = (*_PACKING, "_FillValue", "missing_value", "_Unsigned")
_LOAD_LIMIT = 4_000_000
_STARTS_AS_NUMBER = re.compile(r"[\W_]*\d")
_MOST_WORDS = 5


class _Rule(NamedTuple):
    """The valid range and the missing-value markers, in the variable's unpacked values."""

    low: Any
    high: Any
    markers: list[Any]

    def matches(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        found = (values < self.low) | (values > self.high)
        for marker in self.markers:
            found |= values == marker
        return found

    def apply(self, values: NDArray[Any], dtype: Any) -> NDArray[Any]:
        return np.where(self.matches(values), np.nan, values).astype(dtype, copy=False)


def _stored_type(variable: xr.Variable) -> np.dtype:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _is_packed(variable: xr.Variable) -> bool:
    return any(key in variable.encoding for key in _PACKING)


def _unpacked(stored: Any, variable: xr.Variable) -> Any:
    """Unpack one value in the variable's own precision, so that equal values stay equal."""
    if variable.dtype.kind != "f":
        return stored
    with np.errstate(over="ignore"):
        value = np.array([stored], variable.dtype)
        value *= variable.encoding.get("scale_factor", 1)
        value += variable.encoding.get("add_offset", 0)
    return value[0]


def _valid_range(variable: xr.Variable) -> tuple[Any, Any]:
    stored = _stored_type(variable)
    limits: list[Any] = [variable.attrs.get("valid_min"), variable.attrs.get("valid_max")]
    if np.size(variable.attrs.get("valid_range", ())) == 2:
        limits = list(np.ravel(variable.attrs["valid_range"]))
    bounds = [-np.inf, np.inf]
    for side, limit in enumerate(map(np.ravel, limits)):
        if limit.size != 1 or limit.dtype.kind not in "iuf":
            continue
        if variable.encoding.get("_Unsigned") == "true" and limit.dtype.kind == "i":
            limit = limit.astype(stored).view(f"u{stored.itemsize}")
        if limit.dtype.kind == "f" and stored.kind in "iu" and _is_packed(variable):
            # CF asks for packed limits. Floats beside packed integers are physical values, and
            # packing may have rounded a valid value past them.
            margin = abs(np.ravel(variable.encoding.get("scale_factor", 1))[0]) / 2
            bounds[side] = limit[0] + (margin if side else -margin)
        elif np.all(np.asarray(variable.encoding.get("scale_factor", 1)) > 0):
            bounds[side] = _unpacked(limit[0], variable)
        else:
            bounds[1 - side] = _unpacked(limit[0], variable)
    return (bounds[0], bounds[1]) if bounds[0] <= bounds[1] else (-np.inf, np.inf)


def _default_fill(variable: xr.Variable) -> list[Any]:
    """The value that NetCDF returns where nothing was written. Plain bytes may take any value."""
    encoding = variable.encoding
    if "source" not in encoding or "_FillValue" in encoding or "_Unsigned" in encoding:
        return []
    from netCDF4 import default_fillvals

    stored = _stored_type(variable)
    fill = default_fillvals.get(f"{stored.kind}{stored.itemsize}")
    if fill is None or stored.kind not in "iuf":
        return []
    return [_unpacked(fill, variable)] if stored.itemsize > 1 or _is_packed(variable) else []


def _as_read(marker: float, variable: xr.Variable) -> Any:
    """The value that a user's marker has after it was stored and read again."""
    stored = _stored_type(variable)
    if not _is_packed(variable):
        return _unpacked(marker, variable)
    offset = np.ravel(variable.encoding.get("add_offset", 0))[0]
    packed = (marker - float(offset)) / float(np.ravel(variable.encoding.get("scale_factor", 1))[0])
    if stored.kind in "iu":
        # A marker that packing cannot hold was written as it is.
        fits = np.iinfo(stored).min <= packed <= np.iinfo(stored).max
        packed = round(packed) if fits else marker
    return _unpacked(packed, variable)


def masked(
    variable: xr.Variable, markers: Sequence[float] = (), *, lazy: bool = False
) -> xr.Variable:
    """A variable with NaN for its missing values.

    A column of integers is read, and stays as it is if it lacks none. ``lazy`` forbids that for
    Dask arrays.
    """
    if variable.dtype.kind not in "iuf":
        return variable
    decoded = variable
    if any(key in variable.attrs for key in _STORAGE):
        raw = xr.Dataset({"v": variable.to_base_variable()})
        decoded = xr.decode_cf(raw, decode_times=False, decode_timedelta=False).variables["v"]
    # Arithmetic keeps a variable's attributes, and drops its encoding. The range is then stale.
    as_stored = "dtype" in decoded.encoding
    low, high = _valid_range(decoded) if as_stored else (-np.inf, np.inf)
    fills = _default_fill(decoded) if as_stored else []
    rule = _Rule(low, high, fills + [_as_read(marker, decoded) for marker in markers])
    if rule == (-np.inf, np.inf, []):
        return variable
    dtype = decoded.dtype if decoded.dtype.kind == "f" else np.dtype(float)
    if decoded.chunks is None and decoded.size > _LOAD_LIMIT and "source" in decoded.encoding:
        decoded = decoded.chunk("auto")
    may_be_labels = decoded.dtype.kind != "f" and decoded.ndim <= 1 and decoded.size <= INDEX_LIMIT
    if decoded.chunks is None or (may_be_labels and not lazy):
        values = decoded.compute(scheduler="synchronous").values
        if not rule.matches(values).any():
            checked = variable.copy(deep=False)
            checked.attrs = {k: v for k, v in variable.attrs.items() if k not in RANGE_ATTRS}
            if fills:
                checked.encoding = variable.encoding | {"_FillValue": None}
            return checked
        data = rule.apply(values, dtype)
    else:
        meta = np.empty((0,) * decoded.ndim, dtype)
        data = decoded.data.map_blocks(rule.apply, dtype, dtype=dtype, meta=meta)
    attrs = {key: value for key, value in decoded.attrs.items() if key not in RANGE_ATTRS}
    encoding = {k: v for k, v in decoded.encoding.items() if k not in (*_STORAGE, "dtype")}
    return xr.Variable(decoded.dims, data, attrs, encoding)


def marker_text(marker: float | str) -> str:
    """A marker as a user would type it: -999 and 1e+20, even if it was stored as float32."""
    if isinstance(marker, str):
        return json.dumps(marker, ensure_ascii=False)
    with np.errstate(over="ignore"):
        single = np.float32(marker)
    shortest = float(str(single)) if float(single) == marker else float(marker)
    return repr(shortest).removesuffix(".0")


def missing_remedy(markers: Sequence[float | str], name: str | None = None) -> str:
    """The end of a sentence that says how to make ``markers`` missing, perhaps in one variable."""
    texts = [marker_text(marker) for marker in markers]
    value = f"[{', '.join(texts)}]" if len(texts) > 1 else texts[0]
    value = f"{{{json.dumps(name, ensure_ascii=False)}: {value}}}" if name else value
    if name or any("," in text or "\\" in text for text in texts):
        option = value if name or len(texts) > 1 else f"[{value}]"
    else:
        option = ",".join(text.strip('"') for text in texts)
    return (
        f"read the file with distgp.File(path, missing={value}) or --read "
        f"missing={shlex.quote(option)}; in memory, use NaN."
    )


def cell_text(cell: object) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()


def marker_words(cells: NDArray[Any]) -> list[str]:
    """The few words among a column's numbers. There are none if it is a column of words."""
    words: dict[str, str] = {}
    has_numbers = False
    for cell in pd.Series(cells.ravel(), dtype=object).dropna().unique():
        text = cell_text(cell)
        if _STARTS_AS_NUMBER.match(text):
            has_numbers = True
        elif not is_number(text):
            words.setdefault(text.lower(), text)
    return list(words.values()) if has_numbers and len(words) <= _MOST_WORDS else []


def words_remedy(words: Sequence[str]) -> str:
    """A sentence that offers to read the result of `marker_words` as missing, or nothing."""
    return f" If that marks a missing value, {missing_remedy(words)}" if words else ""


def replaced(data: xr.Dataset, variables: dict[Any, xr.Variable]) -> xr.Dataset:
    """A copy of ``data`` with other values for some variables or coordinates."""
    changed = {name: v for name, v in variables.items() if v is not data.variables[name]}
    if not changed:
        return data
    coords = {name: changed.pop(name) for name in list(data.coords) if name in changed}
    return data.assign(changed).assign_coords(coords)


def quantities(data: xr.Dataset) -> dict[Any, xr.Variable]:
    """The variables that may be inputs or outputs. The others are axes and grids."""
    coords = set(data.coords)
    return {
        name: variable
        for name, variable in data.variables.items()
        if name not in coords or (variable.ndim == 1 and variable.dims != (name,))
    }


def with_conventions(data: xr.Dataset) -> xr.Dataset:
    """Mask a Dataset that the user opened. Plain floats are not loaded just to look for fills."""
    variables = {
        name: masked(variable, lazy=True)
        for name, variable in quantities(data).items()
        if not is_label(name, variable)
        and (
            any(key in variable.attrs for key in RANGE_ATTRS)
            or (variable.dtype.kind in "iuf" and _stored_type(variable).kind in "iu")
        )
    }
    return replaced(data, variables)
