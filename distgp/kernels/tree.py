"""A k-d tree whose boxes and leaves are read a lane vector at a time.

The tree is implicit. Rows are put in k-d order, every `LEAF` rows make a leaf, and every `WIDTH`
nodes share a parent, so one lane operation tests all the children of a node. Boxes are measured
from the rows: any order gives exact answers, and k-d order gives fast ones.

A row is its coordinates, then a unique key that breaks ties, then any payload. Coordinates stay in
float64, so no near-tie must be checked again, and the tree is the only copy that a block needs.
"""

from typing import NamedTuple

import numpy as np

from distgp.kernels.boxes import gaps_to_boxes
from distgp.kernels.jit import floats, inline, kernel, step
from distgp.kernels.lanes import LAST, SHIFT, WIDTH, Lane, add_square, lane_array, load, splat
from distgp.types import Floats, Ints

LEAF = 32
GROUPS = LEAF // WIDTH


class Tree(NamedTuple):
    size: int
    dims: int
    width: int
    """The number of columns in a row."""
    rows: Floats
    """The rows, as lanes [group of rows, column]. Padding lies at infinity."""
    boxes: Floats
    """The boxes of each branch's children, as lanes [branch, bound].

    The lows and highs come in turn, then the least key.
    """
    levels: Ints
    """The first branch of each level. Level 0 has leaves as children; the last is the root."""


def build_tree(rows: Floats, dims: int) -> Tree:
    """Index ``rows``, which should already be in `kd_order`."""
    size, width = rows.shape
    counts = [max(-(-size // (LEAF * WIDTH)), 1)]
    while counts[-1] > 1:
        counts.append(-(-counts[-1] // WIDTH))
    levels = np.cumsum([0, *counts[:-1]], dtype=np.int64)
    lanes = lane_array(max(-(-size // LEAF), 1) * GROUPS * width)
    tree = Tree(size, dims, width, lanes, lane_array(sum(counts) * (2 * dims + 1)), levels)
    _fill(floats(rows), tree)
    return tree


def kd_order(points: Floats) -> Ints:
    """The order in which every aligned run of ``LEAF * 2**k`` points is one k-d cell."""
    order = np.arange(len(points), dtype=np.int64)
    _split(floats(points), order, np.empty(len(points)), np.empty((128, 2), np.int64))
    return order


@inline
def box_distances(tree: Tree, branch: int, point: Floats) -> Lane:
    """The squared distances from a point to the boxes of a branch's children."""
    return gaps_to_boxes(tree.boxes, branch * (2 * tree.dims + 1), point)


@inline
def row_distances(tree: Tree, group: int, point: Floats) -> Lane:
    r2 = splat(0.0)
    for k in range(tree.dims):
        r2 = add_square(r2, load(tree.rows, group * tree.width + k) - point[k])
    return r2


@inline
def four_row_distances(tree: Tree, group: int, point: Floats) -> tuple[Lane, Lane, Lane, Lane]:
    """The `row_distances` of four groups from ``group``, whose sums run side by side."""
    a = b = c = d = splat(0.0)
    width = tree.width
    for k in range(tree.dims):
        at = group * width + k
        a = add_square(a, load(tree.rows, at) - point[k])
        b = add_square(b, load(tree.rows, at + width) - point[k])
        c = add_square(c, load(tree.rows, at + 2 * width) - point[k])
        d = add_square(d, load(tree.rows, at + 3 * width) - point[k])
    return a, b, c, d


@inline
def row_value(tree: Tree, row: int, column: int) -> float:
    return tree.rows[np.uint64(((row >> SHIFT) * tree.width + column) * WIDTH + (row & LAST))]


@kernel
def _fill(rows: Floats, tree: Tree) -> None:
    size, dims, width, lanes, boxes, levels = tree
    bounds = 2 * dims + 1
    for i in range(len(boxes)):
        boxes[i] = -np.inf if (i // WIDTH) % bounds % 2 else np.inf
    for row in range(len(lanes) // width):
        at = (row >> SHIFT) * width * WIDTH + (row & LAST)
        for k in range(width):
            lanes[at + k * WIDTH] = rows[row, k] if row < size else np.inf
    for leaf in range(-(-size // LEAF)):
        at = (leaf >> SHIFT) * bounds * WIDTH + (leaf & LAST)
        for k in range(dims + 1):
            low = np.inf
            high = -np.inf
            for row in range(leaf * LEAF, min(size, (leaf + 1) * LEAF)):
                low = min(low, rows[row, k])
                high = max(high, rows[row, k])
            boxes[at + 2 * k * WIDTH] = low
            if k < dims:
                boxes[at + (2 * k + 1) * WIDTH] = high
    for level in range(1, len(levels)):
        for child in range(levels[level] - levels[level - 1]):
            for bound in range(bounds):
                source = ((levels[level - 1] + child) * bounds + bound) * WIDTH
                at = ((levels[level] + (child >> SHIFT)) * bounds + bound) * WIDTH + (child & LAST)
                for lane in range(WIDTH):
                    value = boxes[source + lane]
                    boxes[at] = max(boxes[at], value) if bound % 2 else min(boxes[at], value)


@kernel
def _split(points: Floats, order: Ints, keys: Floats, stack: Ints) -> None:
    stack[0, 0] = 0
    stack[0, 1] = len(order)
    depth = 1
    while depth:
        depth -= 1
        start = stack[depth, 0]
        stop = stack[depth, 1]
        if stop - start <= LEAF:
            continue
        half = LEAF
        while 2 * half < stop - start:
            half *= 2
        axis = _widest_axis(points, order, start, stop)
        for i in range(start, stop):
            keys[i] = points[order[i], axis]
        _select(keys, order, start, stop, start + half)
        stack[depth, 0] = start + half
        stack[depth, 1] = stop
        stack[depth + 1, 0] = start
        stack[depth + 1, 1] = start + half
        depth += 2


@step
def _widest_axis(points: Floats, order: Ints, start: int, stop: int) -> int:
    stride = max((stop - start) // 24, 1)
    best = 0
    widest = -1.0
    for axis in range(points.shape[1]):
        low = np.inf
        high = -np.inf
        for i in range(start, stop, stride):
            value = points[order[i], axis]
            low = min(low, value)
            high = max(high, value)
        if high - low > widest:
            best = axis
            widest = high - low
    return best


@step
def _select(keys: Floats, order: Ints, start: int, stop: int, middle: int) -> None:
    """Rearrange so that no key before ``middle`` exceeds one after it."""
    state = np.uint64(stop)
    while start < middle < stop:
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        a = keys[start + np.int64(state >> np.uint64(24)) % (stop - start)]
        b = keys[(start + stop) // 2]
        c = keys[stop - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        cut = _partition(keys, order, start, stop, pivot)
        if cut == start:
            # The pivot is the least key: set all its copies aside, or ties would loop forever.
            start = _partition(keys, order, start, stop, np.nextafter(pivot, np.inf))
        elif cut <= middle:
            start = cut
        else:
            stop = cut


@step
def _partition(keys: Floats, order: Ints, start: int, stop: int, pivot: float) -> int:
    # Always swapping is faster than a branch that goes either way at random.
    cut = np.uint64(start)
    for i in range(np.uint64(start), np.uint64(stop)):
        key = keys[i]
        index = order[i]
        keys[i] = keys[cut]
        order[i] = order[cut]
        keys[cut] = key
        order[cut] = index
        cut += np.uint64(key < pivot)
    return int(np.int64(cut))
