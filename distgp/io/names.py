"""Names and attributes that Zarr or NetCDF cannot hold as they are."""

import json
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from distgp.io.attributes import plain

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
    """Text, a number, or a flat list of either. Anything else becomes text."""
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


def as_text_array(values: Any) -> Any:
    return np.frompyfunc(_label_text, 1, 1)(values.astype(object))


def _storable(variable: xr.Variable, netcdf: bool) -> xr.Variable:
    """Labels that are neither numbers nor dates become text, the only other kind there is."""
    if not isinstance(variable.dtype, np.dtype):
        variable = variable.to_base_variable().copy(data=np.asarray(variable.to_index()))
    variable = variable.to_base_variable().copy(deep=False)
    first = variable.values.flat[0] if variable.size and variable.chunks is None else None
    dates = (
        variable.dtype.kind == "M" or hasattr(first, "calendar") or "calendar" in variable.encoding
    )
    if variable.dtype.kind in "OSUTc" and not dates:
        text = as_text_array(variable.data if variable.ndim else variable.values.reshape(1))
        variable = variable.copy(data=text.reshape(variable.shape))
    elif variable.dtype.kind in "iuf":
        native = np.float32 if variable.dtype == np.float16 else variable.dtype.type
        variable = variable if variable.dtype == native else variable.astype(native)
    # The writer sets these itself.
    encoded = {"units", "calendar", "dtype"} if dates or variable.dtype.kind == "m" else set()
    attrs = {key: value for key, value in variable.attrs.items() if key not in encoded}
    variable.attrs = _attributes(attrs, netcdf)
    return variable


def adapted(data: xr.Dataset, *, netcdf: bool) -> tuple[xr.Dataset, dict[Any, str]]:
    """The data as NetCDF or else Zarr can hold them, and the names that had to change."""
    changes = _changes([*data.variables, *data.dims], netcdf_name if netcdf else zarr_name)
    variables = {}
    for name, variable in data.variables.items():
        variable = _storable(variable, netcdf)
        variable.dims = tuple(changes.get(dim, dim) for dim in variable.dims)
        if name in changes:
            variable.attrs.setdefault("long_name", str(name))
        variables[changes.get(name, name)] = variable
    coords = {new: variables.pop(new) for new in (changes.get(n, n) for n in data.coords)}
    attrs = _attributes(data.attrs, netcdf)
    attrs.pop(_ORIGINALS, None)
    if changes:
        attrs[_ORIGINALS] = json.dumps({new: str(old) for old, new in changes.items()})
    return xr.Dataset(variables, xr.Coordinates(coords, indexes={}), attrs), changes


def with_original_names(data: xr.Dataset) -> xr.Dataset:
    """Undo the changes of names in a result that has been read back."""
    try:
        originals = json.loads(data.attrs[_ORIGINALS])
        present = {*data.variables, *data.dims}
        return data.rename({new: str(old) for new, old in originals.items() if new in present})
    except (KeyError, TypeError, ValueError, AttributeError):
        return data
