"""The training table: the runs as plain arrays, in memory or in a store, read in fixed parts.

Parts do not follow the archive's chunks, and the sample is drawn by position among the runs that
did not fail. So nothing that follows depends on how the archive was chunked.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.chunks import lazy_if_stored
from distgp.blocks.column import Column, Runs, Units
from distgp.blocks.storage import Array, ArrayStore
from distgp.blocks.tasks import run
from distgp.encoding.inputs import InputSpace
from distgp.encoding.transforms import IDENTITY, Transform
from distgp.types import Bools, DuckArray, Floats, Ints

FAILED_RUNS = 2000
"""The most failed runs whose inputs are kept."""


class ColumnSource(NamedTuple):
    """Where a model's column is kept, and how it is brought to order one."""

    values: Array
    """The array that holds the column, as (run, column)."""
    position: int | slice
    centre: float
    scale: float
    transform: Transform = IDENTITY

    def encode(self, values: Floats) -> Floats:
        return np.asarray((self.transform.forward(values) - self.centre) / self.scale)

    def decode(self, column: Floats) -> Floats:
        return np.asarray(self.transform.inverse(self.centre + self.scale * column))

    def units(self) -> Units | None:
        if not self.transform.reshapes:
            return None
        return Units(np.array([self.centre]), np.array([[self.scale]]), self.transform.slope)


def field_units(transform: Transform, columns: Floats, z: Floats) -> Units | None:
    """The `Units` of a field, from some runs' ``columns`` and their values after the transform."""
    z = z.reshape(len(z), -1)
    z = z[:, np.isfinite(z).all(axis=0)]
    z = z[:, np.ptp(z, axis=0) > 0]
    if not z.size:
        return None
    cells = z[:, :: max(z.shape[1] // max(2 * columns.shape[1], 64), 1)]
    coefficients = np.linalg.lstsq(np.column_stack([np.ones(len(z)), columns]), cells)[0]
    return Units(coefficients[0], coefficients[1:], transform.slope if transform.reshapes else None)


def take_rows(array: Array, rows: Ints, part: int, columns: slice = slice(None)) -> Floats:
    """Take ``array[rows, columns]``, reading a stored array one part at a time."""
    if isinstance(array, np.ndarray):
        return array[rows, columns]
    out = np.empty((len(rows), len(range(array.shape[1])[columns])))
    places = _by_part(rows[: out.size] // part)
    pieces = [rows[which] for which in places]
    taken = run(_take_from_part, pieces, array, columns, name="Sampling runs")
    for which, values in zip(places, taken, strict=True):
        out[which] = values
    return out


def _by_part(parts: Ints) -> list[Ints]:
    """The places at which each part occurs, for those that do."""
    order = np.argsort(parts, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(parts[order])) + 1) if len(order) else []


def _take_from_part(rows: Ints, array: Array, columns: slice) -> Floats:
    taken: Floats = array[rows.min() : rows.max() + 1, columns][rows - rows.min()]
    return taken


class TableSample(NamedTuple):
    rows: Ints
    inputs: Floats
    scalars: Floats


class _Drawn(NamedTuple):
    part: slice
    ranks: Ints
    """The ranks of the drawn runs among the part's runs that did not fail."""
    has_failures: bool


def _positions(drawn: _Drawn, inputs: Array, scalars: Array) -> Ints:
    if not drawn.has_failures:
        return np.asarray(drawn.part.start + drawn.ranks)
    valid = np.flatnonzero(np.isfinite(inputs[drawn.part][:, 0]))
    return np.asarray(drawn.part.start + valid[drawn.ranks])


def _sample_part(drawn: _Drawn, inputs: Array, scalars: Array) -> TableSample:
    rows = _positions(drawn, inputs, scalars)
    taken = (array[drawn.part][rows - drawn.part.start] for array in (inputs, scalars))
    return TableSample(rows, *taken)


def _scattered(places: list[Ints], pieces: Sequence[Any]) -> Any:
    joined = np.concatenate(pieces)
    out = np.empty_like(joined)
    out[np.concatenate(places)] = joined
    return out


@dataclass(frozen=True, eq=False)
class Table:
    inputs: Array
    """The inputs, as (run, input), in physical units. A failed run's row is NaN."""
    scalars: Array
    """The scalar outputs, then any known noise sd, as (run, column). NaN where a run lacks one."""
    part: int
    counts: Ints
    """The number of runs in each part that did not fail."""
    run_dim: str
    labels: xr.Coordinates
    crashed: Floats
    """The inputs of some failed runs that have all of them, as (run, input)."""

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
        """The words by which messages describe what `names` gives."""
        return "labels" if self.run_dim in self.labels else "positions, from 0"

    def names(self, rows: Any) -> list[Any]:
        """The labels of some runs, or their positions if they have none."""
        if self.run_dim not in self.labels:
            return [int(row) for row in rows]
        return list(self.labels[self.run_dim].variable[np.asarray(rows, int)].values.tolist())

    def valid(self) -> Bools:
        """The mask of the runs that did not fail."""
        flags = np.ones(self.inputs.shape[0], bool)
        for count, rows in zip(self.counts, self.parts(), strict=True):
            if count < rows.stop - rows.start:
                flags[rows] = np.isfinite(self.inputs[rows][:, 0])
        return flags

    def _draw(self, count: int, seed: int) -> tuple[list[Ints], list[_Drawn]]:
        """Some runs by their rank within their part, and their places in the sample."""
        rng = np.random.default_rng(seed)
        ranks = rng.choice(self.size, min(count, self.size), replace=False)
        ends = np.cumsum(self.counts)
        owner = np.searchsorted(ends, ranks, side="right")
        within = ranks - (ends - self.counts)[owner]
        places = _by_part(owner)
        parts = self.parts()
        numbers = [owner[which[0]] for which in places]
        return places, [
            _Drawn(parts[n], within[which], self.counts[n] < parts[n].stop - parts[n].start)
            for n, which in zip(numbers, places, strict=True)
        ]

    def _each_part(self, function: Callable[..., Any], drawn: list[_Drawn], reads: bool) -> Any:
        if reads and not isinstance(self.inputs, np.ndarray):
            return run(function, drawn, self.inputs, self.scalars, name="Sampling runs")
        return [function(item, self.inputs, self.scalars) for item in drawn]

    def sample_rows(self, count: int, seed: int) -> Ints:
        """The positions of up to ``count`` runs that did not fail, in random order."""
        places, drawn = self._draw(count, seed)
        rows = self._each_part(_positions, drawn, any(item.has_failures for item in drawn))
        return np.asarray(_scattered(places, rows))

    def sample(self, count: int, seed: int) -> TableSample:
        """The runs at `sample_rows`, from one pass over the table."""
        places, drawn = self._draw(count, seed)
        pieces = zip(*self._each_part(_sample_part, drawn, True), strict=True)
        return TableSample(*(_scattered(places, values) for values in pieces))

    def column(
        self,
        inputs: InputSpace,
        source: ColumnSource,
        sample: Runs,
        size: int,
        storage: ArrayStore | None,
    ) -> Column:
        """One column of the table, as a method sees it.

        ``size`` counts the runs that have the column.
        """
        readers = [partial(_read_runs, self.inputs, inputs, source, rows) for rows in self.parts()]
        return Column(size, sample, readers, storage, source.units())

    def columns(
        self, inputs: InputSpace, source: ColumnSource, sample: Runs, size: int, units: Units | None
    ) -> Column:
        """The source's column and those after it, as many as the ``sample`` has."""
        assert isinstance(source.position, int)
        count = sample.y.shape[1]
        source = source._replace(position=slice(source.position, source.position + count))
        step = settings.part_size(sample.x.shape[1] + count)
        parts = [
            slice(start, min(start + step, part.stop))
            for part in self.parts()
            for start in range(part.start, part.stop, step)
        ]
        readers = [partial(_read_runs, self.inputs, inputs, source, rows) for rows in parts]
        return Column(size, sample, readers, None, units)


def _read_runs(stored: Array, inputs: InputSpace, source: ColumnSource, rows: slice) -> Runs:
    y = source.encode(source.values[rows, source.position])
    runs = Runs(inputs.encode(stored[rows]), y, np.arange(rows.start, rows.stop))
    valid = np.isfinite(runs.x[:, 0] + y.reshape(len(y), -1)[:, 0])
    return runs if valid.all() else runs.take(valid)


def thinned(rows: Floats) -> Floats:
    """A random choice of at most `FAILED_RUNS` of the rows."""
    if len(rows) <= FAILED_RUNS:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), FAILED_RUNS, replace=False))]


def is_whole(values: Floats) -> bool:
    """Whether all values are whole numbers below 1e15.

    Beyond 2⁵³ every float is whole, which says nothing.
    """
    return all(
        ((part == np.round(part)) & (abs(part) < 1e15)).all() for part in (values[:8], values)
    )
