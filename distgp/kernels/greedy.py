"""Greedy local designs (Gramacy and Apley 2015), with the candidates of one point in lanes.

Every candidate keeps its column of the design's Cholesky factor, and a step adds one entry to each.
The point itself is the last candidate, and is never chosen. The correlation is ``exp(-r² /
theta)``.
"""

import math
from typing import NamedTuple

import numpy as np

from distgp.kernels.jit import floats, inline, ints, kernel, step
from distgp.kernels.lanes import (
    LAST,
    SHIFT,
    WIDTH,
    Lane,
    at_most,
    decay,
    first_bit,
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

_Derivatives = tuple[float, float, float]
"""A value, and its first two derivatives in log theta."""


class _Request(NamedTuple):
    rows: Floats
    """The runs, each with its coordinates first and its value last."""
    candidates: Ints
    """The candidate rows, as (point, candidate), nearest first, padded with -1."""
    points: Floats
    scales: Floats
    """The reciprocal of the root of theta, as (point, coordinate)."""
    nugget: Floats
    start: int
    designs: Ints


class _Pool(NamedTuple):
    """The state of the candidates, in lanes.

    For MSPE, the last four fields also hold two derivatives in log theta.
    """

    coordinates: Floats
    distance: Floats
    cross: Floats
    """The covariance with the point, given the design."""
    excluded: Floats
    """A penalty that is infinite for padding and for candidates in the design, and else zero."""
    score: Floats
    columns: Floats
    variance: Floats
    mean: Floats
    chosen_column: Floats
    """The chosen candidate's column, as plain numbers."""


def _new_pool(request: _Request, orders: int) -> _Pool:
    groups = -(-(request.candidates.shape[1] + 1) // WIDTH)
    size = request.designs.shape[1]
    counts = request.points.shape[1], 1, 1, 1, 1, orders * size, orders, orders
    arrays = [*(lane_array(groups * count) for count in counts), np.empty(orders * size)]
    return _Pool(*arrays)


def greedy_designs(
    criterion: str,
    rows: Floats,
    candidates: Ints,
    points: Floats,
    theta: Floats,
    nugget: Floats,
    start: int,
    size: int,
) -> Ints:
    """Choose each point's design by ``"alc"`` or ``"mspe"``.

    The result is (point, size) indices into ``rows``, in the order chosen.

    Each point has one theta, or one for each coordinate.
    """
    scales = np.ones(points.shape) / np.sqrt(theta).reshape(len(points), -1)
    designs = np.full((len(points), size), -1, np.int64)
    arrays = floats(rows), ints(candidates), floats(points), floats(scales), floats(nugget)
    request = _Request(*arrays, start, designs)
    search, orders = (_alc, 1) if criterion == "alc" else (_mspe, 3)
    search(request, _new_pool(request, orders))
    return designs


@inline
def _index(candidate: int, place: int, places: int) -> int:
    """The index of one candidate's value in an array of lanes [group, place]."""
    return ((candidate >> SHIFT) * places + place) * WIDTH + (candidate & LAST)


@step
def _distances_from(pool: _Pool, candidate: int, dims: int) -> None:
    for group in range(len(pool.distance) // WIDTH):
        r2 = splat(0.0)
        for k in range(dims):
            origin = pool.coordinates[_index(candidate, k, dims)]
            gap = load(pool.coordinates, group * dims + k) - origin
            r2 += gap * gap
        store(pool.distance, group, minimum(r2, splat(200.0)))


@step
def _load_candidates(request: _Request, i: int, pool: _Pool) -> int:
    """Load a point's candidates, and count them."""
    dims = request.points.shape[1]
    slots = len(pool.excluded)
    count = 0
    orders = len(pool.mean) // slots
    for c in range(slots):
        row = request.candidates[i, c] if c < request.candidates.shape[1] else -1
        count += row >= 0
        pool.excluded[c] = 0.0 if row >= 0 else np.inf
        for k in range(dims):
            gap = request.rows[row, k] - request.points[i, k] if row >= 0 else 0.0
            pool.coordinates[_index(c, k, dims)] = request.scales[i, k] * gap
        for order in range(orders):
            pool.variance[_index(c, order, orders)] = 0.0 if order else 1.0 + request.nugget[i]
            pool.mean[_index(c, order, orders)] = 0.0
    _distances_from(pool, slots - 1, dims)
    for group in range(slots // WIDTH):
        store(pool.cross, group, decay(load(pool.distance, group)))
    return count


@step
def _best_candidate(pool: _Pool) -> int:
    """The remaining candidate with the least score. Ties go to the nearer one."""
    lanes = splat(np.inf)
    for group in range(len(pool.score) // WIDTH):
        score = minimum(load(pool.score, group), splat(1e300)) + load(pool.excluded, group)
        store(pool.score, group, score)
        lanes = minimum(score, lanes)
    least = np.inf
    for lane in range(WIDTH):
        least = min(least, pick(lanes, lane))
    for group in range(len(pool.score) // WIDTH):
        mask = at_most(load(pool.score, group), least)
        if mask:
            return group * WIDTH + first_bit(mask)
    return 0


@step
def _choose(request: _Request, i: int, j: int, pool: _Pool) -> int:
    chosen = j if j < request.start else _best_candidate(pool)
    places = len(pool.chosen_column)
    request.designs[i, j] = request.candidates[i, chosen]
    pool.excluded[chosen] = np.inf
    for place in range(j * places // request.designs.shape[1]):
        pool.chosen_column[place] = pool.columns[_index(chosen, place, places)]
    _distances_from(pool, chosen, request.points.shape[1])
    return chosen


@kernel
def _alc(request: _Request, pool: _Pool) -> None:
    size = request.designs.shape[1]
    groups = len(pool.cross) // WIDTH
    columns = pool.columns
    for i in range(len(request.points)):
        floor = request.nugget[i]
        for j in range(min(size, _load_candidates(request, i, pool))):
            inverse = 1 / math.sqrt(pool.variance[_choose(request, i, j, pool)])
            point_entry = splat(0.0)
            for group in range(groups - 1, -1, -1):  # The point's entry is needed first.
                even = decay(load(pool.distance, group))
                odd = splat(0.0)
                at = group * size
                for m in range(0, j - 1, 2):
                    even -= load(columns, at + m) * pool.chosen_column[m]
                    odd -= load(columns, at + m + 1) * pool.chosen_column[m + 1]
                if j & 1:
                    odd -= load(columns, at + j - 1) * pool.chosen_column[j - 1]
                new = (even + odd) * inverse
                if group == groups - 1:
                    point_entry = splat(pick(new, LAST))
                variance = maximum(load(pool.variance, group) - new * new, splat(floor))
                cross = load(pool.cross, group) - new * point_entry
                store(columns, at + j, new)
                store(pool.variance, group, variance)
                store(pool.cross, group, cross)
                store(pool.score, group, 0.0 - cross * cross / variance)


@inline
def _load_derivatives(a: Floats, group: int) -> tuple[Lane, Lane, Lane]:
    return load(a, 3 * group), load(a, 3 * group + 1), load(a, 3 * group + 2)


@inline
def _accumulate(a: Floats, group: int, value: Lane, first: Lane, second: Lane) -> None:
    old = _load_derivatives(a, group)
    store(a, 3 * group, old[0] + value)
    store(a, 3 * group + 1, old[1] + first)
    store(a, 3 * group + 2, old[2] + second)


@step
def _extend(pool: _Pool, j: int, pivot: _Derivatives, z: _Derivatives, floor: float) -> None:
    """Add entry ``j`` to every column, with its derivatives. ``z`` is the new whitened value."""
    groups = len(pool.cross) // WIDTH
    size = len(pool.chosen_column) // 3
    point_entry = splat(0.0)
    for group in range(groups - 1, -1, -1):
        r2 = load(pool.distance, group)
        a = decay(r2)
        b = a * r2
        c = a * r2 * (r2 - 1.0)
        for m in range(j):
            column = _load_derivatives(pool.columns, group * size + m)
            u = pool.chosen_column[3 * m]
            v = pool.chosen_column[3 * m + 1]
            w = pool.chosen_column[3 * m + 2]
            a -= column[0] * u
            b -= column[1] * u + column[0] * v
            c -= column[2] * u + column[1] * (2 * v) + column[0] * w
        a = a / pivot[0]
        b = (b - a * pivot[1]) / pivot[0]
        c = (c - b * (2 * pivot[1]) - a * pivot[2]) / pivot[0]
        if group == groups - 1:
            point_entry = splat(pick(a, LAST))
        for order, value in enumerate((a, b, c)):
            store(pool.columns, 3 * (group * size + j) + order, value)
        _accumulate(pool.variance, group, 0.0 - a * a, -2.0 * a * b, -2.0 * (b * b + a * c))
        store(pool.variance, 3 * group, maximum(load(pool.variance, 3 * group), splat(floor)))
        second = c * z[0] + b * (2 * z[1]) + a * z[2]
        _accumulate(pool.mean, group, a * z[0], b * z[0] + a * z[1], second)
        store(pool.cross, group, load(pool.cross, group) - a * point_entry)


@step
def _score_mspe(pool: _Pool, runs: int, psi: float, d_psi: float, information: float) -> None:
    """Score the candidates by MSPE.

    These are equations 4 and 7, as laGP computes them: it squares the variance under the mean's
    slope.
    """
    scale = psi / max(runs - 2, 1)
    slope = pool.mean[_index(len(pool.cross) - 1, 1, 3)]
    for group in range(len(pool.cross) // WIDTH):
        variance, d_variance, _ = _load_derivatives(pool.variance, group)
        by_variance = d_psi / psi + d_variance / variance
        by_mean = load(pool.mean, 3 * group + 1) / (scale * variance)
        expected = information + 0.5 * by_variance * by_variance + by_mean * by_mean
        cross = load(pool.cross, group)
        theta_variance = if_less(0.0, information, slope * slope / expected, 0.0)
        store(pool.score, group, theta_variance - scale * cross * cross / variance)


@kernel
def _mspe(request: _Request, pool: _Pool) -> None:
    for i in range(len(request.points)):
        psi = 1e-300
        d_psi = 0.0
        dd_psi = 0.0
        by_log_det = 0.0
        for j in range(min(request.designs.shape[1], _load_candidates(request, i, pool))):
            at = _index(_choose(request, i, j, pool), 0, 3)
            p = math.sqrt(pool.variance[at])
            dp = 0.5 * pool.variance[at + WIDTH] / p
            ddp = (0.5 * pool.variance[at + 2 * WIDTH] - dp * dp) / p
            z = (request.rows[request.designs[i, j], -1] - pool.mean[at]) / p
            dz = (-pool.mean[at + WIDTH] - z * dp) / p
            ddz = (-pool.mean[at + 2 * WIDTH] - 2 * dz * dp - z * ddp) / p
            _extend(pool, j, (p, dp, ddp), (z, dz, ddz), request.nugget[i])
            psi += z * z
            d_psi += 2 * z * dz
            dd_psi += 2 * (dz * dz + z * ddz)
            # The observed information in theta itself, times theta².
            by_log_det += (ddp - dp) / p - (dp / p) ** 2
            by_psi = 0.5 * (j + 1) * ((dd_psi - d_psi) / psi - (d_psi / psi) ** 2)
            _score_mspe(pool, j + 1, psi, d_psi, by_log_det + by_psi)
