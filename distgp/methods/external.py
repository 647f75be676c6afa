"""A user's method, which only fits and predicts, completed to all that the emulator needs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.errors import OptionError
from distgp.methods.protocol import Hints, Method, Predictor
from distgp.types import JSON, Floats, Ints
from distgp.validation.correction import Correction, Moments, calibrate

_FOLDS = 5


@dataclass(frozen=True)
class ExternalMethod:
    method: Method

    starts_tasks = False
    centred = True

    @property
    def name(self) -> str:
        return type(self.method).__name__

    def sample_size(self) -> int:
        return 3000

    def estimate(self, sample: Runs, hints: Hints) -> None:
        """Such a method takes all the runs at once, in `finish`."""

    def finish(self, estimate: None, column: Column) -> ExternalModel:
        runs = column.load()
        order = np.random.default_rng(column.sample.ids[:8]).permutation(runs.ids)
        folds = np.zeros(runs.ids.max() + 1, np.int64)
        folds[order] = np.arange(len(order)) % _FOLDS
        subsets = [runs.take(folds[runs.ids] != fold) for fold in range(_FOLDS)]
        predictors = [self.method.fit(s.x.copy(), s.y.copy()) for s in (*subsets, runs)]
        if len(set(map(id, predictors))) < len(predictors) or not hasattr(predictors[0], "predict"):
            raise OptionError(f"{self.name}.fit must return a new object with a predict method.")
        model = ExternalModel(self.name, predictors, folds, column.sample.x[:64])
        validation = calibrate(model, column.sample)
        return replace(model, correction=validation.correction, report=validation.report)


@dataclass(frozen=True, eq=False)
class ExternalModel:
    name: str
    predictors: list[Predictor]
    """One without each fold of runs, then the one of all runs."""
    folds: Ints
    """Each run's fold."""
    probes: Floats
    """Some runs' inputs, at which the relevance is measured."""
    correction: Correction = field(default_factory=Correction.constant)
    report: JSON = field(default_factory=dict)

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

    def condition(self, x: Floats, held_out: Ints | None = None) -> Floats:
        folds = np.full(len(x), -1) if held_out is None else self.folds[held_out]
        moments = np.empty((len(x), 4))
        for fold in np.unique(folds):
            moments[folds == fold] = self._moments(self.predictors[fold], x[folds == fold])
        return moments

    def predict(self, x: Floats, held_out: Ints | None = None) -> Moments:
        return self.correction.apply(self.condition(x, held_out))

    def relevance(self) -> Floats:
        """The root mean square slope along each input."""
        x = self.probes
        steps = np.where(x > 0.5, -0.1, 0.1) * np.eye(x.shape[1])[:, None]
        changes = [self.predict(x + step).mean - self.predict(x).mean for step in steps]
        return np.sqrt(np.mean(np.square(changes), axis=1)) / 0.1

    def describe(self) -> JSON:
        return {"summary": self.name, "warnings": []} | self.report
