"""The coarse level of a `TwoLevelIndex`: runs no closer together than new points are to runs."""

import numpy as np

from distgp.blocks.index import BlockIndex, Index, MemoryIndex, TwoLevelIndex, nearest_distances
from distgp.kernels.maximin import maximin_order
from distgp.kernels.search import make_queries
from distgp.types import Floats

_MOST = 0.7
"""A coarse level with more than this share of the runs would change few neighbours."""


def coarse_gap(index: Index, reference: Floats) -> float:
    """The typical squared distance to a run, from the points ``reference``."""
    return float(np.median(nearest_distances(index, make_queries(reference))))


def with_coarse_level(index: MemoryIndex | BlockIndex, sample: Floats, reference: Floats) -> Index:
    """``sample`` holds rows of the index, and ``reference`` points like those to be predicted."""
    gap = coarse_gap(index, reference)
    order, gaps = maximin_order(sample[:, : index.dims])
    coarse = sample[order[gaps > gap]]
    if len(coarse) > _MOST * index.size:
        return index
    return TwoLevelIndex(index, MemoryIndex(coarse, index.dims), gap)


def extended_coarse_level(index: TwoLevelIndex, rows: Floats) -> MemoryIndex:
    points = rows[:, : index.dims]
    order, gaps = maximin_order(points, nearest_distances(index.coarse, make_queries(points)))
    coarse = np.concatenate([index.coarse.rows, rows[order[gaps > index.gap]]])
    return MemoryIndex(coarse, index.dims)
