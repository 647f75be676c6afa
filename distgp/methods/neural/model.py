"""An average of networks, each with a Gaussian process on its last layer, for many columns.

The variance at a point has one shape for all the columns, which differ only in its size. The shape
adds the last layers' posterior variance and the members' disagreement, which both grow away from
the runs. A small network gives the roughness: how large the residuals of the runs are nearby.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distgp.blocks import settings
from distgp.blocks.column import CACHED_ROWS, Column, Runs
from distgp.blocks.index import MemoryIndex
from distgp.blocks.journal import NoJournal
from distgp.blocks.storage import ArrayStore
from distgp.methods.covariances import covariance
from distgp.methods.neural.last_layer import Member, posteriors
from distgp.methods.neural.runs import Reserve, network_inputs, shuffle
from distgp.methods.neural.search import Recipe, shared_steps
from distgp.methods.neural.training import Loss, train
from distgp.models.model import Model, ModelState, StationaryGP
from distgp.networks.perceptron import Network
from distgp.types import JSON, Floats, Ints, Labels
from distgp.validation.holdout import FOLDS, HeldOut, Splitter, in_order
from distgp.validation.moments import Moments

_REACH = 0.05
"""How far outside the runs' box the networks go on. They are polynomials of high degree there."""
_BATCH = 256


class Spread(NamedTuple):
    """What turns the parts of the variance into those of each column."""

    sizes: Floats
    """The typical squared held-out error of each column."""
    weights: Floats
    """Those of the posterior variance and of the disagreement, and the share that is noise."""


class Parts(NamedTuple):
    mean: Floats
    """(point, column)"""
    posterior: Floats
    disagreement: Floats
    """The variance among the members, summed over their targets."""
    roughness: Floats


def _arrays(network: Network, prefix: str) -> dict[str, Floats]:
    return {f"{prefix}_layer{i}": layer for i, layer in enumerate(network.layers)}


def _network(arrays: Mapping[str, Floats], prefix: str) -> Network:
    count = sum(name.startswith(f"{prefix}_layer") for name in arrays)
    return Network(tuple(arrays[f"{prefix}_layer{i}"] for i in range(count)))


@dataclass(frozen=True, eq=False)
class NeuralModel(Model):
    members: tuple[Member, ...]
    recipe: Recipe
    scales: Floats
    """The networks' targets are the columns times these."""
    residuals: Network
    """Gives the log of the typical residual."""
    spread: Spread
    slopes: Floats
    """The root mean square of the gradient, as (input, column)."""
    box: Floats
    """The least and the greatest inputs (2, input) of the runs that trained the features."""
    tested: Ints
    """The runs that no member has seen, ascending."""
    last_run: int
    """The position of the last run that a member may have seen."""
    columns: range
    """The targets that the model predicts."""
    folds: tuple[Labels, Sequence[NeuralModel]] | None = field(default=None, repr=False)
    """After `holding_out`: each run's fold, and a model that was trained without each fold."""

    kind = "neural"

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def task_size(self) -> int:
        return CACHED_ROWS

    @property
    def reserved(self) -> Ints:
        return self.tested

    @property
    def _cut(self) -> slice:
        return slice(self.columns.start, self.columns.stop)

    def _inside(self, x: Floats) -> Floats:
        return x.clip(self.box[0] - _REACH, self.box[1] + _REACH)

    def _batches(self, x: Floats) -> Iterator[Floats]:
        """The `network_inputs` of so few points at a time that the layers stay in the cache."""
        for start in range(0, max(len(x), 1), _BATCH):
            yield network_inputs(self._inside(x[start : start + _BATCH]))

    def _parts(self, inputs: Floats) -> Parts:
        outputs = []
        posterior = np.zeros(inputs.shape[1])
        for member in self.members:
            features = member.network.features(inputs)
            outputs.append(member.network.layers[-1] @ features)
            whitened = member.whitener @ features
            posterior += np.einsum("ij,ij->j", whitened, whitened)
        mean = np.mean(outputs, axis=0)
        disagreement = np.square(outputs - mean).sum(axis=(0, 1)) / max(len(outputs) - 1, 1)
        roughness = np.exp(2 * self.residuals(inputs)[0].clip(-8, 8))
        return Parts(mean[self._cut].T / self.scales[self._cut], posterior, disagreement, roughness)

    def parts_of_variance(self, x: Floats) -> Parts:
        each = map(self._parts, self._batches(x))
        return Parts(*map(np.concatenate, zip(*each, strict=True)))

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        if held_out and self.folds and len(x):
            labels, models = self.folds
            own = labels[np.minimum(held_out.runs, len(labels) - 1)]
            packed = [models[fold].predict(x[own == fold]).pack() for fold in np.unique(own)]
            return Moments.unpack(in_order(packed, own.astype(np.int64)))
        mean, posterior, disagreement, roughness = self.parts_of_variance(x)
        if held_out:
            mean[~np.isin(held_out.runs, self.tested)] = np.nan
        sizes = self.spread.sizes[self._cut]
        of_posterior, of_disagreement, noise = self.spread.weights
        shape = of_posterior * posterior + of_disagreement * disagreement
        constants = (
            np.broadcast_to(own, mean.shape) for own in (noise * sizes, roughness[:, None])
        )
        return Moments(mean, np.outer(shape, sizes), *constants)

    def mean(self, x: Floats) -> Floats:
        sums = [sum(member.network(own) for member in self.members) for own in self._batches(x)]
        return np.hstack(sums)[self._cut].T / (len(self.members) * self.scales[self._cut])

    def unseen_variance(self, x: Floats) -> Floats:
        """Beyond its reach the mean stays as it is, where the output goes on changing."""
        beyond = np.square((x - self._inside(x)).clip(-1e6, 1e6))
        squares = 4 * beyond @ self.relevance() ** 2
        return np.asarray(squares / (1 + squares / 4))

    def _gradient(self, inputs: Floats) -> Floats:
        gradient = np.zeros((inputs.shape[1], len(inputs), self.width))
        for member in self.members:
            outputs, pull_back = member.network.linearise(inputs)
            for k, target in enumerate(self.columns):
                by_output = np.zeros_like(outputs)
                by_output[target] = np.sqrt(12) / (len(self.members) * self.scales[target])
                gradient[..., k] += pull_back(by_output).T
        return gradient

    def gradient(self, x: Floats) -> Floats:
        gradient = np.concatenate([self._gradient(inputs) for inputs in self._batches(x)])
        return np.asarray(gradient * (x == self._inside(x))[..., None])

    def relevance(self) -> Floats:
        return self.slopes[:, self._cut]

    def describe(self) -> list[JSON]:
        width, _, steps, decay, *_ = self.recipe
        count = len(self.members)
        summary = f"{count} network{'s' * (count > 1)} of width {width}"
        entry = {"summary": summary, "members": count, "width": width, "steps": steps}
        return [entry | {"decay": decay, "reserved": len(self.tested)} for _ in self.columns]

    def take(self, columns: range) -> NeuralModel:
        return replace(self, columns=self.columns[columns.start : columns.stop])

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> Model:
        """The features stay. The new runs that are within their reach inform the last layers."""
        last_run = int(runs.ids.max(initial=self.last_run))
        reached = np.abs(runs.x - self._inside(runs.x)).sum(axis=1) == 0
        runs = runs.take(reached & np.isfinite(runs.y.sum(axis=1)))
        members = self.members
        for start in range(0, len(runs.y), CACHED_ROWS):
            x, y, _ = runs.take(slice(start, start + CACHED_ROWS))
            inputs = network_inputs(x)
            members = tuple(member.given(inputs, (y * self.scales).T) for member in members)
        return replace(self, members=members, last_run=last_run)

    def _with_members(self, members: tuple[Member, ...], x: Floats) -> NeuralModel:
        """Other members, with the same mean variance at some points."""
        model = replace(self, members=members)
        old, new = (np.mean(own.parts_of_variance(x)[1:3], axis=1) for own in (self, model))
        weights = self.spread.weights * np.append(old / (new + 1e-300), 1.0)
        return replace(model, spread=self.spread._replace(weights=weights))

    def holding_out(self, splitter: Splitter, column: Callable[[int | slice], Column]) -> Model:
        """Unless the reserved runs will do, the networks are trained again without each fold."""
        if not (splitter.named or splitter.every_run):
            return self
        runs = column(slice(len(self.scales)))
        size = 4.0 * runs.size * (len(self.slopes) + len(self.scales))
        settings.require_memory(size, "Training the networks again", "Use score(), or test runs.")
        labels = splitter.fold_of_each(self.last_run + 1)
        shared = 0 if self.recipe.independent else shared_steps(self.recipe.steps)
        models = []
        for fold in range(labels.max() + 1):
            reserve = Reserve(self.tested[:0], [(labels, np.array([fold]))])
            data, _ = shuffle(runs, reserve, self.scales)
            loss = Loss.of(runs.units, self.scales, data.sample(2000)[1])
            trainings = [self.recipe.untrained(data, (fold, i)) for i in range(len(self.members))]
            stage = f"Training networks without fold {fold + 1} of at most {FOLDS}"
            networks = train(trainings, data, loss, NoJournal(), stage, shared)
            models.append(self._with_members(posteriors(networks, data), runs.sample.x[:1000]))
        return replace(self, folds=(labels, models))

    # Errors are correlated as the last layers' posteriors are.

    @property
    def is_joint(self) -> bool:
        return True

    def _directions(self, x: Floats) -> Floats:
        """Unit vectors (feature, point), whose products are the correlations of the errors."""
        inputs = network_inputs(self._inside(x))
        whitened = np.vstack([m.whitener @ m.network.features(inputs) for m in self.members])
        return np.asarray(whitened / np.linalg.norm(whitened, axis=0))

    def error_covariance(self, x: Floats) -> Floats:
        directions = self._directions(x)
        return directions.T @ directions

    def standard_draws(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        normals = rng.standard_normal((sum(len(m.precision) for m in self.members), draws))
        pieces = np.array_split(x, -(-len(x) // CACHED_ROWS) or 1)
        return np.vstack([self._directions(piece).T @ normals for piece in pieces])

    def stationary_gps(self) -> list[StationaryGP]:
        """A process without runs, whose correlations fall as fast as those of the errors."""
        inputs = len(self.slopes)
        x = np.random.default_rng(0).random((64, inputs))
        steps = [self._directions(x + step) - self._directions(x) for step in 1e-3 * np.eye(inputs)]
        # A Matérn 5/2 correlation starts as 1 - r² / 6.
        scales = np.sqrt(3 * np.square(steps).sum(axis=1).mean(axis=1)) / 1e-3
        far_away = MemoryIndex(np.full((1, inputs + 2), -1e3), inputs)
        noise = self.spread.weights[-1]
        embed = partial(np.multiply, scales)
        return [StationaryGP(embed, far_away, covariance(2.5).value, noise / (1 - noise), 1.0)]

    def state(self) -> ModelState:
        arrays = {"scales": self.scales, "slopes": self.slopes, "tested": self.tested.astype(float)}
        arrays |= {"box": self.box} | self.spread._asdict() | _arrays(self.residuals, "residuals")
        for i, member in enumerate(self.members):
            arrays |= _arrays(member.network, f"network{i}") | {f"precision{i}": member.precision}
        attrs = {"recipe": self.recipe._asdict(), "last_run": self.last_run}
        return ModelState(self.kind, attrs | {"members": len(self.members)}, arrays)

    @staticmethod
    def restore(state: ModelState) -> NeuralModel:
        _, attrs, arrays, *_ = state
        members = (
            Member(_network(arrays, f"network{i}"), arrays[f"precision{i}"])
            for i in range(attrs["members"])
        )
        return NeuralModel(
            tuple(members),
            Recipe(**attrs["recipe"]),
            arrays["scales"],
            _network(arrays, "residuals"),
            Spread(arrays["sizes"], arrays["weights"]),
            arrays["slopes"],
            arrays["box"],
            arrays["tested"].astype(np.int64),
            attrs["last_run"],
            range(len(arrays["scales"])),
        )
