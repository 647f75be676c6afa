"""Dense covariances of an exact Gaussian process, their derivatives, and its predictions.

A radial kernel is ``k(|z - z'|)``. An ANOVA kernel is ``∏ (1 - w + w k(|zⱼ - zⱼ'|))`` over the
coordinates, which with every ``w`` at 1 is a product kernel. A trend adds ``a s + b s²``, where
``s`` is the inner product of further columns.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from distgp.kernels.cholesky import Quad, minus_product
from distgp.kernels.covariance import (
    POLYNOMIAL,
    Curve,
    apply_curve,
    half_integer_matern,
    polynomial,
    polynomial_terms,
)
from distgp.kernels.jit import floats, inline, integer, ints, kernel, step
from distgp.kernels.lanes import (
    WIDTH,
    Lane,
    decay,
    if_less,
    lane_array,
    load,
    magnitude,
    splat,
    store,
    total,
)
from distgp.types import Floats, Ints

Triple: TypeAlias = tuple[Lane, Lane, Lane]

_GROUPS = 3
"""The number of lane vectors of points that are solved together."""
_ROWS = 64
NEGLIGIBLE = 1e-35
"""The correlation below which zero is used.

Products of smaller correlations could be subnormal, and slow.
"""


class DenseKernel(NamedTuple):
    dims: int
    """The number of coordinates in a row. The trend's columns follow them."""
    value: Curve
    slope: Curve
    weights: Floats
    """The ANOVA weight of each coordinate, or none for a radial kernel."""
    trend: Floats


def in_lanes(values: Floats) -> Floats:
    """A copy of a matrix with its rows padded to whole lane vectors."""
    width = -(-values.shape[1] // WIDTH) * WIDTH
    out = lane_array(len(values) * width // WIDTH).reshape(len(values), width)
    out[:, : values.shape[1]] = values
    return out


def covariances(a: Floats, b: Floats, dense: DenseKernel) -> Floats:
    columns = in_lanes(b.T)
    out = np.empty((len(a), columns.shape[1]))
    _covariances(dense, floats(a), columns.ravel(), out, np.empty(columns.shape[1]))
    return out[:, : len(b)]


def derivative_products(
    z: Floats, dense: DenseKernel, matrix: Floats, derivatives: Ints, vectors: Floats
) -> tuple[Floats, Floats]:
    """Multiply by derivatives ``S`` of the covariance matrix, which are never formed whole.

    Derivative ``k`` is in coordinate ``k`` of the first argument, and ``dims + k`` in weight ``k``.
    Returns (run, vector), each of ``vectors`` times its entry of ``derivatives``; and (run,
    derivative), the sums along the rows of ``S * matrix``.
    """
    columns = in_lanes(z.T)
    count = dense.dims + len(dense.weights)
    rows = in_lanes(np.zeros((3 * dense.dims + 2, len(z))))
    products = np.empty((len(z), len(vectors)))
    traces = np.empty((len(z), count))
    arguments = floats(matrix), ints(derivatives), in_lanes(vectors)
    _derivative_products(dense, floats(z), columns, *arguments, rows, products, traces)
    return products, traces


def pack_factor(lower: Floats) -> Floats:
    """Pack a factor into panels of four rows, (panel, column, 4), with a reciprocal diagonal."""
    size = len(lower) + -len(lower) % 4
    padded = np.eye(size)
    padded[: len(lower), : len(lower)] = lower
    padded[np.diag_indices(size)] **= -1
    return floats(padded.reshape(-1, 4, size).transpose(0, 2, 1))


def unpack_factor(factor: Floats, size: int) -> Floats:
    lower = factor.transpose(0, 2, 1).reshape(-1, factor.shape[1])[:size, :size].copy()
    lower[np.diag_indices(size)] **= -1
    return lower


def whitened_products(
    rows: Floats,
    points: Floats,
    dense: DenseKernel,
    factor: Floats,
    vectors: Floats,
    whole: bool = False,
) -> Floats:
    """The products ``w'w`` and ``w'v`` for both ``vectors``, as (3, point), with ``w = L⁻¹ k``.

    With ``whole``, the entries of ``w`` follow as further rows. Each point has a lane, so its
    result does not depend on the others.
    """
    block = _GROUPS * WIDTH if len(points) > WIDTH else WIDTH
    out = np.empty((3 + whole * len(rows), len(points) + -len(points) % block))
    sizes = points.shape[1], factor.shape[1], _ROWS
    columns, b, scratch = (lane_array(size * block // WIDTH) for size in sizes)
    _whitened_products(dense, rows, floats(points), factor, vectors, columns, b, scratch, out)
    return out[:, : len(points)]


def weighted_sums(rows: Floats, points: Floats, dense: DenseKernel, weights: Floats) -> Floats:
    """The weighted sum of each point's covariances with the rows."""
    columns = in_lanes(rows.T)
    padded = in_lanes(np.array([weights, weights, weights]))
    out = np.empty(len(points))
    _weighted_sums(dense, floats(points), columns.ravel(), padded, out)
    return out


@step
def _squared_gaps(
    rows: Floats, columns: Floats, groups: int, start: int, stop: int, out: Floats
) -> None:
    """Fill ``out`` with the squared distance between each row and each lane of ``columns``.

    Only the coordinates ``start:stop`` count.
    """
    for i in range(len(rows)):
        row = rows[i, start:stop]
        # Three sums run side by side. The last group fills any spare places.
        for third in range((groups + 2) // 3):
            a = 3 * third
            b = min(a + 1, groups - 1)
            c = min(a + 2, groups - 1)
            sum_a = sum_b = sum_c = splat(0.0)
            for k in range(len(row)):
                at = (start + k) * groups
                gap_a = load(columns, at + a) - row[k]
                gap_b = load(columns, at + b) - row[k]
                gap_c = load(columns, at + c) - row[k]
                sum_a += gap_a * gap_a
                sum_b += gap_b * gap_b
                sum_c += gap_c * gap_c
            store(out, i * groups + a, sum_a)
            store(out, i * groups + b, sum_b)
            store(out, i * groups + c, sum_c)


@step
def _matern_product(
    dense: DenseKernel, rows: Floats, columns: Floats, groups: int, out: Floats, sums: Floats
) -> None:
    """A product of half-integer Matérn kernels, whose exponentials merge into one."""
    terms = polynomial_terms(dense.value)
    for i in range(len(rows)):
        for group in range(groups):
            product = splat(1.0)
            distance = splat(0.0)
            for k in range(dense.dims):
                r = magnitude(load(columns, k * groups + group) - rows[i, k])
                distance += r
                product = product * polynomial(terms, r)
            store(out, i * groups + group, product)
            store(sums, i * groups + group, distance)
    for at in range(len(rows) * groups):
        value = if_less(load(sums, at), 700.0, load(out, at) * decay(load(sums, at)), 0.0)
        store(out, at, if_less(value, NEGLIGIBLE, 0.0, value))


@step
def _one_coordinate(
    curve: Curve, rows: Floats, columns: Floats, groups: int, k: int, out: Floats
) -> None:
    """The curve at the gaps in coordinate ``k``."""
    if curve.form != POLYNOMIAL:
        _squared_gaps(rows, columns, groups, k, k + 1, out)
        apply_curve(curve, out, integer(0), len(rows) * groups)
        return
    for i in range(len(rows)):
        for group in range(groups):
            store(out, i * groups + group, load(columns, k * groups + group) - rows[i, k])
    terms = polynomial_terms(curve)
    for at in range(len(rows) * groups):
        store(out, at, half_integer_matern(terms, magnitude(load(out, at))))


@step
def _fill_block(
    dense: DenseKernel, rows: Floats, columns: Floats, groups: int, out: Floats, scratch: Floats
) -> None:
    """The covariances of some rows with ``groups`` lane vectors of points."""
    count = len(rows) * groups
    merges = dense.value.form == POLYNOMIAL
    for weight in dense.weights:
        merges &= weight == 1.0
    if len(dense.weights) == 0:
        _squared_gaps(rows, columns, groups, integer(0), dense.dims, out)
        apply_curve(dense.value, out, integer(0), count)
    elif merges:
        _matern_product(dense, rows, columns, groups, out, scratch)
    else:
        for k in range(len(dense.weights)):
            _one_coordinate(dense.value, rows, columns, groups, k, scratch)
            weight = dense.weights[k]
            for at in range(count):
                term = (1.0 - weight) + weight * load(scratch, at)
                store(out, at, term * load(out, at) if k else term)
    for i in range(len(rows) if rows.shape[1] > dense.dims else 0):
        for group in range(groups):
            inner = splat(0.0)
            for k in range(dense.dims, rows.shape[1]):
                inner += load(columns, k * groups + group) * rows[i, k]
            trend = inner * (dense.trend[0] + dense.trend[1] * inner)
            store(out, i * groups + group, load(out, i * groups + group) + trend)


@kernel
def _covariances(
    dense: DenseKernel, rows: Floats, columns: Floats, out: Floats, scratch: Floats
) -> None:
    for i in range(len(rows)):
        _fill_block(dense, rows[i : i + 1], columns, out.shape[1] // WIDTH, out[i], scratch)


@step
def radial_derivatives(dense: DenseKernel, point: Floats, columns: Floats, rows: Floats) -> None:
    groups = columns.shape[1] // WIDTH
    slopes = rows[-1]
    for group in range(groups):
        r2 = splat(0.0)
        for k in range(dense.dims):
            gap = load(columns[k], group) - point[k]
            r2 += gap * gap
        store(slopes, group, r2)
    apply_curve(dense.slope, slopes, integer(0), groups)
    for k in range(dense.dims):
        for group in range(groups):
            store(rows[k], group, load(slopes, group) * (load(columns[k], group) - point[k]))


@step
def anova_derivatives(dense: DenseKernel, point: Floats, columns: Floats, rows: Floats) -> None:
    groups = columns.shape[1] // WIDTH
    dims = dense.dims
    for k in range(dims):
        for group in range(groups):
            gap = load(columns[k], group) - point[k]
            store(rows[k], group, gap * gap)
            store(rows[dims + k], group, gap * gap)
        apply_curve(dense.slope, rows[k], integer(0), groups)
        apply_curve(dense.value, rows[dims + k], integer(0), groups)
    for group in range(groups):
        # The product of all other factors is that of the earlier ones times that of the later.
        earlier = later = splat(1.0)
        for k in range(dims):
            store(rows[2 * dims + k], group, earlier)
            earlier = earlier * (1.0 + dense.weights[k] * (load(rows[dims + k], group) - 1.0))
        for k in range(dims - 1, -1, -1):
            others = load(rows[2 * dims + k], group) * later
            change = load(rows[dims + k], group) - 1.0
            later = later * (1.0 + dense.weights[k] * change)
            gap = load(columns[k], group) - point[k]
            store(rows[k], group, dense.weights[k] * load(rows[k], group) * gap * others)
            store(rows[dims + k], group, change * others)


@inline
def dot(a: Floats, b: Floats) -> float:
    result = splat(0.0)
    for group in range(len(a) // WIDTH):
        result += load(a, group) * load(b, group)
    return total(result)


@kernel
def _weighted_sums(
    dense: DenseKernel, points: Floats, columns: Floats, work: Floats, out: Floats
) -> None:
    """Fill ``out`` with each point's weighted sum of covariances.

    The first row of ``work`` holds the weights.
    """
    for i in range(len(points)):
        _fill_block(dense, points[i : i + 1], columns, work.shape[1] // WIDTH, work[1], work[2])
        out[i] = dot(work[0], work[1])


@kernel
def _derivative_products(
    dense: DenseKernel,
    z: Floats,
    columns: Floats,
    matrix: Floats,
    derivatives: Ints,
    vectors: Floats,
    rows: Floats,
    products: Floats,
    traces: Floats,
) -> None:
    for i in range(len(z)):
        if len(dense.weights):
            anova_derivatives(dense, z[i], columns, rows)
        else:
            radial_derivatives(dense, z[i], columns, rows)
        for j in range(len(z)):
            rows[-2, j] = matrix[i, j]
        for k in range(traces.shape[1]):
            traces[i, k] = dot(rows[k], rows[-2])
        for t in range(len(vectors)):
            products[i, t] = dot(rows[derivatives[t]], vectors[t])


@inline
def _column(panel: Floats, column: int) -> Quad:
    entries = panel[column]
    return splat(entries[0]), splat(entries[1]), splat(entries[2]), splat(entries[3])


@inline
def _load_rows(b: Floats, at: int, groups: int) -> Quad:
    return load(b, at), load(b, at + groups), load(b, at + 2 * groups), load(b, at + 3 * groups)


@inline
def _finish_rows(panel: Floats, first: int, c: Quad, b: Floats, at: int, groups: int) -> None:
    """Solve with the panel's diagonal tile, and store the four rows."""
    for row in range(4):
        solved = c[row] * panel[first + row, row]
        store(b, at + row * groups, solved)
        c = minus_product(c, _column(panel, first + row), solved)


@inline
def _minus_scaled(c: Triple, x: Triple, s: float) -> Triple:
    return c[0] - s * x[0], c[1] - s * x[1], c[2] - s * x[2]


@inline
def _load_triple(b: Floats, row: int) -> Triple:
    return load(b, _GROUPS * row), load(b, _GROUPS * row + 1), load(b, _GROUPS * row + 2)


@step
def _solve(factor: Floats, b: Floats, groups: int) -> None:
    """Replace ``b``, with ``groups`` lane vectors in each row, by ``L⁻¹ b``."""
    for number in range(len(factor)):
        panel = factor[number]
        first = 4 * number
        at = first * groups
        if groups == 1:
            c = _load_rows(b, at, groups)
            for column in range(first):
                c = minus_product(c, _column(panel, column), load(b, column))
            _finish_rows(panel, first, c, b, at, groups)
            continue
        # Twelve sums, three operands and one entry of the factor fill AVX2's registers exactly.
        r0 = _load_triple(b, first)
        r1 = _load_triple(b, first + 1)
        r2 = _load_triple(b, first + 2)
        r3 = _load_triple(b, first + 3)
        for column in range(first):
            x = _load_triple(b, column)
            r0 = _minus_scaled(r0, x, panel[column, 0])
            r1 = _minus_scaled(r1, x, panel[column, 1])
            r2 = _minus_scaled(r2, x, panel[column, 2])
            r3 = _minus_scaled(r3, x, panel[column, 3])
        _finish_rows(panel, first, (r0[0], r1[0], r2[0], r3[0]), b, at, groups)
        _finish_rows(panel, first, (r0[1], r1[1], r2[1], r3[1]), b, at + 1, groups)
        _finish_rows(panel, first, (r0[2], r1[2], r2[2], r3[2]), b, at + 2, groups)


@kernel
def _whitened_products(
    dense: DenseKernel,
    rows: Floats,
    points: Floats,
    factor: Floats,
    vectors: Floats,
    columns: Floats,
    b: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    block = len(columns) // points.shape[1]
    groups = block // WIDTH
    for first in range(0, len(points), block):
        for lane in range(block):
            for k in range(points.shape[1]):
                columns[k * block + lane] = points[min(first + lane, len(points) - 1), k]
        for start in range(0, len(rows), _ROWS):
            piece = rows[start : start + _ROWS]
            _fill_block(dense, piece, columns, groups, b[start * block :], scratch)
        _solve(factor, b, groups)
        for group in range(groups):
            squares = with_first = with_second = splat(0.0)
            for i in range(len(rows)):
                w = load(b, i * groups + group)
                squares += w * w
                with_first += w * vectors[0, i]
                with_second += w * vectors[1, i]
            for i in range(len(out) - 3):
                store(out[3 + i], first // WIDTH + group, load(b, i * groups + group))
            store(out[0], first // WIDTH + group, squares)
            store(out[1], first // WIDTH + group, with_first)
            store(out[2], first // WIDTH + group, with_second)
