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
"""Rows whose intermediate arrays stay in the processor's cache."""


class Runs(NamedTuple):
    x: Floats
    """(run, input), scaled to the unit box."""
    y: Floats
    """(run,), of order one."""
    ids: Ints
    """Positions in the archive."""

    def take(self, which: Ints | Bools | slice) -> Runs:
        return Runs(self.x[which], self.y[which], self.ids[which])

    def column(self, k: int) -> Runs:
        """Those that have a value in one column, if ``y`` is (run, column)."""
        return self._replace(y=self.y[:, k]).take(np.isfinite(self.y[:, k]))

    def pack(self) -> Floats:
        return np.column_stack([self.x, self.y, self.ids])

    @staticmethod
    def unpack(rows: Floats) -> Runs:
        return Runs(rows[:, :-2], rows[:, -2], rows[:, -1].astype(np.int64))

    @staticmethod
    def join(pieces: Sequence[Runs]) -> Runs:
        return Runs(*(np.concatenate(arrays) for arrays in zip(*pieces, strict=True)))


@dataclass(frozen=True)
class Column:
    size: int
    """Runs that did not fail."""
    sample: Runs
    """A bounded random sample in random order. It depends only on the seed and on ``size``."""
    parts: Sequence[Callable[[], Runs]]
    """Readers of all the runs, in order. Each is small enough for a task."""
    storage: ArrayStore | None
    """Where to keep blocks, or None to keep the runs in memory."""

    def load(self) -> Runs:
        return Runs.join([read() for read in self.parts])

    def changed(self, change: Callable[[Runs], Runs]) -> Column:
        """With a change made to its runs whenever they are read."""
        parts = [partial(_changed, read, change) for read in self.parts]
        return replace(self, sample=change(self.sample), parts=parts)


def _changed(read: Callable[[], Runs], change: Callable[[Runs], Runs]) -> Runs:
    return change(read())
