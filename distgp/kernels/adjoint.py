"""Derivatives of Vecchia's conditional densities in any parameters of the geometry.

With ``u`` the last row of ``L⁻¹`` and ``a`` the neighbours' ``K⁻¹ y``, a change ``dK`` moves the
log of the conditional variance by ``u' dK u``, and the standardised conditional mean by ``a' dK
u``. Both have rank two at most, so their gradients in all coordinates cost O(m²d) together.
"""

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
from distgp.kernels.jit import floats, integer, ints, kernel, step
from distgp.kernels.lanes import WIDTH, lane_array, load, pick, splat, store
from distgp.kernels.likelihood import last_row_of_inverse
from distgp.types import Floats, Ints


class Jacobian(NamedTuple):
    """A sum of terms: a parameter moves one coordinate by a coefficient times one feature."""

    parameters: int
    features: Floats
    """The features of each point, as (point, feature)."""
    terms: Ints
    """The indices of each term, as (term, 3): the parameter, the coordinate, the feature."""
    coefficients: Floats


class Sensitivities(NamedTuple):
    """Values and derivatives for each set. The last parameter is the log of the nugget."""

    innovation: Floats
    precision: Floats
    """One over the conditional standard deviation."""
    log_variance: Floats
    """The derivatives of the log of the conditional variance, as (set, parameter)."""
    mean: Floats


class _Workspace(NamedTuple):
    system: System
    slopes: Floats
    rhs: Floats
    u: Floats
    a: Floats
    row: Floats
    features: Floats
    by_coordinate: Floats
    by_parameter: Floats


def sensitivities(
    points: Floats,
    y: Floats,
    sets: Ints,
    covariance: Covariance,
    nugget: float | Floats,
    jacobian: Jacobian,
) -> Sensitivities:
    """Compute each set's `Sensitivities`: its conditional density and the derivatives.

    ``sets`` holds each run's neighbours and then the run.
    """
    system = new_system(sets.shape[1], points.shape[1])
    nuggets = floats(np.ravel(nugget))
    size = 4 * system.panels
    count = jacobian.parameters + 1
    lanes = [len(system.factor) // WIDTH, 4 * size, size, size, 2 * size]
    lanes += [size * jacobian.features.shape[1], 2 * size * system.dims, 2 * count]
    work = _Workspace(system, *map(lane_array, lanes))
    out = Sensitivities(*np.empty((2, len(sets))), *np.empty((2, len(sets), count)))
    _sensitivities(floats(points), nuggets, floats(y), ints(sets), covariance, jacobian, work, out)
    return out


@step
def _by_coordinate(work: _Workspace) -> None:
    """Differentiate the log variance and the mean in each coordinate of each point."""
    system = work.system
    u = work.u
    a = work.a
    row = work.row
    size = 4 * system.panels
    dims = system.dims
    for i in range(size):
        for j in range(size):
            slope = splat(0.0) if i == j else load(work.slopes, entry(max(i, j), min(i, j)))
            store(row, 2 * j, slope * load(u, j))
            store(row, 2 * j + 1, slope * load(a, j))
        for k in range(dims):
            coordinate_i = load(system.points, cell(i, k, dims))
            p = q = splat(0.0)
            for j in range(size):
                gap = load(system.points, cell(j, k, dims)) - coordinate_i
                p = p + load(row, 2 * j) * gap
                q = q + load(row, 2 * j + 1) * gap
            store(work.by_coordinate, 2 * (k * size + i), 2.0 * load(u, i) * p)
            store(work.by_coordinate, 2 * (k * size + i) + 1, load(u, i) * q + load(a, i) * p)


@step
def _by_parameter(jacobian: Jacobian, sets: Ints, first: int, work: _Workspace) -> None:
    """Apply the chain rule, from the points' coordinates to the parameters and the nugget."""
    size = 4 * work.system.panels
    out = work.by_parameter
    padding = size - sets.shape[1]
    for lane in range(WIDTH):
        for j in range(sets.shape[1]):
            source = jacobian.features[max(sets[min(first + lane, len(sets) - 1), j], 0)]
            for feature in range(len(source)):
                work.features[(feature * size + padding + j) * WIDTH + lane] = source[feature]
    for i in range(len(out)):
        out[i] = 0.0
    for term in range(len(jacobian.terms)):
        place = 2 * jacobian.terms[term, 0]
        coordinate = jacobian.terms[term, 1]
        p = q = splat(0.0)
        for i in range(size):
            value = load(work.features, jacobian.terms[term, 2] * size + i)
            p += value * load(work.by_coordinate, 2 * (coordinate * size + i))
            q += value * load(work.by_coordinate, 2 * (coordinate * size + i) + 1)
        store(out, place, load(out, place) + p * jacobian.coefficients[term])
        store(out, place + 1, load(out, place + 1) + q * jacobian.coefficients[term])
    place = 2 * jacobian.parameters
    for i in range(size):
        weight = load(work.system.nugget, i) * load(work.u, i)
        store(out, place, load(out, place) + weight * load(work.u, i))
        store(out, place + 1, load(out, place + 1) + weight * load(work.a, i))


@kernel
def _sensitivities(
    points: Floats,
    nuggets: Floats,
    y: Floats,
    sets: Ints,
    covariance: Covariance,
    jacobian: Jacobian,
    work: _Workspace,
    out: Sensitivities,
) -> None:
    system = work.system
    rhs = work.rhs
    size = 4 * system.panels
    for first in range(0, len(sets), WIDTH):
        gather_points(points, sets, first, system)
        gather_nuggets(nuggets, sets, first, system)
        factorise(system, covariance.value)
        last_row_of_inverse(system, work.u)
        gather_values(y, sets, first, size, rhs, integer(0))
        solve_panel(system.factor, system.panels, rhs, integer(0))
        for slot in range(size):
            store(work.a, slot, load(rhs, 4 * slot) if slot < size - 1 else splat(0.0))
        solve_transposed(system.factor, size, work.a)
        fill_triangle(system, covariance.slope, work.slopes)
        _by_coordinate(work)
        _by_parameter(jacobian, sets, first, work)
        for lane in range(min(WIDTH, len(sets) - first)):
            out.innovation[first + lane] = pick(load(rhs, 4 * size - 4), lane)
            out.precision[first + lane] = pick(load(work.u, size - 1), lane)
            for p in range(jacobian.parameters + 1):
                out.log_variance[first + lane, p] = work.by_parameter[2 * p * WIDTH + lane]
                out.mean[first + lane, p] = work.by_parameter[(2 * p + 1) * WIDTH + lane]
