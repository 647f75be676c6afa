"""A weighted mean over each point's nearest runs, where the runs are too few to need a tree."""

import numpy as np

from distgp.kernels.cholesky import Quad, store_quad
from distgp.kernels.jit import floats, inline, kernel
from distgp.kernels.lanes import (
    TAGS,
    WIDTH,
    Lane,
    lane_array,
    load,
    load_points,
    maximum,
    minimum,
    splat,
    squared_distances,
    store,
    with_tag,
)
from distgp.types import Floats, Ints

NEAREST = 16


def nearby_mean(runs: Floats, values: Floats, points: Floats, weights: Floats) -> Floats:
    """The weighted mean of the values at each point's nearest runs.

    ``weights`` are those of the `NEAREST` runs, nearest first. Ties go to the earlier run.
    """
    assert len(runs) <= TAGS
    used = weights[: len(runs)]
    best = lane_array(NEAREST)
    out = np.empty(len(points))
    work = lane_array(points.shape[1]), lane_array(len(runs)), best, best.view(np.int64)
    _nearby_mean(floats(runs), floats(values), floats(points), used / used.sum(), *work, out)
    return out


@inline
def _insert(held: Quad, new: Lane) -> tuple[Quad, Lane]:
    """The least four of ``held``, which ascend, and ``new``; and the fifth."""
    second = minimum(held[1], maximum(held[0], new))
    third = minimum(held[2], maximum(held[1], new))
    fourth = minimum(held[3], maximum(held[2], new))
    return (minimum(held[0], new), second, third, fourth), maximum(held[3], new)


@kernel
def _nearby_mean(
    runs: Floats,
    values: Floats,
    points: Floats,
    weights: Floats,
    target: Floats,
    distances: Floats,
    best: Floats,
    bits: Ints,
    out: Floats,
) -> None:
    """Fill ``out`` with the weighted mean over each point's nearest runs.

    ``bits`` is a view of ``best``, in which the tags can be read.
    """
    for first in range(0, len(points), WIDTH):
        load_points(points, first, target)
        squared_distances(target, runs, distances)
        for run in range(len(runs)):
            # The offset keeps a tagged zero from being subnormal, and slow.
            store(distances, run, with_tag(load(distances, run) + 1e-290, run))
        # Each pass keeps eight in registers, and leaves what they displace for the next.
        for rank in range(0, NEAREST, 8):
            far = splat(np.inf)
            nearer = farther = far, far, far, far
            for run in range(len(runs)):
                nearer, displaced = _insert(nearer, load(distances, run))
                farther, displaced = _insert(farther, displaced)
                store(distances, run, displaced)
            store_quad(best, rank, nearer)
            store_quad(best, rank + 4, farther)
        for lane in range(min(WIDTH, len(points) - first)):
            mean = 0.0
            for rank in range(len(weights)):
                mean += weights[rank] * values[bits[rank * WIDTH + lane] & (TAGS - 1)]
            out[first + lane] = mean
