"""Models that are one stationary process on nearest neighbours, packed for a compiled loop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distgp.blocks import settings
from distgp.blocks.index import Index, MemoryIndex
from distgp.blocks.partition import all_rows
from distgp.kernels.conditional import local_variance_weights, new_work
from distgp.kernels.covariance import Curve
from distgp.kernels.jit import floats, ints
from distgp.kernels.lanes import WIDTH, lane_array
from distgp.kernels.packed import Models, Plan
from distgp.kernels.search import make_queries, new_candidates, new_search_workspace
from distgp.kernels.tree import build_tree
from distgp.methods.geometry import Geometry
from distgp.types import Floats, Ints
from distgp.validation.correction import Correction

if TYPE_CHECKING:
    from distgp.methods.global_trend import GlobalTrend


class CompiledForm(NamedTuple):
    geometry: Geometry
    runs: Index
    curve: Curve
    nugget: float
    neighbors: int
    variance: float
    correction: Correction
    regression: Floats
    """The intercept and the slopes, as many as there are."""
    global_trend: GlobalTrend | None = None
    studentised: bool = False
    """Whether the variance is estimated from the neighbours."""


def fits_in_memory(models: Sequence[CompiledForm]) -> bool:
    return (
        sum(16 * m.runs.size * (len(m.geometry.matrix) + 2) for m in models)
        <= settings.cache_size()
    )


def _padded(values: Floats, *shape: int) -> Floats:
    return np.pad(values, [(0, size - own) for size, own in zip(shape, values.shape, strict=True)])


def _rows(index: Index, dims: int) -> Floats:
    if not isinstance(index, MemoryIndex):
        index = MemoryIndex(all_rows(index), index.dims)
    return np.hstack([_padded(index.rows[:, :-2], index.size, dims), index.rows[:, -2:]])


def pack(models: Sequence[CompiledForm], problems: Ints) -> tuple[Models, Plan]:
    """``problems`` pairs points with models. All models have the same runs and neighbour count."""
    inputs = len(models[0].geometry.matrix)
    count = min(models[0].neighbors, models[0].runs.size)
    geometries = [(m.geometry, (m.global_trend or m).geometry) for m in models]
    dims = max(g.matrix.shape[1] for pair in geometries for g in pair)
    rows = [_rows(m.runs, dims) for m in models]
    trees = [build_tree(own, dims) for own in rows]
    radials = [
        m.global_trend.radial
        if m.global_trend
        else (np.empty((0, 0)), np.empty(0), np.empty((0, 0)))
        for m in models
    ]
    centres, watched = (max(len(radial[part]) for radial in radials) for part in (0, 2))
    curves = {(m.curve.form, m.curve.terms.tobytes()): m.curve for m in models}
    ends = np.cumsum([len(curve.terms) for curve in curves.values()])
    packed = Models(
        floats(
            [
                [g.shapes if g.warped else np.full((inputs, 2), np.nan) for g in pair]
                for pair in geometries
            ]
        ),
        floats([[_padded(g.matrix, inputs, dims) for g in pair] for pair in geometries]),
        floats([_padded(m.regression, inputs + 1) for m in models]),
        floats(
            [
                [
                    m.nugget,
                    m.variance,
                    m.studentised,
                    *(
                        (m.global_trend.variance, m.global_trend.familiar)
                        if m.global_trend
                        else (0, 0)
                    ),
                ]
                for m in models
            ]
        ),
        floats([m.correction.table for m in models]),
        floats([_padded(radial[0], centres, dims) for radial in radials]),
        floats([_padded(radial[1], centres) for radial in radials]),
        floats([_padded(radial[2], watched, watched) for radial in radials]),
        np.concatenate(rows),
        floats([tree.rows for tree in trees]),
        floats([tree.boxes for tree in trees]),
        trees[0].levels,
        local_variance_weights(count, even=models[0].studentised),
        np.concatenate([curve.terms for curve in curves.values()]),
        ints(
            [
                [c.form, end - len(c.terms), end]
                for c, end in zip(curves.values(), ends, strict=True)
            ]
        ),
    )
    kinds = np.array([list(curves).index((m.curve.form, m.curve.terms.tobytes())) for m in models])
    batches = []
    for kind in range(len(curves)):
        own = np.flatnonzero(kinds[problems[:, 1]] == kind)
        batches += [
            [*batch, kind]
            for batch in np.pad(own, (0, -len(own) % WIDTH), "edge").reshape(-1, WIDTH)
        ]
    found = new_candidates(1, count)
    plan = Plan(
        ints(problems),
        ints(batches),
        np.zeros((WIDTH, dims)),
        np.full((WIDTH + 1, count), -1, np.int64),
        np.empty((1, count)),
        make_queries(np.zeros((1, dims))),
        found,
        new_search_workspace(found),
        new_work(count, dims),
        np.empty(inputs),
        lane_array(dims),
        lane_array(centres),
    )
    return packed, plan
