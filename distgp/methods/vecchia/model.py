"""A fitted Vecchia model of one column."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.index import Index, find_duplicate_distance, is_stored
from distgp.blocks.routing import map_points
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import run
from distgp.kernels.cholesky import MAX_JITTER
from distgp.kernels.conditional import condition_columns
from distgp.kernels.gradient import conditional_gradients
from distgp.methods.appending import extend_index
from distgp.methods.covariances import covariance, kernel_name
from distgp.methods.error_covariance import (
    MOST_POINTS,
    error_covariance,
    normal_draws,
    with_variances,
)
from distgp.methods.exact.trend import ExactTrend
from distgp.methods.joint import draw_joint_errors
from distgp.methods.protocol import ModelState, StationaryGP
from distgp.methods.vecchia.cells import Cells, Conditioning
from distgp.methods.vecchia.parameters import Parameters
from distgp.types import JSON, Floats, Ints
from distgp.validation.correction import Correction, Moments
from distgp.validation.holdout import HeldOut
from distgp.validation.validate import Validation

_TASK_SIZE_IN_CELLS = 25_000


@dataclass(frozen=True, eq=False)
class VecchiaModel:
    parameters: Parameters
    index: Index
    neighbors: int
    duplicate_distance: float = 0.0
    """The squared distance within which another run is as good as a copy."""
    correction: Correction = field(default_factory=Correction.constant)
    report: JSON = field(default_factory=dict)
    cells: Cells | None = None
    """Whose points share their neighbours. Without them, each point has its own nearest runs."""

    @property
    def task_size(self) -> int:
        return max(self.index.task_size, _TASK_SIZE_IN_CELLS if self.cells else 0)

    @property
    def conditioning(self) -> Conditioning:
        count = min(self.neighbors, self.index.size)
        noisy = self.parameters.nugget > 0
        return Conditioning(self.index, count, self.cells, noisy, self.duplicate_distance)

    def route(self, x: Floats) -> Ints:
        x = x[:, : len(self.relevance())]
        if self.cells is None:
            return self.index.route(self.parameters.embed(x))
        if is_stored(self.index):
            return self.index.route(self.cells.centres(self.parameters.embed(x)))
        pieces = np.array_split(x, 1 + len(x) // _TASK_SIZE_IN_CELLS)
        return np.argsort(np.concatenate(run(_cell_keys, pieces, self, local=True)))

    def unit_moments(self, x: Floats, held_out: HeldOut | None, columns: int = 1) -> Floats:
        """(column, 4, point): a `Conditional` for each of the last columns of the index."""
        p = self.parameters
        z = p.embed(x)
        curve = covariance(p.smoothness).value
        out = np.empty((columns, 4, len(x)))
        for which, rows, sets, owners, radii in self.conditioning.sets(z, held_out):
            nuggets = p.nuggets(rows[:, self.index.dims])
            out[..., which] = condition_columns(
                rows, sets, z[which], curve, nuggets, columns, owners, radii
            )
        out[..., out[0, 3] > 2 * MAX_JITTER] = np.nan
        return out

    def uncorrected(self, x: Floats, unit: Floats, held_out: HeldOut | None = None) -> Floats:
        """`condition`, from this model's column of `unit_moments`."""
        p = self.parameters
        mean, variance, local_variance, jitter = unit
        if held_out and isinstance(p.global_trend, ExactTrend):
            mean = mean + p.global_trend.held_out_shift(held_out.runs)
        noise = np.full(len(x), self.variance * self.typical_nugget)
        moments = Moments(mean + p.mean(x), variance * self.variance, noise)
        return np.column_stack([*moments, local_variance / self.variance, jitter])

    def condition(self, x: Floats, held_out: HeldOut | None = None) -> Floats:
        """(point, 5): the uncorrected `Moments`, the local variance and the jitter."""
        return self.uncorrected(x, self.unit_moments(x, held_out)[0], held_out)

    @property
    def variance(self) -> float:
        return self.parameters.variance * self.parameters.scale**2

    @property
    def typical_nugget(self) -> float:
        p = self.parameters
        return p.nugget * (p.replicates.typical_share if p.replicates else 1.0)

    def corrected(self, x: Floats, uncorrected: Floats, held_out: HeldOut | None = None) -> Moments:
        mean, variance, noise = self.correction.apply(uncorrected, x, held_out)
        trend = self.parameters.global_trend
        return Moments(mean, variance + trend.extra_variance(x) if trend else variance, noise)

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        return self.corrected(x, self.condition(x, held_out), held_out)

    def gradient(self, x: Floats) -> Floats:
        p = self.parameters
        z = p.embed(x)
        value, slope, _ = covariance(p.smoothness)
        by_z = np.empty(z.shape)
        for which, rows, sets, owners, _ in self.conditioning.sets(z):
            nuggets = p.nuggets(rows[:, self.index.dims])
            by_z[which] = conditional_gradients(rows, sets[owners], z[which], value, slope, nuggets)
        return p.geometry.input_gradient(x, by_z) + p.mean_gradient(x)

    def covariance(self, x: Floats) -> Floats:
        p = self.parameters
        z = p.embed(x)
        batches = ((s.which, s.rows, s.sets[s.owners]) for s in self.conditioning.sets(z))
        curve = covariance(p.smoothness).value
        unit = error_covariance(
            z, batches, self.index, self.neighbors, curve, self.typical_nugget, p.nuggets
        )
        conditional = map_points(VecchiaModel.condition, self, x)
        return with_variances(unit, self.corrected(x, conditional).variance)

    def joint_errors(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        if len(x) <= MOST_POINTS:
            return normal_draws(self.covariance(x), draws, rng)
        p = self.parameters
        conditional = map_points(VecchiaModel.condition, self, x)
        normals = rng.standard_normal((len(x), draws))
        curve = covariance(p.smoothness).value
        unit = draw_joint_errors(
            p.embed(x), self.index, self.neighbors, curve, self.typical_nugget, normals
        )
        factor = self.corrected(x, conditional).variance / conditional[:, 1]
        unit *= np.sqrt(factor * self.variance)[:, None]
        return unit

    def extended(self, runs: Runs, storage: ArrayStore | None) -> VecchiaModel:
        noisy = self.parameters.nugget > 0
        return replace(self, index=extend_index(self.index, runs, self.parameters, storage, noisy))

    def stationary_gps(self) -> list[StationaryGP]:
        p = self.parameters
        return [
            StationaryGP(
                p.embed,
                self.index,
                covariance(p.smoothness).value,
                self.typical_nugget,
                self.variance,
            )
        ]

    def draw_cost(self) -> int:
        return 48 * self.neighbors

    @staticmethod
    def of(parameters: Parameters, index: Index, neighbors: int, runs: Runs) -> VecchiaModel:
        """Uncalibrated. ``runs`` are some of those in the index."""
        distance = find_duplicate_distance(index, parameters.embed(runs.x[:24]))
        return VecchiaModel(parameters, index, neighbors, distance)

    def calibrated(self, validation: Validation, report: JSON) -> VecchiaModel:
        report = report | validation.report
        report["variance_correction"] = validation.typical_factor
        report["jitter"] = float(validation.uncorrected[:, 4].max())
        return replace(self, correction=validation.correction, report=report)

    def relevance(self) -> Floats:
        p = self.parameters
        return (p.global_trend.geometry if p.global_trend else p.geometry).relevance()

    def describe(self) -> JSON:
        p = self.parameters
        return {
            "summary": p.summary,
            "kernel": kernel_name(p.smoothness),
            "smoothness": p.state()[0]["smoothness"],
            "geometry": p.geometry.name,
            "trend": p.trend,
            "nugget": p.nugget,
            "neighbors": min(self.neighbors, self.index.size),
            "cells": round(self.cells.count) if self.cells else None,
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
        arrays |= self.cells.arrays() if self.cells else {}
        arrays |= self.correction.arrays()
        return ModelState(attrs, arrays, self.index, shares_runs="shares_with" in self.report)

    @staticmethod
    def restore(state: ModelState) -> VecchiaModel:
        attrs = state.attrs
        assert state.runs
        parameters = Parameters.restore(attrs["parameters"], state.arrays)
        correction = Correction.restore(state.arrays, attrs["report"].get("studentised", False))
        recorded = attrs["neighbors"], attrs["twin"], correction, attrs["report"]
        return VecchiaModel(parameters, state.runs, *recorded, Cells.restore(state.arrays))


def _cell_keys(x: Floats, model: VecchiaModel) -> Ints:
    assert model.cells
    return model.cells.keys(model.parameters.embed(x))
