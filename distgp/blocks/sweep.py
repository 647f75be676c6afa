"""An order of points in which a cache of blocks reads each block about once.

A point needs the blocks around it. In k-d order, those across a cut are read again long after they
have left the cache. Instead the points are swept in slabs along one axis, so that a block is needed
for one stretch of time. If a slab's blocks would overflow the cache, the points are first divided
along other axes into columns, and only the blocks between two columns are read twice.
"""

from collections.abc import Iterator

import numpy as np

from distgp.types import Bools, Floats, Ints

_REACH = 0.25
"""A typical distance to a point's farthest neighbour, as a share of a block's side."""
_THICKNESS = 0.5
"""The thickness of a slab, as a share of a block's side.

Thinner slabs need fewer blocks at a time, but share fewer neighbours.
"""
_PLANNED = 4096
"""The most points from which the columns are chosen."""


def overlapping(boxes: Floats, low: Floats, high: Floats) -> Bools:
    return np.asarray(((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(axis=1))


def _columns(
    points: Floats, which: Ints, boxes: Floats, axis: int, side: float, capacity: float
) -> Iterator[Ints]:
    sample = points[which[:: -(-len(which) // _PLANNED)]]
    low, middle, high = np.quantile(sample, [0.01, 0.5, 0.99], axis=0)
    widths = high - low
    widths[axis] = 0.0
    low[axis] = middle[axis] - _THICKNESS * side / 2
    high[axis] = middle[axis] + _THICKNESS * side / 2
    needed = overlapping(boxes, low - _REACH * side, high + _REACH * side).sum()
    widest = int(np.argmax(widths))
    if needed > capacity and widths[widest] > side:
        below = points[which, widest] < middle[widest]
        if 0 < np.count_nonzero(below) < len(which):
            for half in below, ~below:
                yield from _columns(points, which[half], boxes, axis, side, capacity)
            return
    yield which


def sweep_order(points: Floats, boxes: Floats, capacity: float) -> Ints:
    """An order of the points in which each block is read about once.

    ``boxes`` (block, 2, dims) bound the blocks, of which the cache holds ``capacity``.
    """
    if len(points) < 2:
        return np.arange(len(points))
    side = float(np.median((boxes[:, 1] - boxes[:, 0]).max(axis=1))) or 1.0
    low = boxes[:, 0].min(axis=0)
    high = boxes[:, 1].max(axis=0)
    spread = np.ptp(points[:: -(-len(points) // _PLANNED)].clip(low, high), axis=0)
    axis = int(np.argmax(spread))
    orders = []
    columns = _columns(points, np.arange(len(points)), boxes, axis, side, capacity)
    for number, which in enumerate(columns):
        widths = np.ptp(points[which[:: -(-len(which) // _PLANNED)]].clip(low, high), axis=0)
        widths[axis] = -1.0
        across = int(np.argmax(widths))
        along = points[which, axis].clip(low[axis], high[axis]) - low[axis]
        slabs = np.floor(along / (_THICKNESS * side))
        within = points[which, across].clip(low[across], high[across]) - low[across]
        keys = slabs + within / (1.01 * (high[across] - low[across]) or 1.0)
        # Each column starts at the end where the last one stopped.
        orders.append(which[np.argsort(-keys if number % 2 else keys)])
    return np.concatenate(orders)
