"""The training table: the runs as plain arrays, in memory or in a store, read in fixed parts.

Parts do not follow the archive's chunks, and the sample is drawn by position among the runs that
did not fail. So nothing that follows depends on how the archive was chunked.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.chunks import lazy_if_stored
from distgp.blocks.column import Column, Runs
from distgp.blocks.storage import Array, ArrayStore
from distgp.blocks.tasks import compute, run, share, task
from distgp.encoding.inputs import InputSpace
from distgp.encoding.transforms import IDENTITY, Transform
from distgp.types import Bools, DuckArray, Floats, Ints

_NAMED = 12
FAILED_RUNS = 2000
"""The most failed runs whose inputs are kept."""


class RunStatistics(NamedTuple):
    """What one pass over some runs found. Columns are the inputs, then the outputs."""

    valid: int
    low: Floats
    high: Floats
    missing: Ints
    """For each column, the runs in which it is not finite."""
    failed: list[int]
    """The first few failed runs: those that lack an input, or every output."""
    lacking: Ints
    """For each column, the runs that lack it and did not fail."""
    whole: Bools
    """For each input, whether its values are whole numbers."""
    crashed: Floats
    """(run, input): some failed runs that have all their inputs."""


class ColumnSource(NamedTuple):
    """Where a model's column is kept, and how it is brought to order one."""

    values: Array
    """(run, column)"""
    position: int
    centre: float
    scale: float
    transform: Transform = IDENTITY

    def encode(self, values: Floats) -> Floats:
        return np.asarray((self.transform.forward(values) - self.centre) / self.scale)


def take_rows(array: Array, rows: Ints, part: int, columns: slice = slice(None)) -> Floats:
    """``array[rows, columns]``, reading a stored array one part at a time."""
    if isinstance(array, np.ndarray):
        return array[rows, columns]
    out = np.empty((len(rows), len(range(array.shape[1])[columns])))
    parts = np.unique(rows[: out.size] // part)
    pieces = [rows[rows // part == number] for number in parts]
    taken = run(_take_from_part, pieces, array, columns, name="Sampling runs")
    for number, values in zip(parts, taken, strict=True):
        out[rows // part == number] = values
    return out


def _take_from_part(rows: Ints, array: Array, columns: slice) -> Floats:
    taken: Floats = array[rows.min() : rows.max() + 1, columns][rows - rows.min()]
    return taken


@dataclass(frozen=True, eq=False)
class Table:
    inputs: Array
    """(run, input) in physical units. A failed run's row is NaN."""
    scalars: Array
    """(run, column): the scalar outputs, then any known noise sd. NaN where a run lacks one."""
    part: int
    counts: Ints
    """The runs in each part that did not fail."""
    run_dim: str
    labels: xr.Coordinates
    crashed: Floats
    """(run, input): some failed runs that have all their inputs."""

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    def parts(self) -> list[slice]:
        total = self.inputs.shape[0]
        return [slice(start, min(start + self.part, total)) for start in range(0, total, self.part)]

    def select(self, array: Array, rows: Ints | None = None) -> tuple[DuckArray, DuckArray]:
        """Some rows of one of the arrays, and their positions. All stored rows are lazy."""
        if rows is not None:
            return take_rows(array, rows, self.part), rows
        values = lazy_if_stored(array, (self.part, -1))
        lazy = isinstance(values, da.Array)
        return values, da.arange(len(values), chunks=self.part) if lazy else np.arange(len(values))

    @property
    def naming(self) -> str:
        """What `names` gives, for messages."""
        return "labels" if self.run_dim in self.labels else "positions, from 0"

    def names(self, rows: Any) -> list[Any]:
        """The labels of some runs, or their positions if they have none."""
        if self.run_dim not in self.labels:
            return [int(row) for row in rows]
        return list(self.labels[self.run_dim].variable[np.asarray(rows, int)].values.tolist())

    def valid(self) -> Bools:
        """Which runs did not fail."""
        flags = np.ones(self.inputs.shape[0], bool)
        for count, rows in zip(self.counts, self.parts(), strict=True):
            if count < rows.stop - rows.start:
                flags[rows] = np.isfinite(self.inputs[rows][:, 0])
        return flags

    def sample_rows(self, count: int, seed: int) -> Ints:
        """The positions of up to ``count`` runs that did not fail, in random order."""
        rng = np.random.default_rng(seed)
        ranks = rng.choice(self.size, min(count, self.size), replace=False)
        ends = np.cumsum(self.counts)
        owner = np.searchsorted(ends, ranks, side="right")
        within = ranks - (ends - self.counts)[owner]
        for number, rows in enumerate(self.parts()):
            if 0 < self.counts[number] < rows.stop - rows.start:
                valid = np.flatnonzero(np.isfinite(self.inputs[rows][:, 0]))
                within[owner == number] = valid[within[owner == number]]
        return np.asarray(owner * self.part + within)

    def column(
        self,
        inputs: InputSpace,
        source: ColumnSource,
        sample: Runs,
        size: int,
        storage: ArrayStore | None,
    ) -> Column:
        """``size`` counts the runs that have the column."""
        readers = [partial(_read_runs, self.inputs, inputs, source, rows) for rows in self.parts()]
        return Column(size, sample, readers, storage)


def _read_runs(stored: Array, inputs: InputSpace, source: ColumnSource, rows: slice) -> Runs:
    y = source.encode(source.values[rows, source.position])
    runs = Runs(inputs.encode(stored[rows]), y, np.arange(rows.start, rows.stop))
    valid = np.isfinite(runs.x[:, 0] + y)
    return runs if valid.all() else runs.take(valid)


def thinned(rows: Floats) -> Floats:
    """At most `FAILED_RUNS` of them."""
    if len(rows) <= FAILED_RUNS:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), FAILED_RUNS, replace=False))]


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


def is_whole(values: Floats) -> bool:
    """Beyond 2⁵³ every float is whole, which says nothing."""
    return all(
        ((part == np.round(part)) & (abs(part) < 1e15)).all() for part in (values[:8], values)
    )


def _write_part(
    start: int, outputs: list[int], inputs: Array, scalars: Array, *columns: Floats
) -> RunStatistics:
    first = inputs.shape[1]
    statistics, valid = _statistics(start, list(columns), first, outputs)
    rows = slice(start, start + len(valid))
    values = np.stack(columns[:first], axis=1)
    values[~valid] = np.nan
    inputs[rows] = values
    for position, column in enumerate(columns[first : first + scalars.shape[1]]):
        scalars[rows, position] = np.where(valid & np.isfinite(column), column, np.nan)
    return statistics


def build_table(
    inputs: list[Any],
    scalars: list[Any],
    noises: list[Any],
    flags: list[Any],
    run_dim: str,
    labels: xr.Coordinates,
    storage: ArrayStore,
) -> tuple[Table, RunStatistics]:
    """Copy 1-D numpy or Dask arrays to an array store in one pass, with their statistics.

    ``flags`` enter the statistics but are not kept: each is NaN where a field's run failed.
    """
    total = len(inputs[0])
    part = settings.part_size(len(inputs) + 2)
    rows = min(part, total)
    stored = (
        storage.create("inputs", {"run": total, "input": len(inputs)}, (rows, len(inputs))),
        storage.create("scalars", {"run": total, "scalar": len(scalars) + len(noises)}, (rows, 1)),
    )
    columns = [*inputs, *scalars, *noises, *flags]
    outputs = [*range(len(inputs), len(inputs) + len(scalars)), *range(-len(flags), 0)]
    starts = range(0, total, part)
    if not storage.shared:
        columns = list(compute(*columns, name="Reading runs"))
        per_part = [
            _write_part(i, outputs, *stored, *(c[i : i + part] for c in columns)) for i in starts
        ]
    else:
        pieces = [
            column.rechunk(part).to_delayed()
            if isinstance(column, da.Array)
            else [column[i : i + part] for i in starts]
            for column in columns
        ]
        targets = [share(array) for array in stored]
        writes = (
            task(_write_part, i, outputs, *targets, *columns_part)
            for i, *columns_part in zip(starts, *pieces, strict=True)
        )
        per_part = list(compute(*writes, name="Reading runs"))
    valid, low, high, missing, failed, lacking, whole, crashed = zip(*per_part, strict=True)
    statistics = RunStatistics(
        sum(valid),
        np.min(low, axis=0),
        np.max(high, axis=0),
        np.sum(missing, axis=0),
        [row for rows in failed for row in rows][:_NAMED],
        np.sum(lacking, axis=0),
        np.all(whole, axis=0),
        thinned(np.concatenate(crashed)),
    )
    return Table(*stored, part, np.array(valid), run_dim, labels, statistics.crashed), statistics
