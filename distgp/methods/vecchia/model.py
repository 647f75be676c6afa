"""A fitted Vecchia model of one column."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.index import Index, find_duplicate_distance
from distgp.blocks.routing import map_points
from distgp.blocks.storage import ArrayStore
from distgp.kernels.cholesky import MAX_JITTER
from distgp.kernels.conditional import condition
from distgp.methods.appending import extend_index
from distgp.methods.compiled import CompiledForm
from distgp.methods.covariances import covariance, kernel_name
from distgp.methods.joint import draw_joint_errors
from distgp.methods.protocol import ModelState, StationaryGP
from distgp.methods.vecchia.parameters import Parameters
from distgp.types import Floats, Ints
from distgp.validation.correction import Correction, fit_correction
from distgp.validation.holdout import without


@dataclass(frozen=True, eq=False)
class VecchiaModel:
    parameters: Parameters
    index: Index
    neighbors: int
    duplicate_distance: float = 0.0
    """The squared distance within which another run is as good as a copy."""
    correction: Correction = field(default_factory=Correction.constant)
    report: dict[str, Any] = field(default_factory=dict)

    dof: ClassVar[float] = np.inf

    @property
    def task_size(self) -> int:
        return self.index.task_size

    def route(self, x: Floats) -> Ints:
        return self.index.route(self.parameters.embed(x[:, : len(self.relevance())]))

    def condition(self, x: Floats, held_out: Ints | None = None) -> Floats:
        """(point, 4): mean, noise-free variance, roughness and jitter, before the correction."""
        p = self.parameters
        z = self.parameters.embed(x)
        queries = without(z, held_out, p.nugget > 0, self.duplicate_distance)
        curve = covariance(p.smoothness).value
        out = np.empty((len(x), 4))
        for which, rows, sets, _ in self.index.search(
            queries, min(self.neighbors, self.index.size)
        ):
            out[which] = np.column_stack(condition(rows, sets, z[which], curve, p.nugget))
        out[out[:, 3] > 2 * MAX_JITTER] = np.nan
        out[:, 0] += p.mean(x)
        out[:, 1] *= self.variance
        out[:, 2] /= self.variance
        return out

    @property
    def variance(self) -> float:
        return self.parameters.variance * self.parameters.scale**2

    def _corrected(self, x: Floats, conditional: Floats) -> Floats:
        mean, variance, local_variance, _ = conditional.T
        p = self.parameters
        noise = self.variance * p.nugget
        factor = self.correction.factor(variance + noise, local_variance)
        doubt = p.global_trend.doubt(x) if p.global_trend else 0.0
        return np.column_stack([mean, factor * variance + doubt, factor * noise])

    def predict(self, x: Floats, held_out: Ints | None = None) -> Floats:
        return self._corrected(x, self.condition(x, held_out))

    def joint_errors(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        p = self.parameters
        conditional = map_points(VecchiaModel.condition, self, x)
        normals = rng.standard_normal((len(x), draws))
        curve = covariance(p.smoothness).value
        unit = draw_joint_errors(p.embed(x), self.index, self.neighbors, curve, p.nugget, normals)
        factor = self._corrected(x, conditional)[:, 1] / conditional[:, 1]
        unit *= np.sqrt(factor * self.variance)[:, None]
        return unit

    def extended(self, runs: Runs, storage: ArrayStore | None) -> VecchiaModel:
        noisy = self.parameters.nugget > 0
        return replace(self, index=extend_index(self.index, runs, self.parameters, storage, noisy))

    def stationary_gps(self) -> list[StationaryGP]:
        p = self.parameters
        return [
            StationaryGP(
                p.embed, self.index, covariance(p.smoothness).value, p.nugget, self.variance
            )
        ]

    def compiled_form(self) -> CompiledForm:
        p = self.parameters
        curve = covariance(self.parameters.smoothness).value
        covariances = p.geometry, self.index, curve, p.nugget, self.neighbors, self.variance
        return CompiledForm(*covariances, self.correction, p.scale * p.coefficients, p.global_trend)

    def draw_cost(self) -> int:
        return 48 * self.neighbors

    def held_out(self, runs: Runs, name: str | None = None) -> Floats:
        """`condition` at some of the model's own runs, each left out in turn."""
        return map_points(_condition_without, self, np.column_stack([runs.x, runs.ids]), name)

    def calibrate(
        self, runs: Runs, optimism: float = 0.0, name: str | None = None
    ) -> tuple[VecchiaModel, Floats, Floats]:
        """This model with its variance corrected on some of its runs; their errors; their sd."""
        duplicate_distance = find_duplicate_distance(self.index, self.parameters.embed(runs.x[:24]))
        mean, variance, local_variance, jitter = (
            replace(self, duplicate_distance=duplicate_distance).held_out(runs, name).T
        )
        errors = runs.y - mean
        noise = self.variance * self.parameters.nugget
        correction = fit_correction(errors, variance + noise, local_variance, optimism)
        factor = correction.factor(variance + noise, local_variance)
        report = {
            "held_out_rmse": float(np.sqrt(np.mean(errors**2))),
            "noise_sd": float(np.sqrt(np.mean(factor) * noise)),
            "variance_correction": float(np.median(factor)),
            "jitter": float(jitter.max()),
        }
        model = replace(
            self,
            duplicate_distance=duplicate_distance,
            correction=correction,
            report=self.report | report,
        )
        return model, errors, np.sqrt(factor * (variance + noise))

    def relevance(self) -> Floats:
        p = self.parameters
        return (p.global_trend.geometry if p.global_trend else p.geometry).relevance()

    def describe(self) -> dict[str, Any]:
        p = self.parameters
        return {
            "summary": p.summary,
            "kernel": kernel_name(p.smoothness),
            "smoothness": p.state()[0]["smoothness"],
            "geometry": p.geometry.name,
            "trend": p.trend,
            "nugget": p.nugget,
            "neighbors": min(self.neighbors, self.index.size),
            "iterations": p.iterations,
            "converged": p.converged,
        } | self.report

    def state(self) -> ModelState:
        parameters, arrays = self.parameters.state()
        attrs = {
            "parameters": parameters,
            "neighbors": self.neighbors,
            "twin": self.duplicate_distance,
            "report": self.report,
        }
        return ModelState(attrs, arrays | {"correction": self.correction.table}, self.index)

    @staticmethod
    def restore(state: ModelState) -> VecchiaModel:
        attrs = state.attrs
        assert state.index
        parameters = Parameters.restore(attrs["parameters"], state.arrays)
        correction = Correction(state.arrays["correction"])
        return VecchiaModel(
            parameters, state.index, attrs["neighbors"], attrs["twin"], correction, attrs["report"]
        )


def _condition_without(model: VecchiaModel, rows: Floats) -> Floats:
    return model.condition(rows[:, :-1], rows[:, -1].astype(np.int64))
