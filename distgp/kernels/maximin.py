"""The exact maximin order: each point is the one farthest from all that came before."""

import numpy as np

from distgp.kernels.jit import kernel, step
from distgp.kernels.lanes import (
    EVERY,
    LAST,
    SHIFT,
    WIDTH,
    at_most,
    first_bit,
    load,
    maximum,
    minimum,
    pick,
    store,
)
from distgp.kernels.tree import (
    GROUPS,
    LEAF,
    Tree,
    box_distances,
    build_tree,
    kd_order,
    row_distances,
    row_value,
)
from distgp.types import Floats, Ints


def maximin_order(points: Floats, gaps: Floats | None = None) -> tuple[Ints, Floats]:
    """The order, and each ordered point's squared distance to its nearest predecessor.

    The order starts nearest the centroid, unless ``gaps`` gives the squared distances to points
    that precede all of these. Ties go to the lower index.
    """
    count, dims = points.shape
    if count == 0:
        return np.empty(0, np.int64), np.empty(0)
    if gaps is None:
        gaps = np.full(count, 1e300)
        gaps[np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1))] = np.inf
    layout = kd_order(points)
    tree = build_tree(np.column_stack([points[layout], layout]), dims)
    tree_gaps = np.full(len(tree.rows) // tree.width, -1.0)
    tree_gaps[:count] = gaps[layout]
    nodes = (tree.levels[-1] + 1) * WIDTH
    widest = np.full(nodes, -1.0)
    argmax = np.zeros(nodes, np.int64)
    order = np.empty(count, np.int64)
    lengths = np.empty(count)
    queue = np.empty(nodes + 1, np.int64)
    _order(tree, tree_gaps, widest, argmax, queue, np.empty(dims), order, lengths)
    return layout[order], lengths


@kernel
def _order(
    tree: Tree,
    gaps: Floats,
    widest: Floats,
    argmax: Ints,
    queue: Ints,
    point: Floats,
    order: Ints,
    lengths: Floats,
) -> None:
    # A row's gap is its squared distance to the nearest ordered point. Each node stores its widest
    # gap and that row. A new point can change only nodes whose box is nearer than their widest gap.
    top = len(tree.levels)
    root = tree.levels[-1] * WIDTH
    count = -(-tree.size // LEAF)
    for height in range(top):
        for number in range(count):
            _update_node(tree, gaps, widest, argmax, number, height)
        count = -(-count // WIDTH)
    for position in range(tree.size):
        row = _widest_row(tree, widest, argmax, root)
        order[position] = row
        lengths[position] = gaps[row]
        gaps[row] = -1.0
        for k in range(tree.dims):
            point[k] = row_value(tree, row, k)
        queue[0] = top
        head = 0
        tail = 1
        while head < tail:
            number = queue[head] >> 4
            height = queue[head] & 15
            head += 1
            if height == 0:
                for group in range(number * GROUPS, (number + 1) * GROUPS):
                    r2 = row_distances(tree, group, point)
                    store(gaps, group, minimum(load(gaps, group), r2))
                continue
            branch = tree.levels[height - 1] + number
            mask = ~at_most(load(widest, branch), box_distances(tree, branch, point)) & EVERY
            ancestor = (row // LEAF) >> (SHIFT * (height - 1))
            if ancestor >> SHIFT == number:
                mask |= 1 << (ancestor & LAST)
            while mask:
                queue[tail] = ((number * WIDTH + first_bit(mask)) << 4) + height - 1
                tail += 1
                mask &= mask - 1
        for place in range(tail - 1, 0, -1):
            _update_node(tree, gaps, widest, argmax, queue[place] >> 4, queue[place] & 15)


@step
def _widest_row(tree: Tree, widest: Floats, argmax: Ints, start: int) -> int:
    best = start
    for node in range(start + 1, start + WIDTH):
        if widest[node] > widest[best] or (
            widest[node] == widest[best]
            and row_value(tree, argmax[node], tree.dims) < row_value(tree, argmax[best], tree.dims)
        ):
            best = node
    return int(argmax[best])


@step
def _update_node(
    tree: Tree, gaps: Floats, widest: Floats, argmax: Ints, number: int, height: int
) -> None:
    node = tree.levels[height] * WIDTH + number
    if height:
        start = (tree.levels[height - 1] + number) * WIDTH
        argmax[node] = _widest_row(tree, widest, argmax, start)
        # A fully ordered branch points to an arbitrary row, so the gap comes from the children.
        widest[node] = -1.0
        for child in range(start, start + WIDTH):
            widest[node] = max(widest[node], widest[child])
        return
    lanes = load(gaps, number * GROUPS)
    for group in range(number * GROUPS + 1, (number + 1) * GROUPS):
        lanes = maximum(lanes, load(gaps, group))
    gap = -1.0
    for lane in range(WIDTH):
        gap = max(gap, pick(lanes, lane))
    mask = 0
    for part in range(GROUPS):
        mask |= at_most(gap, load(gaps, number * GROUPS + part)) << (WIDTH * part)
    best = number * LEAF + first_bit(mask)
    while mask:
        row = number * LEAF + first_bit(mask)
        mask &= mask - 1
        if row_value(tree, row, tree.dims) < row_value(tree, best, tree.dims):
            best = row
    widest[node] = gap
    argmax[node] = best
