"""Parquet files and folders. Columns of numbers are read lazily, some row groups at a time."""

import functools
import uuid
from itertools import groupby
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distgp.errors import DataError
from distgp.io.datasets import RUN, Source, from_frame, table_source
from distgp.io.files.limits import check_memory, check_shape, memory_available
from distgp.io.files.listing import stamp
from distgp.io.files.options import File
from distgp.io.location import Location

# Opening a file takes time in proportion to its columns, so a wide table is read in a fixed number
# of bands of columns. A narrow one has a band for each column.
_BANDS = 32
_BATCH_ROWS = 250_000
_BATCH_CELLS = 16_000_000
# Dask takes quadratic time to combine many arrays, so a table with more columns than this is read
# at once, if it leaves most of the memory free.
_WIDE = 200


class _Part(NamedTuple):
    """One file of a table, as it was when the table was opened."""

    where: Location
    stamp: tuple[int, float]
    opening: str


class _Batch(NamedTuple):
    part: _Part
    groups: range
    rows: int


@functools.lru_cache(maxsize=4)
def _footer(part: _Part) -> Any:
    """Read a Parquet file's footer.

    A footer describes every row group, so a process parses it once and not for each batch.
    """
    import pyarrow.parquet as pq

    with part.where.fs.open(part.where.path, "rb") as stream:
        return pq.read_metadata(stream)


def _read_batch(batch: _Batch, columns: list[str], dtype: np.dtype) -> NDArray[Any]:
    """Read some columns of a batch of row groups, as (column, row)."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    where = batch.part.where
    try:
        if stamp(where) != batch.part.stamp:
            raise OSError("it changed after it was opened")
        with where.fs.open(where.path, "rb") as stream:
            reader = pq.ParquetFile(stream, metadata=_footer(batch.part))
            table = reader.read_row_groups(batch.groups, columns, use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise DataError(f"Cannot read {where}: {error}. Open it again once it is whole.") from None
    return np.stack([table.column(name).to_numpy() for name in columns]).astype(dtype, copy=False)


def _batches(part: _Part, counts: list[int], rows: int) -> list[_Batch]:
    """Split a file into batches of whole row groups, about ``rows`` rows at a time."""
    batches = []
    start = 0
    total = 0
    for group, count in enumerate(counts):
        total += count
        if total >= rows or (total and group == len(counts) - 1):
            batches.append(_Batch(part, range(start, group + 1), total))
            start = group + 1
            total = 0
    return batches


def _number_types(footer: Any) -> dict[str, np.dtype]:
    """The columns of numbers whose type is known without reading them."""
    import pyarrow as pa

    groups = [footer.row_group(i) for i in range(footer.num_row_groups)]
    leaves = {footer.schema.column(j).path: j for j in range(footer.num_columns)}
    schema = footer.schema.to_arrow_schema()
    types = {}
    for field in schema:
        if pa.types.is_floating(field.type):
            types[field.name] = np.dtype(field.type.to_pandas_dtype())
        elif pa.types.is_integer(field.type):
            statistics = [group.column(leaves[field.name]).statistics for group in groups]
            if all(s is not None and s.has_null_count for s in statistics):
                gaps = any(s.null_count for s in statistics)
                types[field.name] = np.dtype(float if gaps else field.type.to_pandas_dtype())
    return types


def _lazy_columns(batches: list[_Batch], types: dict[str, np.dtype], width: int) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for dtype, group in groupby(sorted(types, key=lambda name: types[name].str), types.__getitem__):
        names = list(group)
        for start in range(0, len(names), width):
            band = names[start : start + width]
            key = f"read-parquet-{uuid.uuid4().hex}"
            graph: dict[Any, Any] = {
                (key, 0, i): (functools.partial(_read_batch, batch, band, dtype),)
                for i, batch in enumerate(batches)
            }
            chunks = (len(band),), tuple(batch.rows for batch in batches)
            values = da.Array(graph, key, chunks, meta=np.empty((0, 0), dtype))
            columns |= {name: values[i] for i, name in enumerate(band)}
    return columns


def read_parquet(where: Location, file: File, run_dim: str | None) -> Source:
    import pyarrow.parquet as pq

    dataset = pq.ParquetDataset(where.path, filesystem=where.fs, **_partitioning(where))
    order = dataset.schema.names
    indexes = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
    labels = {run_dim or RUN, *(name for name in indexes if isinstance(name, str))}
    width = max(-(-len(order) // _BANDS), 1)
    types: dict[str, np.dtype] | None = None
    batches: list[_Batch] = []
    for path in dataset.files:
        place = Location(where.fs, path, where.shown)
        part = _Part(place, stamp(place), uuid.uuid4().hex)
        footer = _footer(part)
        counts = [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]
        check_shape("a column", (sum(counts),), (max(counts, default=1),), 8, part.stamp[0], where)
        batches += _batches(part, counts, min(_BATCH_ROWS, _BATCH_CELLS // width + 1))
        found = _number_types(footer)
        types = found if types is None else types
        types = {n: np.result_type(t, found[n]) for n, t in types.items() if n in found}
    rows = sum(batch.rows for batch in batches)
    lazy = {n: t for n, t in (types or {}).items() if rows and n not in labels}
    if len(set(order)) < len(order):
        lazy = {}  # `from_frame` names the columns that repeat.
    if len(lazy) > _WIDE and 8 * rows * len(order) < memory_available() / 8:
        lazy = {}
    eager = [name for name in order if name not in lazy]
    check_memory(16 * rows * len(eager), where)
    frame = dataset.read(columns=eager, use_pandas_metadata=True).to_pandas()
    data = from_frame(frame, run_dim)
    dim = str(next(iter(data.dims), run_dim or RUN))
    units: Any = frame.attrs.get("units") if isinstance(frame.attrs.get("units"), dict) else {}
    variables: dict[Any, Any] = dict(data.variables)
    for name, values in _lazy_columns(batches, lazy, width).items():
        variables[name] = xr.Variable(dim, values, {"units": units[name]} if name in units else {})
    ordered = {name: variables[name] for name in order if name in variables} | variables
    return table_source(xr.Dataset(ordered), str(where))


def _partitioning(where: Location) -> dict[str, Any]:
    """The reader's option for partitions.

    Folders named like ``scheme=a`` are columns only within a table that is a folder.
    """
    return {} if where.fs.isdir(where.path) else {"partitioning": None}
