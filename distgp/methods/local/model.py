"""A fitted local model of one column. Nearly all of its work is done at prediction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.index import Index, MemoryIndex, find_duplicate_distance
from distgp.blocks.routing import map_points
from distgp.blocks.storage import ArrayStore
from distgp.kernels.covariance import Curve
from distgp.kernels.gradient import conditional_gradients
from distgp.kernels.greedy import greedy_designs
from distgp.kernels.local import Local, local_gp
from distgp.kernels.maximin import maximin_order
from distgp.kernels.search import make_queries
from distgp.methods.appending import extend_index
from distgp.methods.covariances import covariance, gaussian
from distgp.methods.geometry import Geometry
from distgp.methods.local.options import LocalGPOptions
from distgp.methods.local.separable import separable_gp
from distgp.models.calibrated import Calibrated
from distgp.models.error_covariance import MOST_POINTS, error_covariance, standard_normal_draws
from distgp.models.joint import unit_joint_errors
from distgp.models.model import Model, ModelState, StationaryGP
from distgp.types import JSON, Floats, Ints
from distgp.validation.holdout import CrossValidation, HeldOut, neighbour_queries
from distgp.validation.moments import Moments
from distgp.validation.validate import Refits, Validator

_ANCHORS = 2000
_SMOOTHED_OVER = 12
_SPREAD = 3.0
"""The prior sd of the logs of separable thetas, about their mean."""
_SPREAD_IF_SCALED = 0.7


@dataclass(frozen=True, eq=False)
class GlobalParameters:
    geometry: Geometry
    logs: Floats
    """The starting logs of theta and of the nugget."""
    bounds: Floats
    noisy: bool

    def embed(self, x: Floats) -> Floats:
        return self.geometry.embed(x)

    def payload(self, runs: Runs) -> Floats:
        return runs.y


class Typical(NamedTuple):
    """The local estimates at held-out runs, which stand for the model where one GP must."""

    theta: Sequence[float] = (1.0, 1.0, 1.0)
    """The first decile, the median and the last decile of the local thetas."""
    nugget: float = 0.0
    variance: float = 1.0
    thetas: Sequence[float] | None = None
    """The median theta of each coordinate, if the estimates are separable."""


def _smoothed(anchors: MemoryIndex, z: Floats) -> Floats:
    """A tricube average of the nearest anchors' logs, which is continuous in ``z``."""
    width = anchors.rows.shape[1] - anchors.dims - 1
    out = np.empty((len(z), width))
    for which, rows, sets, distances in anchors.search(
        make_queries(z), min(_SMOOTHED_OVER, anchors.size)
    ):
        weights = (1 - (distances / (distances[:, -1:] + 1e-300)) ** 1.5) ** 3 + 1e-12
        total = weights.sum(axis=1, keepdims=True)
        out[which] = (weights[..., None] * rows[sets, -width:]).sum(axis=1) / total
    return out


def _one_kernel(logs: Floats) -> tuple[Curve, float]:
    """The isotropic kernel and the nugget that correspond to some local logs."""
    return gaussian(float(np.exp(_isotropic(logs)))), float(np.exp(logs[-1]))


def _isotropic(logs: Floats) -> Floats:
    """The log of the one theta that gives the same mean squared distance as those in ``logs``."""
    return np.asarray(-np.log(np.mean(np.exp(-logs[..., :-1]), axis=-1)))


@dataclass(frozen=True, eq=False)
class LocalModel(Model):
    options: LocalGPOptions
    shared: GlobalParameters
    index: Index
    anchors: MemoryIndex | None = None
    """The anchor points: coordinates, a key, and the logs from the stages before the last."""
    duplicate_distance: float = 0.0
    typical: Typical = field(default_factory=Typical)

    kind = "local"

    @property
    def stored_blocks(self) -> int:
        return self.index.stored_blocks

    @property
    def task_size(self) -> int:
        return self.index.task_size // (1 if self.options.design == "nearest" else 5)

    def route(self, x: Floats) -> Ints:
        return self.index.route(self.shared.embed(x))

    @property
    def _first_logs(self) -> Floats:
        """The starting logs of theta, or of each coordinate's theta, and of the nugget."""
        return np.repeat(self.shared.logs, [self.index.dims if self.options.separable else 1, 1])

    def local(self, rows: Floats, designs: Ints, z: Floats, logs: Floats) -> Local:
        """Each point's estimates on its design, starting from ``logs``, and its prediction."""
        if not self.options.separable:
            return local_gp(rows, designs, z, logs, self.shared.bounds)
        spread = _SPREAD_IF_SCALED if self.options.scaled else _SPREAD
        return separable_gp(rows, designs, z, logs, self.shared.bounds, spread)

    def _stages(
        self, z: Floats, held_out: HeldOut | None = None, stages: int | None = None
    ) -> Iterator[tuple[Ints, Floats, Ints, Local]]:
        """Yield batches of points: their positions, the rows, last designs and results."""
        options = self.options
        shared = self.shared
        stages = stages or (1 if self.anchors else options.stages)
        greedy = options.design != "nearest" and self.index.size > options.size
        size = min(options.size, self.index.size)
        count = min(options.candidates, self.index.size) if greedy else size
        starts = (
            _smoothed(self.anchors, z) if self.anchors else np.tile(self._first_logs, (len(z), 1))
        )
        for which, rows, sets, _ in self.index.search(
            neighbour_queries(z, held_out, shared.noisy, self.duplicate_distance), count
        ):
            logs = starts[which]
            designs = sets
            for _ in range(stages if greedy else 1):
                if greedy:
                    theta, nugget = np.hsplit(np.exp(logs), [-1])
                    designs = greedy_designs(
                        options.design,
                        rows,
                        sets,
                        z[which],
                        theta,
                        nugget[:, 0],
                        options.start,
                        size,
                    )
                local = self.local(rows, designs, z[which], logs)
                logs = local.logs
            yield which, rows, designs, local

    def condition(
        self, x: Floats, held_out: HeldOut | None = None, stages: int | None = None
    ) -> Floats:
        """The `Moments` and then the local logs, in a row for each point."""
        return self.condition_at(self.shared.embed(x), held_out, stages)

    def condition_at(
        self, z: Floats, held_out: HeldOut | None = None, stages: int | None = None
    ) -> Floats:
        """The result of `condition`, for points that are already embedded as coordinates ``z``."""
        out = np.empty((len(z), 4 + len(self._first_logs)))
        for which, _, _, local in self._stages(z, held_out, stages):
            mean, variance, local_variance, logs = local
            nugget = np.exp(np.ascontiguousarray(logs[:, -1]))
            # In a simulator without noise, the nugget only steadies the algebra.
            noise = nugget * self.shared.noisy
            out[which] = np.column_stack(
                [mean, variance + nugget - noise, noise, local_variance, logs]
            )
        return out

    def place_anchors(self, x: Floats) -> MemoryIndex:
        """Run the stages before the last at spread-out runs, smoothing after each."""
        x = x[maximin_order(self.shared.embed(x))[0][:_ANCHORS]]
        z = self.shared.embed(x)
        anchors = None
        for _ in range(self.options.stages - 1):
            work = partial(LocalModel.condition, stages=1)
            model = replace(self, anchors=anchors)
            logs = map_points(work, model, x, "Placing anchors")[:, 4:]
            anchors = MemoryIndex(np.column_stack([z, np.arange(len(z)), logs]), z.shape[1])
        assert anchors is not None
        return anchors

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        return Moments.of_rows(self.condition(x, held_out))

    def gradient(self, x: Floats) -> Floats:
        """The gradient of the mean, with each point's design fixed.

        The local estimates depend on the design alone, and so stay fixed with it.
        """
        z = self.shared.embed(x)
        value, slope, _ = covariance(np.inf)
        by_z = np.empty(z.shape)
        for which, rows, designs, local in self._stages(z):
            scales = np.exp(-0.5 * local.logs[:, :-1])
            # Each point has its own lengthscale, and so its own copy of its design.
            copies = rows[designs]
            copies[..., : z.shape[1]] *= scales[:, None]
            sets = np.where(designs < 0, -1, np.arange(designs.size).reshape(designs.shape))
            nuggets = np.repeat(np.exp(local.logs[:, -1]), designs.shape[1])
            by_z[which] = scales * conditional_gradients(
                copies.reshape(designs.size, -1), sets, scales * z[which], value, slope, nuggets
            )
        return self.shared.geometry.input_gradient(x, by_z)[..., None]

    def calibrated(self, sample: Runs, validator: Validator, refits: Refits | None) -> Calibrated:
        cheap = self.options.design == "nearest" or len(sample.y) > 20_000
        count = 2000 if cheap else max(len(sample.y) // 8, 500)
        runs = validator.splitter.validation_runs(sample, count)
        distance = find_duplicate_distance(self.index, self.shared.embed(runs.x[:24]))
        model = replace(self, duplicate_distance=distance)
        crossed = CrossValidation(model, validator.splitter)
        rows = map_points(_held_out, crossed, np.column_stack([runs.x, runs.ids]), "Calibrating")
        validation = validator.calibrate(
            model,
            runs,
            parameters=self.shared.geometry.parameter_count,
            refits=refits,
            moments=Moments.of_rows(rows),
            studentised=True,
            most_dof=min(self.options.size, self.index.size),
        )
        logs = rows[:, 4:]
        typical = Typical(
            np.exp(np.quantile(_isotropic(logs), [0.1, 0.5, 0.9])).tolist(),
            float(np.exp(np.median(logs[:, -1]))),
            float(np.median(rows[:, 3])),
            np.exp(np.median(logs[:, :-1], axis=0)).tolist() if self.options.separable else None,
        )
        return Calibrated.of(replace(model, typical=typical), validation)

    @property
    def is_joint(self) -> bool:
        return True

    def _median_logs(self, x: Floats) -> Floats:
        """The estimates that some points share in a joint prediction."""
        return np.asarray(np.median(map_points(LocalModel.condition, self, x)[:, 4:], axis=0))

    def error_covariance(self, x: Floats) -> Floats:
        z = self.shared.embed(x)
        logs = self._median_logs(x)
        curve, nugget = _one_kernel(logs)
        scales = np.exp(0.5 * (_isotropic(logs) - logs[:-1]))
        designs = (batch[:3] for batch in self._stages(z))
        size = self.options.size
        return error_covariance(z, designs, self.index, size, curve, nugget, scales=scales)

    def standard_draws(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        if len(x) <= MOST_POINTS:
            return standard_normal_draws(self.error_covariance(x), draws, rng)
        z = self.shared.embed(x)
        curve, nugget = _one_kernel(self._median_logs(x[:: len(x) // MOST_POINTS]))
        normals = rng.standard_normal((len(x), draws))
        return unit_joint_errors(z, self.index, self.options.size, curve, nugget, normals)

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> LocalModel:
        index = extend_index(self.index, runs.column(0), self.shared, stores[0], self.shared.noisy)
        return replace(self, index=index)

    def stationary_gps(self) -> list[StationaryGP]:
        theta, nugget, variance, _ = self.typical
        return [StationaryGP(self.shared.embed, self.index, gaussian(theta[1]), nugget, variance)]

    def draw_cost(self) -> int:
        return 48 * self.options.size

    def relevance(self) -> Floats:
        theta = self.typical.thetas or self.typical.theta[1]
        return Geometry(self.shared.geometry.matrix / np.sqrt(theta)).relevance()[:, None]

    def local_relevance(self, x: Floats) -> Floats:
        scales = np.exp(-0.5 * self.condition(x)[:, None, 4:-1])
        return np.asarray(
            np.linalg.norm(self.shared.geometry.matrix * scales, axis=2, keepdims=True)
        )

    def describe(self) -> list[JSON]:
        options = self.options
        summary = f"{options.design} designs of {min(options.size, self.index.size)} runs"
        summary += ", scaled" * options.scaled + ", separable" * options.separable
        typical = {k: v for k, v in self.typical._asdict().items() if v is not None}
        return [{"summary": summary} | typical]

    def state(self) -> ModelState:
        shared = self.shared
        attrs = {
            "options": asdict(self.options),
            "noisy": bool(shared.noisy),
            "duplicate_distance": self.duplicate_distance,
            "typical": self.typical._asdict(),
        }
        arrays = {"logs": shared.logs, "bounds": shared.bounds}
        arrays |= {"anchors": self.anchors.rows} if self.anchors else {}
        return ModelState(self.kind, attrs, shared.geometry.arrays() | arrays, self.index)

    @staticmethod
    def restore(state: ModelState) -> LocalModel:
        _, attrs, arrays, index, *_ = state
        assert index
        return LocalModel(
            LocalGPOptions(**attrs["options"]),
            GlobalParameters(
                Geometry.restore(arrays), arrays["logs"], arrays["bounds"], attrs["noisy"]
            ),
            index,
            MemoryIndex(arrays["anchors"], index.dims) if "anchors" in arrays else None,
            attrs["duplicate_distance"],
            Typical(**attrs["typical"]),
        )


def _held_out(crossed: CrossValidation, rows: Floats) -> Floats:
    model: Any = crossed.model
    return np.asarray(model.condition(rows[:, :-1], crossed.held_out(rows)))
