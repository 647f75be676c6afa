"""Exact neighbours among runs that are held in memory, or stored in blocks."""

from __future__ import annotations

import threading
import uuid
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from distgp.blocks import settings
from distgp.blocks.storage import Array
from distgp.kernels import search
from distgp.kernels.boxes import count_visitors, nearest_box
from distgp.kernels.jit import floats
from distgp.kernels.search import Queries, make_queries
from distgp.kernels.tree import Tree, build_tree, kd_order
from distgp.types import Floats, Ints


class Neighbourhood(NamedTuple):
    """The neighbours of some of the points that were asked for."""

    which: Ints
    """Positions among the points."""
    rows: Floats
    sets: Ints
    """(point, neighbour) into ``rows``, nearest first, padded with -1."""
    distances: Floats
    """Squared."""


class MemoryIndex:
    """All runs in one tree. A row is ``dims`` coordinates, a unique key, then a payload."""

    task_size = 2_500
    """Points for one task."""

    def __init__(self, rows: Floats, dims: int, *, ordered: bool = False) -> None:
        self.rows = floats(rows if ordered else rows[kd_order(rows[:, :dims])])
        self.dims = dims
        self.size = len(rows)
        self._tree = build_tree(self.rows, dims)

    def __reduce__(self) -> tuple[Any, ...]:
        # The tree is quicker to build than to send.
        return _rebuild_index, (self.rows, self.dims)

    def route(self, points: Floats) -> Ints:
        """An order in which consecutive points share neighbours."""
        return kd_order(points)

    def search(self, queries: Queries, count: int) -> Iterator[Neighbourhood]:
        points = queries.points
        order = self.route(points) if len(points) > 32 else np.arange(len(points))
        batch = max(400_000 // count, 8)
        for start in range(0, len(order), batch):
            which = order[start : start + batch]
            sets, distances = search.nearest(self._tree, queries.take(which), count)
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

    task_size = 25_000

    def __init__(self, blocks: Array, counts: Ints, boxes: Floats, token: str = "") -> None:
        self.blocks = blocks
        """(block, row, column)"""
        self.counts = counts
        self.boxes = boxes
        """(block, 2, dims): the lows and the highs."""
        self.dims = boxes.shape[2]
        self.size = int(counts.sum())
        self.token = token or uuid.uuid4().hex
        self.cache_size = settings.cache_size()

    def read(self, block: int) -> Floats:
        return self.blocks[block][: self.counts[block]]

    def route(self, points: Floats) -> Ints:
        """Points by their nearest block. Blocks are stored in k-d order."""
        return np.argsort(nearest_box(self.boxes, points), kind="stable")

    def search(self, queries: Queries, count: int) -> Iterator[Neighbourhood]:
        homes = nearest_box(self.boxes, queries.points)
        order = np.argsort(homes, kind="stable")
        # A larger group reads each block for more points; this one keeps about 50 MB of candidates.
        groups = -(-len(order) * (count + 40) // 1_300_000)
        for which in np.array_split(order, groups) if groups else ():
            which = which[kd_order(queries.points[which])]
            yield Neighbourhood(which, *self._gather(queries.take(which), homes[which], count))

    def _gather(self, queries: Queries, homes: Ints, count: int) -> tuple[Floats, Ints, Floats]:
        """Search each point's nearest block for a first radius, then every block within it."""
        candidates = search.new_candidates(len(homes), count)
        pool = search.Pool(self.blocks.shape[2])
        for block in np.unique(homes).tolist():
            which = np.flatnonzero(homes == block)
            search.visit(cache.tree(self, block), queries, which, candidates, pool)
        demand = count_visitors(self.boxes, queries.points, candidates.radius, homes)
        near = np.flatnonzero(demand > 0).tolist()
        # Cached blocks go first, before a read evicts them; near ones next, to shrink the radii.
        for block in sorted(near, key=lambda b: ((self.token, b) not in cache, -demand[b])):
            which = search.within_reach(self.boxes[block], queries, candidates, homes != block)
            if len(which):
                search.visit(cache.tree(self, block), queries, which, candidates, pool)
        return pool.rows(), *search.finish(candidates)


class TwoLevelIndex:
    """Neighbours that span the inputs: the nearest runs, then the nearest of a coarse level.

    The coarse level is the start of the maximin order. Without it, all of a point's neighbours can
    lie in one cluster or on one line of a grid.
    """

    def __init__(self, fine: MemoryIndex | BlockIndex, coarse: MemoryIndex, gap: float) -> None:
        self.fine = fine
        self.coarse = coarse
        self.gap = gap
        """The least squared distance between coarse runs."""
        self.dims = fine.dims
        self.size = fine.size
        self.task_size = fine.task_size

    def route(self, points: Floats) -> Ints:
        return self.fine.route(points)

    def search(self, queries: Queries, count: int) -> Iterator[Neighbourhood]:
        near_count = max(-(-count // 3), count - self.coarse.size)
        for near in self.fine.search(queries, count):
            sets = np.empty_like(near.sets)
            distances = np.empty_like(near.distances)
            for far in self.coarse.search(queries.take(near.which), count):
                sets[far.which] = far.sets
                distances[far.which] = far.distances
            # A coarse run within the near runs' radius may be one of them.
            inside = distances <= near.distances[:, near_count - 1 : near_count]
            distances[inside] = np.inf
            yield self._merge(near, near_count, sets, distances)

    def _merge(
        self, near: Neighbourhood, near_count: int, sets: Ints, distances: Floats
    ) -> Neighbourhood:
        """The near runs, then coarse ones, then further near ones if there is still room."""
        count = sets.shape[1]
        keys = near.rows[near.sets, self.dims]
        spare = (np.arange(count) >= near_count) & (near.sets >= 0)
        repeated = spare & np.isin(keys, self.coarse.rows[:, self.dims])
        repeated &= near.distances > near.distances[:, near_count - 1 : near_count]
        both = np.hstack([np.where(repeated, np.inf, near.distances), distances])
        priority = np.hstack([2 * spare, np.ones_like(sets)]) + 3 * np.isinf(both)
        chosen = np.argsort(priority, axis=1, kind="stable")[:, :count]
        order = np.argsort(np.take_along_axis(both, chosen, 1), axis=1, kind="stable")
        chosen = np.take_along_axis(chosen, order, 1)
        used, near_sets = np.unique(near.sets, return_inverse=True)
        merged = np.hstack([near_sets.reshape(sets.shape) + self.coarse.size, sets])
        merged = np.take_along_axis(np.where(np.isinf(both), -1, merged), chosen, 1)
        rows = np.concatenate([self.coarse.rows, near.rows[used]])
        return Neighbourhood(near.which, rows, merged, np.take_along_axis(both, chosen, 1))


Index = MemoryIndex | BlockIndex | TwoLevelIndex


def nearest_distances(index: Index, queries: Queries) -> Floats:
    """Each point's squared distance to its nearest run."""
    distances = np.empty(len(queries.points))
    for batch in index.search(queries, 1):
        distances[batch.which] = batch.distances[:, 0]
    return distances


def point_index(points: Floats) -> MemoryIndex:
    """Keyed by position."""
    return MemoryIndex(np.column_stack([points, np.arange(len(points))]), points.shape[1])


def find_duplicate_distance(index: Index, points: Floats) -> float:
    """A squared distance far below the spacing of the runs near ``points``, which are runs."""
    searches = index.search(make_queries(points, beyond=0.0), 8)
    distances = np.concatenate([batch.distances for batch in searches])
    return 1e-5 * float(np.median(np.where(np.isfinite(distances), distances, 0.0).max(axis=1)))


def is_stored(index: Index | None) -> bool:
    return isinstance(index.fine if isinstance(index, TwoLevelIndex) else index, BlockIndex)
