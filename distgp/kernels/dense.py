"""One exact Gaussian process on a few runs. Its rows, or the points to predict, fill the lanes.

The factor is kept by columns, each padded to whole lanes.
"""

import math

import numpy as np

from distgp.kernels.cholesky import JITTER
from distgp.kernels.covariance import Curve, apply_curve
from distgp.kernels.jit import floats, integer, kernel, step
from distgp.kernels.lanes import (
    SHIFT,
    WIDTH,
    lane_array,
    load,
    load_points,
    maximum,
    pick,
    splat,
    squared_distance,
    store,
)
from distgp.types import Floats


def padded(runs: int) -> int:
    return -(-runs // WIDTH) * WIDTH


@step
def dense_factor(x: Floats, curve: Curve, nugget: float, lower: Floats, axes: Floats) -> float:
    """Fill ``lower`` (column, row); return the log determinant. ``axes`` is scratch (axis, row)."""
    runs = len(x)
    groups = lower.shape[1] >> SHIFT
    log_det = 0.0
    for k in range(x.shape[1]):
        for i in range(lower.shape[1]):
            axes[k, i] = x[min(i, runs - 1), k]
    for j in range(runs):
        column = lower[j]
        for group in range(j >> SHIFT, groups):
            r2 = splat(0.0)
            for k in range(x.shape[1]):
                gap = load(axes[k], group) - x[j, k]
                r2 += gap * gap
            store(column, group, r2)
        apply_curve(curve, column, j >> SHIFT, groups)
    for j in range(runs):
        column = lower[j]
        for group in range(j >> SHIFT, groups):
            a = load(column, group)
            b = splat(0.0)
            for k in range(0, j - 1, 2):
                a -= load(lower, k * groups + group) * lower[k, j]
                b -= load(lower, (k + 1) * groups + group) * lower[k + 1, j]
            if j & 1:
                b -= load(lower, (j - 1) * groups + group) * lower[j - 1, j]
            store(column, group, a + b)
        pivot = max(column[j] + nugget + JITTER, 0.25 * (nugget + JITTER))
        inverse = 1 / math.sqrt(pivot)
        for group in range(j >> SHIFT, groups):
            store(column, group, load(column, group) * inverse)
        column[j] = pivot * inverse
        log_det += math.log(pivot)
    return log_det


@step
def dense_whiten(lower: Floats, v: Floats) -> None:
    """Replace ``v`` by ``L⁻¹ v``."""
    for j in range(len(v)):
        v[j] /= lower[j, j]
        value = v[j]
        column = lower[j, j + 1 :]
        rest = v[j + 1 :]
        for i in range(len(rest)):
            rest[i] -= column[i] * value


@step
def dense_colour(lower: Floats, v: Floats) -> None:
    """Replace ``v`` by ``L v``."""
    for j in range(len(v) - 1, -1, -1):
        value = v[j]
        column = lower[j, j + 1 :]
        rest = v[j + 1 :]
        for i in range(len(rest)):
            rest[i] += column[i] * value
        v[j] *= lower[j, j]


def dense_condition(x: Floats, y: Floats, points: Floats, curve: Curve, nugget: float) -> Floats:
    """The mean and the variance without the nugget, as (2, point), for a unit-variance process."""
    out = np.empty((2, len(points)))
    rows = padded(len(x))
    runs, dims = x.shape
    workspace = np.empty((runs, rows)), np.empty((dims, rows)), lane_array(dims), lane_array(runs)
    _condition(floats(x), np.array(y, float), floats(points), curve, float(nugget), *workspace, out)
    return out


@kernel
def _condition(
    x: Floats,
    y: Floats,
    points: Floats,
    curve: Curve,
    nugget: float,
    lower: Floats,
    axes: Floats,
    target: Floats,
    cross: Floats,
    out: Floats,
) -> None:
    dense_factor(x, curve, nugget, lower, axes)
    dense_whiten(lower, y)
    for first in range(0, len(points), WIDTH):
        load_points(points, first, target)
        for j in range(len(x)):
            store(cross, j, squared_distance(target, x, j))
        apply_curve(curve, cross, integer(0), len(x))
        mean = splat(0.0)
        variance = splat(1.0)
        for j in range(len(x)):
            white = load(cross, j) / lower[j, j]
            for i in range(j + 1, len(x)):
                store(cross, i, load(cross, i) - white * lower[j, i])
            mean = mean + white * y[j]
            variance = variance - white * white
        for lane in range(min(WIDTH, len(points) - first)):
            out[0, first + lane] = pick(mean, lane)
            out[1, first + lane] = pick(maximum(variance, splat(JITTER)), lane)
