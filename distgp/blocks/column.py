"""One column of the training table, as a method sees it: numbers, with no labels or units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distgp.blocks.storage import ArrayStore
from distgp.types import Bools, Floats, Ints

CACHED_ROWS = 8192
"""The number of rows whose intermediate arrays stay in the processor's cache."""


class Runs(NamedTuple):
    x: Floats
    """The inputs, as (run, input), scaled to the unit box."""
    y: Floats
    """The output, as (run,), scaled to order one."""
    ids: Ints
    """The runs' positions in the archive."""

    def take(self, which: Ints | Bools | slice) -> Runs:
        return Runs(self.x[which], self.y[which], self.ids[which])

    def column(self, k: int) -> Runs:
        """The runs that have a value in column ``k``, if ``y`` is (run, column)."""
        return self._replace(y=self.y[:, k]).take(np.isfinite(self.y[:, k]))

    def as_columns(self) -> Runs:
        """The same runs with ``y`` as (run, 1)."""
        return self._replace(y=self.y[:, None])

    def pack(self) -> Floats:
        return np.column_stack([self.x, self.y, self.ids])

    @staticmethod
    def unpack(rows: Floats) -> Runs:
        return Runs(rows[:, :-2], rows[:, -2], rows[:, -1].astype(np.int64))

    @staticmethod
    def join(pieces: Sequence[Runs]) -> Runs:
        return Runs(*(np.concatenate(arrays) for arrays in zip(*pieces, strict=True)))


class Units(NamedTuple):
    """The way from an error in some columns to that in the user's units.

    At a few cells, the output is a function of ``centre + y @ patterns`` that has this ``slope``.
    Without one, the function is linear.
    """

    centre: Floats
    patterns: Floats
    slope: Callable[[Floats], Floats] | None


@dataclass(frozen=True)
class Column:
    size: int
    """The number of runs that did not fail."""
    sample: Runs
    """A bounded random sample of the runs, in random order.

    It depends only on the seed and on ``size``.
    """
    parts: Sequence[Callable[[], Runs]]
    """The functions that read all the runs, in order. Each part is small enough for a task."""
    storage: ArrayStore | None
    """The store for the blocks, or None to keep the runs in memory."""
    units: Units | None = None

    def load(self) -> Runs:
        return Runs.join([read() for read in self.parts])

    def changed(self, change: Callable[[Runs], Runs]) -> Column:
        """A copy of the column that applies ``change`` to its runs whenever they are read."""
        parts = [partial(_changed, read, change) for read in self.parts]
        return replace(self, sample=change(self.sample), parts=parts)


def _changed(read: Callable[[], Runs], change: Callable[[Runs], Runs]) -> Runs:
    return change(read())
