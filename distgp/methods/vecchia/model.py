"""A fitted Vecchia model of one column."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.index import Index, twin_distance
from distgp.blocks.routing import spread_now
from distgp.kernels.cholesky import MAX_JITTER
from distgp.kernels.conditional import condition
from distgp.kernels.jit import Floats, Ints
from distgp.kernels.search import queries
from distgp.methods.correction import Correction, fit_correction
from distgp.methods.covariances import covariance, kernel_name
from distgp.methods.protocol import State
from distgp.methods.vecchia.joint import joint_deviations
from distgp.methods.vecchia.parameters import Parameters


@dataclass(frozen=True, eq=False)
class VecchiaModel:
    parameters: Parameters
    index: Index
    neighbors: int
    twin: float = 0.0
    """The squared distance within which another run is as good as a copy."""
    correction: Correction = field(default_factory=Correction)
    report: dict[str, Any] = field(default_factory=dict)

    @property
    def piece(self) -> int:
        return self.index.piece

    def route(self, x: Floats) -> Ints:
        return self.index.route(self.parameters.embed(x[:, : len(self.relevance())]))

    def condition(self, x: Floats, held_out: Ints | None = None) -> Floats:
        """(point, 4): mean, noise-free variance, roughness and jitter, before the correction."""
        p, z = self.parameters, self.parameters.embed(x)
        if held_out is None:
            asked = queries(z)
        elif p.nugget > 0:
            asked = queries(z, skip=held_out.astype(float))
        else:
            # Without noise, a copy of the run would give the answer away.
            asked = queries(z, beyond=self.twin)
        curve, out = covariance(p.smoothness).value, np.empty((len(x), 4))
        for which, rows, sets, _ in self.index.search(asked, min(self.neighbors, self.index.size)):
            out[which] = np.column_stack(condition(rows, sets, z[which], curve, p.nugget))
        out[out[:, 3] > 2 * MAX_JITTER] = np.nan
        out[:, 0] += p.mean(x)
        out[:, 1] *= p.variance
        out[:, 2] /= p.variance
        return out

    def predict(self, x: Floats, held_out: Ints | None = None) -> Floats:
        mean, variance, roughness, _ = self.condition(x, held_out).T
        noise = self.parameters.variance * self.parameters.nugget
        factor = self.correction.factor(variance + noise, roughness)
        return np.column_stack([mean, factor * variance, factor * noise])

    def deviations(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        p = self.parameters
        _, variance, roughness, _ = spread_now(VecchiaModel.condition, self, x).T
        factor = self.correction.factor(variance + p.variance * p.nugget, roughness)
        normals = rng.standard_normal((len(x), draws))
        curve = covariance(p.smoothness).value
        unit = joint_deviations(p.embed(x), self.index, self.neighbors, curve, p.nugget, normals)
        unit *= np.sqrt(factor * p.variance)[:, None]
        return unit

    def draw_cost(self) -> int:
        return 48 * self.neighbors

    def held_out(self, runs: Runs, name: str | None = None) -> Floats:
        """`condition` at some of the model's own runs, each left out in turn."""
        return spread_now(_condition_without, self, np.column_stack([runs.x, runs.ids]), name)

    def calibrated(self, runs: Runs, name: str | None = None) -> VecchiaModel:
        """This model with its variance corrected on some of its own runs."""
        twin = twin_distance(self.index, self.parameters.embed(runs.x[:24]))
        mean, variance, roughness, jitter = replace(self, twin=twin).held_out(runs, name).T
        errors, noise = runs.y - mean, self.parameters.variance * self.parameters.nugget
        correction = fit_correction(errors, variance + noise, roughness)
        factor = correction.factor(variance + noise, roughness)
        report = {
            "held_out_rmse": float(np.sqrt(np.mean(errors**2))),
            "noise_sd": float(np.sqrt(np.mean(factor) * noise)),
            "variance_correction": float(np.median(factor)),
            "jitter": float(jitter.max()),
        }
        return replace(self, twin=twin, correction=correction, report=self.report | report)

    def relevance(self) -> Floats:
        return self.parameters.geometry.relevance()

    def describe(self) -> dict[str, Any]:
        p = self.parameters
        return {
            "summary": f"{kernel_name(p.smoothness)} kernel, scaled geometry, {p.trend} trend",
            "kernel": kernel_name(p.smoothness),
            "smoothness": p.state()[0]["smoothness"],
            "geometry": "scaled",
            "trend": p.trend,
            "nugget": p.nugget,
            "neighbors": min(self.neighbors, self.index.size),
            "iterations": p.iterations,
            "converged": p.converged,
        } | self.report

    def state(self) -> State:
        parameters, arrays = self.parameters.state()
        attrs = {
            "parameters": parameters,
            "neighbors": self.neighbors,
            "twin": self.twin,
            "correction": asdict(self.correction),
            "report": self.report,
        }
        return State(attrs, arrays, self.index)

    @staticmethod
    def restore(state: State) -> VecchiaModel:
        attrs = state.attrs
        parameters = Parameters.restore(attrs["parameters"], state.arrays)
        correction = Correction(**attrs["correction"])
        return VecchiaModel(
            parameters, state.index, attrs["neighbors"], attrs["twin"], correction, attrs["report"]
        )


def _condition_without(model: VecchiaModel, rows: Floats) -> Floats:
    return model.condition(rows[:, :-1], rows[:, -1].astype(np.int64))
