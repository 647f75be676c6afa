"""Arrays that have names but no dimensions, as in .npz and plain HDF5 files."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from distgp.errors import DataError, listing
from distgp.io.datasets import RUN, Source
from distgp.io.files.options import File, remedy
from distgp.io.location import Location


def _run_count(arrays: dict[str, Any], where: Location, file: File) -> int:
    """The length that most arrays have along their first axis."""
    wanted = [name for name in file.variables or () if name in arrays] or list(arrays)
    lengths = Counter(len(arrays[name]) for name in wanted).most_common(2)
    if not lengths:
        raise DataError(f"{where} holds no arrays.")
    if len(lengths) == 2 and lengths[0][1] == lengths[1][1]:
        shapes = listing(f"{name} {arrays[name].shape}" for name in wanted)
        raise DataError(
            f"Cannot tell how many runs {where} holds: {shapes}. The runs must lie along the first "
            f"axis. {remedy('variables', '[...]')}"
        )
    return lengths[0][0]


def _with_columns(arrays: dict[str, Any], columns: list[str], where: Location) -> dict[str, Any]:
    """Split the one matrix that has as many columns as there are names."""
    matrices = [name for name, values in arrays.items() if values.shape[1:] == (len(columns),)]
    if len(matrices) != 1:
        raise DataError(
            f"columns has {len(columns)} names, and needs one matrix with as many columns in "
            f"{where}. It has {len(matrices)}: {listing(matrices)}."
        )
    split = {column: arrays[matrices[0]][:, i] for i, column in enumerate(columns)}
    return _merged(split, {n: v for n, v in arrays.items() if n != matrices[0]}, where)


def _merged(first: dict[str, Any], second: dict[str, Any], where: Location) -> dict[str, Any]:
    if repeated := [name for name in second if name in first]:
        raise DataError(f"{where} has several columns named {listing(repeated)}. Rename them.")
    return first | second


def from_named_arrays(
    arrays: dict[str, Any], attrs: dict[str, Any], where: Location, file: File, run_dim: str | None
) -> Source:
    """Make a source of named arrays.

    The runs lie along the first axis. A shorter or longer 1-D array may be a field's axis.
    """
    dim = run_dim or RUN
    plain = {name: v for name, v in arrays.items() if v.ndim and not v.dtype.names}
    for records in (v for v in arrays.values() if v.ndim and v.dtype.names):
        plain = _merged(plain, {name: records[name] for name in records.dtype.names}, where)
    if file.columns:
        plain = _with_columns(plain, list(file.columns), where)
    count = _run_count(plain, where, file)
    axes = {name: len(v) for name, v in plain.items() if v.ndim == 1 and len(v) != count}
    variables = {}
    for name, values in plain.items():
        if isinstance(values, np.ndarray) and values.dtype.kind == "S":
            values = np.char.decode(values, "utf-8", "replace")
        values = values[:, 0] if values.shape[1:] == (1,) else values
        dims = [dim if len(values) == count else name if name in axes else f"{name}_0"]
        for axis, size in enumerate(values.shape[1:], 1):
            fitting = [other for other, length in axes.items() if length == size]
            unique = len(fitting) == 1 and values.shape.count(size) == 1
            numbered = file.along if file.along and values.ndim == 2 else f"{name}_{axis}"
            dims.append(fitting[0] if unique else numbered)
        variables[name] = xr.Variable(dims, values, attrs.get(name))
    data = xr.decode_cf(xr.Dataset(variables), decode_times=False, decode_timedelta=False)
    return Source(data, str(where), dim)
