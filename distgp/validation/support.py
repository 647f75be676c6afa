"""Parts of the box that the runs keep to: subspaces, curves, axes and paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distgp.blocks.index import nearest_distances, point_index
from distgp.kernels.maximin import maximin_order
from distgp.kernels.rowwise import product
from distgp.kernels.search import make_queries
from distgp.types import Bools, Floats

_MARGIN = 0.02
"""The largest distance from a subspace, in the unit box, at which a point counts as on it."""
_POINTS = 1000
_UNSEEN_RANGE = 0.3
"""The distance from a support at which an output may differ by its own sd."""


class Support(NamedTuple):
    """The points whose projection lies within ``radius`` of some of the runs' projections."""

    kind: str
    """The kind of support: subspace, curve, axes or paths."""
    projection: Floats
    """The matrix (input, coordinate) that projects points into the support's coordinates."""
    points: Floats
    radius: float

    @property
    def inputs(self) -> list[int]:
        weights = np.linalg.norm(self.projection, axis=1)
        return np.flatnonzero(weights > 0.2 * weights.max()).tolist()

    def _projected(self, x: Floats) -> Floats:
        return product(x[:, : len(self.projection)], self.projection)  # Without any categories.

    def beyond(self, x: Floats) -> Floats:
        """The distance by which each point lies outside the support. It is negative inside."""
        queries = make_queries(self._projected(x))
        return np.sqrt(nearest_distances(point_index(self.points), queries)) - self.radius

    def excludes(self, x: Floats) -> Bools:
        return self.beyond(x) > 0

    def including(self, x: Floats) -> "Support":
        added = self._projected(x[self.excludes(x)])
        return support(self.kind, self.projection, np.vstack([self.points, added]), self.radius)


def support(kind: str, projection: Floats, projected: Floats, radius: float) -> Support:
    """Make a support of at most `_POINTS` of the runs, with a radius that covers the others."""
    order, gaps = maximin_order(projected)
    count = min(int(np.sum(gaps > (radius / 2) ** 2)), _POINTS)
    reach = 1.2 * np.sqrt(gaps[count]) if count < len(gaps) else 0.0
    return Support(kind, projection, projected[order[:count]], float(max(radius, reach)))


def unseen_variance(supports: Sequence[Support], x: Floats) -> Floats:
    """The variance, as a share of the output's, of effects that no run could show.

    A model fitted within a subspace knows nothing of the ranges across it.
    """
    distances = [np.zeros(len(x)), *(part.beyond(x).clip(0, 1) for part in supports)]
    return np.asarray(np.minimum(np.sum(np.square(distances), axis=0) / _UNSEEN_RANGE**2, 2.0))


def find_axes(x: Floats) -> Support | None:
    """The support of inputs that left their usual values only one at a time, if there are any."""
    usual = np.median(x, axis=0)
    moved = x != usual
    inputs = np.flatnonzero(moved.mean(axis=0) <= 0.5)
    moved = moved[:, inputs].astype(float)
    apart = (moved.T @ moved == 0) & moved.any(axis=0) & moved.any(axis=0)[:, None]
    # Two inputs that seldom move can miss each other by chance.
    inputs = inputs[apart.any(axis=0)]
    moves = np.sum(x[:, inputs] != usual[inputs], axis=1)
    if len(inputs) < 2 or moves.max() > 1 or np.mean(moves) < 0.5:
        return None
    steps = np.linspace(x[:, inputs].min(axis=0), x[:, inputs].max(axis=0), 51)
    arms = np.where(np.eye(len(inputs), dtype=bool)[:, None], steps, usual[inputs])
    return Support("axes", np.eye(x.shape[1])[:, inputs], np.vstack(list(arms)), _MARGIN)


def find_subspace(x: Floats) -> Support | None:
    """The support given by linear combinations of the inputs that hardly vary, if there are any."""
    count, inputs = x.shape
    sd = x.std(axis=0) + 1e-300
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(x / sd, rowvar=False)))
    by_chance = max(1 - np.sqrt(inputs / count), 0.0)  # The least sd, by Marchenko and Pastur.
    flat = variances < (0.2 * by_chance**2) ** 2 + 1e-10
    if not flat.any() or flat.all():
        return None
    projection = np.linalg.qr(directions[:, flat] / sd[:, None])[0]
    return support("subspace", projection, product(x, projection), _MARGIN)


def find_curves(x: Floats) -> list[Support]:
    """A support for each pair of inputs of which the second is a smooth function of the first."""
    curves = []
    dependent: set[int] = set()
    for i in range(x.shape[1]):
        # One run from each narrow bin, so that a cluster does not pass for a piece of a curve.
        along = x[np.unique(np.floor(50 * x[:2000, i]), return_index=True)[1]]
        if len(along) < 15 or i in dependent:
            continue
        steps = np.diff(along, axis=0)
        sd = along.std(axis=0)
        smooth = (np.mean(steps**2, axis=0) < 0.1 * sd**2) & (sd > 0.1)
        for j in sorted(set(np.flatnonzero(smooth).tolist()) - dependent - {i}):
            dependent.add(j)
            radius = max(0.6 * np.hypot(steps[:, i], steps[:, j]).max(), _MARGIN)
            curves.append(support("curve", np.eye(x.shape[1])[:, [i, j]], x[:, [i, j]], radius))
    return curves


def lies_on_paths(x: Floats) -> bool:
    """Whether most runs are in line with their nearest neighbours."""
    if x.shape[1] < 2 or len(x) < 20:
        return False
    batch = next(point_index(x).search(make_queries(x[:200]), 6))
    near = batch.rows[batch.sets, :-1]
    spread = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False)
    return bool(np.median(spread[:, 1] / (spread[:, 0] + 1e-300)) < 0.2)
