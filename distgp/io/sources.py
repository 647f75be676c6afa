"""One source of runs or points, opened lazily as a Dataset."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from distgp.blocks.chunks import box_shape
from distgp.errors import DataError, DistGPError, listing, redact, suggestion
from distgp.io.files.arrays import read_array
from distgp.io.files.globs import open_glob
from distgp.io.files.groups import source_store, warn_of_fill_values
from distgp.io.files.listing import is_glob, list_files
from distgp.io.files.options import File
from distgp.io.files.reshaping import reshaped
from distgp.io.files.tables import read_text, read_workbook
from distgp.io.location import Location

RUN = "run"
"""The dimension of a table's rows, unless it is given another name."""

INDEX_LIMIT = 1_000_000
"""Labels along a longer dimension stay on disk, with no index."""

UNNAMED = "distgp_unnamed"
"""In an encoding: these labels were a table's index that had no name."""

_TEXT = (".csv", ".tsv", ".txt", ".dat")
_COMPRESSED = ("", ".gz", ".bz2", ".xz")


class Source(NamedTuple):
    data: xr.Dataset
    name: str
    """For messages."""
    rows: str | None
    """The dimension of the rows, if this is a table."""


def open_source(source: Any, run_dim: str | None = None) -> Source:
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="inputs" if source.name is None else source.name)
    if isinstance(source, xr.Dataset):
        return Source(source, redact(source.encoding.get("source", "the Dataset")), None)
    if isinstance(source, pd.DataFrame):
        return _table(_from_frame(source, run_dim), "the DataFrame", run_dim)
    if isinstance(source, Mapping):
        data = _from_mapping(source, run_dim or RUN)
        named = any(isinstance(value, xr.DataArray | xr.Variable) for value in source.values())
        table = _table(data, "the mapping", run_dim)
        return table._replace(rows=None) if named else table
    if isinstance(source, Source):
        return source
    if isinstance(source, str | os.PathLike | File):
        return open_file(source if isinstance(source, File) else File(source), run_dim)
    raise DataError(
        f"Cannot read runs or points from a {type(source).__name__}. Inputs are matched by name, "
        "so pass a Dataset, a DataFrame, a mapping such as {'a': array}, or a path."
    )


def _table(data: xr.Dataset, name: str, run_dim: str | None) -> Source:
    data.encoding["source"] = name
    return Source(data, name, str(next(iter(data.dims))) if len(data.dims) == 1 else None)


def _column(values: pd.Series[Any] | pd.Index[Any]) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return np.asarray(values)
    if isinstance(values.dtype, np.dtype):
        return values.infer_objects().to_numpy()
    if pd.api.types.is_numeric_dtype(values.dtype):
        whole = pd.api.types.is_integer_dtype(values.dtype) and not values.hasnans
        return values.to_numpy(np.int64) if whole else values.to_numpy(float, na_value=np.nan)
    return values.to_numpy(object)


def _from_frame(frame: pd.DataFrame, run_dim: str | None) -> xr.Dataset:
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
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        columns.setdefault(
            dim, (dim, _column(frame.index), {}, {UNNAMED: frame.index.name is None})
        )
    return xr.Dataset(columns)


def _from_mapping(mapping: Mapping[Any, Any], dim: str) -> xr.Dataset:
    variables: dict[str, Any] = {}
    for name, values in mapping.items():
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        if not isinstance(values, xr.DataArray | xr.Variable | da.Array):
            values = np.asarray(values)
        if not isinstance(values, xr.DataArray | xr.Variable):
            # Arrays of one shape are a grid of points, or fields, on the same further dimensions.
            rest = [f"dim_{axis}" for axis in range(1, values.ndim)]
            values = xr.Variable([dim, *rest][: values.ndim], values)
        variables[str(name)] = values
    try:
        return xr.Dataset(variables)
    except ValueError:
        shapes = ", ".join(f"{name!r} {values.shape}" for name, values in variables.items())
        raise DataError(
            f"The arrays differ in length: {shapes}. Give them one length, or, for a grid, pass "
            "DataArrays along different dimensions."
        ) from None


def open_file(file: File, run_dim: str | None, matches: list[str] | None = None) -> Source:
    """``matches`` are the files of a glob to use, if not all."""
    where = Location.of(file.path)
    if is_glob(where):
        matches = [entry.path for entry in list_files(where)] if matches is None else matches
        source = Source(open_glob(where, file, matches, run_dim or RUN), str(where), run_dim or RUN)
    else:
        source = _open_path(where, file, run_dim)
    data = reshaped(source.data, file, where)
    data.encoding["source"] = source.name
    return source._replace(data=data)


def _open_path(where: Location, file: File, run_dim: str | None) -> Source:
    name = where.name.lower()
    try:
        if not where.exists():
            folder = os.path.dirname(where.path)
            near = os.listdir(folder) if where.local and os.path.isdir(folder) else []
            raise DataError(f"{where} does not exist.{suggestion(where.name, near)}")
        if name.endswith(tuple(kind + packing for kind in _TEXT for packing in _COMPRESSED)):
            return _table(_from_frame(read_text(where, file), run_dim), str(where), run_dim)
        if name.endswith((".xlsx", ".xlsm")):
            return _table(_from_frame(read_workbook(where, file), run_dim), str(where), run_dim)
        if name.endswith(".npy"):
            return Source(read_array(where, file, run_dim or RUN), str(where), run_dim or RUN)
        if name.endswith((".parquet", ".pq")):
            return _table(_open_parquet(where, run_dim), str(where), run_dim)
        data = _open_zarr(where) if where.fs.isdir(where.path) else _open_netcdf(where)
    except DistGPError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
        raise DataError(
            f"Cannot read {where}: {redact(error)}. distgp reads Zarr, NetCDF, Parquet, .npy, "
            ".xlsx, and text tables named .csv, .tsv, .txt or .dat."
        ) from None
    for dim, size in data.sizes.items():
        if dim in data.coords and data[dim].ndim == 1 and size <= INDEX_LIMIT:
            data = data.assign_coords({dim: data[dim].variable.compute()})
    data.encoding["source"] = str(where)
    return Source(data, str(where), None)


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
    whole = [
        name
        for name, v in data.data_vars.items()
        if v.dtype.kind in "biuf" and v.nbytes > 64e6 and not v.encoding.get("preferred_chunks")
    ]
    for name in whole:
        rows = max(int(data[name].shape[0] * 32e6 / data[name].nbytes), 1)
        cells = box_shape(data[name].shape[1:], 4_000_000)
        options["chunks"] = dict(zip(data[name].dims, (rows, *cells), strict=True))
        others = [str(other) for other in data.variables if other != name]
        data[name] = xr.open_dataset(target, drop_variables=others, **options)[name].variable
    return data


def _open_zarr(where: Location) -> xr.Dataset:
    if not any((where / marker).exists() for marker in ("zarr.json", ".zgroup")):
        raise DataError(f"{where} is a folder, but no Zarr group. Name a store or a file in it.")
    # Consolidated metadata goes stale when a writer appends runs and forgets it.
    data = _open_lazily(source_store(where), engine="zarr", consolidated=False)
    if data.attrs.get("format") == "distgp-emulator":
        raise DataError(
            f"{where} is a saved emulator, not runs or points. Open it with distgp.load."
        )
    warn_of_fill_values(where, data)
    return data


def _open_netcdf(where: Location) -> xr.Dataset:
    if where.local:
        return _open_lazily(where.path, engine="netcdf4")
    return _open_lazily(memoryview(where.fs.cat_file(where.path)), engine="netcdf4").load()


def _read_row_group(where: Location, group: int, column: str, dtype: Any) -> Any:
    import pyarrow.parquet as pq

    with where.fs.open(where.path, "rb") as file:
        values = pq.ParquetFile(file).read_row_group(group, columns=[column]).column(0)
    return values.to_numpy(zero_copy_only=False).astype(dtype, copy=False)


def _open_parquet(where: Location, run_dim: str | None) -> xr.Dataset:
    import pyarrow as pa
    import pyarrow.parquet as pq

    if where.fs.isdir(where.path):
        return _from_frame(pd.read_parquet(where.path, filesystem=where.fs), run_dim)
    with where.fs.open(where.path, "rb") as file:
        table = pq.ParquetFile(file)
        counts = [table.metadata.row_group(i).num_rows for i in range(table.num_row_groups)]
        lazy = [f for f in table.schema_arrow if pa.types.is_floating(f.type) and len(counts) > 1]
        eager = [f.name for f in table.schema_arrow if f not in lazy]
        frame = table.read(columns=eager, use_pandas_metadata=True).to_pandas()
        order = table.schema_arrow.names
    data = _from_frame(frame, run_dim)
    dim = run_dim or str(frame.index.name or RUN)
    for column in (f.name for f in lazy if f.name not in data.variables):
        read = delayed(_read_row_group, traverse=False)
        groups = [
            da.from_delayed(read(where, group, column, float), (count,), float)
            for group, count in enumerate(counts)
        ]
        data[column] = dim, da.concatenate(groups)
    return data[[name for name in order if name in data.data_vars]]
