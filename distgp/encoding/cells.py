"""Align arrays with a field's cells, by their coordinates."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from distgp.errors import DataError, listing
from distgp.types import Ints


def is_longitude(cells: xr.Coordinates, dim: Hashable) -> bool:
    if dim not in cells or cells[dim].dtype.kind not in "iuf":
        return False
    units = str(cells[dim].attrs.get("units", ""))
    named = str(dim).lower() in ("lon", "longitude") and units in ("", "degrees", "degree")
    return named or re.fullmatch("degrees?_?(east|E)", units) is not None


def _remedy(labels: pd.Index, wanted: pd.Index) -> str:
    first, second = (getattr(index, "calendar", "standard") for index in (labels, wanted))
    if first != second:
        return f"Its calendar is {first}: use convert_calendar({second!r})."
    if labels.isin(wanted).all():
        return "Give it the whole grid, with NaN for cells that do not count, as reindex does."
    return "Put both on one grid, for example with interp."


def on_cells(
    array: xr.DataArray, cells: xr.Coordinates, sizes: dict[Any, int], what: str
) -> xr.DataArray:
    """Put the cells of ``array`` in the order of a field's. Labels may differ by rounding."""
    for dim in set(array.dims) & set(sizes):
        if dim in array.coords and dim in cells:
            labels = array[dim].to_index()
            wanted = cells[dim].to_index()
            if labels.equals(wanted):
                continue
            positions = _positions(labels, wanted)
            if (positions < 0).any() and is_longitude(cells, dim) and labels.dtype.kind in "iuf":
                west = wanted.min() - 1e-3
                positions = _positions((labels - west) % 360 + west, wanted)
            if (positions >= 0).all():
                array = array.isel({dim: positions})
                continue
            raise DataError(
                f"{what} lacks the {dim!r} values {listing(wanted[positions < 0], 4)}, which the "
                f"emulated field has. {_remedy(labels, wanted)}"
            )
        if array.sizes[dim] != sizes[dim]:
            raise DataError(
                f"{what} has {array.sizes[dim]:,} cells along {dim!r}, and the emulated field has "
                f"{sizes[dim]:,}. Put both on one grid."
            )
    return array


def _positions(labels: pd.Index, wanted: pd.Index) -> Ints:
    """The position in ``labels`` of each wanted label, or -1."""
    if not labels.is_unique:
        return np.full(len(wanted), -1)
    if labels.dtype.kind not in "iuf" or wanted.dtype.kind not in "iuf":
        return labels.get_indexer(wanted)
    order = np.argsort(labels)
    values = wanted.to_numpy(float)
    step = np.diff(np.unique(values)).min(initial=np.inf)
    tolerance = min(1e-6 * np.abs(values).max(), 0.01 * step)
    nearest = labels[order].astype(float).get_indexer(values, method="nearest", tolerance=tolerance)
    return np.where(nearest < 0, -1, order[nearest])
