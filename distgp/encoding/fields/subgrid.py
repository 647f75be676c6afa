"""Some runs of a field at evenly spaced cells, which stand for it where all would be too many."""

import math
from typing import NamedTuple

import numpy as np

from distgp.blocks.chunks import Box, sides
from distgp.blocks.tasks import total
from distgp.encoding.fields.tiles import Tiles
from distgp.types import Floats, Ints


class Subgrid(NamedTuple):
    """Some runs at evenly spaced cells. They are kept, to score cross-validation against."""

    rows: Ints
    strides: tuple[int, ...]

    def cells(self) -> Box:
        return tuple(slice(stride // 2, None, stride) for stride in self.strides)

    def blank(self, cells: tuple[int, ...]) -> Floats:
        counts = (len(range(size)[cut]) for size, cut in zip(cells, self.cells(), strict=True))
        return np.zeros((len(self.rows), *counts))

    def fill(self, out: Floats, key: Box, values: Floats) -> None:
        """Copy into ``out`` the values of a tile that lie on the subgrid."""
        grid = (s // 2 + s * np.arange(n) for s, n in zip(self.strides, out.shape[1:], strict=True))
        axes = list(zip([self.rows, *grid], key, strict=True))
        inside = [np.flatnonzero((axis >= cut.start) & (axis < cut.stop)) for axis, cut in axes]
        in_tile = [axis[i] - cut.start for (axis, cut), i in zip(axes, inside, strict=True)]
        out[np.ix_(*inside)] = values.reshape(sides(key))[np.ix_(*in_tile)]


def choose_subgrid(rows: Ints, cells: tuple[int, ...]) -> Subgrid:
    rows = np.sort(rows)
    strides = [1] * len(cells)
    counts = list(cells)
    while len(rows) * math.prod(counts) > 5e5:
        axis = counts.index(max(counts))
        strides[axis] += max(strides[axis] // 4, 1)
        counts[axis] = cells[axis] // strides[axis]
    return Subgrid(rows, tuple(strides))


def _read(keys: list[Box], tiles: Tiles, subgrid: Subgrid) -> tuple[Floats]:
    out = subgrid.blank(tiles.shape[1:])
    for key in keys:
        subgrid.fill(out, key, tiles.read(key))
    return (out,)


def read_subgrid(tiles: Tiles, subgrid: Subgrid) -> Floats:
    """Read the values on the subgrid, as (run, *cells).

    Of many runs, only those that are needed are read.
    """
    groups = tiles.groups()
    if not tiles.wide and tiles.shape[0] > 20 * len(subgrid.rows):
        keys = [(slice(row, row + 1), *groups[0][0][1:]) for row in subgrid.rows.tolist()]
        groups = [keys[start : start + 128] for start in range(0, len(keys), 128)]
    (values,) = total(_read, groups, tiles, subgrid, name="Sampling fields", local=tiles.local)
    return np.asarray(values)


def sampled_runs(tiles: Tiles, rows: Ints) -> tuple[Floats, Subgrid]:
    """Some runs on a subgrid, in the order of ``rows``."""
    subgrid = choose_subgrid(rows, tiles.shape[1:])
    return read_subgrid(tiles, subgrid)[np.searchsorted(subgrid.rows, rows)], subgrid
