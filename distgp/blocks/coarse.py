"""The coarse levels of a `MultilevelIndex`, spaced about as new points are from the runs."""

import numpy as np

from distgp.blocks.index import (
    BlockIndex,
    CoarseLevel,
    Index,
    MemoryIndex,
    MultilevelIndex,
    nearest_distances,
)
from distgp.kernels.maximin import maximin_order
from distgp.kernels.search import make_queries
from distgp.types import Floats

_SPACINGS = np.array([0.25, 0.8, 2.0])
"""The spacings of the coarse levels.

The unit is the distance within which nine new points in ten have a run.
"""
_MOST = 0.7
"""The largest share of the finer level's runs that a level may have.

A level with more would change few neighbours.
"""


def coarse_gaps(index: Index, reference: Floats) -> list[float]:
    """The squared gap of each coarse level, for new points like ``reference``."""
    reach = np.quantile(nearest_distances(index, make_queries(reference)), 0.9)
    return list(map(float, reach * _SPACINGS**2))


def multilevel(fine: MemoryIndex | BlockIndex, rows: list[Floats], gaps: list[float]) -> Index:
    """Add to the ``fine`` index those of the coarse levels that thin the runs out."""
    levels: list[CoarseLevel] = []
    for level_rows, gap in zip(rows, gaps, strict=True):
        if 1 < len(level_rows) <= _MOST * (levels[-1].runs if levels else fine).size:
            levels.append(CoarseLevel(MemoryIndex(level_rows, fine.dims), gap))
    return MultilevelIndex(fine, levels) if levels else fine


def with_coarse_levels(index: MemoryIndex | BlockIndex, sample: Floats, reference: Floats) -> Index:
    """Add coarse levels to an index.

    ``sample`` holds rows of the index, and ``reference`` points like those to be predicted.
    """
    gaps = coarse_gaps(index, reference)
    order, lengths = maximin_order(sample[:, : index.dims])
    return multilevel(index, [sample[order[lengths > gap]] for gap in gaps], gaps)


def extended_level(level: CoarseLevel, rows: Floats) -> CoarseLevel:
    runs, gap = level
    points = rows[:, : runs.dims]
    order, lengths = maximin_order(points, nearest_distances(runs, make_queries(points)))
    added = rows[order[lengths > gap]]
    return CoarseLevel(MemoryIndex(np.concatenate([runs.rows, added]), runs.dims), gap)
