"""Gaussian radial functions ``exp(-|z - centre|²)``, a point in each lane."""

from typing import NamedTuple

import numpy as np

from distgp.kernels.jit import floats, inline, kernel, step
from distgp.kernels.lanes import (
    WIDTH,
    Lane,
    decay,
    lane_array,
    load,
    load_points,
    minimum,
    pick,
    splat,
    squared_distances,
    store,
)
from distgp.types import Floats


class Radial(NamedTuple):
    centres: Floats
    weights: Floats
    whitener: Floats
    """The inverse Cholesky factor of the correlations among the first few centres."""


def features(points: Floats, centres: Floats) -> Floats:
    """The value of each function at each point, as (centre, point)."""
    out = np.empty((len(centres), len(points)))
    workspace = lane_array(points.shape[1]), lane_array(len(centres))
    _features(floats(points), floats(centres), *workspace, out)
    return out


def radial_sum(points: Floats, radial: Radial) -> Floats:
    """The weighted sum and the share of variance that the first centres miss, as (2, point)."""
    out = np.empty((2, len(points)))
    _sum(floats(points), radial, lane_array(points.shape[1]), lane_array(len(radial.centres)), out)
    return out


def extrapolation_variance(unexplained: Floats, threshold: float, variance: float) -> Floats:
    """The part of ``variance`` by which each unexplained share exceeds ``threshold``."""
    out = np.empty(len(unexplained))
    _extrapolation_variance(floats(unexplained), float(threshold), float(variance), out)
    return out


@inline
def extrapolation_variance_at(unexplained: float, threshold: float, variance: float) -> float:
    return variance * max(unexplained - threshold, 0.0)


@kernel
def _extrapolation_variance(shares: Floats, threshold: float, variance: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = extrapolation_variance_at(shares[i], threshold, variance)


@step
def _evaluate(points: Floats, first: int, centres: Floats, target: Floats, values: Floats) -> None:
    load_points(points, first, target)
    squared_distances(target, centres, values)
    for j in range(len(centres)):
        store(values, j, decay(minimum(load(values, j), splat(200.0))))


@step
def sum_in_lanes(
    points: Floats, first: int, radial: Radial, target: Floats, values: Floats
) -> tuple[Lane, Lane]:
    _evaluate(points, first, radial.centres, target, values)
    result = splat(0.0)
    variance = splat(1.0)
    for j in range(len(radial.weights)):
        result += load(values, j) * radial.weights[j]
    whitener = radial.whitener
    last = len(whitener) - 1
    # Four rows run side by side, into the zeros above the diagonal. The last fills spare places.
    for i in range(0, len(whitener), 4):
        rows = (
            whitener[i],
            whitener[min(i + 1, last)],
            whitener[min(i + 2, last)],
            whitener[min(i + 3, last)],
        )
        a = b = c = d = splat(0.0)
        for j in range(min(i + 4, len(whitener))):
            a += load(values, j) * rows[0][j]
            b += load(values, j) * rows[1][j]
            c += load(values, j) * rows[2][j]
            d += load(values, j) * rows[3][j]
        for part, white in enumerate((a, b, c, d)):
            if i + part <= last:
                variance -= white * white
    return result, variance


@kernel
def _features(points: Floats, centres: Floats, target: Floats, values: Floats, out: Floats) -> None:
    for first in range(0, len(points), WIDTH):
        _evaluate(points, first, centres, target, values)
        for j in range(len(centres)):
            for lane in range(min(WIDTH, len(points) - first)):
                out[j, first + lane] = values[j * WIDTH + lane]


@kernel
def _sum(points: Floats, radial: Radial, target: Floats, values: Floats, out: Floats) -> None:
    for first in range(0, len(points), WIDTH):
        result, variance = sum_in_lanes(points, first, radial, target, values)
        for lane in range(min(WIDTH, len(points) - first)):
            out[0, first + lane] = pick(result, lane)
            out[1, first + lane] = pick(variance, lane)
