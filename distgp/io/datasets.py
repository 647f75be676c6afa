"""The form that every reader returns: a Dataset, with its name and the dimension of its rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from distgp.errors import DataError, listing

RUN = "run"
"""The dimension of a table's rows, unless it is given another name."""

USUAL_RUN_DIMS = (RUN, "runs", "member", "ens", "ensemble", "realization", "sample", "simulation")

INDEX_LIMIT = 1_000_000
"""The most labels that get an index. Those along a longer dimension stay on disk."""

UNNAMED = "distgp_unnamed"
"""A key in a variable's encoding, true if its labels were a table's index that had no name."""

CATEGORY = "distgp_category"
"""A key in a variable's encoding, there if it was a category of pandas."""


class Source(NamedTuple):
    data: xr.Dataset
    name: str
    """The name by which messages call the source."""
    rows: str | None
    """The dimension of the rows, if this is a table."""
    stamp: str = ""
    """A digest of the files behind it and of how they are read, if it is known."""


def table_source(data: xr.Dataset, name: str) -> Source:
    data.encoding["source"] = name
    return Source(data, name, str(next(iter(data.dims))) if len(data.dims) == 1 else None)


def _column(values: pd.Series | pd.Index) -> NDArray[Any]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return np.asarray(values)
    if isinstance(values.dtype, np.dtype):
        return values.infer_objects().to_numpy()
    if pd.api.types.is_bool_dtype(values.dtype) and not values.hasnans:
        return values.to_numpy(bool)
    if pd.api.types.is_numeric_dtype(values.dtype):
        integers = pd.api.types.is_integer_dtype(values.dtype) and not values.hasnans
        return values.to_numpy(np.int64) if integers else values.to_numpy(float, na_value=np.nan)
    return values.to_numpy(object)


def from_frame(frame: pd.DataFrame, run_dim: str | None) -> xr.Dataset:
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index()
    names = pd.Index([str(name) for name in frame.columns])
    if names.has_duplicates:
        repeated = listing(names[names.duplicated()].unique())
        raise DataError(f"The table has several columns named {repeated}. Rename them.")
    dim = run_dim or str(frame.index.name or RUN)
    units: Any = frame.attrs.get("units") if isinstance(frame.attrs.get("units"), dict) else {}
    columns: dict[str, Any] = {
        name: (dim, _column(values), {"units": units[name]} if name in units else {})
        for name, (_, values) in zip(names, frame.items(), strict=True)
    }
    for name, dtype in zip(names, frame.dtypes, strict=True):
        if isinstance(dtype, pd.CategoricalDtype):
            columns[name] += ({CATEGORY: True},)
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        encoding = {UNNAMED: frame.index.name is None}
        columns.setdefault(dim, (dim, _column(frame.index), {}, encoding))
    return xr.Dataset(columns)
