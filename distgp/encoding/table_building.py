"""Copy an ensemble's scalars into a `Table`, in one pass that also finds their statistics."""

import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.chunks import as_dask
from distgp.blocks.column import CACHED_ROWS
from distgp.blocks.journal import Journal, NoJournal, Record, digest
from distgp.blocks.storage import Array, ArrayStore
from distgp.blocks.tasks import compute, run, share, task
from distgp.encoding.table import Table, is_whole, thinned
from distgp.errors import StoreError
from distgp.types import Bools, Floats, Ints

_NAMED = 12


class RunStatistics(NamedTuple):
    """What one pass over some runs found. Columns are the inputs, then the outputs."""

    valid: int
    low: Floats
    high: Floats
    missing: Ints
    """The number of runs in which each column is not finite."""
    failed: list[int]
    """The first few failed runs: those that lack an input, or every output."""
    lacking: Ints
    """The number of runs that lack each column and did not fail."""
    whole: Bools
    """Whether the values of each input are whole numbers."""
    crashed: Floats
    """The inputs of some failed runs that have all of them, as (run, input)."""
    digest: str = ""
    """A digest of the values, if a fit that can be resumed has no other way to know them."""

    def record(self) -> Record:
        return {name: np.asarray(value) for name, value in self._asdict().items()}

    @staticmethod
    def of(record: Record) -> "RunStatistics":
        plain = {name: record[name].tolist() for name in ("valid", "failed", "digest")}
        return RunStatistics(**{**record, **plain})


def _statistics(
    start: int, columns: list[Floats], inputs: int, outputs: list[int]
) -> tuple[RunStatistics, Any]:
    finite = [np.isfinite(column) for column in columns]
    placed = np.logical_and.reduce(finite[:inputs])
    valid = placed & np.logical_or.reduce([finite[i] for i in outputs])
    present = [valid & flags for flags in finite]
    kept = [c if flags.all() else c[flags] for c, flags in zip(columns, present, strict=True)]
    crashed = np.flatnonzero(placed & ~valid)
    statistics = RunStatistics(
        int(valid.sum()),
        np.array([column.min(initial=np.inf) for column in kept]),
        np.array([column.max(initial=-np.inf) for column in kept]),
        np.array([len(flags) - np.count_nonzero(flags) for flags in finite]),
        (start + np.flatnonzero(~valid)[:_NAMED]).tolist(),
        int(valid.sum()) - np.array([len(column) for column in kept]),
        np.array([is_whole(column) for column in kept[:inputs]]),
        thinned(np.column_stack([column[crashed] for column in columns[:inputs]])),
    )
    return statistics, valid


class _Target(NamedTuple):
    inputs: Array
    scalars: Array
    outputs: list[int]
    """The columns of which a run must have one."""
    journal: Journal
    digested: bool


def _write_part(start: int, target: _Target, *pieces: Sequence[Floats]) -> RunStatistics:
    """Write one part of the table, and return its statistics.

    Each of the ``pieces`` holds every column, for some consecutive runs.
    """
    columns = [np.concatenate(c) if pieces[1:] else c[0] for c in zip(*pieces, strict=True)]
    first = target.inputs.shape[1]
    statistics, valid = _statistics(start, columns, first, target.outputs)
    rows = slice(start, start + len(valid))
    values = np.empty((len(valid), first))
    for i in range(0, len(valid), CACHED_ROWS):
        np.stack(
            [column[i : i + CACHED_ROWS] for column in columns[:first]],
            1,
            values[i : i + CACHED_ROWS],
        )
    values[~valid] = np.nan
    target.inputs[rows] = values
    for position, column in enumerate(columns[first : first + target.scalars.shape[1]]):
        target.scalars[rows, position] = np.where(valid & np.isfinite(column), column, np.nan)
    target.journal.write(str(start), statistics.record())
    return statistics._replace(digest=digest(*columns)) if target.digested else statistics


def _write_part_of_chunks(
    start: int, target: _Target, cuts: list[slice], *chunks: Sequence[Floats]
) -> RunStatistics:
    pieces = ([column[cut] for column in c] for c, cut in zip(chunks, cuts, strict=True))
    return _write_part(start, target, *pieces)


def _recalled(start: int, target: _Target, part: int) -> RunStatistics | None:
    """The statistics of a part that a killed fit wrote, unless a crash has lost some of it."""
    rows = slice(start, start + part)
    try:
        target.inputs[rows]
        for position in range(target.scalars.shape[1]):
            target.scalars[rows, position]
    except StoreError:
        return None
    record = target.journal.read(str(start))
    return RunStatistics.of(record) if record else None


def _read_chunk(*columns: Floats) -> Any:
    """The columns as they are, in place of a (column, run) block, which stacking would copy."""
    return columns


def _writes(columns: list[Any], starts: list[int], part: int, target: _Target) -> list[Any]:
    """A task for each part. The scheduler sees one task for a chunk of all the columns."""
    shared = share(target)
    lazy = [column for column in columns if isinstance(column, da.Array)]
    if not lazy:
        return [task(_write_part, i, shared, [c[i : i + part] for c in columns]) for i in starts]
    layouts = {column.chunks for column in lazy}
    usable = len(layouts) == 1 and max(lazy[0].chunks[0]) <= 2 * part
    chunks = lazy[0].chunks if usable else part
    aligned = [as_dask(column, chunks) for column in columns]
    stacked = da.map_blocks(
        _read_chunk,
        *aligned,
        new_axis=0,
        chunks=((len(columns),), aligned[0].chunks[0]),
        meta=np.empty((0, 0)),
    )
    sources = stacked.to_delayed()[0]
    edges = np.cumsum([0, *stacked.chunks[1]])
    writes = []
    for start in starts:
        first = int(np.searchsorted(edges, start, "right")) - 1
        last = min(int(np.searchsorted(edges, start + part)), len(sources))
        offsets = (start - edges[first:last]).tolist()
        cuts = [slice(max(offset, 0), offset + part) for offset in offsets]
        key = f"write_part-{uuid.uuid4().hex}"
        writes.append(
            task(_write_part_of_chunks, start, shared, cuts, *sources[first:last], key=key)
        )
    return writes


def _write_parts(columns: list[Any], part: int, target: _Target) -> list[RunStatistics]:
    starts = range(0, len(columns[0]), part)
    names = target.journal.names()
    recorded = [start for start in starts if str(start) in names]
    recalled = zip(recorded, run(_recalled, recorded, target, part), strict=True)
    done = {start: statistics for start, statistics in recalled if statistics}
    if left := [start for start in starts if start not in done]:
        written = compute(*_writes(columns, left, part, target), name="Reading runs")
        done |= zip(left, written, strict=True)
    return [done[start] for start in starts]


def build_table(
    inputs: list[Any],
    scalars: list[Any],
    noises: list[Any],
    flags: list[Any],
    run_dim: str,
    labels: xr.Coordinates,
    storage: ArrayStore,
    stamped: bool,
) -> tuple[Table, RunStatistics]:
    """Copy 1-D numpy or Dask arrays to an array store, with their statistics.

    ``flags`` enter the statistics but are not kept: each is NaN where a field's run failed.
    ``stamped`` says that any parts which a killed fit left are of the same files.
    """
    total = len(inputs[0])
    part = settings.part_size(len(inputs) + 2)
    rows = min(part, total)
    width = len(scalars) + len(noises)
    _, journal = storage.resumable("table")
    target = _Target(
        storage.reopen("inputs", {"run": total, "input": len(inputs)}, (rows, len(inputs))),
        storage.reopen("scalars", {"run": total, "scalar": width}, (rows, 1)),
        [*range(len(inputs), len(inputs) + len(scalars)), *range(-len(flags), 0)],
        journal if stamped else NoJournal(),
        journal.active and not stamped,
    )
    columns = [*inputs, *scalars, *noises, *flags]
    if storage.shared:
        per_part = _write_parts(columns, part, target)
    else:
        columns = list(compute(*columns, name="Reading runs"))
        starts = range(0, total, part)
        per_part = [_write_part(i, target, [c[i : i + part] for c in columns]) for i in starts]
    valid, low, high, missing, failed, lacking, whole, crashed, digests = zip(
        *per_part, strict=True
    )
    statistics = RunStatistics(
        sum(valid),
        np.min(low, axis=0),
        np.max(high, axis=0),
        np.sum(missing, axis=0),
        [row for rows in failed for row in rows][:_NAMED],
        np.sum(lacking, axis=0),
        np.all(whole, axis=0),
        thinned(np.concatenate(crashed)),
        digest(*digests),
    )
    stored = target.inputs, target.scalars
    return Table(*stored, part, np.array(valid), run_dim, labels, statistics.crashed), statistics
