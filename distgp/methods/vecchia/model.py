"""A fitted Vecchia model of one column, and several that share their neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.index import (
    BlockIndex,
    Index,
    MemoryIndex,
    find_duplicate_distance,
    joined_columns,
)
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import run
from distgp.kernels.cholesky import MAX_JITTER
from distgp.kernels.conditional import condition_columns
from distgp.kernels.gradient import conditional_gradients
from distgp.methods.appending import extend_index
from distgp.methods.covariances import covariance, kernel_name
from distgp.methods.vecchia.cells import Cells, Conditioning
from distgp.methods.vecchia.parameters import Parameters
from distgp.models.error_covariance import MOST_POINTS, error_covariance, standard_normal_draws
from distgp.models.joint import unit_joint_errors
from distgp.models.model import Model, ModelState, StationaryGP
from distgp.types import JSON, Floats, Ints
from distgp.validation.holdout import HeldOut
from distgp.validation.moments import Moments

_TASK_SIZE_IN_CELLS = 25_000


@dataclass(frozen=True, eq=False)
class VecchiaModel(Model):
    parameters: Parameters
    index: Index
    neighbors: int
    duplicate_distance: float = 0.0
    """The squared distance within which another run is as good as a copy."""
    cells: Cells | None = None
    """The points in a cell share their neighbours. Without cells, each has its own nearest runs."""
    searched: int = 0
    """The size of the sample among which the kernel, geometry and trend were chosen."""
    borrowed: bool = False
    """Whether the covariance is borrowed from an earlier component."""

    kind = "vecchia"

    @staticmethod
    def of(parameters: Parameters, index: Index, neighbors: int, runs: Runs) -> VecchiaModel:
        """Make a model of the runs in an index. ``runs`` are some of them."""
        distance = find_duplicate_distance(index, parameters.embed(runs.x[:24]))
        return VecchiaModel(parameters, index, neighbors, distance)

    @property
    def task_size(self) -> int:
        return max(self.index.task_size, _TASK_SIZE_IN_CELLS if self.cells else 0)

    @property
    def stored_blocks(self) -> int:
        return self.index.stored_blocks

    @property
    def conditioning(self) -> Conditioning:
        count = min(self.neighbors, self.index.size)
        noisy = self.parameters.nugget > 0
        return Conditioning(self.index, count, self.cells, noisy, self.duplicate_distance)

    @property
    def variance(self) -> float:
        return self.parameters.variance * self.parameters.scale**2

    @property
    def typical_nugget(self) -> float:
        p = self.parameters
        return p.nugget * (p.replicates.typical_share if p.replicates else 1.0)

    def route(self, x: Floats) -> Ints:
        if self.cells is None:
            return self.index.route(self.parameters.embed(x))
        if self.stored_blocks:
            return self.index.route(self.cells.centres(self.parameters.embed(x)))
        pieces = np.array_split(x, 1 + len(x) // _TASK_SIZE_IN_CELLS)
        return np.argsort(np.concatenate(run(_cell_keys, pieces, self, local=True)))

    def unit_moments(self, x: Floats, held_out: HeldOut | None, columns: int = 1) -> Floats:
        """A `Conditional` for each of the last columns of the index, as (column, 4, point)."""
        p = self.parameters
        z = p.embed(x)
        curve = covariance(p.smoothness).value
        out = np.empty((columns, 4, len(x)))
        for which, rows, sets, owners, radii in self.conditioning.sets(z, held_out):
            ids = rows[:, self.index.dims]
            if held_out and held_out.offsets is not None:
                offsets = held_out.offsets[ids.astype(np.int64)]
                rows = np.column_stack([rows[:, :-1], rows[:, -1] + offsets])
            out[..., which] = condition_columns(
                rows, sets, z[which], curve, p.nuggets(ids), columns, owners, radii
            )
        out[..., out[0, 3] > 2 * MAX_JITTER] = np.nan
        return out

    def moments(self, x: Floats, unit: Floats) -> Moments:
        """The prediction, from this model's column of `unit_moments`."""
        mean, variance, local_variance, _ = unit
        noise = np.full(len(x), self.variance * self.typical_nugget)
        mean = mean + self.parameters.mean(x)
        arrays = mean, variance * self.variance, noise, local_variance / self.variance
        return Moments(*(array[:, None] for array in arrays))

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        return self.moments(x, self.unit_moments(x, held_out)[0])

    def jitter(self, x: Floats) -> float:
        """The most that must be added to a matrix's diagonal, to predict these points."""
        return float(self.unit_moments(x, None)[0, 3].max())

    def gradient(self, x: Floats) -> Floats:
        p = self.parameters
        z = p.embed(x)
        value, slope, _ = covariance(p.smoothness)
        by_z = np.empty(z.shape)
        for which, rows, sets, owners, _ in self.conditioning.sets(z):
            nuggets = p.nuggets(rows[:, self.index.dims])
            by_z[which] = conditional_gradients(rows, sets[owners], z[which], value, slope, nuggets)
        return (p.geometry.input_gradient(x, by_z) + p.mean_gradient(x))[..., None]

    @property
    def is_joint(self) -> bool:
        return True

    def error_covariance(self, x: Floats) -> Floats:
        p = self.parameters
        z = p.embed(x)
        batches = ((s.which, s.rows, s.sets[s.owners]) for s in self.conditioning.sets(z))
        curve = covariance(p.smoothness).value
        return error_covariance(
            z, batches, self.index, self.neighbors, curve, self.typical_nugget, p.nuggets
        )

    def standard_draws(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        if len(x) <= MOST_POINTS:
            return standard_normal_draws(self.error_covariance(x), draws, rng)
        (gp,) = self.stationary_gps()
        normals = rng.standard_normal((len(x), draws))
        return unit_joint_errors(gp.embed(x), gp.runs, self.neighbors, gp.curve, gp.nugget, normals)

    def draw_cost(self) -> int:
        return 48 * self.neighbors

    def stationary_gps(self) -> list[StationaryGP]:
        p = self.parameters
        curve = covariance(p.smoothness).value
        return [StationaryGP(p.embed, self.index, curve, self.typical_nugget, self.variance)]

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> VecchiaModel:
        p = self.parameters
        return replace(
            self, index=extend_index(self.index, runs.column(0), p, stores[0], p.nugget > 0)
        )

    @cached_property
    def _conditioned_on(self) -> list[Any]:
        """The values that the sets and the factors depend on, or none if they cannot be shared."""
        p = self.parameters
        index = self.index
        parts = [p.smoothness, p.nugget, self.neighbors, *p.geometry.arrays().values()]
        parts += self.cells.arrays().values() if self.cells else []
        if p.replicates or not isinstance(index, MemoryIndex | BlockIndex):
            return []
        if isinstance(index, MemoryIndex):
            return [*parts, index.rows[:, :-1]]
        return [*parts, index.counts, index.boxes]

    def shares_work(self, other: Model) -> bool:
        own = self._conditioned_on
        others = other._conditioned_on if isinstance(other, VecchiaModel) else []
        return 0 < len(own) == len(others) and all(map(np.array_equal, own, others))

    def merged(self, others: Sequence[Model]) -> Model:
        every = [self, *cast(Sequence[VecchiaModel], others)]
        index = joined_columns([model.index for model in every])
        members = tuple(replace(model, index=index) for model in every)
        return SharedModel(members)

    def relevance(self) -> Floats:
        return self.parameters.geometry.relevance()[:, None]

    def describe(self) -> list[JSON]:
        p = self.parameters
        entry = {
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
            "searched": self.searched,
        }
        return [entry]

    def state(self) -> ModelState:
        parameters, arrays = self.parameters.state()
        names = "neighbors", "duplicate_distance", "searched", "borrowed"
        attrs = {"parameters": parameters} | {name: getattr(self, name) for name in names}
        arrays |= self.cells.arrays() if self.cells else {}
        return ModelState(self.kind, attrs, arrays, self.index, shares_runs=self.borrowed)

    @staticmethod
    def restore(state: ModelState) -> VecchiaModel:
        attrs = dict(state.attrs)
        assert state.runs
        parameters = Parameters.restore(attrs.pop("parameters"), state.arrays)
        return VecchiaModel(parameters, state.runs, cells=Cells.restore(state.arrays), **attrs)


@dataclass(frozen=True, eq=False)
class SharedModel(Model):
    """A model of columns that share a covariance, with one search and one factor for each point."""

    members: tuple[VecchiaModel, ...]
    """The model of each column. Their common index has the values of them all."""

    @property
    def task_size(self) -> int:
        return self.members[0].task_size

    @property
    def stored_blocks(self) -> int:
        return self.members[0].stored_blocks

    def route(self, x: Floats) -> Ints:
        return self.members[0].route(x)

    @property
    def width(self) -> int:
        return len(self.members)

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        units = self.members[0].unit_moments(x, held_out, self.width)
        pairs = zip(self.members, units, strict=True)
        return Moments.side_by_side([member.moments(x, unit) for member, unit in pairs])

    def relevance(self) -> Floats:
        return np.hstack([member.relevance() for member in self.members])

    def describe(self) -> list[JSON]:
        return [entry for member in self.members for entry in member.describe()]


def _cell_keys(x: Floats, model: VecchiaModel) -> Ints:
    assert model.cells
    return model.cells.keys(model.parameters.embed(x))
