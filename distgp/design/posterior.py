"""The covariances of an emulator's errors at candidates, updated as runs are added to a batch.

With few runs they are those of the dense GP. With many, the points are cut into compact groups. A
group is conditioned on its members' nearest runs, and on new runs among its members and its halo:
the candidates nearest to them. Without a halo, a batch would repeat itself across a group's edge.
"""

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
from distgp.methods.protocol import Covariances, Model, StationaryGP, require
from distgp.types import Floats, Ints

DENSE = 1500
_GROUP_SIZE = 32
_NEIGHBOURS = 20
_HALO = 5


def stationary_gps(model: Model) -> list[StationaryGP]:
    return require(model, Covariances, "covariances", "Use criterion='maximin'.").stationary_gps()


def _correlation(curve: Curve, a: Floats, b: Floats) -> Floats:
    return curve_values(curve, cdist(a, b, "sqeuclidean"))


class _Group:
    """Some points of a unit-variance process. The first ``count`` are candidates."""

    def __init__(
        self,
        members: Ints,
        gp: StationaryGP,
        z: Floats,
        nearest: Ints,
        count: int,
        references: slice | None,
    ) -> None:
        self.members = members
        self.curve = gp.curve
        self.noise = gp.nugget + JITTER
        self.points = np.concatenate([members, np.setdiff1d(nearest[members], members)])
        self.z = z[self.points]
        if gp.runs.size <= DENSE:
            runs = all_rows(gp.runs)[:, : z.shape[1]]
        else:
            batches = gp.runs.search(make_queries(z[members]), _NEIGHBOURS)
            neighbours = [batch.rows[batch.sets.ravel(), : z.shape[1]] for batch in batches]
            runs = np.unique(np.concatenate(neighbours), axis=0)
        correlation = _correlation(self.curve, runs, runs)
        while True:
            try:
                lower = cholesky(correlation + self.noise * np.eye(len(runs)), lower=True)
                break
            except LinAlgError:
                self.noise *= 10
        self.whitened = solve_triangular(lower, _correlation(self.curve, runs, self.z), lower=True)
        self.variance = np.maximum(1 - (self.whitened**2).sum(axis=0), JITTER)
        span = references or slice(0, 0)
        self.candidates = np.flatnonzero(members < count)
        self.references = np.flatnonzero((members >= span.start) & (members < span.stop))
        self.cross = self._covariance(self.candidates, self.references)

    def _covariance(self, a: Ints | slice, b: Ints | slice) -> Floats:
        prior = _correlation(self.curve, self.z[a], self.z[b])
        return prior - self.whitened[:, a].T @ self.whitened[:, b]

    def add(self, position: int) -> None:
        row = self._covariance(slice(position, position + 1), slice(None))[0]
        row /= np.sqrt(self.variance[position] + self.noise)
        self.whitened = np.vstack([self.whitened, row])
        self.variance = np.maximum(self.variance - row**2, 0.0)
        self.cross -= np.outer(row[self.candidates], row[self.references])


class Posterior:
    """One model's errors: its predicted variances, with the correlations of its stationary GPs."""

    def __init__(
        self, model: Model, x: Floats, predicted: Floats, count: int, references: slice | None
    ) -> None:
        self._count = count
        self._groups = []
        gps = stationary_gps(model)
        for gp in gps:
            z = gp.embed(x)
            order = kd_order(z)
            size = len(z) if gp.runs.size <= DENSE else _GROUP_SIZE
            members = [np.sort(order[start : start + size]) for start in range(0, len(z), size)]
            nearest = KDTree(z[:count]).query(z, np.arange(min(_HALO, count)) + 1)[1]
            groups = run(_Group, members, gp, z, nearest, count, references, local=True)
            self._groups += [(gp.variance / len(gps), group) for group in groups]
        self._scale = np.ones(len(x))
        self._scale = predicted / self.variance()

    def variance(self) -> Floats:
        total = np.zeros(len(self._scale))
        for weight, group in self._groups:
            total[group.members] += weight * group.variance[: len(group.members)]
        return total * self._scale

    def gains(self) -> Floats:
        """The variance that each candidate's run would remove, summed over the references."""
        gains = np.zeros(self._count)
        for weight, group in self._groups:
            removed = group.cross**2 @ self._scale[group.members[group.references]]
            noisy_variance = group.variance[group.candidates] + group.noise
            gains[group.members[group.candidates]] += weight * removed / noisy_variance
        return gains

    def add(self, candidate: int) -> None:
        for _, group in self._groups:
            for position in np.flatnonzero(group.points == candidate):
                group.add(int(position))
