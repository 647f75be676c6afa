"""Gaussian radial functions ``exp(-|z - centre|²)``, a point in each lane."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distgp.kernels.jit import floats, kernel, step
from distgp.kernels.lanes import WIDTH, Lane, decay, lane_array, load, minimum, pick, splat, store
from distgp.types import Floats


class Radial(NamedTuple):
    centres: Floats
    weights: Floats
    whitener: Floats
    """The inverse Cholesky factor of the correlations among the first few centres."""


def features(points: Floats, centres: Floats) -> Floats:
    """(centre, point)"""
    out = np.empty((len(centres), len(points)))
    workspace = lane_array(points.shape[1]), lane_array(len(centres))
    _features(floats(points), floats(centres), *workspace, out)
    return out


def radial_sum(points: Floats, radial: Radial) -> Floats:
    """(2, point): the weighted sum, and the variance left by the first few centres."""
    out = np.empty((2, len(points)))
    _sum(floats(points), radial, lane_array(points.shape[1]), lane_array(len(radial.centres)), out)
    return out


@step
def _evaluate(points: Floats, first: int, centres: Floats, target: Floats, values: Floats) -> None:
    for lane in range(WIDTH):
        for k in range(points.shape[1]):
            target[k * WIDTH + lane] = points[min(first + lane, len(points) - 1), k]
    for j in range(len(centres)):
        r2 = splat(0.0)
        for k in range(points.shape[1]):
            gap = load(target, k) - centres[j, k]
            r2 += gap * gap
        store(values, j, minimum(r2, splat(200.0)))
    for j in range(len(centres)):
        store(values, j, decay(load(values, j)))


@step
def sum_in_lanes(
    points: Floats, first: int, radial: Radial, target: Floats, values: Floats
) -> tuple[Lane, Lane]:
    _evaluate(points, first, radial.centres, target, values)
    result = splat(0.0)
    variance = splat(1.0)
    for j in range(len(radial.weights)):
        result += load(values, j) * radial.weights[j]
    for i in range(len(radial.whitener)):
        white = splat(0.0)
        for j in range(i + 1):
            white += load(values, j) * radial.whitener[i, j]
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
