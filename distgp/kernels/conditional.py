"""The Gaussian distribution of a point given its neighbours, for a process of unit variance."""

from typing import NamedTuple

import numpy as np

from distgp.kernels.cholesky import (
    System,
    cell,
    factorise,
    gather_nuggets,
    gather_points,
    gather_values,
    new_system,
    solve_panel,
    solve_transposed,
)
from distgp.kernels.covariance import Curve, apply_curve
from distgp.kernels.jit import floats, integer, ints, kernel, step
from distgp.kernels.lanes import (
    WIDTH,
    Lane,
    lane_array,
    load,
    load_points,
    maximum,
    pick,
    splat,
    store,
)
from distgp.types import Floats, Ints


class Conditional(NamedTuple):
    mean: Floats
    variance: Floats
    """Without the nugget."""
    local_variance: Floats
    """A weighted mean square of the neighbours' innovations: the process variance nearby."""
    jitter: Floats


class Work(NamedTuple):
    system: System
    target: Floats
    vector: Floats
    rhs: Floats
    """Four right-hand sides."""


def new_work(size: int, dims: int) -> Work:
    system = new_system(size, dims)
    slots = 4 * system.panels
    return Work(system, lane_array(dims), lane_array(slots), lane_array(4 * slots))


def local_variance_weights(count: int, *, even: bool = False) -> Floats:
    """The weight of each of ``count`` neighbours in the local variance, farthest first.

    The nearest count most. They are conditioned on all the others, so their innovations are much
    like the error at the point.
    """
    weights = np.ones(count) if even else 1 / (3.0 + np.arange(count)[::-1])
    return np.pad(weights / weights.sum(), (-count % 4, 0))


def condition(
    rows: Floats, sets: Ints, points: Floats, curve: Curve, nugget: float | Floats
) -> Conditional:
    """Condition ``points[i]`` on ``rows[sets[i]]``, nearest first.

    A row starts with its coordinates and ends with its value. An index of -1 is no neighbour.
    There is one nugget, or one for each row.
    """
    work = new_work(sets.shape[1], points.shape[1])
    nuggets = floats(np.ravel(nugget))
    out = np.empty((4, len(points)))
    weights = local_variance_weights(sets.shape[1])
    sets = ints(sets[:, ::-1])
    _condition(floats(rows), nuggets, sets, floats(points), curve, weights, work, out)
    return Conditional(*out)


def kriging_weights(
    rows: Floats, nuggets: Floats, sets: Ints, points: Floats, curve: Curve
) -> tuple[Floats, Floats]:
    """Each point's weights on its neighbours, and its variance. Each row has its nugget."""
    work = new_work(sets.shape[1], points.shape[1])
    weights = np.empty(sets.shape)
    variance = np.empty(len(points))
    fill_weights(
        floats(rows), floats(nuggets), ints(sets), floats(points), curve, work, weights, variance
    )
    return weights, variance


@step
def _whiten(
    rows: Floats, sets: Ints, points: Floats, first: int, curve: Curve, work: Work
) -> tuple[Lane, Lane]:
    """Put ``L⁻¹ k`` in row 0 of ``rhs``, and solve its other rows. Return variance and jitter."""
    system, target, vector, rhs = work
    size = 4 * system.panels
    dims = system.dims
    gather_points(rows, sets, first, system)
    load_points(points, first, target)
    for slot in range(size):
        r2 = splat(0.0)
        for k in range(dims):
            gap = load(system.points, cell(slot, k, dims)) - load(target, k)
            r2 += gap * gap
        store(vector, slot, r2)
    apply_curve(curve, vector, integer(0), size)
    for slot in range(size):
        store(rhs, 4 * slot, load(vector, slot))
    jitter = factorise(system, curve)
    solve_panel(system.factor, system.panels, rhs, integer(0))
    variance = 1.0 + jitter
    for slot in range(size):
        variance -= load(rhs, 4 * slot) * load(rhs, 4 * slot)
    return maximum(variance, jitter), jitter


@step
def condition_lanes(
    rows: Floats, sets: Ints, points: Floats, first: int, curve: Curve, weights: Floats, work: Work
) -> tuple[Lane, Lane, Lane, Lane]:
    """The fields of a `Conditional`, for the points from ``first``."""
    size = 4 * work.system.panels
    rhs = work.rhs
    gather_values(rows[:, -1], sets, first, size, rhs, integer(1))
    variance, jitter = _whiten(rows, sets, points, first, curve, work)
    mean = local_variance = splat(0.0)
    for slot in range(size):
        innovation = load(rhs, 4 * slot + 1)
        mean += load(rhs, 4 * slot) * innovation
        local_variance += weights[slot] * innovation * innovation
    return mean, variance, local_variance, jitter


@kernel
def _condition(
    rows: Floats,
    nuggets: Floats,
    sets: Ints,
    points: Floats,
    curve: Curve,
    weights: Floats,
    work: Work,
    out: Floats,
) -> None:
    for first in range(0, len(points), WIDTH):
        gather_nuggets(nuggets, sets, first, work.system)
        moments = condition_lanes(rows, sets, points, first, curve, weights, work)
        for lane in range(min(WIDTH, len(points) - first)):
            for field in range(4):
                out[field, first + lane] = pick(moments[field], lane)


@kernel
def fill_weights(
    rows: Floats,
    nuggets: Floats,
    sets: Ints,
    points: Floats,
    curve: Curve,
    work: Work,
    weights: Floats,
    variances: Floats,
) -> None:
    system, _, vector, rhs = work
    size = 4 * system.panels
    padding = size - sets.shape[1]
    for first in range(0, len(points), WIDTH):
        gather_nuggets(nuggets, sets, first, system)
        variance, _jitter = _whiten(rows, sets, points, first, curve, work)
        for slot in range(size):
            store(vector, slot, load(rhs, 4 * slot))
        solve_transposed(system.factor, size, vector)
        for lane in range(min(WIDTH, len(points) - first)):
            variances[first + lane] = pick(variance, lane)
            for j in range(sets.shape[1]):
                weights[first + lane, j] = vector[(padding + j) * WIDTH + lane]


@kernel
def propagate(sets: Ints, weights: Floats, draws: Floats) -> None:
    """Turn independent innovations (point, draw) into a joint draw, in place.

    ``sets`` holds earlier points, or -1 for a neighbour whose value is known.
    """
    for i in range(len(sets)):
        for j in range(sets.shape[1]):
            if sets[i, j] >= 0:
                weight = weights[i, j]
                earlier = draws[sets[i, j]]
                current = draws[i]
                for draw in range(len(current)):
                    current[draw] += weight * earlier[draw]
