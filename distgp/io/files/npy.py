"""NumPy's .npy and .npz files, with the runs along the first axis."""

import zipfile

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from distgp.errors import DataError
from distgp.io.datasets import RUN, Source
from distgp.io.files.limits import check_size
from distgp.io.files.named_arrays import from_named_arrays
from distgp.io.files.options import File, remedy
from distgp.io.location import Location
from distgp.types import DuckArray


def _rows(path: str, start: int, stop: int) -> DuckArray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[start:stop])


def _load(where: Location) -> DuckArray:
    if not where.local:
        check_size(where.fs.size(where.path) or 0, where, copies=1)
        with where.fs.open(where.path, "rb") as stream:
            return np.load(stream, allow_pickle=False)
    mapped = np.load(where.path, mmap_mode="r", allow_pickle=False)
    if mapped.nbytes < 32e6 or mapped.dtype.names:
        return np.array(mapped)
    step = max(int(len(mapped) * 32e6 / mapped.nbytes), 1)
    read = delayed(_rows)
    pieces = [
        da.from_delayed(read(where.path, i, i + step), mapped[i : i + step].shape, mapped.dtype)
        for i in range(0, len(mapped), step)
    ]
    return da.concatenate(pieces)


def _as_dataset(where: Location, file: File, dim: str) -> xr.Dataset:
    """Read an array as one variable named like the file, or as a table if it has named columns."""
    values = _load(where)
    if values.ndim == 0:
        raise DataError(f"{where} holds one value, and no axis of runs.")
    if values.dtype.names and values.ndim == 1:
        return xr.Dataset({column: (dim, values[column]) for column in values.dtype.names})
    if file.columns and len(file.columns) > 1:
        if values.shape[1:] != (len(file.columns),):
            raise DataError(
                f"columns has {len(file.columns)} names, and {where} has the shape {values.shape}."
            )
        return xr.Dataset({column: (dim, values[:, i]) for i, column in enumerate(file.columns)})
    name = file.columns[0] if file.columns else where.name[: -len(".npy")]
    values = values[:, 0] if values.shape[1:] == (1,) else values
    numbered = [f"{name}_{axis}" for axis in range(1, values.ndim)]
    dims = [file.along] if file.along and values.ndim == 2 else numbered
    return xr.Dataset({name: ((dim, *dims), values)})


def read_npy(where: Location, file: File, run_dim: str | None) -> Source:
    return Source(_as_dataset(where, file, run_dim or RUN), str(where), run_dim or RUN)


def read_npz(where: Location, file: File, run_dim: str | None) -> Source:
    with where.fs.open(where.path, "rb") as stream, zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_size(sum(member.file_size for member in members), where, copies=1)
        arrays = {}
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as content:
                try:
                    arrays[name] = np.lib.format.read_array(content, allow_pickle=False)
                except ValueError as error:
                    if not file.variables or name in file.variables:
                        raise DataError(
                            f"Cannot read {name!r} in {where}: {error}. To leave it out: "
                            f"{remedy('variables', '[...]')}"
                        ) from None
    return from_named_arrays(arrays, {}, where, file, run_dim)
