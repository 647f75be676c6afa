"""Join sources by run."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

import pandas as pd
import xarray as xr

from distgp.errors import DataError, listing, suggestion
from distgp.io.datasets import INDEX_LIMIT, USUAL_RUN_DIMS, Source
from distgp.io.files.options import File
from distgp.io.matching import find_labels, match
from distgp.io.sources import open_source
from distgp.types import DataLike


def open_ensemble(*sources: DataLike | File | Source, run_dim: str | None = None) -> xr.Dataset:
    """Open one or more sources as one Dataset, joined by run.

    Sources that both have run labels are joined by label, and the others by position. A table's
    labels are its index, or a column with a name such as ``run``, ``member`` or ``run_id``.

    Parameters
    ----------
    *sources : path or URL or File or Dataset or DataFrame or mapping
        A path or URL may hold Zarr, NetCDF, HDF5, Parquet, NumPy arrays, a workbook or a text
        table. It may also be a glob of NetCDF files, one for each run, or of tables, whose rows are
        stacked. Wrap it in `File` to say how it is read.
    run_dim : str, optional
        The dimension, or a table's column of labels, that counts the runs. By default, it is told
        from the names and sizes in the sources.

    Returns
    -------
    Dataset
        The variables of all the sources, along one run dimension. Arrays in Zarr, NetCDF, HDF5 and
        Parquet files stay on disk until they are needed.

    Raises
    ------
    DataError
        If a source cannot be read, if the runs cannot be paired, or if two sources have different
        values under one name.

    Warns
    -----
    DistGPWarning
        If some labelled runs are in one source only. They are left out.

    Examples
    --------
    The outputs here are in another order than the inputs.

    >>> import pandas as pd
    >>> import distgp
    >>> design = pd.DataFrame({"run": [1, 2, 3], "length": [1.0, 4.0, 9.0]})
    >>> results = pd.DataFrame({"run": [3, 1, 2], "period": [6.0, 2.0, 4.0]})
    >>> runs = distgp.open_ensemble(design, results)
    >>> runs.length.values, runs.period.values
    (array([1., 4., 9.]), array([2., 4., 6.]))
    """
    if not sources:
        raise DataError("open_ensemble needs a source, such as open_ensemble('runs.zarr').")
    opened = [open_source(source, run_dim) for source in sources]
    if len(opened) == 1:
        if run_dim is not None:
            _run_dimension(opened[0], [], run_dim)
        return opened[0].data
    dims = [_run_dimension(s, [o for o in opened if o is not s], run_dim) for s in opened]
    arrays = [dim for source, dim in zip(opened, dims, strict=True) if source.rows is None]
    dim = run_dim or [*arrays, *dims][0]
    first, *rest = (_renamed(source, old, dim) for source, old in zip(opened, dims, strict=True))
    for source in rest:
        first = Source(_join(first, source, dim), f"{first.name} and {source.name}", None)
    first.data.encoding = {"source": first.name}
    return first.data


def _run_dimension(source: Source, others: list[Source], run_dim: str | None) -> str:
    dims = [str(dim) for dim in source.data.dims]
    if source.rows is not None:
        return source.rows
    if run_dim in dims:
        return str(run_dim)
    if run_dim is not None and not any(run_dim in o.data.dims and not o.rows for o in others):
        raise DataError(
            f"{source.name} has no dimension {run_dim!r}.{suggestion(run_dim, dims)} "
            f"Its dimensions: {listing(dims)}."
        )
    tables = [other.data for other in others if other.rows]
    # The first rule that picks exactly one dimension decides.
    rules = (
        [d for d in dims if any(d in table.variables or d in table.dims for table in tables)],
        [dim for dim in dims if dim.lower() in USUAL_RUN_DIMS],
        [d for d in dims if any(source.data.sizes[d] in table.sizes.values() for table in tables)],
        [dim for dim in dims if all(dim in other.data.dims for other in others)],
        dims,
    )
    for candidates in rules:
        if len(candidates) == 1:
            return candidates[0]
    raise DataError(
        f"Cannot tell which dimension of {source.name} counts the runs: {dict(source.data.sizes)}. "
        "Name it with run_dim."
    )


def _renamed(source: Source, old: str, dim: str) -> Source:
    data = source.data
    if old != dim:
        if dim in data.variables and data[dim].dims == (old,):
            data = data.swap_dims({old: dim}).drop_vars(old, errors="ignore")
        elif dim in data.dims:
            raise DataError(
                f"{source.name} has its runs along {old!r}, and another dimension named {dim!r}, "
                "which is the run dimension of the other sources. Rename one of them."
            )
        else:
            data = data.rename({old: dim})
    return source._replace(data=data)


def _join(first: Source, second: Source, dim: str) -> xr.Dataset:
    a = first.data
    b = second.data
    labels = find_labels(first, second, dim)
    names = None if labels is None else labels.names
    if labels and not a.variables[labels.names[0]].equals(b.variables[labels.names[1]]):
        a_rows, b_rows = match(first, second, labels)
        a = a.isel({dim: a_rows}) if len(a_rows) < a.sizes[dim] else a
        b = b.isel({dim: b_rows})
    elif a.sizes[dim] != b.sizes[dim]:
        raise DataError(
            f"{first.name} has {a.sizes[dim]:,} runs and {second.name} has {b.sizes[dim]:,}, and "
            f"they do not both have labels. Give each a column or coordinate named {dim!r}."
        )
    if names is not None:
        # A table's copy of the labels has done its job, and must not pass for an output.
        a = a.set_coords(names[0])
        b = b.set_coords(names[1])
        if names[0] == names[1]:
            b = b.drop_vars([names[1]])
        elif dim in a.variables:
            b = b.drop_vars(dim, errors="ignore")
    shared = [name for name in b.variables if name in a.variables]
    clashes = [name for name in shared if not a.variables[name].equals(b.variables[name])]
    clashes += [d for d in b.dims if d in a.dims and a.sizes[d] != b.sizes[d] and d not in clashes]
    if clashes:
        raise DataError(
            f"{first.name} and {second.name} both have {listing(clashes)}, with different values. "
            "Give one source the option prefix or variables; or, if the runs are in different "
            "orders, label them."
        )
    b = b.drop_vars(shared)
    coords = {name: data.variables[name] for data in (a, b) for name in data.coords}
    variables = {name: data.variables[name] for data in (a, b) for name in data.data_vars}
    return xr.Dataset(variables, coordinates(coords)).assign_attrs(b.attrs | a.attrs)


def coordinates(variables: dict[Any, xr.Variable]) -> xr.Coordinates:
    """Coordinates with no encoding but their calendar, indexed unless they are very long."""
    plain = {}
    for name, variable in variables.items():
        plain[name] = variable.to_base_variable().copy(deep=False)
        timed = variable.dtype.kind in "MO" and "calendar" in variable.encoding
        kept = ("calendar", "units") if timed else ()
        plain[name].encoding = {k: variable.encoding[k] for k in kept if k in variable.encoding}
    long = {name: v for name, v in plain.items() if v.dims == (name,) and v.size > INDEX_LIMIT}
    short = xr.Coordinates({name: v for name, v in plain.items() if name not in long})
    return short.assign(xr.Coordinates(long, indexes={})) if long else short


def coordinates_along(
    data: xr.Dataset, dims: Collection[Hashable], *, scalars: bool = False
) -> xr.Coordinates:
    """The coordinates that lie along ``dims`` only. A stacked index leaves its levels."""
    kept = {}
    for name, coordinate in data.coords.items():
        stacked = name in data.dims and isinstance(data.indexes.get(name), pd.MultiIndex)
        if set(coordinate.dims) <= set(dims) and (scalars or coordinate.dims) and not stacked:
            small = coordinate.size <= INDEX_LIMIT
            kept[name] = coordinate.variable.compute() if small else coordinate.variable
    return coordinates(kept)
