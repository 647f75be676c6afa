"""Zarr groups and NetCDF files. Zarr silently reads an absent chunk as a value, so we check."""

import math
import os
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import WrapperStore

from distgp.blocks.chunks import box_shape
from distgp.errors import DataError, listing, warn
from distgp.io.datasets import INDEX_LIMIT, Source
from distgp.io.files.options import File
from distgp.io.location import Location


class _SharedFolderStore(WrapperStore):
    """A local store whose folder must exist wherever it is read."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if content is None and not os.path.isdir(self._store.root):
            raise DataError(
                f"{self._store.root} is gone, or a worker cannot see it. Keep it on a file system "
                "that the workers share, or at a URL."
            )
        return content


def absent_chunks(where: Location, array: Any) -> int:
    """How many of the chunk files of one of the group's arrays are not there."""
    extents = zip(array.shape, array.shards or array.chunks, strict=True)
    where.fs.invalidate_cache()
    names = (path.rsplit("/", 1)[-1] for path in where.fs.find((where / array.path).path))
    present = sum(name.rsplit(".", 1)[-1].isdigit() or name == "c" for name in names)
    return max(math.prod(-(-size // chunk) for size, chunk in extents) - present, 0)


def _warn_of_fill_values(where: Location, data: xr.Dataset) -> None:
    """Zarr's default fill value, 0, masks real zeros in format 2 and invents zeros in format 3."""
    masked = []
    filled = []
    group = zarr.open_group(where.zarr_store(read_only=True), mode="r", use_consolidated=False)
    for name, variable in data.data_vars.items():
        if variable.dtype.kind != "f":
            continue
        array: Any = group[str(name)]
        mask = variable.encoding.get("_FillValue")
        fill = array.fill_value
        unmasked_fill = fill is not None and np.isfinite(fill) and fill != mask
        if mask == 0 and array.metadata.zarr_format == 2:
            masked.append(name)
        elif unmasked_fill and absent_chunks(where, array):
            filled.append(name)
    if masked:
        warn(
            f"In {where}, the fill value of {listing(masked)} is 0, so zeros count as missing. If "
            "they are real, pass xarray.open_zarr(path, mask_and_scale=False) instead."
        )
    if filled:
        warn(
            f"In {where}, chunks of {listing(filled)} were never written, and read as the fill "
            "value, such as 0. If those are unfinished runs, leave them out, or create the arrays "
            "with fill_value=nan."
        )


def _open_lazily(target: Any, **options: Any) -> xr.Dataset:
    # A duration stays a number, with its units: it may be an input or an output.
    options |= {"chunks": {}, "decode_timedelta": False, "create_default_indexes": False}
    try:
        data = xr.open_dataset(target, **options)
    except ValueError as error:
        if "decode time" not in str(error):
            raise
        options["decode_times"] = False
        data = xr.open_dataset(target, **options)
    # An array that is stored in one piece would be one task, however large.
    unchunked = [
        name
        for name, v in data.data_vars.items()
        if v.dtype.kind in "biuf" and v.nbytes > 64e6 and not v.encoding.get("preferred_chunks")
    ]
    for name in unchunked:
        rows = max(int(data[name].shape[0] * 32e6 / data[name].nbytes), 1)
        cells = box_shape(data[name].shape[1:], 4_000_000)
        options["chunks"] = dict(zip(data[name].dims, (rows, *cells), strict=True))
        others = [str(other) for other in data.variables if other != name]
        data[name] = xr.open_dataset(target, drop_variables=others, **options)[name].variable
    return data


def _open_zarr(where: Location) -> xr.Dataset:
    if not any((where / marker).exists() for marker in ("zarr.json", ".zgroup")):
        raise DataError(f"{where} is a folder, but no Zarr group. Name a store or a file in it.")
    store = where.zarr_store(read_only=True)
    store = _SharedFolderStore(store) if where.local else store
    # Consolidated metadata goes stale when a writer appends runs and forgets it.
    data = _open_lazily(store, engine="zarr", consolidated=False)
    if data.attrs.get("format") == "distgp-emulator":
        raise DataError(
            f"{where} is a saved emulator, not runs or points. Open it with distgp.load."
        )
    _warn_of_fill_values(where, data)
    return data


def read_zarr_or_netcdf(where: Location, file: File, run_dim: str | None) -> Source:
    """A folder is Zarr, and a file is NetCDF. A remote NetCDF file is read whole."""
    if where.fs.isdir(where.path):
        data = _open_zarr(where)
    elif where.local:
        data = _open_lazily(where.path, engine="netcdf4")
    else:
        data = _open_lazily(memoryview(where.read()), engine="netcdf4").load()
    for dim, size in data.sizes.items():
        if dim in data.coords and data[dim].ndim == 1 and size <= INDEX_LIMIT:
            data = data.assign_coords({dim: data[dim].variable.compute()})
    return Source(data, str(where), None)
