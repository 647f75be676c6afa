"""Gradients of kriging means, which are weighted sums of covariances, in the coordinates."""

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
from distgp.kernels.exact import DenseKernel, anova_derivatives, dot, in_lanes, radial_derivatives
from distgp.kernels.jit import floats, integer, ints, kernel
from distgp.kernels.lanes import WIDTH, lane_array, load, load_points, pick, splat, store
from distgp.kernels.rowwise import product
from distgp.types import Floats, Ints


def weighted_gradients(rows: Floats, points: Floats, dense: DenseKernel, weights: Floats) -> Floats:
    """The gradient of `distgp.kernels.exact.weighted_sums`, as (point, column)."""
    dims = dense.dims
    out = np.empty((len(points), dims))
    work = in_lanes(np.zeros((3 * dims + 2, len(rows))))
    columns = in_lanes(rows[:, :dims].T)
    _weighted_gradients(dense, floats(points), columns, in_lanes(weights[None])[0], work, out)
    terms = rows[:, dims:]
    linear = dense.trend[0] * (weights @ terms)
    quadratic = 2 * dense.trend[1] * (terms.T * weights) @ terms
    return np.hstack([out, linear + product(points[:, dims:], quadratic)])


def radial_gradients(rows: Floats, points: Floats, slope: Curve, weights: Floats) -> Floats:
    """The gradients that `weighted_gradients` gives, for a radial kernel with no trend."""
    dense = DenseKernel(rows.shape[1], slope, slope, np.empty(0), np.zeros(2))
    return weighted_gradients(rows, points, dense, weights)


def conditional_gradients(
    rows: Floats, sets: Ints, points: Floats, value: Curve, slope: Curve, nugget: float | Floats
) -> Floats:
    """The gradient (point, coordinate) of the mean of `distgp.kernels.conditional.condition`."""
    system = new_system(sets.shape[1], points.shape[1])
    size = 4 * system.panels
    work = map(lane_array, (points.shape[1], size, size, 4 * size))
    out = np.empty(points.shape)
    arrays = floats(rows), floats(np.ravel(nugget)), ints(sets[:, ::-1]), floats(points)
    _conditional_gradients(value, slope, system, out, *arrays, *work)
    return out


@kernel
def _weighted_gradients(
    dense: DenseKernel, points: Floats, columns: Floats, weights: Floats, work: Floats, out: Floats
) -> None:
    for i in range(len(points)):
        if len(dense.weights):
            anova_derivatives(dense, points[i], columns, work)
        else:
            radial_derivatives(dense, points[i], columns, work)
        for k in range(dense.dims):
            out[i, k] = dot(work[k], weights)


@kernel
def _conditional_gradients(
    value: Curve,
    slope: Curve,
    system: System,
    out: Floats,
    rows: Floats,
    nuggets: Floats,
    sets: Ints,
    points: Floats,
    target: Floats,
    weights: Floats,
    slopes: Floats,
    rhs: Floats,
) -> None:
    size = 4 * system.panels
    dims = system.dims
    for first in range(0, len(points), WIDTH):
        gather_nuggets(nuggets, sets, first, system)
        gather_points(rows, sets, first, system)
        gather_values(rows[:, -1], sets, first, size, rhs, integer(0))
        load_points(points, first, target)
        factorise(system, value)
        solve_panel(system.factor, system.panels, rhs, integer(0))
        for slot in range(size):
            store(weights, slot, load(rhs, 4 * slot))
            r2 = splat(0.0)
            for k in range(dims):
                gap = load(system.points, cell(slot, k, dims)) - load(target, k)
                r2 += gap * gap
            store(slopes, slot, r2)
        solve_transposed(system.factor, size, weights)
        apply_curve(slope, slopes, integer(0), size)
        for k in range(dims):
            result = splat(0.0)
            for slot in range(size):
                gap = load(system.points, cell(slot, k, dims)) - load(target, k)
                result += load(weights, slot) * load(slopes, slot) * gap
            for lane in range(min(WIDTH, len(points) - first)):
                out[first + lane, k] = pick(result, lane)
