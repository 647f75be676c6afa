"""Greedy local designs (Gramacy and Apley 2015), with the candidates of one point in lanes.

Every candidate keeps its column of the design's Cholesky factor, and a step adds one entry to each.
The point itself is the last candidate, and is never chosen. The correlation is ``exp(-r² /
theta)``.
"""

from __future__ import annotations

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


class Request(NamedTuple):
    rows: Floats
    """Coordinates first, the value last."""
    candidates: Ints
    """(point, candidate), nearest first, padded with -1."""
    points: Floats
    theta: Floats
    nugget: Floats
    start: int
    designs: Ints


class _Pool(NamedTuple):
    """Lanes over candidates. For MSPE, the last four also hold two derivatives in log theta."""

    coordinates: Floats
    distance: Floats
    cross: Floats
    """The covariance with the point, given the design."""
    closed: Floats
    score: Floats
    columns: Floats
    variance: Floats
    mean: Floats
    own: Floats
    """The chosen candidate's column, as plain numbers."""


def _prepare(given: Request, orders: int) -> _Pool:
    groups = -(-(given.candidates.shape[1] + 1) // WIDTH)
    size = given.designs.shape[1]
    counts = given.points.shape[1], 1, 1, 1, 1, orders * size, orders, orders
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
    """(point, size) into ``rows``, in the order chosen, by ``"alc"`` or ``"mspe"``."""
    designs = np.full((len(points), size), -1, np.int64)
    given = Request(
        floats(rows),
        ints(candidates),
        floats(points),
        floats(theta),
        floats(nugget),
        start,
        designs,
    )
    _alc(given, _prepare(given, 1)) if criterion == "alc" else _mspe(given, _prepare(given, 3))
    return designs


@inline
def _at(candidate: int, place: int, places: int) -> int:
    """Where lanes [group, place] keep one candidate's number."""
    return ((candidate >> SHIFT) * places + place) * WIDTH + (candidate & LAST)


@step
def _measure(pool: _Pool, candidate: int, dims: int) -> None:
    for group in range(len(pool.distance) // WIDTH):
        r2 = splat(0.0)
        for k in range(dims):
            gap = (
                load(pool.coordinates, group * dims + k) - pool.coordinates[_at(candidate, k, dims)]
            )
            r2 += gap * gap
        store(pool.distance, group, minimum(r2, splat(200.0)))


@step
def _begin(given: Request, i: int, pool: _Pool) -> int:
    """Load a point's candidates, and count them."""
    dims = given.points.shape[1]
    slots = len(pool.closed)
    count = 0
    scale = 1 / math.sqrt(given.theta[i])
    orders = len(pool.mean) // slots
    for c in range(slots):
        row = given.candidates[i, c] if c < given.candidates.shape[1] else -1
        count += row >= 0
        pool.closed[c] = 0.0 if row >= 0 else np.inf
        for k in range(dims):
            gap = given.rows[row, k] - given.points[i, k] if row >= 0 else 0.0
            pool.coordinates[_at(c, k, dims)] = scale * gap
        for order in range(orders):
            pool.variance[_at(c, order, orders)] = 0.0 if order else 1.0 + given.nugget[i]
            pool.mean[_at(c, order, orders)] = 0.0
    _measure(pool, slots - 1, dims)
    for group in range(slots // WIDTH):
        store(pool.cross, group, decay(load(pool.distance, group)))
    return count


@step
def _least(pool: _Pool) -> int:
    """The open candidate with the least score. Ties go to the nearer one."""
    lanes = splat(np.inf)
    for group in range(len(pool.score) // WIDTH):
        store(
            pool.score,
            group,
            minimum(load(pool.score, group), splat(1e300)) + load(pool.closed, group),
        )
        lanes = minimum(load(pool.score, group), lanes)
    least = np.inf
    for lane in range(WIDTH):
        least = min(least, pick(lanes, lane))
    for group in range(len(pool.score) // WIDTH):
        mask = at_most(load(pool.score, group), least)
        if mask:
            return group * WIDTH + first_bit(mask)
    return 0


@step
def _choose(given: Request, i: int, j: int, pool: _Pool) -> int:
    chosen = j if j < given.start else _least(pool)
    places = len(pool.own)
    given.designs[i, j] = given.candidates[i, chosen]
    pool.closed[chosen] = np.inf
    for place in range(j * places // given.designs.shape[1]):
        pool.own[place] = pool.columns[_at(chosen, place, places)]
    _measure(pool, chosen, given.points.shape[1])
    return chosen


@kernel
def _alc(given: Request, pool: _Pool) -> None:
    size = given.designs.shape[1]
    groups = len(pool.cross) // WIDTH
    columns = pool.columns
    for i in range(len(given.points)):
        floor = given.nugget[i]
        for j in range(min(size, _begin(given, i, pool))):
            inverse = 1 / math.sqrt(pool.variance[_choose(given, i, j, pool)])
            shared = splat(0.0)
            for group in range(groups - 1, -1, -1):  # The point's own entry is needed first.
                even = decay(load(pool.distance, group))
                odd = splat(0.0)
                at = group * size
                for m in range(0, j - 1, 2):
                    even -= load(columns, at + m) * pool.own[m]
                    odd -= load(columns, at + m + 1) * pool.own[m + 1]
                if j & 1:
                    odd -= load(columns, at + j - 1) * pool.own[j - 1]
                new = (even + odd) * inverse
                if group == groups - 1:
                    shared = splat(pick(new, LAST))
                variance = maximum(load(pool.variance, group) - new * new, splat(floor))
                cross = load(pool.cross, group) - new * shared
                store(columns, at + j, new)
                store(pool.variance, group, variance)
                store(pool.cross, group, cross)
                store(pool.score, group, 0.0 - cross * cross / variance)


@inline
def _jet(a: Floats, group: int) -> tuple[Lane, Lane, Lane]:
    return load(a, 3 * group), load(a, 3 * group + 1), load(a, 3 * group + 2)


@inline
def _add(a: Floats, group: int, value: Lane, first: Lane, second: Lane) -> None:
    old = _jet(a, group)
    store(a, 3 * group, old[0] + value)
    store(a, 3 * group + 1, old[1] + first)
    store(a, 3 * group + 2, old[2] + second)


@step
def _extend(
    pool: _Pool,
    j: int,
    pivot: tuple[float, float, float],
    z: tuple[float, float, float],
    floor: float,
) -> None:
    """Add entry ``j`` to every column, with its derivatives. ``z`` is the new whitened value."""
    groups = len(pool.cross) // WIDTH
    size = len(pool.own) // 3
    shared = splat(0.0)
    for group in range(groups - 1, -1, -1):
        r2 = load(pool.distance, group)
        a = decay(r2)
        b = a * r2
        c = a * r2 * (r2 - 1.0)
        for m in range(j):
            column = _jet(pool.columns, group * size + m)
            u = pool.own[3 * m]
            v = pool.own[3 * m + 1]
            w = pool.own[3 * m + 2]
            a -= column[0] * u
            b -= column[1] * u + column[0] * v
            c -= column[2] * u + column[1] * (2 * v) + column[0] * w
        a = a / pivot[0]
        b = (b - a * pivot[1]) / pivot[0]
        c = (c - b * (2 * pivot[1]) - a * pivot[2]) / pivot[0]
        if group == groups - 1:
            shared = splat(pick(a, LAST))
        for order, value in enumerate((a, b, c)):
            store(pool.columns, 3 * (group * size + j) + order, value)
        _add(pool.variance, group, 0.0 - a * a, -2.0 * a * b, -2.0 * (b * b + a * c))
        store(pool.variance, 3 * group, maximum(load(pool.variance, 3 * group), splat(floor)))
        _add(pool.mean, group, a * z[0], b * z[0] + a * z[1], c * z[0] + b * (2 * z[1]) + a * z[2])
        store(pool.cross, group, load(pool.cross, group) - a * shared)


@step
def _score_mspe(pool: _Pool, runs: int, psi: float, d_psi: float, information: float) -> None:
    """Equations 4 and 7, as laGP computes them: it squares the variance under the mean's slope."""
    scale = psi / max(runs - 2, 1)
    slope = pool.mean[_at(len(pool.cross) - 1, 1, 3)]
    for group in range(len(pool.cross) // WIDTH):
        variance, d_variance, _ = _jet(pool.variance, group)
        by_variance = d_psi / psi + d_variance / variance
        by_mean = load(pool.mean, 3 * group + 1) / (scale * variance)
        expected = information + 0.5 * by_variance * by_variance + by_mean * by_mean
        cross = load(pool.cross, group)
        doubt = if_less(0.0, information, slope * slope / expected, 0.0)
        store(pool.score, group, doubt - scale * cross * cross / variance)


@kernel
def _mspe(given: Request, pool: _Pool) -> None:
    for i in range(len(given.points)):
        psi = 1e-300
        d_psi = 0.0
        dd_psi = 0.0
        by_log_det = 0.0
        for j in range(min(given.designs.shape[1], _begin(given, i, pool))):
            at = _at(_choose(given, i, j, pool), 0, 3)
            p = math.sqrt(pool.variance[at])
            dp = 0.5 * pool.variance[at + WIDTH] / p
            ddp = (0.5 * pool.variance[at + 2 * WIDTH] - dp * dp) / p
            z = (given.rows[given.designs[i, j], -1] - pool.mean[at]) / p
            dz = (-pool.mean[at + WIDTH] - z * dp) / p
            ddz = (-pool.mean[at + 2 * WIDTH] - 2 * dz * dp - z * ddp) / p
            _extend(pool, j, (p, dp, ddp), (z, dz, ddz), given.nugget[i])
            psi = psi + z * z
            d_psi = d_psi + 2 * z * dz
            dd_psi = dd_psi + 2 * (dz * dz + z * ddz)
            # The observed information in theta itself, times theta².
            by_log_det += (ddp - dp) / p - (dp / p) ** 2
            by_psi = 0.5 * (j + 1) * ((dd_psi - d_psi) / psi - (d_psi / psi) ** 2)
            _score_mspe(pool, j + 1, psi, d_psi, by_log_det + by_psi)
