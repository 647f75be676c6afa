"""Error bars calibrated on held-out errors, for every method.

One factor on the variance (Katzfuss et al., section 3.4) is right on average. This factor also
depends on the variance itself and on how much a point's neighbours vary, so it is right locally.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from distgp.blocks.column import Runs
from distgp.blocks.routing import map_points
from distgp.distributions import Normal, StudentT
from distgp.kernels.correction import TINY, correction_factor
from distgp.types import JSON, Floats, Ints


class Moments(NamedTuple):
    mean: Floats
    variance: Floats
    """Of the mean."""
    noise: Floats
    """The variance that a new run adds."""


class Uncorrected(Protocol):
    def condition(self, x: Floats, held_out: Ints | None = None) -> Floats:
        """A row for each point: its `Moments`, the local process variance, then anything else."""


class Correction(NamedTuple):
    """The log of the factor is linear in the logs of the variance and of the local variance."""

    table: Floats
    """Rows for 1 and those two logs. Columns: the coefficient, and the bounds of what was seen."""
    studentised: bool = False
    """Whether the model's variances are still to be multiplied by the local variance."""

    @staticmethod
    def constant(factor: float = 1.0) -> Correction:
        return Correction(np.array([[np.log(factor), 1, 1], [0, 0, 0], [0, 0, 0]], float))

    def factor(self, uncorrected: Floats) -> Floats:
        _, variance, noise, local_variance = uncorrected.T[:4]
        factor = correction_factor(self.table, variance + noise, local_variance)
        return factor * local_variance if self.studentised else factor

    def apply(self, uncorrected: Floats) -> Moments:
        factor = self.factor(uncorrected)
        return Moments(uncorrected[:, 0], factor * uncorrected[:, 1], factor * uncorrected[:, 2])


def _fit_table(errors: Floats, uncorrected: Floats, optimism: float, studentised: bool) -> Floats:
    """The coefficients that give the held-out errors their best log score."""
    _, variance, noise, local_variance = uncorrected.T[:4]
    squares = errors**2 / (variance + noise) / (local_variance if studentised else 1.0)
    if squares.mean() < 1e-6:
        return Correction.constant(1e-6).table
    features = np.log([np.full(len(errors), math.e), variance + noise, local_variance + TINY]).T
    low, high = np.quantile(features, [0.01, 0.99], axis=0)
    features = features.clip(low, high)
    # The lowest variances and errors are rounding and chance, and must not set the slopes.
    squares = squares + 1e-4 * squares.mean()
    centred = features[:, 1:] - features[:, 1:].mean(axis=0)
    ridge = 40 / len(errors)  # With few runs, the slopes stay near zero.

    def loss(slopes: Floats) -> tuple[float, Floats]:
        ratios = squares * np.exp(-centred @ slopes)
        value = np.log(ratios.mean()) + 0.5 * ridge * slopes @ slopes
        return value, ridge * slopes - ratios @ centred / ratios.sum()

    bounds = [(-0.7, 0.7), (-0.7, 0.7) if studentised else (0, 2.5)]
    slopes = minimize(loss, np.zeros(2), jac=True, bounds=bounds).x
    level = np.log(np.mean(squares * np.exp(-features[:, 1:] @ slopes)) * (1 + optimism))
    return np.column_stack([np.append(level, slopes), low, high])


def optimism(parameters: int, runs: int) -> float:
    """The share by which held-out squared errors fall short, as the parameters saw those runs."""
    return min(3 * (parameters + 3) / runs, 2.0)


class Validation(NamedTuple):
    correction: Correction
    errors: Floats
    sd: Floats
    """Of each error, after the correction."""
    uncorrected: Floats
    report: JSON

    def crps(self) -> Floats:
        return Normal(0.0, self.sd).crps(self.errors)

    def degrees_of_freedom(self, most: int) -> float:
        """Of the Student-t that suits the errors best."""
        choices = np.geomspace(4, max(most, 4), 12).tolist()
        return max(
            choices, key=lambda dof: StudentT(0, self.sd, dof).log_density(self.errors).sum()
        )


def _condition_without(model: Uncorrected, rows: Floats) -> Floats:
    return model.condition(rows[:, :-1], rows[:, -1].astype(np.int64))


def calibrate(
    model: Uncorrected,
    runs: Runs,
    optimism: float = 0.0,
    *,
    studentised: bool = False,
    correct: bool = True,
    stage: str | None = "Calibrating",
) -> Validation:
    """Predict some of a model's runs, each held out in turn, and fit the correction to the errors.

    With ``correct=False`` the errors are only measured.
    """
    uncorrected = map_points(_condition_without, model, np.column_stack([runs.x, runs.ids]), stage)
    errors = runs.y - uncorrected[:, 0]
    correction = Correction.constant()
    if correct:
        correction = Correction(_fit_table(errors, uncorrected, optimism, studentised), studentised)
    _, variance, noise = correction.apply(uncorrected)
    report = {"held_out_rmse": math.sqrt(np.mean(errors**2)), "noise_sd": math.sqrt(noise.mean())}
    return Validation(correction, errors, np.sqrt(variance + noise), uncorrected, report)
