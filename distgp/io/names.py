"""Names and attributes that Zarr or NetCDF cannot hold as they are."""

import json
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distgp.io.attributes import plain
from distgp.types import DuckArray

_ORIGINALS = "distgp_names"
"""The attribute that maps each changed name to the original, as JSON."""

_MAX_BYTES = 240
_RESERVED_ATTRS = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS"}


def _shortened(name: str) -> str:
    return name.encode(errors="replace")[:_MAX_BYTES].decode(errors="ignore")


def zarr_name(name: str) -> str:
    """A name that serves as a folder, and as a key of an object store."""
    name = _shortened(re.sub(r"[/\\\x00-\x1f]", "_", name))
    reserved = re.fullmatch(r"\.*|__.*|zarr\.json|\.z(array|attrs|group|metadata)", name)
    return f"v{name}" if reserved else name


def netcdf_name(name: str) -> str:
    name = _shortened(unicodedata.normalize("NFC", re.sub(r"[/\x00-\x1f\x7f]", "_", name)))
    name = re.sub(" $", "_", name)
    return name if re.match(r"\w|[^\x00-\x7f]", name) else f"_{name}"


def _changes(names: Iterable[Hashable], legal: Callable[[str], str]) -> dict[Any, str]:
    """A new name for each that needs one. It is never that of another."""
    names = list(dict.fromkeys(names))
    taken = set(names)
    changes = {}
    for name in names:
        new = stem = legal(str(name))
        if new != name:
            number = 1
            while new in taken:
                number += 1
                new = f"{stem}_{number}"
            taken.add(new)
            changes[name] = new
    return changes


def _netcdf_attribute_name(name: str) -> str:
    reserved = name in _RESERVED_ATTRS or name.startswith(("_NC", "_Netcdf", "_nc"))
    return f"{name}_"[name.startswith("_") :] if reserved else netcdf_name(name)


def _netcdf_value(value: Any) -> Any:
    """An attribute as NetCDF holds it: text, a number, or a flat list of either.

    Anything else becomes text.
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iuf" and value.ndim < 2:
        return value.astype(np.float32 if value.dtype == np.float16 else value.dtype.type)
    value = plain(value)
    items = value if isinstance(value, list) else [value]
    kinds = set(map(type, items))
    if kinds == {str} or (kinds <= {int, float} and np.asarray(items).dtype.kind in "iuf"):
        return value
    return str(value)


def _attributes(attrs: dict[Any, Any], netcdf: bool) -> dict[str, Any]:
    if not netcdf:
        return dict(plain(attrs))
    changes = _changes(attrs, _netcdf_attribute_name)
    return {changes.get(key, key): _netcdf_value(value) for key, value in attrs.items()}


def _label_text(label: Any) -> str:
    return "" if label is None or label is np.nan else str(plain(label))


def each(function: Callable[[Any], Any], values: DuckArray) -> DuckArray:
    """An array of objects, with ``function`` applied to each value."""
    if isinstance(values, da.Array):
        return values.map_blocks(partial(each, function), meta=np.empty((0,) * values.ndim, object))
    return np.asarray(np.frompyfunc(function, 1, 1)(values.astype(object)), object)


def as_text_array(values: DuckArray) -> DuckArray:
    return each(_label_text, values)


def label_values(variable: xr.Variable) -> NDArray[Any]:
    """The values, as objects where numpy has no type for them, as for times with a zone."""
    if isinstance(variable.dtype, np.dtype):
        return variable.values
    return np.asarray(variable.to_index(), object)


def _storable(variable: xr.Variable, netcdf: bool) -> xr.Variable:
    """A variable in a type that can be stored.

    Labels that are neither numbers nor dates become text, the only other kind there is.
    """
    if not isinstance(variable.dtype, np.dtype):
        variable = xr.Variable(variable.dims, as_text_array(label_values(variable)), variable.attrs)
    variable = variable.to_base_variable().copy(deep=False)
    first = variable.values.flat[0] if variable.size and variable.chunks is None else None
    dates = (
        variable.dtype.kind == "M" or hasattr(first, "calendar") or "calendar" in variable.encoding
    )
    if variable.dtype.kind in "OSUTc" and not dates:
        variable = variable.copy(data=as_text_array(variable.data))
    elif variable.dtype.kind in "iuf":
        native = np.float32 if variable.dtype == np.float16 else variable.dtype.type
        variable = variable if variable.dtype == native else variable.astype(native)
    # The writer sets these itself.
    encoded = {"units", "calendar", "dtype"} if dates or variable.dtype.kind == "m" else set()
    attrs = {key: value for key, value in variable.attrs.items() if key not in encoded}
    variable.attrs = _attributes(attrs, netcdf)
    return variable


def renamed(data: xr.Dataset, legal: Callable[[str], str]) -> tuple[xr.Dataset, dict[Any, str]]:
    """The data under legal names, and the names that had to change."""
    changes = _changes([*data.variables, *data.dims], legal)
    data = data.rename(changes).copy()
    data.attrs = {key: value for key, value in data.attrs.items() if key != _ORIGINALS}
    if changes:
        data.attrs[_ORIGINALS] = json.dumps({new: str(old) for old, new in changes.items()})
    for old, new in changes.items():
        if new in data.variables:
            data.variables[new].attrs.setdefault("long_name", str(old))
    return data, changes


def storable(data: xr.Dataset, *, netcdf: bool) -> xr.Dataset:
    """The data with labels and attributes that NetCDF, or else Zarr, can hold."""
    variables = {name: _storable(variable, netcdf) for name, variable in data.variables.items()}
    coords = xr.Coordinates({name: variables.pop(name) for name in data.coords}, indexes={})
    return xr.Dataset(variables, coords, _attributes(data.attrs, netcdf))


def with_original_names(data: xr.Dataset) -> xr.Dataset:
    """Undo the changes of names in a result that has been read back."""
    try:
        originals = json.loads(data.attrs[_ORIGINALS])
        present = {*data.variables, *data.dims}
        data = data.rename({new: str(old) for new, old in originals.items() if new in present})
        data.attrs = {key: value for key, value in data.attrs.items() if key != _ORIGINALS}
        return data
    except (KeyError, TypeError, ValueError, AttributeError):
        return data
