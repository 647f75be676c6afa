"""A sampled deep Gaussian process of one column."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from distgp.blocks.coarse import with_coarse_levels
from distgp.blocks.column import Runs
from distgp.blocks.index import Index, MemoryIndex, find_duplicate_distance, point_index
from distgp.blocks.replicates import KnownNoise
from distgp.blocks.routing import map_points
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import run
from distgp.kernels.cholesky import JITTER
from distgp.kernels.conditional import condition
from distgp.kernels.covariance import Curve, curve_values
from distgp.kernels.dense import dense_condition
from distgp.kernels.gibbs import LATENT_NUGGET, Chain, Deep
from distgp.kernels.gradient import conditional_gradients, radial_gradients
from distgp.kernels.jit import floats, ints
from distgp.kernels.maximin import maximin_order
from distgp.kernels.search import Queries, make_queries
from distgp.methods.covariances import SMOOTHNESS, covariance
from distgp.methods.deep.chains import Draws, run_chain
from distgp.methods.deep.joint import OutputLayer, summed_covariance
from distgp.methods.deep.options import DeepGPOptions
from distgp.methods.geometry import Geometry
from distgp.mixing import poor_mixing
from distgp.models.calibrated import Calibrated
from distgp.models.model import Model, ModelState, StationaryGP
from distgp.types import JSON, Floats, Ints
from distgp.validation.holdout import HeldOut
from distgp.validation.moments import Moments
from distgp.validation.validate import Validator

EXACT = 256
_STEP = 1e-4
_MOST_STATIONARY_GPS = 16
# Gamma rates for each layer's theta, as in deepgp. Every shape is 1.5.
_RATES = {1: [3.9 / 1.5], 2: [3.9 / 4, 3.9 / 6], 3: [3.9 / 4, 3.9 / 12, 3.9 / 6]}
# deepgp's shape of 1.5 keeps the nugget away from zero, and so smooths simulators that have no
# noise.
_NUGGET_PRIOR = [0.3, 3.9]


def in_maximin_order(runs: Runs, geometry: Geometry) -> Runs:
    return runs.take(maximin_order(geometry.embed(runs.x))[0])


@dataclass(frozen=True, eq=False)
class DeepModel(Model):
    options: DeepGPOptions
    geometry: Geometry
    runs: Runs
    draws: Draws
    tuning: Floats
    """The Metropolis steps and the slice brackets, as (chain, 2, ...)."""
    seed: list[int]
    thin: int = 1
    drawn: int = 0
    """The number of draws that each chain has made so far, kept or not."""
    sampled_from: int = 0
    """The size of the sample from which the runs were taken, or 0 if they are not a subset."""
    reference: Floats | None = None
    """Points that set the spacing of a coarse level of neighbours, if the design needs one."""

    kind = "deep"

    @property
    def task_size(self) -> int:
        return 1000

    @cached_property
    def _distance_factor(self) -> float:
        """The factor ``sqrt(2 v)`` in deepgp's Matérn distance, which the kernels here lack."""
        smoothness = SMOOTHNESS[self.options.kernel]
        return 1.0 if np.isinf(smoothness) else float(np.sqrt(2 * smoothness))

    @property
    def curve(self) -> Curve:
        return covariance(SMOOTHNESS[self.options.kernel]).value

    @cached_property
    def inputs(self) -> Floats:
        return self.geometry.embed(self.runs.x)

    @cached_property
    def _index(self) -> Index:
        """The index of the runs, keyed by their position in the model's order."""
        index = point_index(self.inputs)
        if self.reference is None:
            return index
        return with_coarse_levels(index, index.rows, self.geometry.embed(self.reference))

    @property
    def _output_neighbors(self) -> int:
        return min(2 * self.options.neighbors, len(self.inputs))

    def route(self, x: Floats) -> Ints:
        return self._index.route(self.geometry.embed(x))

    def _nearest(self, queries: Queries, count: int) -> Ints:
        sets = np.empty((len(queries.points), count), np.int64)
        for batch in self._index.search(queries, count):
            sets[batch.which] = np.where(batch.sets < 0, -1, batch.rows[batch.sets, -1])
        return sets

    def problem(self) -> Deep:
        options = self.options
        count, nodes = self.inputs.shape
        earlier = make_queries(self.inputs, before=np.arange(float(count)))
        sets = self._nearest(earlier, options.neighbors) if count > EXACT else np.empty((count, 0))
        thetas = [[1.5, rate * self._distance_factor**2] for rate in _RATES[options.layers]]
        outer = [
            *range(nodes if options.separable else 1),
            *[nodes] * isinstance(options.nugget, str),
        ]
        return Deep(
            floats(self.runs.y),
            ints(sets),
            self.curve,
            floats([*thetas, _NUGGET_PRIOR, [0, 1e-30]]),
            ints(outer),
        )

    def advanced(self, draws: int, burn: int, discard: int) -> DeepModel:
        """A copy with ``draws`` more in each chain, and without its first ``discard`` draws."""
        starts = []
        for i, (steps, brackets) in enumerate(self.tuning):
            layers = floats([self.inputs, *self.draws.latent[i, -1]])
            chain = Chain(layers, self.draws.logs[i, -1], steps, brackets, np.full(2, np.nan))
            starts.append((chain, [*self.seed, i]))
        numbers = range(self.drawn, self.drawn + draws)
        results = run(run_chain, starts, self.problem(), burn, self.thin, numbers, name="Sampling")
        by_chain, chains = zip(*results, strict=True)
        pairs = zip(self.draws, zip(*by_chain, strict=True), strict=True)
        kept = Draws(*(np.concatenate([old[:, discard:], new], axis=1) for old, new in pairs))
        tuning = np.array([[chain.steps, chain.brackets] for chain in chains])
        return replace(self, draws=kept, tuning=tuning, drawn=numbers.stop)

    def last(self) -> DeepModel:
        return replace(self, draws=Draws(*(array[:, -1:] for array in self.draws)))

    def _draw_ids(self) -> list[tuple[int, int]]:
        return [(chain, draw) for chain, draw in np.ndindex(self.draws.logs.shape[:2])]

    def _output_layer(self, draw_id: tuple[int, int]) -> tuple[Floats, float, float]:
        """One draw's factors on the last layer's nodes, its nugget and its variance."""
        logs = self.draws.logs[draw_id][-1]
        thetas = logs[:-1] if self.options.separable else logs[:1]
        return (
            np.exp(-0.5 * thetas),
            float(np.exp(logs[-1])),
            self.draws.summary[draw_id][1] / len(self.inputs),
        )

    def _condition_layer(
        self, x: Floats, y: Floats, z: Floats, sets: Ints | None, nugget: float
    ) -> Floats:
        if sets is None:
            return np.vstack([dense_condition(x, y, z, self.curve, nugget), np.ones(len(z))])
        return np.array(condition(np.column_stack([x, y]), sets, z, self.curve, nugget)[:3])

    def _layer_gradient(
        self, x: Floats, y: Floats, z: Floats, sets: Ints | None, nugget: float
    ) -> Floats:
        """The gradient of the mean of `_condition_layer`."""
        value, slope, _ = covariance(SMOOTHNESS[self.options.kernel])
        if sets is not None:
            return conditional_gradients(np.column_stack([x, y]), sets, z, value, slope, nugget)
        matrix = curve_values(value, cdist(x, x, "sqeuclidean"))
        weights = np.linalg.solve(matrix + (nugget + JITTER) * np.eye(len(x)), y)
        return radial_gradients(x, z, slope, floats(weights))

    def _neighbours(
        self, z: Floats, held_out: HeldOut | None = None
    ) -> tuple[Ints, Ints | None, Ints | None]:
        """The runs that are used, and the sets among them for the latent and the output layers."""
        count = len(self.inputs)
        used = np.arange(len(self.inputs))
        sets = None
        if count > EXACT or held_out is not None:
            queries = make_queries(z)
            if held_out is not None:
                distance = find_duplicate_distance(self._index, self.inputs[:24])
                queries = held_out.queries(z, self.options.nugget != 0, distance, self.runs.ids)
            nearest = self._nearest(queries, self._output_neighbors)
            used = np.unique(nearest[nearest >= 0])
            sets = np.where(nearest < 0, -1, np.searchsorted(used, nearest))
        near = sets if sets is None or count <= EXACT else sets[:, : self.options.neighbors]
        return used, near, sets

    def _latent_normals(self, draw_id: tuple[int, int], sample: bool) -> Floats:
        """The number of sds by which a point's nodes differ from their means, as (layer, node).

        All points share them, so that a prediction is smooth, and the same in any company.
        """
        shape = self.options.layers - 1, self.inputs.shape[1]
        if not sample:
            return np.zeros(shape)
        number = self.drawn - self.draws.logs.shape[1] + draw_id[1]
        return np.random.default_rng([*self.seed, draw_id[0], 2, number]).standard_normal(shape)

    def _node(self, x: Floats, y: Floats, z: Floats, sets: Ints | None, normal: float) -> Floats:
        mean, variance = self._condition_layer(x, y, z, sets, LATENT_NUGGET)[:2]
        return np.asarray(mean + normal * np.sqrt(variance))

    def _node_gradient(
        self, x: Floats, y: Floats, z: Floats, sets: Ints | None, normal: float
    ) -> Floats:
        """The gradient of `_node`. The sd's part is by differences, with the same neighbours."""
        gradient = self._layer_gradient(x, y, z, sets, LATENT_NUGGET)
        for k, step in enumerate(_STEP * np.eye(z.shape[1]) if normal else ()):
            ahead, behind = (self._node(x, 0 * y, z + s, sets, normal) for s in (step, -step))
            gradient[:, k] += (ahead - behind) / (2 * _STEP)
        return gradient

    def _propagate(
        self,
        z: Floats,
        draw_ids: list[tuple[int, int]],
        held_out: HeldOut | None = None,
        sample: bool = False,
    ) -> Iterator[tuple[list[Floats], Floats]]:
        """Yield each draw's points in each layer, and their mean, variance and local variance."""
        used, near, sets = self._neighbours(z, held_out)
        for draw_id in draw_ids:
            known = self.inputs[used]
            points = [z]
            scales = np.exp(-0.5 * self.draws.logs[draw_id][:-1, :-1])
            layers = self.draws.latent[draw_id][:, used]
            for layer, normals in enumerate(self._latent_normals(draw_id, sample)):
                nodes = zip(layers[layer].T, scales[layer], normals, strict=True)
                values = [self._node(s * known, y, s * points[-1], near, n) for y, s, n in nodes]
                known = layers[layer]
                points = [*points, np.column_stack(values)]
            scale, nugget, _ = self._output_layer(draw_id)
            yield (
                points,
                self._condition_layer(
                    scale * known, self.runs.y[used], scale * points[-1], sets, nugget
                ),
            )

    def condition(self, x: Floats, held_out: HeldOut | None = None) -> Floats:
        """The mean, variance, noise and local variance (point, 4), by the law of total variance."""
        draw_ids = self._draw_ids()
        sums = np.zeros((4, len(x)))
        passes = self._propagate(
            self.geometry.embed(x), draw_ids, held_out, not self.options.mean_map
        )
        for count, (draw_id, (_, moments)) in enumerate(zip(draw_ids, passes, strict=True), 1):
            _, nugget, variance = self._output_layer(draw_id)
            gap = moments[0] - sums[0]
            sums[0] += gap / count
            sums[1] += variance * moments[1] + gap * (moments[0] - sums[0])
            sums[2] += variance * nugget
            sums[3] += moments[2] / variance
        return np.column_stack([sums[0], *sums[1:4] / len(draw_ids)])

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        return Moments.of_rows(self.condition(x, held_out))

    def gradient(self, x: Floats) -> Floats:
        """The gradient of the mean, by the chain rule back through the layers of each draw."""
        z = self.geometry.embed(x)
        draw_ids = self._draw_ids()
        used, near, sets = self._neighbours(z)
        total = np.zeros(z.shape)
        sample = not self.options.mean_map
        passes = self._propagate(z, draw_ids, sample=sample)
        for draw_id, (points, _) in zip(draw_ids, passes, strict=True):
            normals = self._latent_normals(draw_id, sample)
            known = [self.inputs[used], *self.draws.latent[draw_id][:, used]]
            scale, nugget, _ = self._output_layer(draw_id)
            by_layer = scale * self._layer_gradient(
                scale * known[-1], self.runs.y[used], scale * points[-1], sets, nugget
            )
            for layer in reversed(range(len(known) - 1)):
                by_node = by_layer
                by_layer = np.zeros(z.shape)
                for node, s in enumerate(np.exp(-0.5 * self.draws.logs[draw_id][layer][:-1])):
                    arguments = s * known[layer], known[layer + 1][:, node], s * points[layer]
                    slopes = s * self._node_gradient(*arguments, near, normals[layer, node])
                    by_layer += by_node[:, node, None] * slopes
            total += by_layer
        return self.geometry.input_gradient(x, total / len(draw_ids))[..., None]

    def calibrated(self, validator: Validator, known_noise: KnownNoise | None = None) -> Calibrated:
        runs = self.runs.take(
            np.random.default_rng(self.seed).permutation(len(self.inputs))[:20_000]
        )
        splitter = validator.splitter
        runs = splitter.validation_runs(runs.take(slice(None, None, -1)), 1000)
        # With few runs, each has shaped the latent layers, so its held-out error is too small.
        validation = validator.calibrate(
            self,
            runs,
            correct=len(self.inputs) > EXACT or splitter.design.grouped,
            known_noise=known_noise,
        )
        traces = {"log_likelihood": self.draws.summary[..., 0]}
        if self.options.layers == 1:  # Deeper ones trade off against the latent layers' scale.
            traces["theta"] = self.draws.logs[..., 0, 0]
        fault = poor_mixing(traces, 1.2, 10)
        remedy = "Look at Emulator.chains, and continue them with extend_chains."
        return Calibrated.of(self, validation, warnings=[f"{fault} {remedy}"] if fault else [])

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> DeepModel:
        return self.with_runs(runs.column(0))

    def with_runs(self, runs: Runs) -> DeepModel:
        """A copy with more runs, which are placed in each latent layer by its mean."""
        draw_ids = self._draw_ids()
        latent = self.draws.latent
        passes = self._propagate(self.geometry.embed(runs.x), draw_ids)
        new = np.array([points[1:] for points, _ in passes]).reshape(
            *latent.shape[:3], *runs.x.shape
        )
        summary = self.draws.summary * [1, 1 + len(runs.y) / len(self.inputs)]
        draws = Draws(np.concatenate([latent, new], axis=3), self.draws.logs, summary)
        return replace(self, runs=Runs.join([self.runs, runs]), draws=draws)

    def _last_layer(self, draw_id: tuple[int, int], x: Floats) -> Floats:
        return (
            self._output_layer(draw_id)[0]
            * next(self._propagate(self.geometry.embed(x), [draw_id]))[0][-1]
        )

    def _known_in_last_layer(self, draw_id: tuple[int, int]) -> Floats:
        """The runs' coordinates, as `_last_layer` gives those of points."""
        return self._output_layer(draw_id)[0] * [self.inputs, *self.draws.latent[draw_id]][-1]

    def _stationary_gp(self, draw_id: tuple[int, int]) -> StationaryGP:
        _, nugget, variance = self._output_layer(draw_id)
        z = self._known_in_last_layer(draw_id)
        index = MemoryIndex(np.column_stack([z, self.runs.ids, self.runs.y]), z.shape[1])
        return StationaryGP(partial(self._last_layer, draw_id), index, self.curve, nugget, variance)

    def stationary_gps(self) -> list[StationaryGP]:
        draw_ids = self._draw_ids()
        return [
            self._stationary_gp(draw_id)
            for draw_id in draw_ids[:: -(-len(draw_ids) // _MOST_STATIONARY_GPS)]
        ]

    def _output_layers(
        self, x: Floats, mean: Floats, draw_ids: list[tuple[int, int]]
    ) -> Iterator[OutputLayer]:
        z = self.geometry.embed(x)
        exact = len(self.inputs) <= EXACT
        sets = None if exact else self._nearest(make_queries(z), self._output_neighbors)
        passes = self._propagate(z, draw_ids, sample=not self.options.mean_map)
        for draw_id, (points, moments) in zip(draw_ids, passes, strict=True):
            runs = self._known_in_last_layer(draw_id)
            last = self._output_layer(draw_id)[0] * points[-1]
            yield OutputLayer(self._stationary_gp(draw_id), runs, last, sets, moments[0] - mean)

    @property
    def is_joint(self) -> bool:
        return True

    def error_covariance(self, x: Floats) -> Floats:
        conditional = map_points(DeepModel.condition, self, x)
        return summed_covariance(self._output_layers(x, conditional[:, 0], self._draw_ids()))

    def standard_draws(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """Joint draws (point, draw) of the standardised errors, each from one state of a chain."""
        draw_ids = self._draw_ids()
        conditional = map_points(DeepModel.condition, self, x)
        owners = np.resize(rng.permutation(len(draw_ids)), draws)
        used, counts = np.unique(owners, return_counts=True)
        layers = self._output_layers(x, conditional[:, 0], [draw_ids[owner] for owner in used])
        out = np.empty((len(x), draws))
        for owner, count, layer in zip(used, counts, layers, strict=True):
            out[:, owners == owner] = layer.errors(count, rng)
        out /= np.sqrt(conditional[:, 1:2])
        return out

    def last_layers(self, x: Floats, most: int) -> Floats:
        """The points in the last layer for evenly spaced draws, as (draw, point, node)."""
        draw_ids = self._draw_ids()
        return np.array([self._last_layer(i, x) for i in draw_ids[:: -(-len(draw_ids) // most)]])

    def local_relevance(self, x: Floats) -> Floats:
        """The distance that the last layer moves, in lengthscales, as an input crosses its span."""
        steps = np.concatenate(
            [x, *(x + np.where(x > 0.5, -0.02, 0.02) * axis for axis in np.eye(x.shape[1]))]
        )
        z = self.last_layers(steps, 8)
        z = z.reshape(len(z), x.shape[1] + 1, *x.shape)
        return np.asarray(np.sqrt(((z[:, 1:] - z[:, :1]) ** 2).sum(axis=-1).mean(axis=0)).T / 0.02)[
            ..., None
        ]

    def relevance(self) -> Floats:
        return self._relevance

    @cached_property
    def _relevance(self) -> Floats:
        return np.asarray(np.sqrt(np.mean(self.local_relevance(self.runs.x[:32]) ** 2, axis=0)))

    def mean_latent(self) -> Floats:
        """The last latent layer (run, node), averaged over the likeliest chain.

        Layers that differ by a rotation are equally likely, so each draw is turned onto the last.
        """
        chain = int(np.argmax(self.draws.summary[..., 0].mean(axis=1)))
        layers = self.draws.latent[chain, :, -1]
        layers = layers - layers.mean(axis=1, keepdims=True)
        left, _, right = np.linalg.svd(layers.swapaxes(1, 2) @ layers[-1])
        return np.asarray(np.mean(layers @ left @ right, axis=0))

    def traces(self) -> dict[str, Floats]:
        """The traces of the log-likelihood, the nugget and deepgp's ``theta``, by (chain, draw)."""
        logs = self.draws.logs
        nodes = self.inputs.shape[1]
        thetas = np.exp(logs[..., :-1]) * self._distance_factor**2
        if not self.options.separable:
            thetas[..., -1, 1:nodes] = np.nan
        return {
            "log_likelihood": self.draws.summary[..., 0],
            "nugget": np.exp(logs[..., -1, -1]),
            "theta": thetas,
        }

    def describe(self) -> list[JSON]:
        options = self.options
        chains, draws = self.draws.logs.shape[:2]
        how = "exact" if len(self.inputs) <= EXACT else f"{options.neighbors} neighbours"
        summary = f"{options.layers}-layer {options.kernel} GP, {how}, {chains} × {draws} draws"
        return [{"summary": summary, "thin": self.thin}]

    def state(self) -> ModelState:
        attrs = {name: getattr(self, name) for name in ("seed", "thin", "drawn", "sampled_from")}
        arrays = self.geometry.arrays() | self.runs._asdict() | self.draws._asdict()
        arrays |= {"tuning": self.tuning}
        arrays |= {} if self.reference is None else {"reference": self.reference}
        return ModelState(self.kind, attrs | {"options": asdict(self.options)}, arrays)

    @staticmethod
    def restore(state: ModelState) -> DeepModel:
        arrays: Any = state.arrays
        attrs = dict(state.attrs)
        return DeepModel(
            DeepGPOptions(**attrs.pop("options")),
            Geometry.restore(arrays),
            Runs(*(arrays[name] for name in Runs._fields)),
            Draws(*(arrays[name] for name in Draws._fields)),
            arrays["tuning"],
            reference=arrays.get("reference"),
            **attrs,
        )
