"""The covariances of an emulator's errors at candidates, as new runs are pencilled in.

With few runs they are those of the dense GP. With many, the points are cut into compact groups. A
group is conditioned on its members' nearest runs, and on new runs among its members and its guests:
the candidates nearest to them. Without guests, a batch would repeat itself across a group's edge.
"""

from __future__ import annotations

from typing import Any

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
_GROUP = 32
_NEIGHBOURS = 20
_GUESTS = 5


def stationary_gps(model: Model) -> list[StationaryGP]:
    return require(model, Covariances, "covariances", "Use criterion='maximin'.").stationary_gps()


def _correlation(curve: Curve, a: Floats, b: Floats) -> Floats:
    return curve_values(curve, cdist(a, b, "sqeuclidean"))


class _Group:
    """Some points of a unit-variance process. The first ``count`` are candidates."""

    def __init__(
        self,
        members: Ints,
        view: StationaryGP,
        z: Floats,
        nearest: Ints,
        count: int,
        references: slice | None,
    ) -> None:
        self.members = members
        self.curve = view.curve
        self.noise = view.nugget + JITTER
        self.points = np.concatenate([members, np.setdiff1d(nearest[members], members)])
        self.z = z[self.points]
        if view.runs.size <= DENSE:
            runs = all_rows(view.runs)[:, : z.shape[1]]
        else:
            found = view.runs.search(make_queries(z[members]), _NEIGHBOURS)
            runs = np.unique(
                np.concatenate([own.rows[own.sets.ravel(), : z.shape[1]] for own in found]), axis=0
            )
        among = _correlation(self.curve, runs, runs)
        while True:
            try:
                lower = cholesky(among + self.noise * np.eye(len(runs)), lower=True)
                break
            except LinAlgError:
                self.noise *= 10
        self.white = solve_triangular(lower, _correlation(self.curve, runs, self.z), lower=True)
        self.variance = np.maximum(1 - (self.white**2).sum(axis=0), JITTER)
        start, stop = (references.start, references.stop) if references else (0, 0)
        self.candidates = np.flatnonzero(members < count)
        self.references = np.flatnonzero((members >= start) & (members < stop))
        self.cross = self._covariance(self.candidates, self.references)

    def _covariance(self, a: Any, b: Any) -> Floats:
        prior = _correlation(self.curve, self.z[a], self.z[b])
        return prior - self.white[:, a].T @ self.white[:, b]

    def add(self, place: int) -> None:
        row = self._covariance(slice(place, place + 1), slice(None))[0]
        row /= np.sqrt(self.variance[place] + self.noise)
        self.white = np.vstack([self.white, row])
        self.variance = np.maximum(self.variance - row**2, 0.0)
        self.cross -= np.outer(row[self.candidates], row[self.references])


class Posterior:
    """One model's errors. The variances are its own, and the correlations those of its views."""

    def __init__(
        self, model: Model, x: Floats, predicted: Floats, count: int, references: slice | None
    ) -> None:
        self._count = count
        self._groups = []
        gps = stationary_gps(model)
        for view in gps:
            z = view.embed(x)
            order = kd_order(z)
            size = len(z) if view.runs.size <= DENSE else _GROUP
            members = [np.sort(order[start : start + size]) for start in range(0, len(z), size)]
            nearest = KDTree(z[:count]).query(z, np.arange(min(_GUESTS, count)) + 1)[1]
            groups = run(_Group, members, view, z, nearest, count, references, local=True)
            self._groups += [(view.variance / len(gps), group) for group in groups]
        self._scale = np.ones(len(x))
        self._scale = predicted / self.variance()

    def variance(self) -> Floats:
        found = np.zeros(len(self._scale))
        for weight, group in self._groups:
            found[group.members] += weight * group.variance[: len(group.members)]
        return found * self._scale

    def gains(self) -> Floats:
        """The variance that each candidate's run would remove, summed over the references."""
        found = np.zeros(self._count)
        for weight, group in self._groups:
            removed = group.cross**2 @ self._scale[group.members[group.references]]
            own = group.variance[group.candidates] + group.noise
            found[group.members[group.candidates]] += weight * removed / own
        return found

    def add(self, candidate: int) -> None:
        for _, group in self._groups:
            for place in np.flatnonzero(group.points == candidate):
                group.add(int(place))
