"""A Gaussian process for each point: maximum likelihood on its design, then the prediction.

The variance is integrated out, which leaves ``-(log |K| + n log psi) / 2`` with ``psi = y' K⁻¹ y``.
Newton's method runs on the logs of theta and the nugget. Lanes that have converged stop moving, so
a result does not depend on the points beside it.
"""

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
# In `derivatives`, after the log likelihood: the gradient and Hessian in (log theta, log nugget).
_G0, _G1, _H00, _H01, _H11 = range(1, 6)


class Local(NamedTuple):
    mean: Floats
    variance: Floats
    """The predictive variance for a process of unit variance, without the nugget."""
    local_variance: Floats
    """The estimate of the process variance, psi / n."""
    logs: Floats
    """The logs of theta and of the nugget, as (point, 2)."""


class _Workspace(NamedTuple):
    system: System
    curve: Curve
    offsets: Floats
    """The design's coordinates, relative to the point."""
    active: Floats
    values: Floats
    rhs: Floats
    distances: Floats
    square: Floats
    by_theta: Floats
    other: Floats
    products: Floats
    """Each parameter's ``L⁻¹ dK L⁻ᵀ`` times the whitened values, as lanes [2, slot]."""
    derivatives: Floats
    trial: Floats
    """The logs of theta and the nugget that are being tried, as (lane, 2)."""
    steps: Floats
    best: Floats


def _new_workspace(count: int, dims: int) -> _Workspace:
    system = new_system(count, dims)
    size = 4 * system.panels
    triangle = len(system.factor) // WIDTH
    counts = size * dims, size, 4 * size, 4 * size, triangle, size**2, size**2, size**2, 2 * size, 6
    arrays = [*map(lane_array, counts), *np.empty((2, WIDTH, 2)), np.empty(WIDTH)]
    return _Workspace(system, Curve(GAUSSIAN, np.ones(2)), *arrays)


def local_gp(rows: Floats, designs: Ints, points: Floats, logs: Floats, bounds: Floats) -> Local:
    """Maximise each point's likelihood from ``logs`` within ``bounds`` (2, parameter).

    Equal bounds keep the start.
    """
    out = np.empty((3, len(points)))
    logs = np.array(logs, float, order="C")
    work = _new_workspace(designs.shape[1], points.shape[1])
    _local_gp(floats(rows), ints(designs), floats(points), logs, floats(bounds), work, out)
    return Local(out[0], out[1], out[2], logs)


@step
def _load(rows: Floats, designs: Ints, points: Floats, first: int, work: _Workspace) -> None:
    system = work.system
    size = 4 * system.panels
    dims = system.dims
    gather_points(rows, designs, first, system)
    gather_values(rows[:, -1], designs, first, size, work.values, integer(0))
    for slot in range(size):
        store(work.active, slot, if_less(load(system.points, cell(slot, 0, dims)), 1e99, 1.0, 0.0))
    for lane in range(WIDTH):
        point = points[min(first + lane, len(points) - 1)]
        for slot in range(size):
            for k in range(dims):
                at = cell(slot, k, dims) * WIDTH + lane
                work.offsets[at] = system.points[at] - point[k]


@step
def _whiten(work: _Workspace) -> tuple[Lane, Lane, Lane]:
    """Solve for the values and the point's correlations at `trial`. Return n, psi and jitter."""
    system = work.system
    rhs = work.rhs
    size = 4 * system.panels
    dims = system.dims
    for lane in range(WIDTH):
        work.products[lane] = math.exp(-0.5 * work.trial[lane, 0])
        work.products[WIDTH + lane] = math.exp(work.trial[lane, 1])
    scale = load(work.products, 0)
    nugget = load(work.products, 1)
    runs = splat(0.0)
    for slot in range(size):
        r2 = splat(0.0)
        for k in range(dims):
            offset = load(work.offsets, cell(slot, k, dims)) * scale
            store(system.points, cell(slot, k, dims), offset)
            r2 += offset * offset
        runs += load(work.active, slot)
        store(system.nugget, slot, nugget * load(work.active, slot))
        store(rhs, 4 * slot, load(work.values, 4 * slot))
        store(rhs, 4 * slot + 1, if_less(r2, 80.0, decay(minimum(r2, splat(80.0))), 0.0))
    jitter = factorise(system, work.curve)
    psi = splat(1e-30)
    solve_panel(system.factor, system.panels, rhs, integer(0))
    for slot in range(size):
        psi += load(rhs, 4 * slot) * load(rhs, 4 * slot)
    return runs, psi, jitter


@step
def _sandwich(work: _Workspace, out: Floats, parameter: int) -> tuple[Lane, Lane]:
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
            product += load(out, cell(i, j, size)) * load(work.rhs, 4 * j)
        store(work.products, parameter * size + i, product)
        trace += load(out, cell(i, i, size))
        quadratic += product * load(work.rhs, 4 * i)
    return trace, quadratic


@inline
def _inner(a: Floats, first: int, b: Floats, second: int, count: int) -> Lane:
    result = splat(0.0)
    for i in range(count):
        result += load(a, first + i) * load(b, second + i)
    return result


@step
def _differentiate(work: _Workspace, fit_nugget: bool) -> None:
    """Fill `derivatives` at `trial` (Gramacy and Apley, equations SM.3 and SM.4, in logarithms)."""
    system = work.system
    square = work.square
    derivatives = work.derivatives
    size = 4 * system.panels
    runs, psi, _ = _whiten(work)
    for lane in range(WIDTH):
        derivatives[lane] = -0.5 * pick(runs, lane) * math.log(pick(psi, lane))
        for slot in range(size):
            derivatives[lane] += math.log(system.factor[entry(slot, slot) * WIDTH + lane])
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
        cross = _inner(work.products, i * size, work.products, j * size, size)
        return 0.5 * _inner(a, 0, b, 0, size * size) + weight * (0.5 * both / psi - cross)

    store(derivatives, _G0, 0.5 * (weight * first - trace))
    by_theta_twice = curvature(work.by_theta, work.by_theta, 0, 0, first * first)
    store(derivatives, _H00, by_theta_twice + 0.5 * (weight * second - second_trace))
    if fit_nugget:
        for i in range(size * size):
            store(square, i, splat(0.0))
        for i in range(size):
            store(square, cell(i, i, size), load(system.nugget, i))
        trace, noise = _sandwich(work, work.other, integer(1))
        store(derivatives, _G1, 0.5 * (weight * noise - trace))
        store(derivatives, _H01, curvature(work.by_theta, work.other, 0, 1, first * noise))
        by_nugget_twice = curvature(work.other, work.other, 1, 1, noise * noise)
        store(derivatives, _H11, load(derivatives, _G1) + by_nugget_twice)


@step
def _newton(work: _Workspace, lane: int, bounds: Floats) -> None:
    """A step uphill from `trial`, of bounded length, that stays within the bounds."""
    at = work.trial[lane]
    move = work.steps[lane]
    derivatives = work.derivatives
    g0 = derivatives[_G0 * WIDTH + lane]
    g1 = derivatives[_G1 * WIDTH + lane]
    h00 = derivatives[_H00 * WIDTH + lane]
    h01 = derivatives[_H01 * WIDTH + lane]
    h11 = derivatives[_H11 * WIDTH + lane]
    for k, (slope, curvature) in enumerate(((g0, h00), (g1, h11))):
        pinned = at[k] >= bounds[1, k] if slope > 0 else at[k] <= bounds[0, k]
        uphill = -slope / curvature if curvature < 0 else math.copysign(9.0, slope)
        move[k] = 0.0 if pinned or bounds[0, k] == bounds[1, k] else uphill
    determinant = h00 * h11 - h01 * h01
    if move[0] != 0 and move[1] != 0 and h00 < 0 < determinant:
        move[0] = (h01 * g1 - h11 * g0) / determinant
        move[1] = (h01 * g0 - h00 * g1) / determinant
        shrink = max(abs(move[0]), abs(move[1]) / 3, 1.0)
        move[0] /= shrink
        move[1] /= shrink
    for k, longest in enumerate((1.0, 3.0)):
        if move[k] != 0:
            target = at[k] + min(max(move[k], -longest), longest)
            move[k] = min(max(target, bounds[0, k]), bounds[1, k]) - at[k]


@step
def _maximise(work: _Workspace, bounds: Floats) -> None:
    """Leave the best logs in `trial`. A step that loses likelihood is halved."""
    trial = work.trial
    steps = work.steps
    converged = 0
    for lane in range(WIDTH):
        work.best[lane] = -np.inf
        steps[lane, 0] = 0.0
        steps[lane, 1] = 0.0
    for count in range(_MAX_STEPS):
        _differentiate(work, bounds[0, 1] < bounds[1, 1])
        for lane in range(WIDTH):
            if converged >> lane & 1:
                continue
            improved = work.derivatives[lane] > work.best[lane]
            if improved:
                work.best[lane] = work.derivatives[lane]
                _newton(work, lane, bounds)
            for k in range(2):
                if not improved:
                    trial[lane, k] -= steps[lane, k]
                    steps[lane, k] *= 0.5
                if count < _MAX_STEPS - 1 and abs(steps[lane, k]) < 9:
                    trial[lane, k] += steps[lane, k]
            length = abs(steps[lane, 0]) + 0.1 * abs(steps[lane, 1])
            converged |= int(not length > _TOLERANCE) << lane
        if converged == 2**WIDTH - 1:
            break


@kernel
def _local_gp(
    rows: Floats,
    designs: Ints,
    points: Floats,
    logs: Floats,
    bounds: Floats,
    work: _Workspace,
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
            white = load(work.rhs, 4 * slot + 1)
            mean = mean + white * load(work.rhs, 4 * slot)
            variance = variance - white * white
        moments = mean, maximum(variance, jitter), psi / maximum(runs, splat(1.0))
        for lane in range(min(WIDTH, len(points) - first)):
            for field, value in enumerate(moments):
                out[field, first + lane] = pick(value, lane)
            for k in range(2):
                logs[first + lane, k] = work.trial[lane, k]
