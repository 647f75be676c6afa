"""Write results to the format that a path's suffix names. A file appears only when it is whole."""

import contextlib
import gzip
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from distgp.blocks.tasks import compute
from distgp.errors import OptionError, listing, size_text, storage_failure
from distgp.io.files.zarr_netcdf import absent_chunks
from distgp.io.location import Location

# Smaller results come back to this process, so they need no file system that the workers share.
_GATHER = 32e6
_TABLE_ROWS = 500_000
_MAX_TABLE_ROWS = 2e9


def for_zarr(data: xr.Dataset) -> xr.Dataset:
    """Text as variable-length strings, the only kind that Zarr 3 specifies."""
    data = data.copy()
    for name, variable in list(data.variables.items()):
        if variable.dtype.kind in "SU":
            text = variable.astype(str).astype(object)
            assign = data.assign_coords if name in data.coords else data.assign
            data = assign({name: text})
    return data


def _regular_chunks(data: xr.Dataset) -> xr.Dataset:
    """Regular chunks, as Zarr needs. The store copies them, so each chunk has one writer."""
    data = data.copy()
    for variable in data.variables.values():
        if variable.chunks is not None:
            regular = tuple(max(*sizes, 1) for sizes in variable.chunks)
            variable.data = variable.data.rechunk(regular)
    return data


def _write_zarr(data: xr.Dataset, where: Location) -> None:
    store = where.zarr_store()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        options: dict[str, Any] = {"mode": "w-", "zarr_format": 3, "write_empty_chunks": True}
        pending = _regular_chunks(for_zarr(data)).to_zarr(store, compute=False, **options)
        compute(pending, name="Predicting")
    # A worker that does not share the folder writes to one of its own, and reports no error.
    if where.local and any(absent_chunks(where, a) for _, a in zarr.open_group(store).arrays()):
        raise OptionError(
            f"The workers' results did not arrive in {where}. Choose a path on a file system that "
            "they share, or a URL."
        )


def _write_netcdf(data: xr.Dataset, path: str) -> None:
    data = data.copy()
    holders: list[Any] = [data, *data.variables.values()]
    for holder in holders:
        simple = (str, int, float, list, np.generic, np.ndarray)
        holder.attrs = {
            key: value if isinstance(value, simple) and not isinstance(value, bool) else str(value)
            for key, value in holder.attrs.items()
        }
    data.to_netcdf(path, engine="netcdf4")


def _frames(data: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The data as one row for each point and cell, in pieces. Quantiles become columns."""
    for name in [name for name in data.data_vars if "quantile" in data[name].dims]:
        for level in data["quantile"].values:
            data = data.assign({f"{name}_{level:g}": data[name].sel(quantile=level, drop=True)})
    data = data.drop_dims("quantile", errors="ignore")
    if not data.dims:
        data = data.expand_dims("point")
    dims = list(max(data.data_vars.values(), key=lambda variable: variable.ndim).dims)
    dims += [dim for dim in data.dims if dim not in dims]
    rows = int(np.prod([data.sizes[dim] for dim in dims]))
    step = max(_TABLE_ROWS * data.sizes[dims[0]] // max(rows, 1), 1)
    labels = [dim for dim in dims if dim in data.coords or len(dims) > 1]
    columns = [*labels, *(name for name in data.coords if name not in dims), *data.data_vars]
    for start in range(0, max(data.sizes[dims[0]], 1), step):
        piece = data.isel({dims[0]: slice(start, start + step)}).compute()
        if dims[0] not in piece.coords:
            piece = piece.assign_coords({dims[0]: start + np.arange(piece.sizes[dims[0]])})
        sizes = {dim: piece.sizes[dim] for dim in dims}
        flat = {str(name): piece[name].variable.set_dims(sizes).values.ravel() for name in columns}
        frame = pd.DataFrame(flat)
        yield frame.astype({name: str for name in frame if frame[name].dtype == object})


def as_text(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value


def _write_csv(data: xr.Dataset, path: str) -> None:
    opener: Any = gzip.open if path.lower().endswith(".gz") else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(_frames(data)):
            for name in frame.select_dtypes(exclude=["number", "bool", "datetime"]):
                frame[name] = frame[name].map(as_text)
            frame.rename(columns=as_text).to_csv(file, header=number == 0, index=False)


def _write_parquet(data: xr.Dataset, path: str) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in _frames(data))
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


_WRITERS: dict[str, Callable[[xr.Dataset, str], None] | None] = {
    ".zarr": None,
    ".nc": _write_netcdf,
    ".parquet": _write_parquet,
    ".csv": _write_csv,
    ".csv.gz": _write_csv,
}


def check_destination(where: Location, overwrite: bool, source: Location | None = None) -> str:
    """The suffix that picks the format, once it is clear that nothing would be lost."""
    suffix = next((suffix for suffix in _WRITERS if where.name.lower().endswith(suffix)), None)
    if suffix is None:
        raise OptionError(f"Cannot tell the format of {where}. End it with {listing(_WRITERS)}.")
    if source is not None and where.same(source):
        raise OptionError(f"{where} is also the source, which would be lost. Choose another path.")
    if where.writable().exists():
        if not overwrite:
            raise OptionError(f"{where} exists. Pass --force to replace it.")
        marker = where / "zarr.json"
        result = marker.exists() and b'"distgp_result"' in marker.read()
        if where.fs.isdir(where.path) and not result:
            raise OptionError(
                f"{where} is a folder that holds no results of distgp. Choose another path."
            )
    return suffix


def _publish(partial: Location, where: Location) -> None:
    if where.local and not os.path.isdir(where.path):
        os.replace(partial.path, where.path)
    elif where.local:
        os.replace(where.path, f"{partial.path}.old")
        os.replace(partial.path, where.path)
        where.fs.rm(f"{partial.path}.old", recursive=True)
    else:
        # Object stores cannot rename. The root's zarr.json is removed first and copied last, so
        # that a half-written group cannot be opened.
        (where / "zarr.json").remove()
        where.remove()
        names = sorted(partial.fs.find(partial.path), key=lambda name: -name.count("/"))
        for batch in names[:-1], names[-1:]:
            where.fs.copy(batch, [where.path + name[len(partial.path) :] for name in batch])


@contextlib.contextmanager
def _temporary_paths(where: Location) -> Iterator[tuple[Location, Location]]:
    """Two temporary places next to a result, which are removed afterwards."""
    token = os.urandom(4).hex()
    paths = [where.sibling(f".{token}.{kind}.{where.name}") for kind in ("partial", "staged")]
    try:
        if where.local:
            os.makedirs(os.path.dirname(where.path), exist_ok=True)
        yield paths[0], paths[1]
    except OSError as error:
        raise storage_failure(where, error) from None
    finally:
        for leftover in paths:
            with contextlib.suppress(OSError):
                leftover.remove()


def write_file(where: Location, write: Callable[[str], object]) -> None:
    """Have ``write`` make a local file, and put that in place."""
    with _temporary_paths(where) as (partial, _), tempfile.TemporaryDirectory() as folder:
        path = partial.path if where.local else os.path.join(folder, where.name)
        write(path)
        _publish(partial, where) if where.local else where.fs.put_file(path, where.path)


def write_tree(tree: xr.DataTree, where: Location, *, overwrite: bool = False) -> None:
    """Write a tree of groups. A table format gets only the first group."""
    suffix = check_destination(where, overwrite)
    tree = tree.copy()
    tree.attrs["distgp_result"] = 1
    if suffix == ".nc":
        write_file(where, lambda path: tree.to_netcdf(path, engine="netcdf4"))
    elif suffix == ".zarr":
        with _temporary_paths(where) as (partial, _):
            tree.to_zarr(partial.zarr_store(), zarr_format=3, consolidated=False)
            _publish(partial, where)
    else:
        write_result(next(iter(tree.children.values())).to_dataset(), where, overwrite=overwrite)


def write_result(data: xr.Dataset, where: Location, *, overwrite: bool = False) -> None:
    suffix = check_destination(where, overwrite)
    writer = _WRITERS[suffix]
    rows = np.prod(list(data.sizes.values()), dtype=float)
    grids = {frozenset(variable.dims) - {"quantile"} for variable in data.data_vars.values()}
    if suffix not in (".zarr", ".nc") and frozenset().union(*grids) not in grids:
        raise OptionError(
            "These outputs lie on different grids, so they make no one table. Write them to .zarr "
            "or .nc."
        )
    if suffix not in (".zarr", ".nc") and rows > _MAX_TABLE_ROWS:
        raise OptionError(
            f"As a table, this result has {rows:,.0f} rows ({size_text(8 * rows)} a column). "
            "Write it to .zarr or .nc."
        )
    data = data.assign_attrs(distgp_result=1)
    with _temporary_paths(where) as (partial, staged):
        if data.nbytes <= _GATHER:
            (data,) = compute(data, name="Predicting")
        elif writer is not None:
            _write_zarr(data, staged)
            stored = xr.open_zarr(staged.zarr_store(read_only=True), decode_timedelta=False)
            data = stored[list(data.data_vars)].drop_encoding()
        if writer is None:
            _write_zarr(data, partial)
            _publish(partial, where)
            return
        with dask.config.set(scheduler="synchronous"):
            write_file(where, lambda path: writer(data, path))
