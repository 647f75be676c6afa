"""Guards for a user's Zarr group, where an absent chunk reads as a value and raises nothing."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import WrapperStore

from distgp.errors import DataError, listing, warn
from distgp.io.location import Location


class _Present(WrapperStore):
    """A local store whose folder must exist wherever it is read."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is None and not os.path.isdir(self._store.root):
            raise DataError(
                f"{self._store.root} is gone, or a worker cannot see it. Keep it on a file system "
                "that the workers share, or at a URL."
            )
        return found


def source_store(where: Location) -> Any:
    store = where.zarr_store(read_only=True)
    return _Present(store) if where.local else store


def absent_chunks(where: Location, array: Any) -> int:
    """How many of the chunk files of one of the group's arrays are not there."""
    pieces = zip(array.shape, array.shards or array.chunks, strict=True)
    where.fs.invalidate_cache()
    names = (path.rsplit("/", 1)[-1] for path in where.fs.find((where / array.path).path))
    present = sum(name.rsplit(".", 1)[-1].isdigit() or name == "c" for name in names)
    return max(math.prod(-(-size // piece) for size, piece in pieces) - present, 0)


def warn_of_fill_values(where: Location, data: xr.Dataset) -> None:
    """Zarr's default fill value is 0: format 2 then hides true zeros, and 3 makes up false ones."""
    hidden = []
    made_up = []
    group = zarr.open_group(where.zarr_store(read_only=True), mode="r", use_consolidated=False)
    for name, variable in data.data_vars.items():
        if variable.dtype.kind != "f":
            continue
        array: Any = group[str(name)]
        mask = variable.encoding.get("_FillValue")
        fill = array.fill_value
        if mask == 0 and array.metadata.zarr_format == 2:
            hidden.append(name)
        elif (
            fill is not None and np.isfinite(fill) and fill != mask and absent_chunks(where, array)
        ):
            made_up.append(name)
    if hidden:
        warn(
            f"In {where}, the fill value of {listing(hidden)} is 0, so zeros count as missing. If "
            "they are real, pass xarray.open_zarr(path, mask_and_scale=False) instead."
        )
    if made_up:
        warn(
            f"In {where}, chunks of {listing(made_up)} were never written, and read as the fill "
            "value, such as 0. If those are unfinished runs, leave them out, or create the arrays "
            "with fill_value=nan."
        )
