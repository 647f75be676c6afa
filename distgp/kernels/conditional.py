"""The Gaussian distribution of a point given its neighbours, for a process of unit variance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distgp.kernels.cholesky import (
    System,
    cell,
    factorise,
    gather_points,
    gather_values,
    new_system,
    solve_panel,
    solve_transposed,
)
from distgp.kernels.covariance import Curve, apply_curve
from distgp.kernels.jit import Floats, Ints, floats, integer, ints, kernel, step
from distgp.kernels.lanes import WIDTH, Lane, load, maximum, pick, splat, store, workspace


class Conditional(NamedTuple):
    mean: Floats
    variance: Floats
    """Without the nugget."""
    roughness: Floats
    """The mean squared standardised innovation of the neighbours: near 1 where the model fits."""
    jitter: Floats


class _Work(NamedTuple):
    system: System
    target: Floats
    vector: Floats
    sides: Floats


def _new_work(size: int, dims: int) -> _Work:
    system = new_system(size, dims)
    return _Work(
        system, workspace(dims), workspace(4 * system.panels), workspace(16 * system.panels)
    )


def condition(rows: Floats, sets: Ints, points: Floats, curve: Curve, nugget: float) -> Conditional:
    """Condition ``points[i]`` on ``rows[sets[i]]``, nearest first.

    A row starts with its coordinates and ends with its value. An index of -1 is no neighbour.
    """
    work = _new_work(sets.shape[1], points.shape[1])
    work.system.nugget[:] = nugget
    out = np.empty((4, len(points)))
    _condition(floats(rows), ints(sets), floats(points), curve, work, out)
    return Conditional(*out)


def kriging_weights(
    rows: Floats, nuggets: Floats, sets: Ints, points: Floats, curve: Curve
) -> tuple[Floats, Floats]:
    """The weights of each point's neighbours in its mean, and its variance. A nugget a row."""
    work = _new_work(sets.shape[1], points.shape[1])
    weights, variance = np.empty(sets.shape), np.empty(len(points))
    _weights(
        floats(rows), floats(nuggets), ints(sets), floats(points), curve, work, weights, variance
    )
    return weights, variance


@step
def _whiten(
    rows: Floats, sets: Ints, points: Floats, first: int, curve: Curve, work: _Work
) -> tuple[Lane, Lane]:
    """Put ``L⁻¹ k`` in row 0 of the sides, and solve the other rows. Return variance and jitter."""
    system, target, vector, sides = work
    size, dims = 4 * system.panels, system.dims
    gather_points(rows, sets, first, system)
    for lane in range(WIDTH):
        for k in range(dims):
            target[k * WIDTH + lane] = points[min(first + lane, len(points) - 1), k]
    for slot in range(size):
        r2 = splat(0.0)
        for k in range(dims):
            gap = load(system.points, cell(slot, k, dims)) - load(target, k)
            r2 += gap * gap
        store(vector, slot, r2)
    apply_curve(curve, vector, integer(0), size)
    for slot in range(size):
        store(sides, 4 * slot, load(vector, slot))
    jitter = factorise(system, curve)
    solve_panel(system.factor, system.panels, sides, integer(0))
    variance = 1.0 + jitter
    for slot in range(size):
        variance -= load(sides, 4 * slot) * load(sides, 4 * slot)
    return maximum(variance, jitter), jitter


@kernel
def _condition(
    rows: Floats, sets: Ints, points: Floats, curve: Curve, work: _Work, out: Floats
) -> None:
    size, sides = 4 * work.system.panels, work.sides
    for first in range(0, len(points), WIDTH):
        gather_values(rows[:, -1], sets, first, size, sides, integer(1))
        variance, jitter = _whiten(rows, sets, points, first, curve, work)
        mean = energy = splat(0.0)
        for slot in range(size):
            innovation = load(sides, 4 * slot + 1)
            mean += load(sides, 4 * slot) * innovation
            energy += innovation * innovation
        for lane in range(min(WIDTH, len(points) - first)):
            out[0, first + lane] = pick(mean, lane)
            out[1, first + lane] = pick(variance, lane)
            out[2, first + lane] = pick(energy, lane) / sets.shape[1]
            out[3, first + lane] = pick(jitter, lane)


@kernel
def _weights(
    rows: Floats,
    nuggets: Floats,
    sets: Ints,
    points: Floats,
    curve: Curve,
    work: _Work,
    weights: Floats,
    variances: Floats,
) -> None:
    system, _, vector, sides = work
    size = 4 * system.panels
    padding = size - sets.shape[1]
    for first in range(0, len(points), WIDTH):
        gather_values(nuggets, sets, first, size, sides, integer(1))
        for slot in range(size):
            store(system.nugget, slot, load(sides, 4 * slot + 1))
        variance, _jitter = _whiten(rows, sets, points, first, curve, work)
        for slot in range(size):
            store(vector, slot, load(sides, 4 * slot))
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
                weight, earlier, own = weights[i, j], draws[sets[i, j]], draws[i]
                for draw in range(len(own)):
                    own[draw] += weight * earlier[draw]
