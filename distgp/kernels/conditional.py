"""The Gaussian distribution of a point given its neighbours, for a process of unit variance."""

from typing import NamedTuple

import numpy as np

from distgp.kernels.cholesky import (
    System,
    cell,
    factorise,
    gather_nuggets,
    gather_points,
    load_quad,
    new_system,
    plus_squared_gap,
    solve_pair,
    solve_panel,
    solve_transposed,
    store_quad,
)
from distgp.kernels.covariance import POLYNOMIAL, Curve, apply_curve, short_range
from distgp.kernels.jit import floats, integer, ints, kernel, step
from distgp.kernels.lanes import (
    WIDTH,
    Lane,
    lane_array,
    load,
    load_points,
    maximum,
    pick,
    splat,
    store,
)
from distgp.types import Floats, Ints

_REACHES = (1.0, 2.0)
"""The distances within each of which a series stands in for a half-integer Matérn kernel."""
_MOST_SHARED = 1023
"""The most points that share one copy of a factor."""
_SET, _FIRST, _COUNT = range(3)


class Conditional(NamedTuple):
    mean: Floats
    variance: Floats
    """The conditional variance, without the nugget."""
    local_variance: Floats
    """A weighted mean square of the neighbours' innovations: the process variance nearby."""
    jitter: Floats


class Work(NamedTuple):
    system: System
    target: Floats
    vector: Floats
    rhs: Floats
    """Four right-hand sides."""


class SharedWork(NamedTuple):
    system: System
    target: Floats
    vectors: Floats
    """The set's values in each column, then its covariances with two points."""
    local_variances: Floats


def new_work(size: int, dims: int) -> Work:
    system = new_system(size, dims)
    slots = 4 * system.panels
    return Work(system, lane_array(dims), lane_array(slots), lane_array(4 * slots))


def _local_variance_weights(count: int) -> Floats:
    """The weight of each of ``count`` neighbours in the local variance, farthest first.

    The nearest count most. They are conditioned on all the others, so their innovations are much
    like the error at the point.
    """
    weights = 1 / (3.0 + np.arange(count)[::-1])
    return np.pad(weights / weights.sum(), (-count % 4, 0))


def condition(
    rows: Floats, sets: Ints, points: Floats, curve: Curve, nugget: float | Floats
) -> Conditional:
    """Condition ``points[i]`` on ``rows[sets[i]]``, nearest first.

    A row starts with its coordinates and ends with its value. An index of -1 is no neighbour.
    There is one nugget, or one for each row.
    """
    return Conditional(*condition_columns(rows, sets, points, curve, nugget, 1)[0])


def condition_columns(
    rows: Floats,
    sets: Ints,
    points: Floats,
    curve: Curve,
    nugget: float | Floats,
    columns: int,
    owners: Ints | None = None,
    radii: Floats | None = None,
) -> Floats:
    """Apply `condition` to each of the last ``columns`` of the rows, as (column, 4, point).

    ``owners`` gives each point's set, and ascends. A set is factorised once for all its points and
    columns, and each gets exactly what it would get alone. ``radii`` are those of balls that hold
    each set and its points. Small ones save time, and that of a set with an empty slot is infinite.
    """
    counts = np.ones(len(sets), int) if owners is None else np.bincount(owners, minlength=len(sets))
    shares = _shares(counts)
    size = sets.shape[1]
    dims = points.shape[1]
    vectors = lane_array((columns + 2) * (size + -size % 4)).reshape(columns + 2, -1)
    work = SharedWork(new_system(size, dims), lane_array(dims), vectors, lane_array(columns))
    arguments = floats(rows), floats(np.ravel(nugget)), ints(sets), floats(points)
    weights = _local_variance_weights(size)
    out = np.empty((columns, 4, len(points)))
    lanes = np.empty((WIDTH, size), np.int64)
    # A series knows nothing of empty slots, which lie far away.
    if radii is None or curve.form != POLYNOMIAL or size % 4:
        _condition(*arguments, shares, lanes, curve, weights, work, out)
        return out
    ranges = np.searchsorted(_REACHES, 2 * radii[shares[:, _SET]])
    for number in np.unique(ranges):
        form = short_range(curve, _REACHES[number]) if number < len(_REACHES) else curve
        _condition(*arguments, shares[ranges == number], lanes, form, weights, work, out)
    return out


def _shares(counts: Ints) -> Ints:
    """A row for each lane's work: a set, its first point, and their count. Like counts adjoin."""
    # Where the sets are few, copies of them fill the lanes.
    most = min(max(-(-int(counts.sum()) // WIDTH), 1), _MOST_SHARED)
    copies = -(-counts // most)
    sets = np.repeat(np.arange(len(counts)), copies)
    before = most * (np.arange(len(sets)) - (np.cumsum(copies) - copies)[sets])
    sizes = np.minimum(counts[sets] - before, most)
    shares = np.column_stack([sets, np.cumsum(sizes) - sizes, sizes])
    return ints(shares[np.argsort(-sizes, kind="stable")])


def kriging_weights(
    rows: Floats, nuggets: Floats, sets: Ints, points: Floats, curve: Curve
) -> tuple[Floats, Floats]:
    """Each point's weights on its neighbours, and its variance. Each row has its nugget."""
    work = new_work(sets.shape[1], points.shape[1])
    weights = np.empty(sets.shape)
    variance = np.empty(len(points))
    fill_weights(
        floats(rows), floats(nuggets), ints(sets), floats(points), curve, work, weights, variance
    )
    return weights, variance


@step
def _whiten(
    rows: Floats, sets: Ints, points: Floats, first: int, curve: Curve, work: Work
) -> tuple[Lane, Lane]:
    """Put ``L⁻¹ k`` in row 0 of ``rhs``, and solve its other rows. Return variance and jitter."""
    system, target, vector, rhs = work
    size = 4 * system.panels
    dims = system.dims
    gather_points(rows, sets, first, system)
    load_points(points, first, target)
    for slot in range(size):
        r2 = splat(0.0)
        for k in range(dims):
            gap = load(system.points, cell(slot, k, dims)) - load(target, k)
            r2 += gap * gap
        store(vector, slot, r2)
    apply_curve(curve, vector, integer(0), size)
    for slot in range(size):
        store(rhs, 4 * slot, load(vector, slot))
    jitter = factorise(system, curve)
    solve_panel(system.factor, system.panels, rhs, integer(0))
    variance = 1.0 + jitter
    for slot in range(size):
        variance -= load(rhs, 4 * slot) * load(rhs, 4 * slot)
    return maximum(variance, jitter), jitter


@step
def _covariances_with(
    points: Floats, shares: Ints, turn: int, curve: Curve, work: SharedWork, out: Floats
) -> None:
    """Fill ``out`` with the covariances of each lane's set and its point ``turn``, or its last."""
    system = work.system
    target = work.target
    dims = system.dims
    for lane in range(WIDTH):
        share = shares[min(lane, len(shares) - 1)]
        point = points[share[_FIRST] + min(turn, share[_COUNT] - 1)]
        for k in range(dims):
            target[k * WIDTH + lane] = point[k]
    zero = splat(0.0)
    for panel in range(system.panels):
        r2 = zero, zero, zero, zero
        for k in range(dims):
            x = load_quad(system.points, 4 * (panel * dims + k))
            r2 = plus_squared_gap(r2, x, load(target, k))
        store_quad(out, 4 * panel, r2)
    apply_curve(curve, out, integer(0), 4 * system.panels)


@step
def _write_moments(
    whitened: Floats, jitter: Lane, shares: Ints, turn: int, work: SharedWork, out: Floats
) -> None:
    for column in range(len(out)):
        innovations = work.vectors[column]
        mean = splat(0.0)
        variance = 1.0 + jitter
        for slot in range(len(whitened) // WIDTH):
            mean += load(whitened, slot) * load(innovations, slot)
            variance -= load(whitened, slot) * load(whitened, slot)
        moments = mean, maximum(variance, jitter), load(work.local_variances, column), jitter
        for lane in range(len(shares)):
            if turn < shares[lane, _COUNT]:
                for field in range(4):
                    out[column, field, shares[lane, _FIRST] + turn] = pick(moments[field], lane)


@step
def _gather(
    rows: Floats, nuggets: Floats, sets: Ints, shares: Ints, lanes: Ints, work: SharedWork
) -> None:
    """Load each lane's set. ``lanes`` is scratch for the sets, farthest first."""
    for lane in range(WIDTH):
        nearest_first = sets[shares[min(lane, len(shares) - 1), _SET]]
        for j in range(len(nearest_first)):
            lanes[lane, j] = nearest_first[len(nearest_first) - 1 - j]
    gather_nuggets(nuggets, lanes, integer(0), work.system)
    gather_points(rows, lanes, integer(0), work.system)
    size = 4 * work.system.panels
    padding = size - sets.shape[1]
    columns = len(work.vectors) - 2
    for column in range(columns):
        values = rows[:, rows.shape[1] - columns + column]
        vector = work.vectors[column]
        for slot in range(size):
            for lane in range(WIDTH):
                row = lanes[lane, slot - padding] if slot >= padding else -1
                vector[slot * WIDTH + lane] = values[row] if row >= 0 else 0.0


@kernel
def _condition(
    rows: Floats,
    nuggets: Floats,
    sets: Ints,
    points: Floats,
    all_shares: Ints,
    lanes: Ints,
    curve: Curve,
    weights: Floats,
    work: SharedWork,
    out: Floats,
) -> None:
    system = work.system
    vectors = work.vectors
    columns = len(out)
    u = vectors[columns]
    v = vectors[columns + 1]
    for first in range(0, len(all_shares), WIDTH):
        shares = all_shares[first : first + WIDTH]
        _gather(rows, nuggets, sets, shares, lanes, work)
        jitter = factorise(system, curve)
        # Vectors are solved in pairs. An odd last column takes the first point with it.
        odd = columns & 1
        if odd:
            _covariances_with(points, shares, integer(0), curve, work, u)
        for column in range(0, columns, 2):
            solve_pair(system.factor, system.panels, vectors[column], vectors[column + 1])
        for column in range(columns):
            local_variance = splat(0.0)
            for slot in range(len(weights)):
                innovation = load(vectors[column], slot)
                local_variance += weights[slot] * innovation * innovation
            store(work.local_variances, column, local_variance)
        if odd:
            _write_moments(u, jitter, shares, integer(0), work, out)
        for turn in range(odd, shares[0, _COUNT], 2):
            _covariances_with(points, shares, turn, curve, work, u)
            _covariances_with(points, shares, turn + 1, curve, work, v)
            solve_pair(system.factor, system.panels, u, v)
            _write_moments(u, jitter, shares, turn, work, out)
            _write_moments(v, jitter, shares, turn + 1, work, out)


@kernel
def fill_weights(
    rows: Floats,
    nuggets: Floats,
    sets: Ints,
    points: Floats,
    curve: Curve,
    work: Work,
    weights: Floats,
    variances: Floats,
) -> None:
    system, _, vector, rhs = work
    size = 4 * system.panels
    padding = size - sets.shape[1]
    for first in range(0, len(points), WIDTH):
        gather_nuggets(nuggets, sets, first, system)
        variance, _jitter = _whiten(rows, sets, points, first, curve, work)
        for slot in range(size):
            store(vector, slot, load(rhs, 4 * slot))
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
                weight = weights[i, j]
                earlier = draws[sets[i, j]]
                current = draws[i]
                for draw in range(len(current)):
                    current[draw] += weight * earlier[draw]
