"""Exact nearest neighbours, in one tree or across many.

Rows inside a point's current radius go to a buffer. When it fills, bisection finds a smaller radius
that still holds enough rows, which costs less than keeping a heap. Results are sorted by distance,
and ties go to the lower key, so a set does not depend on how the rows were split into trees.
"""

from typing import NamedTuple

import numpy as np

from distgp.kernels.jit import floats, integer, kernel, step
from distgp.kernels.lanes import WIDTH, at_most, first_bit, if_less, load, pick, splat, store, total
from distgp.kernels.tree import GROUPS, LEAF, Tree, box_distances, four_row_distances, row_value
from distgp.types import Bools, Floats, Ints, Labels

_UNBOUNDED = 1e300  # Short of infinity, where the padding of a tree lies.
_DISTANCE, _KEY = range(2)  # In `SearchWorkspace.buffers`.
_GUESS = 1.3
"""The ratio of a point's first squared radius to the one that the previous point needed."""


class Queries(NamedTuple):
    points: Floats
    before: Floats
    """A limit on the keys for each point: only rows with a lower key count."""
    skip: Floats
    """The key of the row that does not count, for each point."""
    beyond: float
    """A squared distance that a row must exceed to count."""
    groups: Labels
    """The group of each row, as (grouping, key). There may be no grouping."""
    skip_groups: Labels
    """The groups whose rows do not count, as (point, grouping)."""

    def take(self, points: Ints) -> "Queries":
        per_point = "points", "before", "skip", "skip_groups"
        return self._replace(**{name: getattr(self, name)[points] for name in per_point})


def make_queries(
    points: Floats,
    *,
    before: Floats | None = None,
    skip: Floats | None = None,
    beyond: float = -1.0,
) -> Queries:
    unset = np.full(len(points), np.inf)
    before = unset if before is None else floats(before)
    skip = unset if skip is None else floats(skip)
    no_groups = np.empty((0, 0), np.uint16), np.empty((len(points), 0), np.uint16)
    return Queries(floats(points), before, skip, float(beyond), *no_groups)


class Candidates(NamedTuple):
    """The candidates of each point so far, as arrays (point, place)."""

    wanted: int
    distance: Floats
    key: Floats
    row: Ints
    filled: Ints
    radius: Floats


class SearchWorkspace(NamedTuple):
    nodes: Ints
    """The stack of nodes to visit. ``gaps`` holds their squared distances."""
    gaps: Floats
    place: Ints
    bins: Ints
    buffers: Floats


def new_candidates(points: int, wanted: int) -> Candidates:
    shape = (points, -(-(wanted + max(wanted // 2, 16) + LEAF + WIDTH) // 32) * 32)
    buffers = np.empty(shape), np.empty(shape), np.empty(shape, np.int64)
    return Candidates(wanted, *buffers, np.zeros(points, np.int64), np.full(points, _UNBOUNDED))


def new_search_workspace(candidates: Candidates) -> SearchWorkspace:
    places = candidates.row.shape[1]
    return SearchWorkspace(
        nodes=np.empty(256, np.int64),
        gaps=np.empty(256),
        place=np.empty(places, np.int64),
        bins=np.empty(2 * places + 2, np.int64),
        buffers=np.empty((2, places)),
    )


def nearest(tree: Tree, queries: Queries, wanted: int) -> tuple[Ints, Floats]:
    """Each point's nearest rows and their squared distances, padded with -1 and infinity."""
    candidates = new_candidates(1, wanted)
    shape = (len(queries.points), wanted)
    rows = np.empty(shape, np.int64)
    distances = np.empty(shape)
    search_each(tree, queries, candidates, new_search_workspace(candidates), rows, distances)
    return rows, distances


class Pool:
    """Copies of the rows that became candidates, so that their trees need not be kept."""

    def __init__(self, width: int) -> None:
        self.pieces = [np.empty((0, width))]
        self.size = 0

    def rows(self) -> Floats:
        return np.concatenate(self.pieces)


def within_reach(box: Floats, queries: Queries, candidates: Candidates, eligible: Bools) -> Ints:
    """The eligible points whose radius reaches a box, given as its lows and highs."""
    which = np.empty(len(eligible), np.int64)
    return which[: _within_reach(floats(box), queries.points, candidates.radius, eligible, which)]


def visit(tree: Tree, queries: Queries, which: Ints, candidates: Candidates, pool: Pool) -> None:
    """Add one tree's rows to the candidates of the points ``which``, as rows of the pool."""
    taken = np.empty(tree.size, np.int64)
    numbers = np.zeros(tree.size, np.int64)
    work = new_search_workspace(candidates)
    count = _visit(tree, queries, which, candidates, work, pool.size, numbers, taken)
    pool.pieces.append(np.empty((count, tree.width)))
    pool.size += count
    _copy_rows(tree, taken, pool.pieces[-1])


def finish(candidates: Candidates) -> tuple[Ints, Floats]:
    """The result of a series of visits, laid out as `nearest` does."""
    shape = (len(candidates.filled), candidates.wanted)
    rows = np.empty(shape, np.int64)
    distances = np.empty(shape)
    _finish(candidates, new_search_workspace(candidates), rows, distances)
    return rows, distances


@kernel
def search_each(
    tree: Tree,
    queries: Queries,
    candidates: Candidates,
    work: SearchWorkspace,
    rows: Ints,
    distances: Floats,
) -> None:
    only = integer(0)
    radius = _UNBOUNDED
    for i in range(len(rows)):
        # Consecutive points are close, so one's radius suits the next, unless `before` thins it.
        guessed = radius < _UNBOUNDED and queries.before[i] == np.inf
        for bound in _GUESS * radius if guessed else _UNBOUNDED, _UNBOUNDED:
            candidates.filled[0] = 0
            candidates.radius[0] = bound
            _descend(tree, queries, i, candidates, only, work, only)
            if candidates.filled[0] >= candidates.wanted or not guessed:
                break
        _write_result(candidates, only, work, rows[i], distances[i])
        radius = candidates.radius[0]


@kernel
def _within_reach(box: Floats, points: Floats, radii: Floats, eligible: Bools, which: Ints) -> int:
    count = 0
    for i in range(len(points)):
        r2 = 0.0
        for k in range(points.shape[1]):
            gap = max(box[0, k] - points[i, k], points[i, k] - box[1, k], 0.0)
            r2 += gap * gap
        which[count] = i
        count += eligible[i] & (r2 <= radii[i])
    return count


@kernel
def _visit(
    tree: Tree,
    queries: Queries,
    which: Ints,
    candidates: Candidates,
    work: SearchWorkspace,
    pooled: int,
    numbers: Ints,
    taken: Ints,
) -> int:
    count = 0
    for i in which:
        _descend(tree, queries, i, candidates, i, work, pooled)
        _tighten(candidates, i, work)
        for place in range(candidates.filled[i]):
            row = candidates.row[i, place] - pooled
            if row >= 0:
                if numbers[row] == 0:
                    taken[count] = row
                    count += 1
                    numbers[row] = count
                candidates.row[i, place] = pooled + numbers[row] - 1
    return count


@kernel
def _copy_rows(tree: Tree, taken: Ints, rows: Floats) -> None:
    for i in range(len(rows)):
        for column in range(tree.width):
            rows[i, column] = row_value(tree, taken[i], column)


@kernel
def _finish(candidates: Candidates, work: SearchWorkspace, rows: Ints, distances: Floats) -> None:
    for i in range(len(rows)):
        _write_result(candidates, i, work, rows[i], distances[i])


@step
def _descend(
    tree: Tree,
    queries: Queries,
    i: int,
    candidates: Candidates,
    slot: int,
    work: SearchWorkspace,
    offset: int,
) -> None:
    """Traverse the tree for point ``i``, nearest child first, filling ``candidates[slot]``."""
    point = queries.points[i]
    before = queries.before[i]
    skip = queries.skip[i]
    groups = queries.groups
    distance = candidates.distance[slot]
    keys = candidates.key[slot]
    rows = candidates.row[slot]
    nodes = work.nodes
    gaps = work.gaps
    scanned = work.buffers[_DISTANCE]
    filled = candidates.filled[slot]
    radius = candidates.radius[slot]
    # A node is 16 times its number within its level, plus its height above the leaves.
    nodes[0] = len(tree.levels)
    gaps[0] = 0.0
    depth = 1
    while depth:
        depth -= 1
        if gaps[depth] > radius:
            continue
        number = nodes[depth] >> 4
        height = nodes[depth] & 15
        if height:
            branch = tree.levels[height - 1] + number
            r2 = box_distances(tree, branch, point)
            least_keys = load(tree.boxes, (branch + 1) * (2 * tree.dims + 1) - 1)
            mask = at_most(r2, radius) & ~at_most(before, least_keys)
            bottom = depth
            while mask:
                lane = first_bit(mask)
                mask &= mask - 1
                gap = pick(r2, lane)
                place = depth
                while place > bottom and gaps[place - 1] < gap:
                    nodes[place] = nodes[place - 1]
                    gaps[place] = gaps[place - 1]
                    place -= 1
                nodes[place] = ((number * WIDTH + lane) << 4) + height - 1
                gaps[place] = gap
                depth += 1
            continue
        mask = 0
        for first in range(0, GROUPS, 4):
            four = four_row_distances(tree, number * GROUPS + first, point)
            for part in range(4):
                r2 = four[part]
                inside = at_most(r2, radius) & ~at_most(r2, queries.beyond)
                mask |= inside << (WIDTH * (first + part))
                store(scanned, first + part, r2)
        while mask:
            place = first_bit(mask)
            mask &= mask - 1
            row = number * LEAF + place
            key = row_value(tree, row, tree.dims)
            last = np.uint64(filled)  # Numba checks a signed index for being negative.
            distance[last] = scanned[place]
            keys[last] = key
            rows[last] = offset + row
            counts = (key < before) & (key != skip)
            for grouping in range(len(groups)):
                counts &= groups[grouping, int(key)] != queries.skip_groups[i, grouping]
            filled += counts
        if filled > len(rows) - LEAF - WIDTH:
            candidates.filled[slot] = filled
            candidates.radius[slot] = radius
            _tighten(candidates, slot, work)
            filled = candidates.filled[slot]
            radius = candidates.radius[slot]
    candidates.filled[slot] = filled
    candidates.radius[slot] = radius


@step
def _tighten(candidates: Candidates, slot: int, work: SearchWorkspace) -> None:
    """Shrink the radius until few more than the wanted rows lie inside, and drop the rest."""
    filled = candidates.filled[slot]
    limit = candidates.wanted + 8
    if filled <= limit:
        return
    distance = candidates.distance[slot]
    keys = candidates.key[slot]
    rows = candidates.row[slot]
    for place in range(filled, filled + WIDTH):
        distance[place] = np.inf
    low = 0.0
    high = candidates.radius[slot]
    if high == _UNBOUNDED:
        high = 0.0
        for place in range(filled):
            high = max(high, distance[place])
    inside = filled
    for _ in range(24):
        middle = 0.5 * (low + high)
        outside = splat(0.0)
        groups = -(-filled // WIDTH)
        for group in range(groups):
            outside += if_less(middle, load(distance, group), 1.0, 0.0)
        count = groups * WIDTH - int(total(outside))
        if count < candidates.wanted:
            low = middle
        else:
            high = middle
            inside = count
            if inside <= limit:
                break
    kept = 0
    for place in range(filled):
        value = distance[place]
        last = np.uint64(kept)
        distance[last] = value
        keys[last] = keys[place]
        rows[last] = rows[place]
        kept += value <= high
    candidates.filled[slot] = kept
    candidates.radius[slot] = high
    if kept > limit:  # Ties, which no radius can separate.
        _sort(candidates, slot, work)


@step
def _order_roughly(distance: Floats, filled: int, bins: Ints, order: Ints) -> None:
    """Order distances roughly, by a counting sort into twice as many bins as distances."""
    largest = 1e-290
    for place in range(filled):
        largest = max(largest, distance[place])
    scale = 2 * filled / largest
    for number in range(2 * filled + 2):
        bins[number] = 0
    for place in range(filled):
        bins[np.uint64(int(distance[place] * scale) + 1)] += 1
    start = 0
    for number in range(2 * filled + 2):
        start += bins[number]
        bins[number] = start
    for place in range(filled):
        own = np.uint64(int(distance[place] * scale))
        order[np.uint64(bins[own])] = place
        bins[own] += 1


@step
def _sort(candidates: Candidates, slot: int, work: SearchWorkspace) -> None:
    """Sort by distance and key, and keep the wanted rows."""
    distance = candidates.distance[slot]
    keys = candidates.key[slot]
    rows = candidates.row[slot]
    filled = candidates.filled[slot]
    sorted_distance = work.buffers[_DISTANCE]
    sorted_keys = work.buffers[_KEY]
    # Each place holds a source until the insertion sort reaches it, and then a row.
    places = work.place
    _order_roughly(distance, filled, work.bins, places)
    for last in range(filled):
        source = np.uint64(places[last])
        r2 = distance[source]
        key = keys[source]
        place = last
        while place > 0 and (sorted_distance[place - 1], sorted_keys[place - 1]) > (r2, key):
            sorted_distance[place] = sorted_distance[place - 1]
            sorted_keys[place] = sorted_keys[place - 1]
            places[place] = places[place - 1]
            place -= 1
        sorted_distance[place] = r2
        sorted_keys[place] = key
        places[place] = rows[source]
    candidates.filled[slot] = min(filled, candidates.wanted)
    for place in range(candidates.filled[slot]):
        distance[place] = sorted_distance[place]
        keys[place] = sorted_keys[place]
        rows[place] = places[place]
    if filled >= candidates.wanted:
        candidates.radius[slot] = distance[candidates.wanted - 1]


@step
def _write_result(
    candidates: Candidates, slot: int, work: SearchWorkspace, rows: Ints, distances: Floats
) -> None:
    _tighten(candidates, slot, work)
    _sort(candidates, slot, work)
    for place in range(candidates.wanted):
        present = place < candidates.filled[slot]
        rows[place] = candidates.row[slot, place] if present else -1
        distances[place] = candidates.distance[slot, place] if present else np.inf
