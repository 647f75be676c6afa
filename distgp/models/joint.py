"""Sequential joint draws, for many points (Katzfuss et al., section 3.3).

The points follow the runs in a maximin order, and each is conditioned on its nearest neighbours
among the runs and the earlier points.
"""

import numpy as np

from distgp.blocks.index import Index, nearest_distances
from distgp.blocks.tasks import run
from distgp.kernels.conditional import condition, kriging_weights, propagate
from distgp.kernels.covariance import Curve
from distgp.kernels.maximin import maximin_order
from distgp.kernels.search import make_queries, nearest
from distgp.kernels.tree import Tree, build_tree, kd_order
from distgp.types import Floats, Ints


def _gaps(z: Floats, runs: Index) -> Floats:
    return nearest_distances(runs, make_queries(z))


def _conditionals(
    ranks: Ints,
    z: Floats,
    tree: Tree,
    layout: Ints,
    runs: Index,
    count: int,
    curve: Curve,
    nugget: float,
) -> tuple[Ints, Floats, Floats]:
    """Condition each of the points ``z[ranks]`` on its nearest runs and earlier points.

    The results are the earlier points (-1 for a run), the weights and the variance.
    """
    shape = (len(ranks), count)
    dims = z.shape[1]
    earlier = np.empty(shape, np.int64)
    weights = np.empty(shape)
    variance = np.empty(len(ranks))
    for near in runs.search(make_queries(z[ranks]), count):
        batch = ranks[near.which]
        rows, distances = nearest(tree, make_queries(z[batch], before=batch.astype(float)), count)
        # Points count up from 0 and runs down from -2, which leaves -1 for no neighbour.
        among_runs = np.where(near.sets < 0, -1, -2 - near.sets)
        both = np.hstack([among_runs, np.where(rows < 0, -1, layout[rows])])
        order = np.argsort(np.hstack([near.distances, distances]), axis=1, kind="stable")
        chosen = np.take_along_axis(both, order[:, :count], axis=1)
        used, sets = np.unique(chosen, return_inverse=True)
        pool = np.concatenate([near.rows[-2 - used[used < 0], :dims], z[used[used >= 0]]])
        sets = np.where(chosen == -1, -1, sets.reshape(chosen.shape))
        nuggets = np.where(used < 0, nugget, 0.0)
        weights[near.which], variance[near.which] = kriging_weights(
            pool, nuggets, sets, z[batch], curve
        )
        earlier[near.which] = np.maximum(chosen, -1)
    return earlier, weights, variance


def draw_joint_errors(
    z: Floats, runs: Index, count: int, curve: Curve, nugget: float, normals: Floats
) -> Floats:
    """Draws (point, draw) of a unit-variance process, given that it is zero at the runs.

    ``normals`` holds independent standard normals of that shape, and is overwritten.
    """
    z, inverse = np.unique(z, axis=0, return_inverse=True)
    count = min(count, runs.size + len(z) - 1)
    local = not runs.stored_blocks
    pieces = np.array_split(runs.route(z), -(-len(z) // runs.task_size))
    gaps = np.empty(len(z))
    nearest_run = run(_gaps, [z[piece] for piece in pieces], runs, local=local)
    gaps[np.concatenate(pieces)] = np.concatenate(nearest_run)
    order, _ = maximin_order(z, gaps)
    z = z[order]
    rank = np.argsort(order)
    layout = kd_order(z)
    tree = build_tree(np.column_stack([z[layout], layout]), z.shape[1])

    pieces = [rank[piece] for piece in pieces]
    results = run(_conditionals, pieces, z, tree, layout, runs, count, curve, nugget, local=local)
    unsort = np.argsort(np.concatenate(pieces))
    parts = zip(*results, strict=True)
    earlier, weights, variance = (np.concatenate(part)[unsort] for part in parts)
    draws = normals[: len(z)]
    draws *= np.sqrt(variance)[:, None]
    propagate(earlier, weights, draws)
    return draws[rank[inverse.ravel()]]


def unit_joint_errors(
    z: Floats, runs: Index, count: int, curve: Curve, nugget: float, normals: Floats
) -> Floats:
    """The draws of `draw_joint_errors`, scaled to a variance of 1 at each point."""
    variance = np.empty(len(z))
    for which, rows, sets, _ in runs.search(make_queries(z), min(count, runs.size)):
        variance[which] = condition(rows, sets, z[which], curve, nugget).variance
    return draw_joint_errors(z, runs, count, curve, nugget, normals) / np.sqrt(variance)[:, None]
