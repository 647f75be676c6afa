"""The covariances of an emulator's errors at candidates, updated as runs are added to a batch.

With few runs they are those of the dense GP. With many, the points are cut into compact groups. A
group is conditioned on its members' nearest runs, and on new runs among its members and its halo:
the candidates nearest to them. What a candidate gains is summed over every group that it reaches.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from distgp.blocks.partition import all_rows
from distgp.blocks.tasks import run
from distgp.kernels.cholesky import JITTER
from distgp.kernels.covariance import Curve, curve_values
from distgp.kernels.search import make_queries
from distgp.kernels.tree import kd_order
from distgp.models.model import Model, StationaryGP
from distgp.types import Floats, Ints

DENSE = 1500
GROUP_BYTES = 3000
"""The approximate number of bytes that a group keeps for each of its members."""
MOST_REFERENCES = 2**16
_GROUP_SIZE = 128
_HALO = 12
"""The most candidates that a member may bring into the halo, which is no larger than the group."""
_NEIGHBOURS = 24


class References(NamedTuple):
    """The points over which a variance is averaged."""

    points: slice
    """The positions of the references among the points whose variance was predicted."""
    pool: Floats | None = None
    """A far larger sample from the same distribution, to resolve the gaps between many runs."""


def _correlation(curve: Curve, a: Floats, b: Floats) -> Floats:
    return curve_values(curve, cdist(a, b, "sqeuclidean"))


def _whitened(gp: StationaryGP, z: Floats, members: int) -> tuple[Floats, float]:
    """The whitened correlations ``L⁻¹ k`` of each point, and the noise that the factor needed.

    The points are conditioned on the runs near the first ``members``.
    """
    dims = z.shape[1]
    if gp.runs.size <= DENSE:
        runs = all_rows(gp.runs)[:, :dims]
    else:
        batches = gp.runs.search(make_queries(z[:members]), _NEIGHBOURS)
        neighbours = [batch.rows[np.unique(batch.sets), :dims] for batch in batches]
        runs = np.unique(np.concatenate(neighbours), axis=0)
    correlation = _correlation(gp.curve, runs, runs)
    noise = gp.nugget + JITTER
    while True:
        try:
            lower = cholesky(correlation + noise * np.eye(len(runs)), lower=True)
            break
        except LinAlgError:
            noise *= 10
    return solve_triangular(lower, _correlation(gp.curve, runs, z), lower=True), noise


def _halo(members: Ints, nearest: Ints) -> Ints:
    """The candidates outside a group that its members count among their nearest, best first."""
    by_rank = nearest[members].T.ravel()
    outside, first = np.unique(by_rank[~np.isin(by_rank, members)], return_index=True)
    return outside[np.argsort(first)[:_GROUP_SIZE]]


class _Group:
    """Some points of a unit-variance process, and its halo. The first ``count`` are candidates."""

    def __init__(
        self, members: Ints, gp: StationaryGP, z: Floats, nearest: Ints, count: int, weights: Floats
    ) -> None:
        self.members = members
        self.curve = gp.curve
        self.points = np.concatenate([members, _halo(members, nearest)])
        self.z = z[self.points]
        self.whitened, self.noise = _whitened(gp, self.z, len(members))
        self.variance = np.maximum(1 - (self.whitened**2).sum(axis=0), JITTER)
        self.candidates = np.flatnonzero(self.points < count)
        self.references = np.flatnonzero(weights[members])
        self.weights = weights[members[self.references]]
        self.rows: Floats | None = None
        self.cross = self._covariance(self.candidates, self.references)
        if gp.runs.size > DENSE:
            # A group has fewer candidates than runs, so their covariances take less memory.
            self.rows = self._covariance(self.candidates, slice(None))
            self.whitened = self.whitened[:0].copy()

    def _covariance(self, a: Ints, b: Ints | slice) -> Floats:
        if self.rows is None:
            before = _correlation(self.curve, self.z[a], self.z[b])
        else:
            before = self.rows[np.searchsorted(self.candidates, a)][:, b]
        return before - self.whitened[:, a].T @ self.whitened[:, b]

    def gains(self) -> Floats:
        return np.asarray(
            self.cross**2 @ self.weights / (self.variance[self.candidates] + self.noise)
        )

    def add(self, position: int) -> None:
        row = self._covariance(np.array([position]), slice(None))[0]
        row /= np.sqrt(self.variance[position] + self.noise)
        self.whitened = np.vstack([self.whitened, row])
        self.variance = np.maximum(self.variance - row**2, 0.0)
        self.cross -= np.outer(row[self.candidates], row[self.references])


def _near_candidates(pool: Floats, candidates: Floats) -> Floats:
    """The part of a pool whose variance some candidate could lower."""
    each = int(np.clip(MOST_REFERENCES // len(candidates), 8, 64))
    if len(pool) <= each * len(candidates):
        return pool
    tree = KDTree(pool, balanced_tree=False)
    return pool[np.unique(tree.query(candidates, each)[1])]


class _Process:
    """One stationary GP's errors at the points ``x``, and at a pool of further references."""

    def __init__(
        self, gp: StationaryGP, x: Floats, count: int, references: References | None
    ) -> None:
        z = gp.embed(x)
        weights = np.zeros(len(x))
        if references and references.pool is not None:
            pool = _near_candidates(gp.embed(references.pool), z[:count])
            z = np.concatenate([z, pool])
            weights = np.append(weights, np.full(len(pool), 1 / len(references.pool)))
        elif references:
            weights[references.points] = 1 / len(x[references.points])
        order = kd_order(z)
        size = len(z) if gp.runs.size <= DENSE else _GROUP_SIZE
        members = [np.sort(order[start : start + size]) for start in range(0, len(z), size)]
        nearest = KDTree(z[:count]).query(z, np.arange(min(_HALO, count)) + 1)[1]
        self.groups = run(_Group, members, gp, z, nearest, count, weights, local=True)
        self.scale_from = np.append(np.arange(len(x)), nearest[len(x) :, 0])
        """The point with a predicted variance that stands for each point."""
        self.variance = np.empty(len(z))
        self.gains = np.zeros(count)
        self._reached: list[list[tuple[_Group, int]]] = [[] for _ in range(count)]
        for group in self.groups:
            self.variance[group.members] = group.variance[: len(group.members)]
            for position in group.candidates.tolist():
                self._reached[group.points[position]].append((group, position))

    def rescale(self, scale: Floats) -> None:
        """Weigh each reference by its predicted variance over its stationary one."""
        for group in self.groups:
            group.weights *= scale[self.scale_from[group.members[group.references]]]
            self.gains[group.points[group.candidates]] += group.gains()

    def add(self, candidate: int) -> None:
        for group, position in self._reached[candidate]:
            self.gains[group.points[group.candidates]] -= group.gains()
            group.add(position)
            self.gains[group.points[group.candidates]] += group.gains()
            self.variance[group.members] = group.variance[: len(group.members)]


class Posterior:
    """One model's errors: its predicted variances, with the correlations of its stationary GPs.

    The first ``count`` of the points ``x`` are the candidates.
    """

    def __init__(
        self, model: Model, x: Floats, predicted: Floats, count: int, references: References | None
    ) -> None:
        gps = model.stationary_gps()
        shares = [references] * len(gps)
        if references and references.pool is not None:
            # The gains are a mean over the GPs, so each needs only its part of the pool.
            parts = np.array_split(references.pool, len(gps))
            shares = [references._replace(pool=part) for part in parts]
        self._processes = [
            (gp.variance / len(gps), _Process(gp, x, count, share))
            for gp, share in zip(gps, shares, strict=True)
        ]
        self._scale = np.ones(len(x))
        self._scale = predicted / self.variance()
        for _, process in self._processes:
            process.rescale(self._scale)

    def variance(self) -> Floats:
        size = len(self._scale)
        total = sum(weight * process.variance[:size] for weight, process in self._processes)
        return np.asarray(total * self._scale)

    def gains(self) -> Floats:
        """The variance that each candidate's run would remove, on average over the references."""
        return np.asarray(sum(weight * process.gains for weight, process in self._processes))

    def add(self, candidate: int) -> None:
        for _, process in self._processes:
            process.add(candidate)
