"""Exact neighbours among runs that are held in memory, or stored in blocks."""

from __future__ import annotations

import threading
import uuid
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distgp.blocks import settings
from distgp.blocks.storage import Array
from distgp.blocks.sweep import overlapping, sweep_order
from distgp.kernels import search
from distgp.kernels.boxes import count_visitors, nearest_box
from distgp.kernels.jit import floats
from distgp.kernels.search import Queries, make_queries
from distgp.kernels.tree import Tree, build_tree, kd_order
from distgp.types import Floats, Ints


class Neighbourhood(NamedTuple):
    """The neighbours of some of the points that were asked for."""

    which: Ints
    """The positions of these points among all that were asked for."""
    rows: Floats
    sets: Ints
    """The neighbours' places in ``rows``, as (point, neighbour), nearest first, padded with -1."""
    distances: Floats
    """The squared distance from each point to each of its neighbours."""


class MemoryIndex:
    """All runs in one tree. A row is ``dims`` coordinates, a unique key, then a payload."""

    task_size = 2_500
    """The number of points that one task takes."""
    stored_blocks = 0

    def __init__(self, rows: Floats, dims: int, *, ordered: bool = False) -> None:
        if not ordered:
            rows = rows[kd_order(rows[:, :dims])]
        self.rows = floats(rows)
        self.dims = dims
        self.size = len(rows)

    @cached_property
    def _tree(self) -> Tree:
        return build_tree(self.rows, self.dims)

    def __reduce__(self) -> tuple[Any, ...]:
        # The tree is quicker to build than to send.
        return _rebuild_index, (self.rows, self.dims)

    def route(self, points: Floats) -> Ints:
        """An order in which consecutive points share neighbours."""
        return kd_order(points)

    def nearest(self, queries: Queries, count: int) -> tuple[Ints, Floats]:
        return search.nearest(self._tree, queries, count)

    def search(self, queries: Queries, count: int) -> Iterator[Neighbourhood]:
        points = queries.points
        order = self.route(points) if len(points) > 32 else np.arange(len(points))
        batch = max(400_000 // count, 8)
        for start in range(0, len(order), batch):
            which = order[start : start + batch]
            sets, distances = self.nearest(queries.take(which), count)
            yield Neighbourhood(which, self.rows, sets, distances)


def _rebuild_index(rows: Floats, dims: int) -> MemoryIndex:
    return MemoryIndex(rows, dims, ordered=True)


class BlockCache:
    """The trees of the blocks used last, shared by a process's threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._trees: OrderedDict[tuple[str, int], Tree] = OrderedDict()
        self.bytes_held = 0
        self.bytes_read = 0

    def __contains__(self, key: tuple[str, int]) -> bool:
        return key in self._trees

    def tree(self, index: BlockIndex, block: int) -> Tree:
        key = (index.token, block)
        with self._lock:
            if key in self._trees:
                self._trees.move_to_end(key)
                return self._trees[key]
        rows = index.read(block)
        tree = build_tree(rows, index.dims)
        with self._lock:
            self.bytes_read += rows.nbytes
            if key not in self._trees:
                self._trees[key] = tree
                self.bytes_held += _nbytes(tree)
            while self._trees and self.bytes_held > index.cache_size:
                self.bytes_held -= _nbytes(self._trees.popitem(last=False)[1])
        return tree


def _nbytes(tree: Tree) -> int:
    return tree.rows.nbytes + tree.boxes.nbytes


cache = BlockCache()


class BlockIndex:
    """Runs in stored blocks, of which only the counts and the bounding boxes are in memory."""

    task_size = 5_000

    def __init__(
        self,
        blocks: Array,
        counts: Ints,
        boxes: Floats,
        token: str = "",
        values: Array | None = None,
    ) -> None:
        self.blocks = blocks
        """The stored runs, as (block, row, column)."""
        self.counts = counts
        self.boxes = boxes
        """The blocks' bounding boxes, as (block, 2, dims): the lows and the highs."""
        self.values = values
        """An optional copy of each block's last column, as (block, row), in its keys' order."""
        self.dims = boxes.shape[2]
        self.size = int(counts.sum())
        self.stored_blocks = len(counts)
        self.token = token or uuid.uuid4().hex
        self.cache_size = settings.cache_size()

    def read(self, block: int) -> Floats:
        return self.blocks[block][: self.counts[block]]

    def read_values(self, block: int) -> Floats:
        """The last column of one block, in the order of the keys."""
        if self.values is None:
            rows = self.read(block)
            return np.asarray(rows[np.argsort(rows[:, self.dims]), -1])
        return self.values[block][: self.counts[block]]

    def route(self, points: Floats) -> Ints:
        """An order that sweeps over the points, for which the cache of blocks is large enough."""
        capacity = self.cache_size / (8.6 * self.blocks.shape[1] * self.blocks.shape[2])
        return sweep_order(points, self.boxes, capacity)

    def search(self, queries: Queries, count: int) -> Iterator[Neighbourhood]:
        # A larger group visits each block less often; this one keeps about 18 MB of candidates.
        groups = -(-len(queries.points) * (count + 40) // 460_000)
        order = self.route(queries.points) if groups > 1 else np.arange(len(queries.points))
        for which in np.array_split(order, groups) if groups else ():
            which = which[kd_order(queries.points[which])]
            yield Neighbourhood(which, *self._gather(queries.take(which), count))

    def _around(self, points: Floats, reach: float) -> Ints:
        """The blocks that may be within ``reach`` of the points.

        Only these are tested against each point.
        """
        low = points.min(axis=0) - reach
        high = points.max(axis=0) + reach
        return np.flatnonzero(overlapping(self.boxes, low, high))

    def _homes(self, points: Floats) -> Ints:
        """A near block for each point, which holds the point if any block does."""
        blocks = self._around(points.clip(self.boxes[:, 0].min(0), self.boxes[:, 1].max(0)), 0.0)
        blocks = blocks if len(blocks) else np.arange(len(self.boxes))
        return np.asarray(blocks[nearest_box(self.boxes[blocks], points)])

    def _gather(self, queries: Queries, count: int) -> tuple[Floats, Ints, Floats]:
        """Search each point's home block for a first radius, then every block within it."""
        homes = self._homes(queries.points)
        candidates = search.new_candidates(len(homes), count)
        pool = search.Pool(self.blocks.shape[2])
        for block in np.unique(homes).tolist():
            which = np.flatnonzero(homes == block)
            search.visit(cache.tree(self, block), queries, which, candidates, pool)
        # The margin allows for rounding, so that a tie on the radius is still found.
        reach = 1.001 * np.sqrt(candidates.radius.max()) + 1e-12 * np.abs(queries.points).max()
        around = np.union1d(self._around(queries.points, reach), homes)
        demand = np.zeros(len(self.boxes))
        demand[around] = count_visitors(
            self.boxes[around], queries.points, candidates.radius, np.searchsorted(around, homes)
        )
        near = np.flatnonzero(demand > 0).tolist()
        # Cached blocks go first, before a read evicts them; near ones next, to shrink the radii.
        for block in sorted(near, key=lambda b: ((self.token, b) not in cache, -demand[b])):
            which = search.within_reach(self.boxes[block], queries, candidates, homes != block)
            if len(which):
                search.visit(cache.tree(self, block), queries, which, candidates, pool)
        return pool.rows(), *search.finish(candidates)


@dataclass(frozen=True, eq=False)
class _JoinedBlocks:
    """The blocks of one column, with the values of others as further columns."""

    indexes: Sequence[BlockIndex]

    @property
    def shape(self) -> tuple[int, ...]:
        blocks, rows, columns = self.indexes[0].blocks.shape
        return blocks, rows, columns + len(self.indexes) - 1

    def __getitem__(self, block: int) -> Floats:
        first, *others = self.indexes
        rows = first.read(block)
        # Equal boxes show that blocks hold the same runs, but not that their order is the same.
        ranks = np.argsort(np.argsort(rows[:, first.dims]))
        return np.column_stack([rows, *(other.read_values(block)[ranks] for other in others)])


def joined_columns(indexes: Sequence[Any]) -> MemoryIndex | BlockIndex:
    """One index with the values of several, which have the same runs at the same coordinates."""
    first = indexes[0]
    if isinstance(first, MemoryIndex):
        rows = np.column_stack([first.rows, *(index.rows[:, -1] for index in indexes[1:])])
        return MemoryIndex(rows, first.dims, ordered=True)
    blocks: Any = _JoinedBlocks(indexes)
    return BlockIndex(blocks, first.counts, first.boxes, "+".join(i.token for i in indexes))


class CoarseLevel(NamedTuple):
    runs: MemoryIndex
    gap: float
    """The least squared distance between the level's runs."""


class MultilevelIndex:
    """Neighbours that span the inputs: the nearest runs, then the nearest of coarser levels.

    A level is a start of the maximin order. Without them, all of a point's neighbours can lie in
    one cluster, or on one line of a grid.
    """

    def __init__(self, fine: MemoryIndex | BlockIndex, levels: Sequence[CoarseLevel]) -> None:
        self.fine = fine
        self.levels = levels
        self.dims = fine.dims
        self.size = fine.size
        self.task_size = fine.task_size
        self.stored_blocks = fine.stored_blocks

    def route(self, points: Floats) -> Ints:
        return self.fine.route(points)

    def search(self, queries: Queries, count: int) -> Iterator[Neighbourhood]:
        for near in self.fine.search(queries, count):
            subset = queries.take(near.which)
            coarse = [_search_whole(level.runs, subset, count) for level in self.levels]
            yield _merge([near, *coarse], self.dims)


def _search_whole(index: MemoryIndex, queries: Queries, count: int) -> Neighbourhood:
    sets, distances = index.nearest(queries, min(count, index.size))
    return Neighbourhood(np.arange(len(sets)), index.rows, sets, distances)


def _merge(levels: list[Neighbourhood], dims: int) -> Neighbourhood:
    """Take runs from the levels in turn, nearest first, until the sets are full."""
    count = levels[0].sets.shape[1]
    # The two coarsest levels give two runs in each turn.
    rates = [1 if i < max(len(levels) - 2, 1) else 2 for i in range(len(levels))]
    turns = np.concatenate([np.arange(n.sets.shape[1]) / rates[i] for i, n in enumerate(levels)])
    columns = np.argsort(turns, kind="stable")
    offsets = np.cumsum([0, *(len(level.rows) for level in levels)])
    places = np.hstack([level.sets + offsets[i] for i, level in enumerate(levels)])[:, columns]
    keys = np.hstack([level.rows[level.sets, dims] for level in levels])[:, columns]
    distances = np.hstack([level.distances for level in levels])[:, columns]
    keys[np.isinf(distances)] = np.inf
    by_key = np.argsort(keys, axis=1, kind="stable")
    ordered = np.take_along_axis(keys, by_key, 1)
    repeated = np.zeros(keys.shape, bool)
    np.put_along_axis(repeated, by_key[:, 1:], ordered[:, 1:] == ordered[:, :-1], 1)
    distances[repeated] = np.inf
    distances[np.cumsum(np.isfinite(distances), axis=1) > count] = np.inf
    chosen = np.lexsort((keys, distances))[:, :count]
    places, keys, distances = (np.take_along_axis(a, chosen, 1) for a in (places, keys, distances))
    present = np.isfinite(distances)
    _, first, numbers = np.unique(keys[present], return_index=True, return_inverse=True)
    sets = np.full(keys.shape, -1)
    sets[present] = numbers
    used = places[present][first]
    rows = np.zeros((max(len(used), 1), levels[0].rows.shape[1]))
    for i, level in enumerate(levels):
        here = np.flatnonzero((used >= offsets[i]) & (used < offsets[i + 1]))
        rows[here] = level.rows[used[here] - offsets[i]]
    return Neighbourhood(levels[0].which, rows, sets, distances)


Index = MemoryIndex | BlockIndex | MultilevelIndex


def nearest_distances(index: Index, queries: Queries) -> Floats:
    """Each point's squared distance to its nearest run."""
    distances = np.empty(len(queries.points))
    for batch in index.search(queries, 1):
        distances[batch.which] = batch.distances[:, 0]
    return distances


def point_index(points: Floats) -> MemoryIndex:
    """An index of the points, each keyed by its position."""
    return MemoryIndex(np.column_stack([points, np.arange(len(points))]), points.shape[1])


def find_duplicate_distance(index: Index, points: Floats) -> float:
    """A squared distance far below the spacing of the runs near ``points``, which are runs."""
    searches = index.search(make_queries(points, beyond=0.0), 8)
    distances = np.concatenate([batch.distances for batch in searches])
    return 1e-5 * float(np.median(np.where(np.isfinite(distances), distances, 0.0).max(axis=1)))
