"""Write results to the format that a path's suffix names. A file appears only when it is whole."""

import contextlib
import csv
import errno
import functools
import gzip
import os
import re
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
from distgp.errors import OptionError, listing, reaching, size_text, storage_failure, warn
from distgp.io import disk
from distgp.io.files.zarr_groups import absent_chunks
from distgp.io.location import Location
from distgp.io.names import (
    as_text_array,
    label_values,
    netcdf_name,
    renamed,
    storable,
    with_original_names,
    zarr_name,
)
from distgp.io.publishing import is_unfinished, publish

# Smaller results come back to this process, so they need no file system that the workers share.
_GATHER = 32e6
_TABLE_ROWS = 500_000
_MAX_TABLE_ROWS = 2e9


def is_large(size: float) -> bool:
    """Whether the workers write a result of so many bytes, and so must share its place."""
    return size > _GATHER


def _adapted(data: xr.Dataset, suffix: str) -> xr.Dataset:
    data, changes = renamed(data, netcdf_name if suffix == ".nc" else zarr_name)
    if changes:
        warn(
            f"A {suffix} result cannot hold the names {listing(changes)}, so there they are "
            f"{listing(changes.values())}. distgp.open_ensemble gives the original names back."
        )
    return storable(data, netcdf=suffix == ".nc")


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        # CF lists coordinates with spaces between, so this one becomes an ordinary variable.
        warnings.filterwarnings("ignore", "coordinate .* has a space in its name")
        yield


def _regular_chunks(data: xr.Dataset) -> xr.Dataset:
    """Rechunk the data regularly, as Zarr needs.

    The store copies the chunks, so each has one writer.
    """
    data = data.copy()
    for variable in data.variables.values():
        if variable.chunks is not None:
            regular = tuple(max(*sizes, 1) for sizes in variable.chunks)
            variable.data = variable.data.rechunk(regular)
    return data


def _write_zarr(data: xr.Dataset, where: Location) -> None:
    store = where.zarr_store()
    with _quietly():
        options: dict[str, Any] = {"mode": "w-", "zarr_format": 3, "write_empty_chunks": True}
        pending = _regular_chunks(data).to_zarr(store, compute=False, **options)
        compute(pending, name="Predicting")
    # A worker that does not share the folder writes to one of its own, and reports no error.
    if where.local and any(absent_chunks(where, a) for _, a in zarr.open_group(store).arrays()):
        raise OptionError(
            f"The workers' results did not arrive in {where}. Choose a path on a file system that "
            "they share, or a URL."
        )


def _computed_through(staged: Location, data: xr.Dataset) -> xr.Dataset:
    """Have the workers compute the numbers into a store, from which one process can read them."""
    lazy = [n for n, v in data.data_vars.items() if v.chunks is not None and v.dtype.kind in "biuf"]
    bare = {
        f"v{i}": ([f"v{i}_{axis}" for axis in range(data[name].ndim)], data[name].data)
        for i, name in enumerate(lazy)
    }
    _write_zarr(xr.Dataset(bare), staged)
    stored = xr.open_zarr(staged.zarr_store(read_only=True))
    arrays = {name: stored[f"v{i}"].data for i, name in enumerate(lazy)}
    return data.assign({name: data[name].variable.copy(data=a) for name, a in arrays.items()})


def _write_netcdf(data: xr.Dataset | xr.DataTree, path: str) -> None:
    try:
        with _quietly():
            data.to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:
        if "NetCDF: HDF error" not in str(error):
            raise
        raise OSError(errno.ENOSPC, f"{error}, as when the disk is full") from None


def _column(variable: xr.Variable, sizes: dict[Any, int]) -> Any:
    values = label_values(variable)
    text = values.dtype.kind in "OSUTc"
    values = (
        as_text_array(values) if text else values.astype(values.dtype.newbyteorder("="), copy=False)
    )
    flat = xr.Variable(variable.dims, values).set_dims(sizes).values.ravel()
    return pd.array(flat, "string") if text else flat


def _frames(data: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The data as one row for each point and cell, in pieces. Quantiles become columns."""
    for name in [name for name in data.data_vars if "quantile" in data[name].dims]:
        for level in data["quantile"].values:
            column = f"{name}_{level:g}"
            column = f"{name}_{level:.17f}" if column in data.variables else column
            data = data.assign({column: data[name].sel(quantile=level, drop=True)})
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
        yield pd.DataFrame({str(name): _column(piece[name].variable, sizes) for name in columns})


def as_text(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and re.match(r"\s*[=+\-@\t\r\n]", value)
    return f"'{value}" if risky else value


def csv_text(frame: pd.DataFrame, *, header: bool = True) -> str:
    """A table as CSV in which no text can start a formula."""
    frame = frame.rename(columns=as_text)
    texts = list(map(str, frame.columns))
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            column = frame.iloc[:, position].astype(object).map(as_text)
            frame.isetitem(position, column)
            texts += map(str, column.unique())
    # Left unquoted, these end a row or a cell in a spreadsheet, and what follows is unguarded.
    separators = any(re.search(r"[\r\t;]", text) for text in texts)
    quoting = csv.QUOTE_NONNUMERIC if separators else csv.QUOTE_MINIMAL
    return str(frame.to_csv(header=header, index=False, quoting=quoting, lineterminator="\n"))


def _write_csv(data: xr.Dataset, path: str) -> None:
    opener: Any = gzip.open if path.lower().endswith(".gz") else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(_frames(data)):
            file.write(csv_text(frame, header=number == 0))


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
    try:
        _check_replaceable(where.writable(), suffix == ".zarr", overwrite)
    except OSError as error:
        raise storage_failure(where, error) from None
    return suffix


def _check_replaceable(where: Location, is_group: bool, overwrite: bool) -> None:
    if not where.exists() or (is_group and is_unfinished(where)):
        return
    if not overwrite:
        raise OptionError(f"{where} exists. Pass --force to replace it.")
    marker = where / "zarr.json"
    result = is_group and marker.exists() and b'"distgp_result"' in marker.read()
    if where.is_folder() and not result:
        raise OptionError(
            f"{where} is a folder that holds no results of distgp. Choose another path."
        )


@contextlib.contextmanager
def _temporary(where: Location, staging: Location | None = None) -> Iterator[Location]:
    """A place next to a result, or in ``staging``, which is removed afterwards."""
    name = f".{os.urandom(4).hex()}.partial.{where.name[-200:]}"
    path = staging / name if staging else where.sibling(name)
    try:
        if where.local:
            disk.make_folders(os.path.dirname(where.path))
        with reaching(where):
            yield path
    except OSError as error:
        raise storage_failure(where, error) from None
    finally:
        with contextlib.suppress(OSError):
            path.remove()


def write_file(
    where: Location, write: Callable[[str], object], check: Callable[[], object] = lambda: None
) -> None:
    """Have ``write`` make a local file, and put that in place unless ``check`` raises."""
    with _temporary(where) as partial, contextlib.ExitStack() as stack:
        path = partial.path
        if not where.local:
            path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), where.name)
        write(path)
        check()
        if not where.local:
            where.fs.put_file(path, where.path)
        elif where.is_folder():
            raise OptionError(f"{where} is a folder. Choose another path.")
        else:
            publish(partial, where)


def _write_group(
    where: Location,
    write: Callable[[Location], object],
    overwrite: bool,
    staging: Location | None = None,
) -> None:
    with _temporary(where, staging) as partial:
        with _quietly():
            write(partial)
        check_destination(where, overwrite)  # Something may have come there meanwhile.
        publish(partial, where)


def write_tree(tree: xr.DataTree, where: Location, *, overwrite: bool = False) -> None:
    """Write a tree of groups. A table format gets only the first group."""
    suffix = check_destination(where, overwrite)
    groups = {node.path: with_original_names(node.to_dataset(False)) for node in tree.subtree}
    if suffix not in (".zarr", ".nc"):
        write_result(list(groups.values())[1], where, overwrite=overwrite)
        return
    tree = xr.DataTree.from_dict({path: _adapted(data, suffix) for path, data in groups.items()})
    tree.attrs["distgp_result"] = 1
    if suffix == ".nc":
        check = functools.partial(check_destination, where, overwrite)
        write_file(where, functools.partial(_write_netcdf, tree), check)
    else:
        options: dict[str, Any] = {"zarr_format": 3, "write_empty_chunks": True}
        _write_group(where, lambda path: tree.to_zarr(path.zarr_store(), **options), overwrite)


def write_result(
    data: xr.Dataset, where: Location, *, overwrite: bool = False, staging: Location | None = None
) -> None:
    """Write a result in the format that its suffix names.

    ``staging`` is a folder beside the result, for what the workers write meanwhile.
    """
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
    with _temporary(where, staging) as staged:
        if not is_large(data.nbytes):
            (data,) = compute(data, name="Predicting")
        elif writer is not None:
            data = _computed_through(staged, data)
        if suffix in (".zarr", ".nc"):
            data = _adapted(data, suffix)
        if writer is None:
            _write_group(where, functools.partial(_write_zarr, data), overwrite, staging)
            return
        with dask.config.set(scheduler="synchronous"):
            check = functools.partial(check_destination, where, overwrite)
            write_file(where, functools.partial(writer, data), check)
