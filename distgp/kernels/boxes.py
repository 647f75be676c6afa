"""Points against the bounding boxes of blocks, and against the cuts between buckets."""

import numpy as np

from distgp.kernels.jit import floats, inline, ints, kernel
from distgp.kernels.lanes import (
    EVERY,
    WIDTH,
    Lane,
    add_square,
    at_most,
    first_bit,
    if_less,
    load,
    maximum,
    pick,
    splat,
    store,
)
from distgp.types import Floats, Ints


def _in_lanes(boxes: Floats) -> Floats:
    """Lay out boxes (box, 2, dims) as lanes [group, axis, bound]. Padding lies at infinity."""
    padded = np.full((-(-len(boxes) // WIDTH) * WIDTH, *boxes.shape[1:]), np.inf)
    padded[: len(boxes)] = boxes
    return floats(padded.reshape(-1, WIDTH, *boxes.shape[1:]).transpose(0, 3, 2, 1))


@inline
def gaps_to_boxes(bounds: Floats, start: int, point: Floats) -> Lane:
    """The squared distances from a point to boxes.

    Rounding never lifts one above that of a point inside.
    """
    r2 = splat(0.0)
    for k in range(len(point)):
        below = load(bounds, start + 2 * k) - point[k]
        above = point[k] - load(bounds, start + 2 * k + 1)
        r2 = add_square(r2, maximum(maximum(below, above), splat(0.0)))
    return r2


def nearest_box(boxes: Floats, points: Floats) -> Ints:
    out = np.zeros(len(points), np.int64)
    _nearest_box(_in_lanes(boxes), floats(points), out)
    return out


def count_visitors(boxes: Floats, points: Floats, radii: Floats, homes: Ints) -> Floats:
    """Count, for each box, the points within their squared radius of it whose home is elsewhere."""
    lanes = _in_lanes(boxes)
    visitors = np.zeros(len(lanes) * WIDTH)
    _count_visitors(lanes, floats(points), floats(radii), visitors)
    return visitors[: len(boxes)] - np.bincount(homes, minlength=len(boxes))


def descend(keys: Floats, axes: Ints, cuts: Floats, children: Ints) -> Ints:
    """Each row's leaf in a binary tree. The last key breaks a tie on a cut."""
    out = np.zeros(len(keys), np.int64)
    if len(axes):
        _descend(floats(keys), ints(axes), floats(cuts), ints(children), out)
    return out


@kernel
def _nearest_box(bounds: Floats, points: Floats, out: Ints) -> None:
    for i in range(len(points)):
        best = np.inf
        for group in range(len(bounds)):
            r2 = gaps_to_boxes(bounds, 2 * points.shape[1] * group, points[i])
            mask = ~at_most(best, r2) & EVERY
            while mask:
                lane = first_bit(mask)
                mask &= mask - 1
                if pick(r2, lane) < best:
                    best = pick(r2, lane)
                    out[i] = group * WIDTH + lane
            if best == 0.0:
                break


@kernel
def _count_visitors(bounds: Floats, points: Floats, radii: Floats, visitors: Floats) -> None:
    for group in range(len(bounds)):
        count = splat(0.0)
        for i in range(len(points)):
            r2 = gaps_to_boxes(bounds, 2 * points.shape[1] * group, points[i])
            count += if_less(radii[i], r2, 0.0, 1.0)
        store(visitors, group, count)


@kernel
def _descend(keys: Floats, axes: Ints, cuts: Floats, children: Ints, out: Ints) -> None:
    for i in range(len(keys)):
        node = 0
        while node >= 0:
            value = keys[i, axes[node]]
            cut = cuts[node, 0]
            right = (value > cut) | ((value == cut) & (keys[i, -1] >= cuts[node, 1]))
            node = children[node, int(right)]
        out[i] = ~node
