"""Move the runs of a table's parts into buckets, through files, at a cost linear in the runs.

A task sorts its runs by destination and writes them as one file. A later task reads its range of
each such file. With one level, that is parts × buckets ranges. So a task writes to at most
`settings.fan_out` destinations, and more buckets are reached by way of groups of them.

Dask's own shuffle needs a cluster, and starts again when it loses a worker or is killed. Here any
task can be run again with the same result, and one that is in the journal is not.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from distgp.blocks import settings
from distgp.blocks.column import CACHED_ROWS, Column, Runs
from distgp.blocks.journal import Journal, checksum
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import run
from distgp.errors import StoreError
from distgp.types import Floats, Ints

_FILE, _START, _COUNT, _CHECKSUM = range(4)


class Ranges(NamedTuple):
    """Some rows in the files of one level."""

    scratch: ArrayStore
    level: int
    width: int
    ranges: Ints
    """The ranges of rows, as (range, 4): the file, first row, number of rows and checksum."""

    @property
    def size(self) -> int:
        return int(self.ranges[:, _COUNT].sum())

    def read(self) -> Floats:
        rows = np.empty((self.size, self.width))
        filled = 0
        for file, start, count, expected in self.ranges.tolist():
            values = self.scratch.get(
                f"{self.level}-{file}", start * self.width, (start + count) * self.width
            )
            if checksum(values) != expected:
                raise StoreError("A temporary file of the fit is damaged. Run the fit again.")
            rows[filled : filled + count] = values.reshape(count, self.width)
            filled += count
        return rows


class _Level(NamedTuple):
    scratch: ArrayStore
    journal: Journal
    number: int
    span: int
    """The number of buckets in one destination.

    While they are several, a row ends with its bucket.
    """
    fan_out: int


def _read_part(read: Callable[[], Runs], bucket_of: Callable[[Floats], Ints]) -> Floats:
    x, y, ids = read()
    rows = np.empty((len(y), x.shape[1] + 3))
    for start in range(0, len(y), CACHED_ROWS):
        some = slice(start, start + CACHED_ROWS)
        rows[some, :-3] = x[some]
        rows[some, -3] = y[some]
        rows[some, -2] = ids[some]
        rows[some, -1] = bucket_of(x[some])
    return rows


def _spill(item: tuple[int, Callable[[], Floats]], level: _Level) -> Ints:
    """Write some rows grouped by destination, and return the `Ranges.ranges` of each."""
    file, read = item
    name = f"{level.number}-{file}"
    if record := level.journal.read(name):
        return record["ranges"]
    rows = read()
    destinations = rows[:, -1].astype(np.int64) // level.span % level.fan_out
    counts = np.bincount(destinations, minlength=level.fan_out)
    narrow = destinations.astype(np.min_scalar_type(level.fan_out))  # These sort by radix.
    order = np.argsort(narrow, kind="stable")
    width = rows.shape[1] - (level.span == 1)
    ordered = np.empty((len(rows), width))
    for start in range(0, len(rows), CACHED_ROWS):
        ordered[start : start + CACHED_ROWS] = rows.take(
            order[start : start + CACHED_ROWS], axis=0
        )[:, :width]
    del rows
    level.scratch.put(name, ordered)
    starts = np.cumsum(counts) - counts
    checksums = [checksum(ordered[a : a + n]) for a, n in zip(starts, counts, strict=True)]
    ranges = np.column_stack([np.full(len(counts), file), starts, counts, checksums])
    level.journal.write(name, {"ranges": ranges})
    return ranges


def _batches(group: Ranges, size: int) -> Iterator[Ranges]:
    """Split a group into batches of consecutive ranges, each of about ``size`` rows."""
    counts = group.ranges[:, _COUNT]
    numbers = (np.cumsum(counts) - counts) // size
    for ranges in np.split(group.ranges, np.flatnonzero(np.diff(numbers)) + 1):
        yield group._replace(ranges=ranges)


def level_spans(buckets: int, most: int) -> tuple[int, list[int]]:
    """The least fan-out that reaches the buckets in the fewest levels, and each level's span."""
    levels = 1
    while most**levels < buckets:
        levels += 1
    fan_out = math.floor(buckets ** (1 / levels))
    while fan_out**levels < buckets:
        fan_out += 1
    return fan_out, [fan_out**power for power in reversed(range(levels))]


def shuffle(
    column: Column,
    bucket_of: Callable[[Floats], Ints],
    buckets: int,
    scratch: ArrayStore,
    journal: Journal,
) -> list[Ranges]:
    """Move the runs into buckets, and return where they are for each bucket that has any.

    The rows are as `Runs.pack` gives them, in the table's order.
    """
    width = column.sample.x.shape[1] + 2
    fan_out, spans = level_spans(buckets, settings.fan_out(scratch.remote))
    readers: list[list[Callable[[], Floats]]]
    readers = [[partial(_read_part, read, bucket_of) for read in column.parts]]
    for number, span in enumerate(spans):
        level = _Level(scratch, journal, number, span, fan_out)
        items = list(enumerate(read for group in readers for read in group))
        written = iter(run(_spill, items, level, name="Routing runs", local=not scratch.shared))
        groups = []
        for group in readers:
            for ranges in np.stack([next(written) for _ in group], axis=1):
                filled = ranges[ranges[:, _COUNT] > 0]
                groups += [Ranges(scratch, number, width + (span > 1), filled)] * bool(len(filled))
        size = settings.part_size(width)
        readers = [[batch.read for batch in _batches(group, size)] for group in groups]
    return groups
