"""A weighted average of exact Gaussian processes of one column, with a mixture's variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from distgp.blocks import duplicates
from distgp.blocks.column import Runs
from distgp.blocks.index import MemoryIndex, find_duplicate_distance, point_index
from distgp.blocks.replicates import Replicates, restore_replicates
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import serial_blas
from distgp.kernels.nearby import NEAREST, nearby_mean
from distgp.methods.covariances import covariance, kernel_name
from distgp.methods.exact.options import TRENDS
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.exact.posterior import Posterior
from distgp.methods.geometry import Geometry
from distgp.methods.method import ConflictError
from distgp.models.error_covariance import MOST_POINTS, standard_normal_draws
from distgp.models.joint import unit_joint_errors
from distgp.models.model import Model, ModelState, StationaryGP
from distgp.types import JSON, Bools, Floats
from distgp.validation.holdout import HeldOut
from distgp.validation.moments import Moments

MOST_RUNS = 5000
_WEIGHTS = 1 / (3.0 + np.arange(NEAREST))
"""The weights of the nearest runs, whose leave-one-out errors give the local variance."""


def noise_shares(replicates: Replicates | None, runs: Runs) -> Floats:
    return replicates.noise_shares(runs.ids) if replicates else np.ones(len(runs.y))


def _local_variance(squares: Floats, present: Bools) -> Floats:
    """A mean of the neighbours' squared residuals, in which the nearest count most."""
    weights = present * _WEIGHTS[: squares.shape[1]]
    return np.asarray((np.sum(weights * squares, axis=1) + 1e-12) / (weights.sum(axis=1) + 1e-12))


@dataclass(frozen=True, eq=False)
class ExactModel(Model):
    members: Sequence[ExactParameters]
    """The parameters of the averaged processes, in descending order of weight."""
    weights: Floats
    runs: Runs
    replicates: Replicates | None = None

    kind = "exact"

    @cached_property
    def posteriors(self) -> list[Posterior]:
        with serial_blas:
            shares = noise_shares(self.replicates, self.runs)
            return [Posterior(p, self.runs, shares) for p in self.members]

    @cached_property
    def _geometry(self) -> Geometry:
        return self.members[0].radial_geometry()

    @cached_property
    def _coordinates(self) -> Floats:
        return self._geometry.embed(self.runs.x)

    @cached_property
    def _index(self) -> MemoryIndex:
        return point_index(self._coordinates)

    @cached_property
    def _squared_residuals(self) -> Floats:
        with serial_blas:
            return self.posteriors[0].squared_residuals()

    @cached_property
    def _noise(self) -> float:
        share = self.replicates.typical_share if self.replicates else 1.0
        return float(share * self.weights @ [p.variance * p.nugget for p in self.members])

    def _at_new_points(self, x: Floats) -> tuple[list[Floats], Floats]:
        z = self._geometry.embed(x)
        local = nearby_mean(self._coordinates, self._squared_residuals, z, _WEIGHTS)
        return [posterior.predict(x) for posterior in self.posteriors], local

    def _at_held_out(self, x: Floats, held_out: HeldOut) -> tuple[list[Floats], Floats]:
        z = self._coordinates
        distances = cdist(self._geometry.embed(x), z, "sqeuclidean")
        left_out = held_out.left_out(self.runs.ids)
        if not self._noise:
            left_out |= distances <= find_duplicate_distance(self._index, z[:24])
        nearest = np.argsort(np.where(left_out, np.inf, distances), axis=1)[:, :NEAREST]
        first, squares = self.posteriors[0].held_out(x, left_out, nearest)
        others = [p.held_out(x, left_out, nearest[:, :0])[0] for p in self.posteriors[1:]]
        return [first, *others], _local_variance(squares, ~np.take_along_axis(left_out, nearest, 1))

    def condition(self, x: Floats, held_out: HeldOut | None = None) -> Floats:
        """The `Moments` and then each member's mean, in a row for each point."""
        moments, local = self._at_held_out(x, held_out) if held_out else self._at_new_points(x)
        means, variances = np.moveaxis(np.array(moments), 1, 0)
        weights = self.weights[:, None]
        mean = np.sum(weights * means, axis=0)
        variance = np.sum(weights * (variances + (means - mean) ** 2), axis=0)
        return np.column_stack([mean, variance, np.full(len(x), self._noise), local, *means])

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        return Moments.of_rows(self.condition(x, held_out))

    def mean(self, x: Floats) -> Floats:
        pairs = zip(self.weights, self.posteriors, strict=True)
        return np.asarray(np.sum([weight * p.mean(x) for weight, p in pairs], axis=0))[..., None]

    def gradient(self, x: Floats) -> Floats:
        pairs = zip(self.weights, self.posteriors, strict=True)
        return np.asarray(np.sum([weight * p.gradient(x) for weight, p in pairs], axis=0))[
            ..., None
        ]

    @property
    def is_joint(self) -> bool:
        return True

    def error_covariance(self, x: Floats) -> Floats:
        rows = self.condition(x)
        spread = (rows[:, 4:] - rows[:, :1]) * np.sqrt(self.weights)
        members = zip(self.weights, self.posteriors, strict=True)
        within = sum(weight * posterior.covariance(x) for weight, posterior in members)
        return np.asarray(within + spread @ spread.T)

    def standard_draws(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """Joint draws (point, draw) of the errors, each in units of its sd.

        Beyond `MOST_POINTS` points, the correlations are those of `stationary_gps`.
        """
        if len(x) <= MOST_POINTS:
            return standard_normal_draws(self.error_covariance(x), draws, rng)
        normals = rng.standard_normal((len(x), draws))
        (gp,) = self.stationary_gps()
        return unit_joint_errors(gp.embed(x), gp.runs, 100, gp.curve, gp.nugget, normals)

    def stationary_gps(self) -> list[StationaryGP]:
        p = self.members[0]
        curve = covariance(p.smoothness).value
        nugget = self._noise / p.variance
        return [StationaryGP(self._geometry.embed, self._index, curve, nugget, p.variance)]

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> ExactModel:
        both = Runs.join([self.runs, runs.column(0)])
        if not self._noise:
            if (conflicts := duplicates.find_conflicts(both)).pairs:
                raise ConflictError(conflicts)
            both = duplicates.distinct(both)
        return replace(self, runs=both)

    def why_full(self, runs: int) -> str:
        full = len(self.runs.y) + runs > MOST_RUNS
        return f"an exact GP takes at most {MOST_RUNS:,} runs" if full else ""

    def relevance(self) -> Floats:
        each = [p.radial_geometry().relevance() for p in self.members]
        return np.asarray(self.weights @ each)[:, None]

    def describe(self) -> list[JSON]:
        p = self.members[0]
        members = [
            {"summary": member.summary, "weight": float(weight)}
            for member, weight in zip(self.members, self.weights, strict=True)
        ]
        entry = {
            "summary": p.summary + f", averaged with {len(members) - 1} more" * (len(members) > 1),
            "members": members,
            "kernel": kernel_name(p.smoothness),
            "smoothness": p.state()[0]["smoothness"],
            "structure": p.structure,
            "geometry": p.geometry.name,
            "trend": TRENDS[len(p.trend)],
            "nugget": float(self.weights @ [member.nugget for member in self.members]),
            "neighbors": len(self.runs.y),
            "iterations": p.iterations,
            "converged": p.converged,
        }
        return [entry]

    def state(self) -> ModelState:
        arrays = self.runs._asdict() | {"weights": self.weights}
        arrays |= self.replicates.arrays() if self.replicates else {}
        members = {f"member-{i}": ModelState("", *p.state()) for i, p in enumerate(self.members)}
        return ModelState(self.kind, {}, arrays, members=members)

    @staticmethod
    def restore(state: ModelState) -> ExactModel:
        arrays = state.arrays
        members = [state.members[f"member-{i}"] for i in range(len(state.members))]
        return ExactModel(
            [ExactParameters.restore(member.attrs, member.arrays) for member in members],
            arrays["weights"],
            Runs(arrays["x"], arrays["y"], arrays["ids"].astype(np.int64)),
            restore_replicates(arrays),
        )
