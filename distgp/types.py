"""Names for the types that recur throughout the package."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Labels: TypeAlias = NDArray[np.uint16]
"""The numbers of groups of runs. They wrap around, which now and then joins two groups."""

DuckArray: TypeAlias = Any
"""A numpy or a Dask array. NumPy's functions take both, which its annotations cannot say."""

JSON: TypeAlias = dict[str, Any]
"""A mapping that `json.dumps` can write."""

PathLike: TypeAlias = str | os.PathLike[str]
"""A local path or an fsspec URL."""

DataLike: TypeAlias = "xr.Dataset | xr.DataArray | pd.DataFrame | Mapping[str, Any] | PathLike"
"""Runs, points or measurements, as a user passes them."""

Bounds: TypeAlias = Mapping[str, Any]
"""A mapping that gives some inputs a span or one fixed value."""
