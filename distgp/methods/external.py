"""A user's method, which only fits and predicts, completed to all that the emulator needs."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from distgp.blocks.column import Runs
from distgp.errors import OptionError
from distgp.methods.columnwise import ColumnwiseMethod
from distgp.methods.method import Hints, Problem
from distgp.methods.moves import CALIBRATING
from distgp.models.calibrated import Calibrated
from distgp.models.model import Model
from distgp.types import JSON, Bools, Floats, Ints
from distgp.validation.holdout import FOLDS, HeldOut
from distgp.validation.moments import Moments
from distgp.validation.validate import Validator


class Predictor(Protocol):
    def predict(self, x: Floats) -> Sequence[Floats]:
        """The mean and its variance at each row of ``x``, and optionally the noise variance."""


@runtime_checkable
class OwnMethod(Protocol):
    def fit(self, x: Floats, y: Floats) -> Predictor:
        """A new predictor of ``y`` (run,) from ``x`` (run, input)."""


@runtime_checkable
class _Differentiable(Protocol):
    def gradient(self, x: Floats) -> Floats:
        """The gradient (point, input) of the mean."""


@dataclass(frozen=True)
class ExternalMethod(ColumnwiseMethod[None]):
    method: OwnMethod

    @property
    def name(self) -> str:  # type: ignore[override]
        return type(self.method).__name__

    def sample_size(self) -> int:
        return CALIBRATING

    def pools(self, counts: Floats) -> bool:
        return False

    def describe(self, models: Sequence[Model]) -> JSON:
        return {"method": self.name, "chosen": None, "options": {}}

    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> None:
        """Do nothing, since a user's method takes all the runs at once, in `finish`."""

    def finish(self, estimate: None, problem: Problem) -> Calibrated:
        _, column, validator, *_ = problem
        runs = column.load()
        order = np.random.default_rng(column.sample.ids[:8]).permutation(runs.ids)
        folds = np.zeros(runs.ids.max() + 1, np.int64)
        folds[order] = np.arange(len(order)) % FOLDS
        model = ExternalModel(self.name, self.method, runs, folds)
        model.predictor(np.ones(len(runs.y), bool))
        tested = validator.splitter.validation_runs(column.sample, CALIBRATING)
        return Calibrated.of(model, validator.calibrate(model, tested))


@dataclass(frozen=True, eq=False)
class ExternalModel(Model):
    name: str
    method: OwnMethod
    runs: Runs
    folds: Ints
    """Each run's fold, where runs are held out one by one."""
    predictors: dict[bytes, Predictor] = field(default_factory=dict)
    """The fitted predictors, by a digest of the runs that each was fitted to."""

    def _moments(self, predictor: Predictor, x: Floats) -> Floats:
        arrays = [np.asarray(array, float) for array in predictor.predict(x)]
        shaped = len(arrays) in (2, 3) and all(array.shape == (len(x),) for array in arrays)
        if not shaped or not np.isfinite(arrays).all() or np.min(arrays[1:]) < 0:
            raise OptionError(
                f"The predict of {self.name} must return (mean, variance) or (mean, variance, "
                f"noise): finite arrays of shape ({len(x)},), with no negative variance."
            )
        noise = arrays[2] if arrays[2:] else np.zeros(len(x))
        return np.column_stack([arrays[0], np.maximum(arrays[1], 1e-30), noise, np.ones(len(x))])

    def predictor(self, kept: Bools) -> Predictor:
        """The predictor of the ``kept`` runs, which is fitted only once."""
        key = hashlib.sha256(np.packbits(kept).data).digest()
        if key not in self.predictors:
            predictor = self.method.fit(self.runs.x[kept], self.runs.y[kept])
            reused = any(predictor is p for k, p in list(self.predictors.items()) if k != key)
            if reused or not hasattr(predictor, "predict"):
                raise OptionError(
                    f"{self.name}.fit must return a new object with a predict method."
                )
            self.predictors.setdefault(key, predictor)
        return self.predictors[key]

    def condition(self, x: Floats, held_out: HeldOut | None = None) -> Floats:
        """The moments (point, 4). A hold-out fits the method again without each fold of groups."""
        if held_out is None:
            return self._moments(self.predictor(np.ones(len(self.runs.y), bool)), x)
        folds = [np.unique(row, return_inverse=True)[1] % FOLDS for row in held_out.groups]
        labels = np.array(folds or [self.folds])
        combinations, owners = np.unique(labels[:, held_out.runs].T, axis=0, return_inverse=True)
        moments = np.empty((len(x), 4))
        for number, fold in enumerate(combinations):
            predictor = self.predictor((fold != labels[:, self.runs.ids].T).all(axis=1))
            moments[owners.ravel() == number] = self._moments(
                predictor, x[owners.ravel() == number]
            )
        return moments

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        return Moments.of_rows(self.condition(x, held_out))

    def gradient(self, x: Floats) -> Floats:
        predictor = self.predictor(np.ones(len(self.runs.y), bool))
        if not isinstance(predictor, _Differentiable):
            raise OptionError(
                f"The method {self.name} gives no gradients. Give its predictor a method "
                "gradient(x), or take differences of predictions."
            )
        gradient = np.asarray(predictor.gradient(x), float)
        if gradient.shape != x.shape:
            raise OptionError(f"The gradient of {self.name} must have the shape of x, {x.shape}.")
        return gradient[..., None]

    def relevance(self) -> Floats:
        """The root mean square slope along each input."""
        x = self.runs.x[:: -(-len(self.runs.y) // 64)]
        steps = np.where(x > 0.5, -0.1, 0.1) * np.eye(x.shape[1])[:, None]
        changes = [self.predict(x + step).mean - self.predict(x).mean for step in steps]
        return np.sqrt(np.mean(np.square(changes), axis=1)) / 0.1

    def describe(self) -> list[JSON]:
        return [{"summary": self.name}]
