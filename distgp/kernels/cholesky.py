"""Covariance matrices, Cholesky factors and triangular solves, one in each lane.

Matrices are cut into panels of four rows. A panel stores its columns one after another, each as
four lane vectors, so the inner loop reads two contiguous streams. A triangle packs its panels, and
its diagonal holds reciprocals. Coordinates and right-hand sides use the same panel layout: four
points with one column an input, or four vectors with one column an entry.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from distgp.kernels.covariance import Curve, apply_curve
from distgp.kernels.jit import inline, step
from distgp.kernels.lanes import (
    WIDTH,
    Lane,
    at_most,
    if_less,
    lane_array,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
)
from distgp.types import Floats, Ints

Quad: TypeAlias = tuple[Lane, Lane, Lane, Lane]

JITTER = 1e-12
"""The jitter that is added to every diagonal, as a share of the variance."""
MAX_JITTER = 1e-6
"""The largest jitter. A matrix that fails gets ten times its jitter, up to this."""

# An empty slot is a point so far from all others that its row is a row of the identity.
_FAR = 1e100


class System(NamedTuple):
    """The covariance matrix of ``4 * panels`` points in ``dims`` dimensions, in each lane."""

    panels: int
    dims: int
    points: Floats
    nugget: Floats
    factor: Floats


def new_system(size: int, dims: int) -> System:
    panels = (size + 3) // 4
    triangle = lane_array(8 * panels * (panels + 1))
    return System(panels, dims, lane_array(4 * panels * dims), lane_array(4 * panels), triangle)


@inline
def panel_start(panel: int) -> int:
    return 8 * panel * (panel + 1)


@inline
def entry(row: int, column: int) -> int:
    """The index in a packed triangle of ``[row, column]``."""
    return panel_start(row >> 2) + 4 * column + (row & 3)


@inline
def cell(row: int, column: int, columns: int) -> int:
    """The index of ``[row, column]`` in a stack of panels, each ``columns`` wide."""
    return 4 * ((row >> 2) * columns + column) + (row & 3)


@inline
def load_quad(a: Floats, at: int) -> Quad:
    return load(a, at), load(a, at + 1), load(a, at + 2), load(a, at + 3)


@inline
def store_quad(a: Floats, at: int, q: Quad) -> None:
    store(a, at, q[0])
    store(a, at + 1, q[1])
    store(a, at + 2, q[2])
    store(a, at + 3, q[3])


@inline
def minus_product(c: Quad, x: Quad, s: Lane) -> Quad:
    return c[0] - x[0] * s, c[1] - x[1] * s, c[2] - x[2] * s, c[3] - x[3] * s


@inline
def _times(c: Quad, s: Lane) -> Quad:
    return c[0] * s, c[1] * s, c[2] * s, c[3] * s


@inline
def plus_squared_gap(c: Quad, x: Quad, s: Lane) -> Quad:
    g0 = x[0] - s
    g1 = x[1] - s
    g2 = x[2] - s
    g3 = x[3] - s
    return c[0] + g0 * g0, c[1] + g1 * g1, c[2] + g2 * g2, c[3] + g3 * g3


@step
def gather_points(rows: Floats, sets: Ints, first: int, system: System) -> None:
    """Load the points of the sets from ``first`` into the last slots. -1 is an empty slot."""
    points = system.points
    dims = system.dims
    padding = 4 * system.panels - sets.shape[1]
    last = len(sets) - 1
    # Four lanes at a time: a loop over the few coordinates of one row would be mostly overhead.
    for lane in range(0, WIDTH, 4):
        own = first + lane
        four = (
            sets[min(own, last)],
            sets[min(own + 1, last)],
            sets[min(own + 2, last)],
            sets[min(own + 3, last)],
        )
        for slot in range(4 * system.panels):
            at = cell(slot, 0, dims) * WIDTH + lane
            j = slot - padding
            row = (four[0][j], four[1][j], four[2][j], four[3][j]) if j >= 0 else (-1, -1, -1, -1)
            if min(row) >= 0:
                for k in range(dims):
                    for part in range(4):
                        points[np.uint64(at + 4 * WIDTH * k + part)] = rows[np.uint64(row[part]), k]
                continue
            for part in range(4):
                for k in range(dims):
                    value = rows[row[part], k] if row[part] >= 0 else _FAR * (slot + 1)
                    points[at + 4 * WIDTH * k + part] = value


@step
def gather_values(values: Floats, sets: Ints, first: int, size: int, b: Floats, row: int) -> None:
    """Load ``values`` at the same slots into one row of the right-hand sides ``b``."""
    padding = size - sets.shape[1]
    for lane in range(WIDTH):
        problem = min(first + lane, len(sets) - 1)
        for slot in range(size):
            source = sets[problem, slot - padding] if slot >= padding else -1
            b[cell(row, slot, size) * WIDTH + lane] = values[source] if source >= 0 else 0.0


@step
def gather_nuggets(nuggets: Floats, sets: Ints, first: int, system: System) -> None:
    """Load each row's nugget into the same slots. A single nugget serves every row."""
    size = 4 * system.panels
    padding = size - sets.shape[1]
    if len(nuggets) == 1:
        for slot in range(size):
            store(system.nugget, slot, splat(nuggets[0]))
        return
    for lane in range(WIDTH):
        problem = min(first + lane, len(sets) - 1)
        for slot in range(size):
            source = sets[problem, slot - padding] if slot >= padding else -1
            system.nugget[slot * WIDTH + lane] = nuggets[source] if source >= 0 else 0.0


@step
def panel_distances(system: System, panel: int, a: Floats) -> None:
    """Fill one panel of the triangle ``a`` with squared distances."""
    points = system.points
    dims = system.dims
    zero = splat(0.0)
    for pair in range(2 * panel + 2):
        c0 = c1 = (zero, zero, zero, zero)
        for k in range(dims):
            x = load_quad(points, 4 * (panel * dims + k))
            other = cell(2 * pair, k, dims)
            c0 = plus_squared_gap(c0, x, load(points, other))
            c1 = plus_squared_gap(c1, x, load(points, other + 1))
        store_quad(a, panel_start(panel) + 8 * pair, c0)
        store_quad(a, panel_start(panel) + 8 * pair + 4, c1)


@step
def fill_triangle(system: System, curve: Curve, a: Floats) -> None:
    """Fill the triangle ``a`` with a curve of the distances between the system's points."""
    for panel in range(system.panels):
        panel_distances(system, panel, a)
    apply_curve(curve, a, panel_start(0), panel_start(system.panels))


@inline
def _solve_two_columns(factor: Floats, column: int, b: Floats, start: int) -> None:
    """Solve two columns, which is half of a step of `solve_panel`.

    Sixteen registers hold no more, beside the operands.
    """
    at = start + 4 * column
    left = entry(column, 0)
    c0 = load_quad(b, at)
    c1 = load_quad(b, at + 4)
    for pair in range(column >> 1):
        for k in 2 * pair, 2 * pair + 1:
            x = load_quad(b, start + 4 * k)
            c0 = minus_product(c0, x, load(factor, left + 4 * k))
            c1 = minus_product(c1, x, load(factor, left + 4 * k + 1))
    corner = left + 4 * column
    c0 = _times(c0, load(factor, corner))
    c1 = _times(minus_product(c1, c0, load(factor, corner + 1)), load(factor, corner + 5))
    store_quad(b, at, c0)
    store_quad(b, at + 4, c1)


@inline
def _tile(factor: Floats, panel: int, b: Floats, start: int) -> tuple[Quad, Quad, Quad, Quad]:
    """Four columns of the panel at ``b[start]``, less the share of all earlier columns."""
    at = start + 16 * panel
    left = panel_start(panel)
    c0 = load_quad(b, at)
    c1 = load_quad(b, at + 4)
    c2 = load_quad(b, at + 8)
    c3 = load_quad(b, at + 12)
    for k in range(4 * panel):
        x = load_quad(b, start + 4 * k)
        y = load_quad(factor, left + 4 * k)
        c0 = minus_product(c0, x, y[0])
        c1 = minus_product(c1, x, y[1])
        c2 = minus_product(c2, x, y[2])
        c3 = minus_product(c3, x, y[3])
    return c0, c1, c2, c3


@step
def solve_panel(factor: Floats, panels: int, b: Floats, start: int) -> None:
    """Replace the four vectors of the panel at ``b[start]`` by ``L⁻¹`` times them."""
    if WIDTH == 4:
        for pair in range(2 * panels):
            _solve_two_columns(factor, 2 * pair, b, start)
        return
    for panel in range(panels):
        c0, c1, c2, c3 = _tile(factor, panel, b, start)
        corner = panel_start(panel) + 16 * panel
        d0 = load_quad(factor, corner)
        d1 = load_quad(factor, corner + 4)
        d2 = load_quad(factor, corner + 8)
        c0 = _times(c0, d0[0])
        c1 = _times(minus_product(c1, c0, d0[1]), d1[1])
        c2 = _times(minus_product(minus_product(c2, c0, d0[2]), c1, d1[2]), d2[2])
        c3 = minus_product(minus_product(minus_product(c3, c0, d0[3]), c1, d1[3]), c2, d2[3])
        at = start + 16 * panel
        store_quad(b, at, c0)
        store_quad(b, at + 4, c1)
        store_quad(b, at + 8, c2)
        store_quad(b, at + 12, _times(c3, load(factor, corner + 15)))


@inline
def _solve_corner(factor: Floats, corner: int, c: Quad) -> Quad:
    x0 = c[0] * load(factor, corner)
    c = minus_product(c, load_quad(factor, corner), x0)
    x1 = c[1] * load(factor, corner + 5)
    c = minus_product(c, load_quad(factor, corner + 4), x1)
    x2 = c[2] * load(factor, corner + 10)
    return x0, x1, x2, (c[3] - load(factor, corner + 11) * x2) * load(factor, corner + 15)


@step
def solve_pair(factor: Floats, panels: int, u: Floats, v: Floats) -> None:
    """Replace two vectors, one lane vector an entry, by ``L⁻¹`` times them."""
    for panel in range(panels):
        start = panel_start(panel)
        a = load_quad(u, 4 * panel)
        b = load_quad(v, 4 * panel)
        for k in range(4 * panel):
            column = load_quad(factor, start + 4 * k)
            a = minus_product(a, column, load(u, k))
            b = minus_product(b, column, load(v, k))
        store_quad(u, 4 * panel, _solve_corner(factor, start + 16 * panel, a))
        store_quad(v, 4 * panel, _solve_corner(factor, start + 16 * panel, b))


@inline
def _diagonal_tile(factor: Floats, panel: int) -> tuple[Quad, Quad, Quad, Quad]:
    """A tile on the diagonal. Only the lower triangle is of use, and it fits in the registers."""
    start = panel_start(panel)
    c0 = load_quad(factor, start + 16 * panel)
    c1 = load_quad(factor, start + 16 * panel + 4)
    c2 = load_quad(factor, start + 16 * panel + 8)
    c3 = load_quad(factor, start + 16 * panel + 12)
    for k in range(4 * panel):
        x = load_quad(factor, start + 4 * k)
        c0 = minus_product(c0, x, x[0])
        c1 = c1[0], c1[1] - x[1] * x[1], c1[2] - x[2] * x[1], c1[3] - x[3] * x[1]
        c2 = c2[0], c2[1], c2[2] - x[2] * x[2], c2[3] - x[3] * x[2]
        c3 = c3[0], c3[1], c3[2], c3[3] - x[3] * x[3]
    return c0, c1, c2, c3


@step
def _factorise_corner(factor: Floats, panel: int, floor: Lane) -> Lane:
    """Finish a panel with its diagonal tile, and return the smallest pivot."""
    start = panel_start(panel)
    c0, c1, c2, c3 = _diagonal_tile(factor, panel)
    p0 = c0[0]
    r0 = 1.0 / sqrt(maximum(p0, floor))
    c0 = _times(c0, r0)
    c1 = minus_product(c1, c0, c0[1])
    p1 = c1[1]
    r1 = 1.0 / sqrt(maximum(p1, floor))
    c1 = _times(c1, r1)
    c2 = minus_product(minus_product(c2, c0, c0[2]), c1, c1[2])
    p2 = c2[2]
    r2 = 1.0 / sqrt(maximum(p2, floor))
    c2 = _times(c2, r2)
    p3 = c3[3] - c0[3] * c0[3] - c1[3] * c1[3] - c2[3] * c2[3]
    r3 = 1.0 / sqrt(maximum(p3, floor))
    at = start + 16 * panel
    zero = splat(0.0)
    store_quad(factor, at, (r0, c0[1], c0[2], c0[3]))
    store_quad(factor, at + 4, (zero, r1, c1[2], c1[3]))
    store_quad(factor, at + 8, (zero, zero, r2, c2[3]))
    store_quad(factor, at + 12, (zero, zero, zero, r3))
    return minimum(p3, minimum(p2, minimum(p1, p0)))


@step
def factorise(system: System, curve: Curve) -> Lane:
    """Build and factorise the correlation matrices plus their nuggets. Return each one's jitter.

    A lane that loses positive definiteness is redone with more jitter, and the others repeat their
    arithmetic exactly. A lane that fails at `MAX_JITTER` returns more than that.
    """
    factor = system.factor
    jitter = splat(JITTER)
    while True:
        # No exact pivot is below the jitter, so one far below it is rounding error.
        floor = 0.25 * jitter
        smallest = splat(1.0)
        # Each panel is built and used while it is still in the first-level cache.
        for panel in range(system.panels):
            panel_distances(system, panel, factor)
            apply_curve(curve, factor, panel_start(panel), panel_start(panel + 1))
            for row in range(4 * panel, 4 * panel + 4):
                store(factor, entry(row, row), 1.0 + (load(system.nugget, row) + jitter))
            solve_panel(factor, panel, factor, panel_start(panel))
            smallest = minimum(_factorise_corner(factor, panel, floor), smallest)
        failed = at_most(smallest, floor) & at_most(jitter, 2 * MAX_JITTER)
        if failed == 0:
            return jitter
        jitter = if_less(floor, smallest, jitter, 10.0 * jitter)


@step
def solve_transposed(factor: Floats, size: int, v: Floats) -> None:
    """Replace the vector ``v``, one lane vector an entry, by ``L⁻ᵀ v``."""
    for row in range(size - 1, -1, -1):
        solved = load(v, row) * load(factor, entry(row, row))
        store(v, row, solved)
        start = entry(row, 0)
        for column in range(row):
            store(v, column, load(v, column) - load(factor, start + 4 * column) * solved)
