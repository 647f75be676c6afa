"""The terms of Vecchia's likelihood, with their gradient and Fisher information.

For one run and its neighbours, let ``L L'`` be their correlation matrix with the run last, and
``u`` the last row of ``L⁻¹``. The run's conditional density depends on a parameter only through
``w = L⁻¹ dK u`` (Guinness 2021), so each parameter costs one product and one solve.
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
    gather_nuggets,
    gather_points,
    gather_values,
    new_system,
    solve_panel,
    solve_transposed,
)
from distgp.kernels.covariance import Covariance
from distgp.kernels.jit import floats, inline, ints, kernel, step
from distgp.kernels.lanes import WIDTH, Lane, lane_array, load, pick, splat, store, total
from distgp.types import Floats, Ints


class Terms(NamedTuple):
    """The likelihood's terms, summed over runs.

    Parameters are the logs of the ranges, the nugget and the smoothness.
    """

    log_det: Floats
    """The log determinant of the approximate correlation matrix R, as (1,)."""
    quadratic: Floats
    """The quadratic form V' R⁻¹ V, as (series, series)."""
    d_log_det: Floats
    """The gradient of the log determinant, as (parameter,)."""
    d_quadratic: Floats
    """The gradient of the quadratic form, as (parameter, series, series).

    Only the symmetric part counts.
    """
    information: Floats
    """The lower triangle of the Fisher information, as (parameter, parameter)."""


class _Workspace(NamedTuple):
    system: System
    slopes: Floats
    last_row: Floats
    active: Floats
    """A mask that is one in the lanes that hold a set, and zero in the padding."""
    rhs: Floats


def likelihood_terms(
    points: Floats, series: Floats, sets: Ints, covariance: Covariance, nugget: float | Floats
) -> Terms:
    """Sum the terms over ``sets``: each a run's neighbours, then the run, as rows of ``points``.

    ``series`` is (series, point): the output and the trend's regressors. There is one nugget, or
    one for each point.
    """
    dims = points.shape[1]
    count = len(series)
    system = new_system(sets.shape[1], dims)
    nuggets = floats(np.ravel(nugget))
    size = 4 * system.panels
    parameters = dims + 2
    rhs = lane_array(4 * size * -(-(count + parameters) // 4))
    slopes = lane_array(len(system.factor) // WIDTH)
    work = _Workspace(system, slopes, lane_array(size), lane_array(1), rhs)
    shapes = 1, (count, count), parameters, (parameters, count, count), (parameters, parameters)
    terms = Terms(*(np.zeros(shape) for shape in shapes))
    _accumulate(floats(points), nuggets, floats(series), ints(sets), covariance, work, terms)
    return terms


@step
def last_row_of_inverse(system: System, u: Floats) -> None:
    size = 4 * system.panels
    for slot in range(size):
        store(u, slot, splat(1.0 if slot == size - 1 else 0.0))
    solve_transposed(system.factor, size, u)


@inline
def _dot(rhs: Floats, size: int, a: int, b: int) -> Lane:
    first = cell(a, 0, size)
    second = cell(b, 0, size)
    result = splat(0.0)
    for slot in range(size):
        result += load(rhs, first + 4 * slot) * load(rhs, second + 4 * slot)
    return result


@step
def _differentiate(covariance: Covariance, work: _Workspace, first_row: int) -> None:
    """Write ``dK u`` for each parameter into the right-hand sides from row ``first_row``."""
    system, slopes, u, _, rhs = work
    size = 4 * system.panels
    dims = system.dims
    fill_triangle(system, covariance.slope, slopes)
    for k in range(dims):
        out = cell(first_row + k, 0, size)
        for i in range(size):
            x = load(system.points, cell(i, k, dims))
            weight = load(u, i)
            start = entry(i, 0)
            row_sum = splat(0.0)
            for j in range(i):
                gap = x - load(system.points, cell(j, k, dims))
                change = load(slopes, start + 4 * j) * gap * gap
                row_sum += change * load(u, j)
                store(rhs, out + 4 * j, load(rhs, out + 4 * j) + change * weight)
            store(rhs, out + 4 * i, row_sum)
    for i in range(size):
        store(rhs, cell(first_row + dims, i, size), load(system.nugget, i) * load(u, i))
        store(rhs, cell(first_row + dims + 1, i, size), splat(0.0))
    if len(covariance.by_smoothness.terms):
        fill_triangle(system, covariance.by_smoothness, slopes)
        out = cell(first_row + dims + 1, 0, size)
        for i in range(size):
            for j in range(i):
                change = load(slopes, entry(i, j))
                store(rhs, out + 4 * i, load(rhs, out + 4 * i) + change * load(u, j))
                store(rhs, out + 4 * j, load(rhs, out + 4 * j) + change * load(u, i))


@kernel
def _accumulate(
    points: Floats,
    nuggets: Floats,
    series: Floats,
    sets: Ints,
    covariance: Covariance,
    work: _Workspace,
    terms: Terms,
) -> None:
    system = work.system
    rhs = work.rhs
    size = 4 * system.panels
    count = len(series)
    parameters = system.dims + 2
    for first in range(0, len(sets), WIDTH):
        gather_points(points, sets, first, system)
        gather_nuggets(nuggets, sets, first, system)
        factorise(system, covariance.value)
        last_row_of_inverse(system, work.last_row)
        for a in range(count):
            gather_values(series[a], sets, first, size, rhs, a)
        _differentiate(covariance, work, count)
        for row in range(0, count + parameters, 4):
            solve_panel(system.factor, system.panels, rhs, row * size)

        for lane in range(WIDTH):
            work.active[lane] = first + lane < len(sets)
            if work.active[lane]:
                terms.log_det[0] -= 2.0 * math.log(pick(load(work.last_row, size - 1), lane))
        active = load(work.active, 0)
        for a in range(count):
            za = load(rhs, cell(a, size - 1, size)) * active
            for b in range(count):
                terms.quadratic[a, b] += total(za * load(rhs, cell(b, size - 1, size)))
        for p in range(parameters):
            wp = load(rhs, cell(count + p, size - 1, size))
            terms.d_log_det[p] += total(wp * active)
            for a in range(count):
                za = load(rhs, cell(a, size - 1, size))
                change = (wp * za - 2.0 * _dot(rhs, size, count + p, a)) * active
                for b in range(count):
                    zb = load(rhs, cell(b, size - 1, size))
                    terms.d_quadratic[p, a, b] += total(change * zb)
            for q in range(p + 1):
                wq = load(rhs, cell(count + q, size - 1, size))
                shared = _dot(rhs, size, count + p, count + q) - 0.5 * wp * wq
                terms.information[p, q] += total(shared * active)
