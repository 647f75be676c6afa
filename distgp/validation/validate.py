"""Predict a model's runs as if they were new, and calibrate its error bars on the errors."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri, stdtrit

from distgp.blocks.column import Runs
from distgp.blocks.replicates import Replicates
from distgp.blocks.routing import map_points
from distgp.blocks.tasks import run
from distgp.distributions import Normal, StudentT
from distgp.types import JSON, Floats
from distgp.validation.between_levels import measure_between_levels
from distgp.validation.correction import Correction, fit_correction
from distgp.validation.holdout import FOLDS, CrossValidation, HeldOut, Splitter

_RUNS_PER_PARAMETER = 30
"""With fewer runs or groups, parameters are estimated again without each fold."""
_FEW_ERRORS = 20
_SINGLE_GAP = 0.25
"""The error between levels, as a share of that with a level held out, for comparing candidates."""


class Uncorrected(Protocol):
    def condition(self, x: Floats, held_out: HeldOut | None = None) -> Floats:
        """A row for each point: its `Moments`, the local process variance, then anything else."""


Refit = Callable[[int, Runs], Uncorrected]
"""The model of all runs, with parameters that are estimated without a fold, from these runs."""


class Validation(NamedTuple):
    correction: Correction
    errors: Floats
    sd: Floats
    """Of each error, after the correction."""
    uncorrected: Floats
    report: JSON

    @property
    def typical_factor(self) -> float:
        return float(np.median(self.correction.factor(self.uncorrected)))

    def degrees_of_freedom(self, most: int) -> float:
        """Of the Student-t that suits the errors best."""
        choices = np.geomspace(4, max(most, 4), 12).tolist()
        return max(
            choices, key=lambda dof: StudentT(0, self.sd, dof).log_density(self.errors).sum()
        )


def optimism(parameters: int, runs: int) -> float:
    """The share by which held-out squared errors fall short, as the parameters saw those runs."""
    return min(3 * (parameters + 3) / runs, 2.0)


def _condition(model: Uncorrected, x: Floats) -> Floats:
    return model.condition(x)


class Validator(NamedTuple):
    """How one column's models are validated."""

    splitter: Splitter
    replicates: Replicates | None = None
    inflation: float = 1.0
    """By which held-out squared errors fall short, because the encoders saw those runs."""
    summed: bool = False
    """Whether the column is one of a field's. In their sum, the doubts about each factor cancel."""
    decode: Callable[[Floats], Floats] | None = None
    """From the column to the output's units, if that is not linear."""

    def condition(
        self, model: Uncorrected, runs: Runs, level: int | None = None, stage: str | None = None
    ) -> Floats:
        """The model's `condition` at held-out runs."""
        work = partial(CrossValidation.condition, level=level)
        rows = np.column_stack([runs.x, runs.ids])
        return map_points(work, CrossValidation(model, self.splitter), rows, stage)

    def _evidence(self, count: int) -> int:
        design = self.splitter.design
        on_grid = 0 < len(design.levels) == design.inputs
        return min(count, design.groups, *(len(v) for v in design.levels.values() if on_grid))

    def needs_refits(self, parameters: int) -> bool:
        """Whether so few runs set the parameters that leaving one out at a time would flatter."""
        design = self.splitter.design
        few = FOLDS <= design.groups < min(_RUNS_PER_PARAMETER * (parameters + 3), 2000)
        return few and (design.grouped or len(design.levels) < design.inputs)

    def training_sets(self, sample: Runs) -> list[Runs]:
        folds = self.splitter.folds(sample.ids)
        return [sample.take(folds != fold) for fold in range(FOLDS)]

    def _refitted(self, refit: Refit, sample: Runs, runs: Runs) -> Floats:
        training_sets = self.training_sets(sample)
        folds = np.argmin([np.isin(runs.ids, training.ids) for training in training_sets], axis=0)
        items = [(k, training_sets[k], runs.take(folds == k)) for k in np.unique(folds).tolist()]
        results = run(_predict_fold, items, refit, self, local=True)
        return np.concatenate(results)[np.argsort(np.argsort(folds, kind="stable"))]

    def member_errors(self, models: Sequence[Uncorrected], sample: Runs, runs: Runs) -> Floats:
        """(run, member) of an average, whose `condition` ends with its members' means.

        There is one model, or one for each fold of the sample.
        """
        if len(models) > 1:
            means = self._refitted(lambda fold, _: models[fold], sample, runs)[:, 4:]
        else:
            means = self.condition(models[0], runs)[:, 4:]
        errors = runs.y[:, None] - means
        assigned = self.splitter.assigned_levels(runs.ids)
        for j in np.unique(assigned[assigned >= 0]).tolist():
            tested = runs.take(assigned == j)
            across = tested.y[:, None] - self.condition(models[0], tested, j)[:, 4:]
            errors[assigned == j] += _SINGLE_GAP * (across - errors[assigned == j])
        return errors

    def compare(self, model: Uncorrected, runs: Runs) -> tuple[Floats, float]:
        """Each run's held-out CRPS, and the RMSE, for choosing among models."""
        assigned = self.splitter.assigned_levels(runs.ids)
        crps = np.empty(len(assigned))
        errors = np.empty(len(assigned))
        for j in np.unique(assigned).tolist():
            tested = runs.take(assigned == j)
            uncorrected = self.condition(model, tested, None if j < 0 else j)
            weight = 1.0 if j < 0 else _SINGLE_GAP
            error = tested.y - uncorrected[:, 0]
            evidence = min(len(error), self.splitter.design.groups)
            correction = fit_correction(error, uncorrected, evidence, 1.0, False)
            sd = np.sqrt(correction.total_variance(uncorrected))
            crps[assigned == j] = weight * Normal(0.0, sd).crps(error)
            errors[assigned == j] = weight * error
        return crps, math.sqrt(np.mean(errors**2))

    def calibrate(
        self,
        model: Uncorrected,
        runs: Runs,
        *,
        optimism: float = 0.0,
        refit: tuple[Refit, Runs] | None = None,
        studentised: bool = False,
        correct: bool = True,
        replicate_noise: Floats | None = None,
    ) -> Validation:
        """Fit the correction to the held-out errors of some of a model's runs.

        ``refit`` comes with the runs from which it may estimate, and takes the place of
        ``optimism``. With ``correct=False``, the factor stays 1. ``replicate_noise`` is that of
        an earlier correction of the same runs.
        """
        design = self.splitter.design
        fixed = self.condition(model, runs, stage="Calibrating")
        varying = self.replicates is not None and self.replicates.varying
        if self.replicates and varying:
            fixed[:, 2] *= self.replicates.noise_shares(runs.ids) / self.replicates.typical_share
        means = (self._refitted(*refit, runs) if refit else fixed)[:, 0]
        errors = runs.y - means
        evidence = self._evidence(len(errors))
        inflation = (1.0 if refit else 1 + optimism) * self.inflation
        count = min(len(errors), design.groups)
        uncertain = (refit and not self.summed) or design.grouped or count < FOLDS
        if uncertain:  # The factor is itself estimated, as in Student's t.
            inflation *= (stdtrit(max(count - 1, 2), 0.975) / ndtri(0.975)) ** 2
        if refit and count < _FEW_ERRORS:  # The model itself was chosen on these few errors.
            inflation *= _FEW_ERRORS / count
        correction = Correction.constant()
        if correct:
            correction = fit_correction(
                errors, fixed, evidence, inflation, studentised, not varying
            )
        if correct and uncertain:
            correction = correction.covering(errors, fixed, count)
        variance = correction.total_variance(fixed)
        if refit:
            refits = np.column_stack([runs.ids, means - fixed[:, 0]])
            correction = correction._replace(refits=refits[np.argsort(runs.ids)])
        squared_error = self.inflation * float(np.mean(errors**2))
        if design.levels:
            correction = self._with_levels(correction, model, runs, fixed)
            squared_error += correction.between_levels.split(design.reference())[1].mean()
        noise = self.replicates.noise if self.replicates else replicate_noise
        if noise is not None and len(noise):
            correction = correction._replace(replicate_noise=noise)
            squared_error += max(noise[0] - noise[1], 0.0)
        noise_sd = math.sqrt(correction.apply(fixed, runs.x).noise.mean())
        report = {"held_out_rmse": math.sqrt(squared_error), "noise_sd": noise_sd}
        if self.decode:
            with np.errstate(all="ignore"):
                physical = self.decode(runs.y) - self.decode(means)
                unit = float(np.linalg.norm(physical) / np.linalg.norm(errors))
            report |= {"error_unit": unit} if math.isfinite(unit) else {}
        return Validation(correction, errors, np.sqrt(variance), fixed, report)

    def _with_levels(
        self, correction: Correction, model: Uncorrected, runs: Runs, uncorrected: Floats
    ) -> Correction:
        between = measure_between_levels(
            runs,
            uncorrected,
            self.splitter,
            partial(self.condition, model),
            lambda x: map_points(_condition, model, x)[:, 1],
            # A local design may take fewer levels for a new point than for a held-out one.
            0.4 * correction.studentised,
        )
        return correction._replace(between_levels=between)


def _predict_fold(item: tuple[int, Runs, Runs], refit: Refit, validator: Validator) -> Floats:
    fold, training, tested = item
    return validator.condition(refit(fold, training), tested)
