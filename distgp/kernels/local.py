"""Each point's own Gaussian process: maximum likelihood on its design, and its prediction.

The variance is integrated out, which leaves ``-(log |K| + n log psi) / 2`` with ``psi = y' K⁻¹ y``.
Newton's method runs on the logs of theta and the nugget. Lanes that have converged stand still, so
a result does not depend on the points beside it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distgp.kernels.cholesky import (
    System,
    cell,
    entry,
    factorise,
    gather_points,
    gather_values,
    new_system,
    panel_distances,
    solve_panel,
)
from distgp.kernels.covariance import GAUSSIAN, Curve
from distgp.kernels.jit import floats, inline, integer, ints, kernel, step
from distgp.kernels.lanes import (
    WIDTH,
    Lane,
    decay,
    if_less,
    lane_array,
    load,
    maximum,
    minimum,
    pick,
    splat,
    store,
)
from distgp.types import Floats, Ints

_TOLERANCE = 2e-3
_MAX_STEPS = 24


class Local(NamedTuple):
    mean: Floats
    variance: Floats
    """For a process of unit variance, without the nugget."""
    local_variance: Floats
    """psi / n, the estimate of the process variance."""
    logs: Floats
    """(point, 2): of theta and of the nugget."""


class _Work(NamedTuple):
    system: System
    curve: Curve
    offsets: Floats
    """The design less the point."""
    live: Floats
    values: Floats
    sides: Floats
    distances: Floats
    square: Floats
    by_theta: Floats
    other: Floats
    moved: Floats
    """Lanes [2, slot]: each parameter's sandwich times the whitened values."""
    found: Floats
    """Lanes: the likelihood, its gradient, and its Hessian by rows of the lower triangle."""
    trial: Floats
    """(lane, 2)"""
    steps: Floats
    best: Floats


def _new_work(count: int, dims: int) -> _Work:
    system = new_system(count, dims)
    size = 4 * system.panels
    counts = [
        size * dims,
        size,
        4 * size,
        4 * size,
        len(system.factor) // WIDTH,
        size**2,
        size**2,
        size**2,
        2 * size,
        6,
    ]
    arrays = [*map(lane_array, counts), *np.empty((2, WIDTH, 2)), np.empty(WIDTH)]
    return _Work(system, Curve(GAUSSIAN, np.ones(2)), *arrays)


def local_gp(rows: Floats, designs: Ints, points: Floats, logs: Floats, bounds: Floats) -> Local:
    """Maximise from ``logs`` within ``bounds`` (2, parameter). Equal bounds keep the start."""
    out = np.empty((3, len(points)))
    logs = np.array(logs, float, order="C")
    work = _new_work(designs.shape[1], points.shape[1])
    _local_gp(floats(rows), ints(designs), floats(points), logs, floats(bounds), work, out)
    return Local(out[0], out[1], out[2], logs)


@step
def _load(rows: Floats, designs: Ints, points: Floats, first: int, work: _Work) -> None:
    system = work.system
    size = 4 * system.panels
    dims = system.dims
    gather_points(rows, designs, first, system)
    gather_values(rows[:, -1], designs, first, size, work.values, integer(0))
    for slot in range(size):
        store(work.live, slot, if_less(load(system.points, cell(slot, 0, dims)), 1e99, 1.0, 0.0))
    for lane in range(WIDTH):
        point = points[min(first + lane, len(points) - 1)]
        for slot in range(size):
            for k in range(dims):
                at = cell(slot, k, dims) * WIDTH + lane
                work.offsets[at] = system.points[at] - point[k]


@step
def _whiten(work: _Work) -> tuple[Lane, Lane, Lane]:
    """Solve for the values and the point's correlations at `trial`. Return n, psi and jitter."""
    system = work.system
    sides = work.sides
    size = 4 * system.panels
    dims = system.dims
    for lane in range(WIDTH):
        work.moved[lane] = math.exp(-0.5 * work.trial[lane, 0])
        work.moved[WIDTH + lane] = math.exp(work.trial[lane, 1])
    scale = load(work.moved, 0)
    nugget = load(work.moved, 1)
    runs = splat(0.0)
    for slot in range(size):
        r2 = splat(0.0)
        for k in range(dims):
            offset = load(work.offsets, cell(slot, k, dims)) * scale
            store(system.points, cell(slot, k, dims), offset)
            r2 += offset * offset
        runs += load(work.live, slot)
        store(system.nugget, slot, nugget * load(work.live, slot))
        store(sides, 4 * slot, load(work.values, 4 * slot))
        store(sides, 4 * slot + 1, if_less(r2, 80.0, decay(minimum(r2, splat(80.0))), 0.0))
    jitter = factorise(system, work.curve)
    psi = splat(1e-30)
    solve_panel(system.factor, system.panels, sides, integer(0))
    for slot in range(size):
        psi += load(sides, 4 * slot) * load(sides, 4 * slot)
    return runs, psi, jitter


@step
def _sandwich(work: _Work, out: Floats, moved: int) -> tuple[Lane, Lane]:
    """Turn ``square`` into ``B = L⁻¹ square L⁻ᵀ``. Return its trace and ``z' B z``."""
    system = work.system
    size = 4 * system.panels
    for row in range(0, size, 4):
        solve_panel(system.factor, system.panels, work.square, row * size)
    for i in range(size):
        for j in range(size):
            store(out, cell(i, j, size), load(work.square, cell(j, i, size)))
    for row in range(0, size, 4):
        solve_panel(system.factor, system.panels, out, row * size)
    trace = quadratic = splat(0.0)
    for i in range(size):
        product = splat(0.0)
        for j in range(size):
            product += load(out, cell(i, j, size)) * load(work.sides, 4 * j)
        store(work.moved, moved * size + i, product)
        trace += load(out, cell(i, i, size))
        quadratic += product * load(work.sides, 4 * i)
    return trace, quadratic


@inline
def _inner(a: Floats, first: int, b: Floats, second: int, count: int) -> Lane:
    result = splat(0.0)
    for i in range(count):
        result += load(a, first + i) * load(b, second + i)
    return result


@step
def _differentiate(work: _Work, fit_nugget: bool) -> None:
    """Fill `found` at `trial` (Gramacy and Apley, equations SM.3 and SM.4, in logarithms)."""
    system = work.system
    square = work.square
    found = work.found
    size = 4 * system.panels
    runs, psi, _ = _whiten(work)
    for lane in range(WIDTH):
        found[lane] = -0.5 * pick(runs, lane) * math.log(pick(psi, lane))
        for slot in range(size):
            found[lane] += math.log(system.factor[entry(slot, slot) * WIDTH + lane])
    for panel in range(system.panels):
        panel_distances(system, panel, work.distances)
    for i in range(size):
        for j in range(i + 1):
            r2 = minimum(load(work.distances, entry(i, j)), splat(200.0))
            slope = if_less(r2, 80.0, r2 * decay(r2), 0.0)
            for at in cell(i, j, size), cell(j, i, size):
                store(square, at, slope * (r2 - 1.0))
                store(work.other, at, slope)
    second_trace, second = _sandwich(work, work.by_theta, integer(0))
    for i in range(size * size):
        store(square, i, load(work.other, i))
    trace, first = _sandwich(work, work.by_theta, integer(0))
    weight = runs / psi

    def curvature(a: Floats, b: Floats, i: int, j: int, both: Lane) -> Lane:
        pulled = 0.5 * both / psi - _inner(work.moved, i * size, work.moved, j * size, size)
        return 0.5 * _inner(a, 0, b, 0, size * size) + weight * pulled

    store(found, 1, 0.5 * (weight * first - trace))
    own = curvature(work.by_theta, work.by_theta, 0, 0, first * first)
    store(found, 3, own + 0.5 * (weight * second - second_trace))
    if fit_nugget:
        for i in range(size * size):
            store(square, i, splat(0.0))
        for i in range(size):
            store(square, cell(i, i, size), load(system.nugget, i))
        trace, noise = _sandwich(work, work.other, integer(1))
        store(found, 2, 0.5 * (weight * noise - trace))
        store(found, 4, curvature(work.by_theta, work.other, 0, 1, first * noise))
        store(found, 5, load(found, 2) + curvature(work.other, work.other, 1, 1, noise * noise))


@step
def _newton(work: _Work, lane: int, bounds: Floats) -> None:
    """A step uphill from `trial`, of bounded length, that stays within the bounds."""
    at = work.trial[lane]
    move = work.steps[lane]
    found = work.found
    g0 = found[WIDTH + lane]
    g1 = found[2 * WIDTH + lane]
    h00 = found[3 * WIDTH + lane]
    h01 = found[4 * WIDTH + lane]
    h11 = found[5 * WIDTH + lane]
    for k, (slope, bend) in enumerate(((g0, h00), (g1, h11))):
        pinned = at[k] >= bounds[1, k] if slope > 0 else at[k] <= bounds[0, k]
        uphill = -slope / bend if bend < 0 else math.copysign(9.0, slope)
        move[k] = 0.0 if pinned or bounds[0, k] == bounds[1, k] else uphill
    determinant = h00 * h11 - h01 * h01
    if move[0] != 0 and move[1] != 0 and h00 < 0 < determinant:
        move[0] = (h01 * g1 - h11 * g0) / determinant
        move[1] = (h01 * g0 - h00 * g1) / determinant
        shrink = max(abs(move[0]), abs(move[1]) / 3, 1.0)
        move[0], move[1] = move[0] / shrink, move[1] / shrink
    for k, longest in enumerate((1.0, 3.0)):
        if move[k] != 0:
            ahead = at[k] + min(max(move[k], -longest), longest)
            move[k] = min(max(ahead, bounds[0, k]), bounds[1, k]) - at[k]


@step
def _maximise(work: _Work, bounds: Floats) -> None:
    """Leave the best logs in `trial`. A step that loses likelihood is taken back by half."""
    trial = work.trial
    steps = work.steps
    done = 0
    for lane in range(WIDTH):
        work.best[lane] = -np.inf
        steps[lane, 0] = 0.0
        steps[lane, 1] = 0.0
    for count in range(_MAX_STEPS):
        _differentiate(work, bounds[0, 1] < bounds[1, 1])
        for lane in range(WIDTH):
            if done >> lane & 1:
                continue
            gained = work.found[lane] > work.best[lane]
            if gained:
                work.best[lane] = work.found[lane]
                _newton(work, lane, bounds)
            for k in range(2):
                if not gained:
                    trial[lane, k] -= steps[lane, k]
                    steps[lane, k] *= 0.5
                if count < _MAX_STEPS - 1 and abs(steps[lane, k]) < 9:
                    trial[lane, k] += steps[lane, k]
            done |= int(not abs(steps[lane, 0]) + 0.1 * abs(steps[lane, 1]) > _TOLERANCE) << lane
        if done == 2**WIDTH - 1:
            break


@kernel
def _local_gp(
    rows: Floats,
    designs: Ints,
    points: Floats,
    logs: Floats,
    bounds: Floats,
    work: _Work,
    out: Floats,
) -> None:
    for first in range(0, len(points), WIDTH):
        _load(rows, designs, points, first, work)
        for lane in range(WIDTH):
            for k in range(2):
                work.trial[lane, k] = logs[min(first + lane, len(points) - 1), k]
        if bounds[0, 0] < bounds[1, 0]:
            _maximise(work, bounds)
        runs, psi, jitter = _whiten(work)
        mean = splat(0.0)
        variance = 1.0 + jitter
        for slot in range(4 * work.system.panels):
            white = load(work.sides, 4 * slot + 1)
            mean = mean + white * load(work.sides, 4 * slot)
            variance = variance - white * white
        for lane in range(min(WIDTH, len(points) - first)):
            for field, value in enumerate(
                (mean, maximum(variance, jitter), psi / maximum(runs, splat(1.0)))
            ):
                out[field, first + lane] = pick(value, lane)
            for k in range(2):
                logs[first + lane, k] = work.trial[lane, k]
