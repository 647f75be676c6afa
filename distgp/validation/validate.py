"""Predict a model's runs as if they were new, to compare models and to calibrate error bars."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.replicates import KnownNoise, Replicates
from distgp.blocks.routing import map_points
from distgp.blocks.tasks import run
from distgp.distributions import Normal, StudentT
from distgp.types import JSON, Floats
from distgp.validation.between_levels import measure_between_levels
from distgp.validation.holdout import FOLDS, CrossValidation, HeldOut, Predicts, Splitter, in_order
from distgp.validation.moments import VARIANCE, Moments
from distgp.validation.selection import Losses
from distgp.validation.variance import (
    Factor,
    VarianceModel,
    fit_factor,
    for_rare_errors,
    optimism,
    small_sample_inflation,
)

_RUNS_PER_PARAMETER = 30
"""The runs or groups per parameter below which parameters are estimated again for each fold."""


class Refits(NamedTuple):
    """Models of all the runs, whose parameters have not seen one fold of a sample."""

    model: Callable[[int, Runs], Predicts]
    """The function that makes a model from a fold's number and the other runs of the sample."""
    sample: Runs


class Accuracy(NamedTuple):
    """The sizes of a column's prediction errors and of its noise, in its own units."""

    held_out_rmse: float
    new_point_rmse: float
    """The estimated RMSE anywhere in the box.

    It differs from the held-out RMSE where whole levels are held out.
    """
    noise_sd: float
    unit: float | None = None
    """The held-out errors' size in the output's units, over their size in the column's.

    It is None if the one is linear in the other.
    """
    typical_factor: float = 1.0


class Validation(NamedTuple):
    """The variance model and the accuracy that held-out runs give a model of one column."""

    variance: VarianceModel
    accuracy: Accuracy
    shifts: Floats = np.empty((0, 2))
    """Rows of a run and the shift in its held-out mean under `Refits`, sorted by run."""

    def shift(self, held_out: HeldOut | None) -> Floats | float:
        """The shift of the held-out means to those from parameters that have not seen the runs.

        It is zero for any hold-out but the fit's own.
        """
        if not held_out or held_out.level is not None or held_out.named or not len(self.shifts):
            return 0.0
        runs, shifts = self.shifts.T
        at = np.searchsorted(runs, held_out.runs) % len(runs)
        return np.asarray((runs[at] == held_out.runs) * shifts[at])

    def state(self) -> tuple[JSON, dict[str, Floats]]:
        attrs, arrays = self.variance.state()
        shifts = {"shifts": self.shifts} if len(self.shifts) else {}
        return attrs | {"accuracy": self.accuracy._asdict()}, arrays | shifts

    @staticmethod
    def restore(attrs: JSON, arrays: Mapping[str, Floats]) -> Validation:
        shifts = arrays.get("shifts", np.empty((0, 2)))
        return Validation(
            VarianceModel.restore(attrs, arrays), Accuracy(**attrs["accuracy"]), shifts
        )


def predict_rows(model: Predicts, x: Floats) -> Floats:
    """Predict the packed `Moments` at some points, as the work of one task."""
    return model.predict(x).pack()


def _best_dof(errors: Floats, sd: Floats, most: float) -> float:
    choices = np.geomspace(4, max(most, 4), 12).tolist()
    return max(choices, key=lambda dof: StudentT(0, sd, dof).log_density(errors).sum())


class Validator(NamedTuple):
    """The hold-out and the corrections with which one column's models are validated."""

    splitter: Splitter
    replicates: Replicates | None = None
    inflation: float = 1.0
    """The factor by which held-out squared errors fall short, as the encoders saw those runs."""
    decode: Callable[[Floats], Floats] | None = None
    """The map from the column to the output's units, if that is not linear."""

    @property
    def plain(self) -> bool:
        """Whether each run is held out alone, and has the same noise."""
        return not (self.splitter.design.structured or self.replicates)

    def held_out(
        self, model: Predicts, runs: Runs, level: int | None = None, stage: str | None = None
    ) -> Moments:
        """Predict some runs without their groups, and without their level of an input."""
        work = partial(CrossValidation.without, level=level)
        rows = np.column_stack([runs.x, runs.ids])
        return Moments.unpack(map_points(work, CrossValidation(model, self.splitter), rows, stage))

    def needs_refits(self, parameters: int) -> bool:
        """Whether so few runs set the parameters that leaving one out at a time would flatter."""
        design = self.splitter.design
        few = FOLDS <= design.groups < min(_RUNS_PER_PARAMETER * (parameters + 3), 2000)
        return few and (design.grouped or len(design.levels) < design.inputs)

    def training_sets(self, sample: Runs) -> list[Runs]:
        folds = self.splitter.folds(sample.ids)
        return [sample.take(folds != fold) for fold in range(FOLDS)]

    def _refitted_means(self, runs: Runs, refits: Refits) -> Floats:
        """The held-out means (run, column), each with parameters that have not seen its run."""
        training_sets = self.training_sets(refits.sample)
        folds = np.argmin([np.isin(runs.ids, training.ids) for training in training_sets], axis=0)
        items = [(k, training_sets[k], runs.take(folds == k)) for k in np.unique(folds).tolist()]
        return in_order(run(_predict_fold, items, refits, self, local=True), folds)

    def cross_validated(self, model: Predicts, runs: Runs) -> Moments:
        """Predict some runs as `Emulator.cross_validate` would."""
        rows = np.column_stack([runs.x, runs.ids])
        crossed = CrossValidation(model, self.splitter)
        return Moments.unpack(map_points(CrossValidation.predict, crossed, rows))

    def means(self, model: Predicts, runs: Runs, refits: Refits | None) -> Floats:
        """The `cross_validated` means (run, column), from ``refits`` unless a level is held out."""
        levelled = self.splitter.assigned_levels(runs.ids) >= 0
        if refits is None or levelled.all():
            return self.cross_validated(model, runs).mean
        means = self._refitted_means(runs, refits)
        if levelled.any():
            means[levelled] = self.cross_validated(model, runs.take(levelled)).mean
        return means

    def losses(self, model: Predicts, runs: Runs) -> Losses:
        """The losses of an uncalibrated model on held-out runs, once its variance is corrected."""
        moments = self.cross_validated(model, runs).column(0)
        errors = runs.y - moments.mean
        assigned = self.splitter.assigned_levels(runs.ids)
        sd = np.sqrt(moments.total)
        for tested in (assigned == j for j in np.unique(assigned)):
            own = Moments(*(array[tested] for array in moments))
            evidence = min(tested.sum(), self.splitter.design.groups)
            sd[tested] *= np.sqrt(fit_factor(errors[tested], own, evidence)(own))
        return Losses(Normal(0.0, sd).crps(errors), errors**2)

    def _evidence(self, count: int) -> int:
        """The number of independent errors among ``count`` held-out ones."""
        design = self.splitter.design
        on_grid = 0 < len(design.levels) == design.inputs
        return min(count, design.groups, *(len(v) for v in design.levels.values() if on_grid))

    def calibrate(
        self,
        model: Predicts,
        runs: Runs,
        *,
        parameters: int = 0,
        refits: Refits | None = None,
        moments: Moments | None = None,
        studentised: bool = False,
        most_dof: float = math.inf,
        correct: bool = True,
        known_noise: KnownNoise | None = None,
    ) -> Validation:
        """Fit the model of the variance to the held-out errors of some of a model's runs.

        ``parameters`` counts the model's own. ``moments`` are the result of `held_out`, if that is
        at hand. With a finite ``most_dof``, the errors follow a Student-t. Unless ``correct``, the
        factor stays 1.
        """
        design = self.splitter.design
        moments = (moments or self.held_out(model, runs, stage="Calibrating")).column(0)
        means = self._refitted_means(runs, refits)[:, 0] if refits else moments.mean
        errors = runs.y - means
        shares: Floats | float = 1.0
        if self.replicates:
            shares = self.replicates.noise_shares(runs.ids) / self.replicates.typical_share
            known_noise = self.replicates.noise
        modelled = moments.variance + shares * moments.noise
        factor = Factor()
        if correct:
            evidence = self._evidence(len(errors))
            factor = fit_factor(errors, moments, evidence, studentised, shares)
            if not studentised:
                factor = for_rare_errors(factor, errors, moments, evidence, shares)
            count = min(len(errors), design.groups)
            inflation = self.inflation * (1.0 if refits else optimism(parameters, design.groups))
            if refits or design.grouped or count < FOLDS:
                scores = errors / np.sqrt(factor(moments) * modelled)
                inflation *= small_sample_inflation(scores, count, parameters)
            factor = factor.times(inflation)
        variance = VarianceModel(factor, known_noise=known_noise)
        if math.isfinite(most_dof):
            sd = np.sqrt(factor(moments) * modelled)
            variance = variance._replace(dof=_best_dof(errors, sd, most_dof))
        if design.levels:
            between = measure_between_levels(
                runs,
                moments,
                self.splitter,
                partial(self.held_out, model),
                lambda x: map_points(predict_rows, model, x)[:, VARIANCE, 0],
                # A local design may take fewer levels for a new point than for a held-out one.
                0.4 * factor.studentised,
            )
            variance = variance._replace(between_levels=between)
        shifts = np.column_stack([runs.ids, means - moments.mean])[np.argsort(runs.ids)]
        accuracy = self._accuracy(variance, runs, means, moments)
        return Validation(variance, accuracy, shifts if refits else shifts[:0])

    def _accuracy(
        self, variance: VarianceModel, runs: Runs, means: Floats, moments: Moments
    ) -> Accuracy:
        design = self.splitter.design
        errors = runs.y - means
        # A single run lies farther from a prediction than the mean of its site does.
        known = variance.known_noise
        scatter = max(known.of_run - known.of_site, 0.0) if known else 0.0
        squares = float(np.mean(errors**2))
        held_out = squares + variance.between_levels.held_out_squares(design.held_out_levels)
        new = self.inflation * squares + variance.between_levels.split(design.reference())[1].mean()
        unit = math.nan
        if self.decode:
            with np.errstate(all="ignore"):
                physical = self.decode(runs.y) - self.decode(means)
                unit = float(np.linalg.norm(physical) / np.linalg.norm(errors))
        return Accuracy(
            math.sqrt(held_out + scatter),
            math.sqrt(new + scatter),
            math.sqrt(variance.apply(moments, runs.x).noise.mean()),
            unit if math.isfinite(unit) else None,
            float(np.median(variance.factor(moments))),
        )


def _predict_fold(item: tuple[int, Runs, Runs], refits: Refits, validator: Validator) -> Floats:
    fold, training, tested = item
    return validator.held_out(refits.model(fold, training), tested).mean
