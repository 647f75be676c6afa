"""The global trend: Gaussian radial functions, which capture weak inputs that neighbours miss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from distgp.blocks.column import Runs
from distgp.blocks.tasks import run
from distgp.kernels.gradient import radial_gradients
from distgp.kernels.jit import floats
from distgp.kernels.maximin import maximin_order
from distgp.kernels.radial import Radial, extrapolation_variance, features, radial_sum
from distgp.methods.covariances import covariance
from distgp.methods.geometry import Geometry
from distgp.models.model import ModelState
from distgp.models.residual import Trend
from distgp.types import Floats

_CENTRES = 500
_VARIANCE_CENTRES = 64
_RUNS = 12_000


@dataclass(frozen=True, eq=False)
class GlobalTrend(Trend):
    geometry: Geometry
    radial: Radial
    nugget: float
    scale: float
    """The standard deviation of the residual."""
    variance: float
    threshold: float
    """Twice the largest share of ``variance`` that the first centres leave unexplained at a run."""

    kind = "global_trend"

    def value(self, x: Floats) -> Floats:
        mean_only = self.radial._replace(whitener=np.empty((0, 0)))
        values: Floats = radial_sum(self.geometry.embed(x), mean_only)[0]
        return values

    def gradient(self, x: Floats) -> Floats:
        centres, weights, _ = self.radial
        z = self.geometry.embed(x)
        by_coordinate = radial_gradients(centres, z, covariance(np.inf).slope, weights)
        return self.geometry.input_gradient(x, by_coordinate)[..., None]

    def relevance(self) -> Floats:
        return self.geometry.relevance()[:, None]

    def unseen_variance(self, x: Floats) -> Floats:
        centres, weights, whitener = self.radial
        variance_only = Radial(centres[: len(whitener)], weights[:0], whitener)
        unexplained = radial_sum(self.geometry.embed(x), variance_only)[1]
        return extrapolation_variance(unexplained, self.threshold, self.variance)[:, None]

    def refitted(self, runs: Runs) -> GlobalTrend:
        return fit_global_trend(runs, self.geometry, self.nugget, self.variance)

    def state(self) -> ModelState:
        numbers = np.array([self.scale, self.variance, self.threshold])
        arrays = {
            f"trend_{k}": v for k, v in (self.radial._asdict() | {"numbers": numbers}).items()
        }
        return ModelState(
            self.kind, {"nugget": self.nugget}, self.geometry.arrays("trend_") | arrays
        )

    @staticmethod
    def restore(state: ModelState) -> GlobalTrend:
        arrays = state.arrays
        radial = Radial(*(floats(arrays[f"trend_{name}"]) for name in Radial._fields))
        geometry = Geometry.restore(arrays, "trend_")
        return GlobalTrend(geometry, radial, state.attrs["nugget"], *arrays["trend_numbers"])


def _normal_equations(piece: tuple[Floats, Floats], centres: Floats, inverse: Floats) -> Floats:
    # The functions are nearly dependent, and are whitened before anything is squared.
    rows = np.vstack([inverse @ features(piece[0], centres), piece[1]])
    return rows @ rows.T


def fit_global_trend(runs: Runs, geometry: Geometry, nugget: float, variance: float) -> GlobalTrend:
    """The mean of a Gaussian process with these parameters, given the runs, at a few centres."""
    runs = runs.take(slice(_RUNS))
    z = geometry.embed(runs.x)
    centres = floats(z[maximin_order(z[:3000])[0][: max(min(_CENTRES, len(z) // 8), 1)]])
    identity = np.eye(len(centres))
    lower = cholesky(features(centres, centres) + 1e-11 * identity, lower=True)
    inverse = solve_triangular(lower, identity, lower=True)
    pieces = [(z[i : i + 1500], runs.y[i : i + 1500]) for i in range(0, len(z), 1500)]
    sums = np.sum(run(_normal_equations, pieces, centres, inverse, local=True), axis=0)
    white = np.linalg.solve(sums[:-1, :-1] + max(nugget, 1e-11) * identity, sums[:-1, -1])
    whitener = floats(inverse[:_VARIANCE_CENTRES, :_VARIANCE_CENTRES])
    radial = Radial(centres, inverse.T @ white, whitener)
    values, unexplained = radial_sum(z, radial)
    scale = max(float(np.sqrt(np.mean((runs.y - values) ** 2))), 1e-12)
    return GlobalTrend(geometry, radial, nugget, scale, variance, 2 * float(unexplained.max()))
