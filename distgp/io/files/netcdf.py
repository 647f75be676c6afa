"""NetCDF files. One at a URL is read whole."""

import threading
from typing import Any

import numpy as np
import xarray as xr

from distgp.errors import DataError
from distgp.io.datasets import Source
from distgp.io.files.lazy import open_lazily
from distgp.io.files.limits import check_memory, check_shape
from distgp.io.files.options import File
from distgp.io.location import Location

HDF5_LOCK = threading.Lock()  # The HDF5 library is not thread-safe.


def minimum_file_size(data: xr.Dataset) -> int:
    """The fewest bytes that a NetCDF-3 file of these variables can have.

    NetCDF-3 reads a file that was cut short as zeros. It has no chunks, and no compression.
    """
    classic = [v for v in data.variables.values() if "contiguous" not in v.encoding]
    numeric = (v for v in classic if v.dtype.kind in "biuf")
    size = sum(v.size * np.dtype(v.encoding.get("dtype", "u1")).itemsize for v in numeric)
    return size + 32 * bool(classic)


def check_shapes(data: xr.Dataset, file_size: int, where: object) -> None:
    for name, variable in data.variables.items():
        chunks = variable.encoding.get("chunksizes")
        chunks = chunks if chunks and len(chunks) == variable.ndim else None
        check_shape(name, variable.shape, chunks, variable.dtype.itemsize, file_size, where)


def read_classic(where: Location, file: File, run_dim: str | None) -> Source:
    """Read a NetCDF-3 file, whose stated shapes must account for its size."""
    target = _target(where)
    options: dict[str, Any] = {"decode_cf": False, "create_default_indexes": False}
    with HDF5_LOCK, xr.open_dataset(target, engine="netcdf4", **options) as data:
        size = where.fs.size(where.path) if where.local else len(target)
        if size < minimum_file_size(data):
            raise DataError(
                f"{where} is cut short, or its shapes are damaged: {dict(data.sizes)} does not "
                f"fit in {size:,} bytes. Copy or write it again."
            )
    return _read(where, target)


def read_netcdf(where: Location, file: File, run_dim: str | None) -> Source:
    return _read(where, _target(where))


def _target(where: Location) -> str | memoryview:
    if where.local:
        return where.path
    check_memory(where.fs.size(where.path) or 0, where)
    return memoryview(where.read())


def _read(where: Location, target: str | memoryview) -> Source:
    data = open_lazily(target, engine="netcdf4")
    if not where.local:
        check_memory(data.nbytes, where)
        data = data.load()
    return Source(data, str(where), None)
