"""Arrays laid on a field's cells, by label."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import xarray as xr

from distgp.errors import DataError, listing


def is_longitude(cells: xr.Coordinates, dim: Any) -> bool:
    if dim not in cells or cells[dim].dtype.kind not in "iuf":
        return False
    units = str(cells[dim].attrs.get("units", ""))
    named = str(dim).lower() in ("lon", "longitude") and units in ("", "degrees", "degree")
    return named or re.fullmatch("degrees?_?(east|E)", units) is not None


def _remedy(own: Any, wanted: Any) -> str:
    first, second = (getattr(labels, "calendar", "standard") for labels in (own, wanted))
    if first != second:
        return f"Its calendar is {first}: use convert_calendar({second!r})."
    if own.isin(wanted).all():
        return "Give it the whole grid, with NaN for cells that do not count, as reindex does."
    return "Put both on one grid, for example with interp."


def on_cells(array: xr.DataArray, cells: xr.Coordinates, sizes: dict[Any, int], what: str) -> Any:
    """``array`` with its cells in the order of a field's. Labels may differ by rounding."""
    for dim in set(array.dims) & set(sizes):
        if dim in array.coords and dim in cells:
            own = array[dim].to_index()
            wanted = cells[dim].to_index()
            if own.equals(wanted):
                continue
            places = _places(own, wanted)
            if (places < 0).any() and is_longitude(cells, dim) and own.dtype.kind in "iuf":
                west = wanted.min() - 1e-3
                places = _places((own - west) % 360 + west, wanted)
            if (places >= 0).all():
                array = array.isel({dim: places})
                continue
            raise DataError(
                f"{what} lacks the {dim!r} values {listing(wanted[places < 0], 4)}, which the "
                f"emulated field has. {_remedy(own, wanted)}"
            )
        if array.sizes[dim] != sizes[dim]:
            raise DataError(
                f"{what} has {array.sizes[dim]:,} cells along {dim!r}, and the emulated field has "
                f"{sizes[dim]:,}. Put both on one grid."
            )
    return array


def _places(own: Any, wanted: Any) -> Any:
    if not own.is_unique:
        return np.full(len(wanted), -1)
    if own.dtype.kind not in "iuf" or wanted.dtype.kind not in "iuf":
        return own.get_indexer(wanted)
    order = np.argsort(own)
    values = wanted.to_numpy(float)
    step = np.diff(np.unique(values)).min(initial=np.inf)
    tolerance = min(1e-6 * np.abs(values).max(), 0.01 * step)
    found = own[order].astype(float).get_indexer(values, method="nearest", tolerance=tolerance)
    return np.where(found < 0, -1, order[found])
