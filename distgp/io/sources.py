"""Turn what a user passes as runs or points into a `Source`. For files, see `files.formats`."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from distgp.blocks.journal import digest
from distgp.errors import DataError, redact
from distgp.io.datasets import INDEX_LIMIT as INDEX_LIMIT
from distgp.io.datasets import RUN, Source, from_frame, table_source
from distgp.io.files.listing import is_glob, list_files
from distgp.io.files.missing import with_conventions
from distgp.io.files.options import File
from distgp.io.files.reshaping import reshaped
from distgp.io.location import Location
from distgp.io.names import with_original_names
from distgp.types import DataLike


def open_source(source: "DataLike | File | Source", run_dim: str | None = None) -> Source:
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="inputs" if source.name is None else source.name)
    if isinstance(source, xr.Dataset):
        name = redact(source.encoding.get("source", "the Dataset"))
        return Source(with_conventions(source), name, None)
    if isinstance(source, pd.DataFrame):
        return table_source(from_frame(source, run_dim), "the DataFrame")
    if isinstance(source, Mapping):
        data = _from_mapping(source, run_dim or RUN)
        has_dims = any(isinstance(value, xr.DataArray | xr.Variable) for value in source.values())
        table = table_source(data, "the mapping")
        return table._replace(rows=None) if has_dims else table
    if isinstance(source, Source):
        return source
    if isinstance(source, str | os.PathLike | File):
        return open_file(source if isinstance(source, File) else File(source), run_dim)
    raise DataError(
        f"Cannot read runs or points from a {type(source).__name__}. Inputs are matched by name, "
        "so pass a Dataset, a DataFrame, a mapping such as {'a': array}, or a path."
    )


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


def stamp_of(*sources: object) -> str:
    """A digest that changes with any of the files, or with their options. Empty for no files."""
    from distgp.io.files.hdf5 import has_virtual_datasets

    listed = []
    for source in sources:
        if not isinstance(source, str | os.PathLike | File):
            return ""
        file = source if isinstance(source, File) else File(source)
        try:
            with warnings.catch_warnings(action="ignore"):  # The reader gives them too.
                where = Location.of(file.path)
                entries = list_files(where)
            if where.local and entries and has_virtual_datasets(Location.of(entries[0].path)):
                return ""
        except (OSError, DataError, NotImplementedError):
            return ""
        if not entries or not all(entry.changed or entry.tag for entry in entries):
            return ""
        listed.append((vars(file), entries))
    return digest(*listed)


def open_file(file: File, run_dim: str | None, matches: list[str] | None = None) -> Source:
    """Open a file or a glob lazily. ``matches`` limits a glob to some of its files."""
    # Runs that are in memory do not wait for the readers' imports.
    from distgp.io.files.batches import open_batches
    from distgp.io.files.formats import is_table, read_file
    from distgp.io.files.globs import open_glob
    from distgp.io.publishing import open_interrupted

    where = Location.of(file.path)
    if is_glob(where):
        matches = [entry.path for entry in list_files(where)] if matches is None else matches
        if matches and all(map(is_table, matches)):
            source = open_batches(where, file, matches, run_dim)
        else:
            dim = run_dim or RUN
            source = Source(open_glob(where, file, matches, dim), str(where), dim)
    elif (result := open_interrupted(where)) is not None:
        source = Source(result, str(where), None)
    else:
        source = read_file(where, file, run_dim)
    data = reshaped(with_original_names(source.data), file, where)
    data.encoding["source"] = source.name
    return source._replace(data=data)
