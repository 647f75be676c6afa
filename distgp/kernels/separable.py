"""The likelihood of a local design with a lengthscale for each input, and the prediction from it.

The correlation is ``exp(-sum(gap² / theta))``, and the variance is integrated out. Derivatives are
in the logs of each theta and of the nugget. In place of the Hessian stands the average of the
observed and the expected information, which needs one solve for each parameter.
"""

import math
from typing import NamedTuple

import numpy as np

from distgp.kernels.cholesky import (
    System,
    cell,
    entry,
    factorise,
    fill_triangle,
    gather_points,
    gather_values,
    new_system,
    solve_panel,
    solve_transposed,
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
    load_points,
    maximum,
    minimum,
    pick,
    splat,
    store,
)
from distgp.types import Floats, Ints

_VALUES, _CROSS, _CHANGES = range(3)  # Rows of `_Workspace.rhs`. The last has one a parameter.


class Evaluation(NamedTuple):
    """The likelihood, its derivatives and the prediction, each with points on its first axis."""

    log_likelihood: Floats
    gradient: Floats
    information: Floats
    moments: Floats
    """The prediction, as (point, 3), like the first fields of `distgp.kernels.local.Local`."""


class _Workspace(NamedTuple):
    system: System
    curve: Curve
    target: Floats
    factors: Floats
    rhs: Floats
    weights: Floats
    """The weights of the covariances in the predicted mean, K⁻¹ y."""
    inverse: Floats
    """The columns of L⁻¹, as right-hand sides."""
    correlations: Floats
    traces: Floats


def evaluate(rows: Floats, designs: Ints, points: Floats, logs: Floats) -> Evaluation:
    """Evaluate each point's likelihood, its derivatives and its prediction.

    ``logs`` is (point, coordinate + 1), with the nugget last.
    """
    count, dims = points.shape
    system = new_system(designs.shape[1], dims)
    size = 4 * system.panels
    rhs = 4 * size * -(-(_CHANGES + dims + 1) // 4)
    lanes = dims, dims + 1, rhs, size, size**2, len(system.factor) // WIDTH, dims + 1
    work = _Workspace(system, Curve(GAUSSIAN, np.ones(2)), *map(lane_array, lanes))
    shapes = (), (dims + 1,), (dims + 1, dims + 1), (3,)
    out = Evaluation(*(np.empty((count, *shape)) for shape in shapes))
    _evaluate(floats(rows), ints(designs), floats(points), floats(logs), work, out)
    return out


@inline
def _dot(a: Floats, first: int, second: int, start: int, size: int) -> Lane:
    """The dot product of two rows in a stack of panels, from the entry ``start``."""
    left = cell(first, 0, size)
    right = cell(second, 0, size)
    result = splat(0.0)
    for i in range(start, size):
        result += load(a, left + 4 * i) * load(a, right + 4 * i)
    return result


@step
def _load(
    rows: Floats, designs: Ints, points: Floats, logs: Floats, first: int, work: _Workspace
) -> Lane:
    """Scale the design about the point, fill the right-hand sides, and count the runs."""
    system = work.system
    size = 4 * system.panels
    dims = system.dims
    gather_points(rows, designs, first, system)
    load_points(points, first, work.target)
    for lane in range(WIDTH):
        own = logs[min(first + lane, len(logs) - 1)]
        for k in range(dims + 1):
            work.factors[k * WIDTH + lane] = math.exp(-0.5 * own[k] if k < dims else own[k])
    for i in range(len(work.rhs)):
        work.rhs[i] = 0.0
    gather_values(rows[:, -1], designs, first, size, work.rhs, integer(_VALUES))
    runs = splat(0.0)
    for slot in range(size):
        active = if_less(load(system.points, cell(slot, 0, dims)), 1e99, 1.0, 0.0)
        runs += active
        r2 = splat(0.0)
        for k in range(dims):
            at = cell(slot, k, dims)
            offset = (load(system.points, at) - load(work.target, k)) * load(work.factors, k)
            store(system.points, at, offset)
            r2 += offset * offset
        store(system.nugget, slot, active * load(work.factors, dims))
        cross = if_less(r2, 80.0, decay(minimum(r2, splat(80.0))), 0.0)
        store(work.rhs, cell(_CROSS, slot, size), cross)
    return runs


@step
def _invert(work: _Workspace) -> None:
    system = work.system
    size = 4 * system.panels
    for i in range(size):
        for j in range(size):
            store(work.inverse, cell(i, j, size), splat(1.0 if i == j else 0.0))
    for row in range(0, size, 4):
        solve_panel(system.factor, system.panels, work.inverse, row * size)


@step
def _differentiate(work: _Workspace) -> None:
    """Put each parameter's ``dK K⁻¹ y`` in its row of ``rhs``, and tr(``K⁻¹ dK``) in `traces`."""
    system = work.system
    rhs = work.rhs
    size = 4 * system.panels
    dims = system.dims
    fill_triangle(system, work.curve, work.correlations)
    for k in range(dims + 1):
        store(work.traces, k, splat(0.0))
    for i in range(size):
        nugget = load(system.nugget, i)
        weight = load(work.weights, i)
        store(rhs, cell(_CHANGES + dims, i, size), nugget * weight)
        store(
            work.traces, dims, load(work.traces, dims) + nugget * _dot(work.inverse, i, i, i, size)
        )
        for j in range(i):
            precision = 2.0 * _dot(work.inverse, i, j, i, size)
            correlation = load(work.correlations, entry(i, j))
            for k in range(dims):
                gap = load(system.points, cell(i, k, dims)) - load(system.points, cell(j, k, dims))
                change = correlation * gap * gap
                store(work.traces, k, load(work.traces, k) + precision * change)
                at = cell(_CHANGES + k, 0, size)
                store(rhs, at + 4 * i, load(rhs, at + 4 * i) + change * load(work.weights, j))
                store(rhs, at + 4 * j, load(rhs, at + 4 * j) + change * weight)


@kernel
def _evaluate(
    rows: Floats, designs: Ints, points: Floats, logs: Floats, work: _Workspace, out: Evaluation
) -> None:
    system = work.system
    rhs = work.rhs
    size = 4 * system.panels
    parameters = system.dims + 1
    for first in range(0, len(points), WIDTH):
        lanes = min(WIDTH, len(points) - first)
        runs = _load(rows, designs, points, logs, first, work)
        jitter = factorise(system, work.curve)
        solve_panel(system.factor, system.panels, rhs, integer(0))
        psi = _dot(rhs, _VALUES, _VALUES, 0, size) + 1e-30
        mean = _dot(rhs, _VALUES, _CROSS, 0, size)
        variance = maximum(1.0 + jitter - _dot(rhs, _CROSS, _CROSS, 0, size), jitter)
        for lane in range(lanes):
            value = -0.5 * pick(runs, lane) * math.log(pick(psi, lane))
            for slot in range(size):
                value += math.log(system.factor[entry(slot, slot) * WIDTH + lane])
            out.log_likelihood[first + lane] = value
            for field, moment in enumerate((mean, variance, psi / maximum(runs, splat(1.0)))):
                out.moments[first + lane, field] = pick(moment, lane)

        for slot in range(size):
            store(work.weights, slot, load(rhs, cell(_VALUES, slot, size)))
        solve_transposed(system.factor, size, work.weights)
        # The values share a panel with the changes, so they are whitened again with them.
        gather_values(rows[:, -1], designs, first, size, rhs, integer(_VALUES))
        _invert(work)
        _differentiate(work)
        for row in range(0, _CHANGES + parameters, 4):
            solve_panel(system.factor, system.panels, rhs, row * size)
        for k in range(parameters):
            slope = _dot(rhs, _CHANGES + k, _VALUES, 0, size)
            gradient = 0.5 * (runs * slope / psi - load(work.traces, k))
            for lane in range(lanes):
                out.gradient[first + lane, k] = pick(gradient, lane)
            for m in range(k + 1):
                shared = _dot(rhs, _CHANGES + k, _CHANGES + m, 0, size)
                shared -= slope * _dot(rhs, _CHANGES + m, _VALUES, 0, size) / psi
                information = 0.5 * runs * shared / psi
                for lane in range(lanes):
                    out.information[first + lane, k, m] = pick(information, lane)
                    out.information[first + lane, m, k] = pick(information, lane)
