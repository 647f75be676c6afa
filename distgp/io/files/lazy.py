"""Open a Zarr group or a NetCDF file with xarray, and leave its arrays on disk."""

from typing import Any

import xarray as xr

from distgp.blocks.chunks import box_shape
from distgp.io.datasets import INDEX_LIMIT


def open_lazily(target: Any, **options: Any) -> xr.Dataset:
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
        for name, v in data.variables.items()
        if name not in data.coords
        and v.dtype.kind in "biuf"
        and v.nbytes > 64e6
        and not v.encoding.get("preferred_chunks")
    ]
    for name in unchunked:
        rows = max(int(data[name].shape[0] * 32e6 / data[name].nbytes), 1)
        cells = box_shape(data[name].shape[1:], 4_000_000)
        options["chunks"] = dict(zip(data[name].dims, (rows, *cells), strict=True))
        others = [str(other) for other in data.variables if other != name]
        data[name] = xr.open_dataset(target, drop_variables=others, **options)[name].variable
    for dim, size in data.sizes.items():
        if dim in data.coords and data.variables[dim].ndim == 1 and size <= INDEX_LIMIT:
            data = data.assign_coords({dim: data.variables[dim].compute()})
    return data
