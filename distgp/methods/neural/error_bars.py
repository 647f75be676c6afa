"""From trained networks to a calibrated model: its rank, and the size of its errors."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from distgp.blocks.column import Runs, Units
from distgp.methods.neural.model import NeuralModel, Spread
from distgp.models.calibrated import Calibrated
from distgp.networks.perceptron import Network, Reals
from distgp.networks.soap import Schedule, Soap
from distgp.types import Floats
from distgp.validation.moments import Moments
from distgp.validation.validate import Validation, Validator

_CELLS_OF_A_RUN = 8
_ERROR_OVER_DISAGREEMENT = 5.0
"""The most that the members' own squared error is taken to be, over the variance among them."""


def residual_network(x: Reals, sizes: Floats, seed: int) -> Network:
    """A small network for the log of the mean of ``sizes`` at ``x``, over their overall mean."""
    sizes = (sizes / (sizes.mean() or 1.0)).astype(np.float32)
    steps = int(np.clip(len(sizes) // 16, 50, 1000))
    soap = Soap(Network.random(len(x), [16, 16], 1, seed), Schedule(steps, 5e-3, 2.0))
    for rows in np.random.default_rng(seed).integers(len(sizes), size=(steps, 256)):

        def by_output(logs: Reals, own: Reals = sizes[rows]) -> Reals:
            """The gradient of the log score of an exponential distribution."""
            return (1 - own * np.exp(-logs.clip(-8, 8))).clip(-10) / len(own)

        soap.step(soap.network.weight_gradients(x[:, rows], by_output))
    return soap.network.astype(float)


def measure_spread(model: NeuralModel, tested: Runs, residual: float | None) -> Spread:
    """``residual`` is the mean squared one of the training runs, if the members are independent.

    What they all fail to fit, far beyond their disagreement, is then taken for noise.
    """
    mean, posterior, disagreement, _ = model.parts_of_variance(tested.x)
    sizes = np.mean((tested.y - mean) ** 2, axis=0) + 1e-30
    noise = 0.0
    if residual is not None:
        unexplained = residual - _ERROR_OVER_DISAGREEMENT * disagreement.mean()
        noise = float(np.clip(unexplained / (sizes @ model.scales**2), 0.0, 0.99))
    means = np.array([posterior.mean(), disagreement.mean()])
    weights = (1 - noise) * (means > 0) / (means + 1e-300) / np.count_nonzero(means)
    return Spread(sizes, np.append(weights, noise))


def _as_one_column(
    errors: Floats, weights: Floats, units: Units | None, moments: Moments, tested: Runs
) -> tuple[Runs, Moments]:
    """The errors of each run at a few random cells, in units of the cell's weighted RMSE."""
    errors = errors @ units.patterns[: errors.shape[1]] if units else errors
    errors = errors / (np.sqrt(np.average(errors**2, 0, weights)) + 1e-300)
    rows = np.repeat(np.arange(len(errors)), _CELLS_OF_A_RUN)
    cells = np.random.default_rng(0).integers(errors.shape[1], size=len(rows))
    return tested.take(rows)._replace(y=errors[rows, cells]), Moments(*(m[rows] for m in moments))


def _of_size(validation: Validation, size: float, rmse: float) -> Validation:
    """The validation of a column whose variances are ``size`` times as large."""
    variance, accuracy, _ = validation
    noise_sd = size**0.5 * accuracy.noise_sd
    return Validation(
        variance._replace(factor=variance.factor.for_multiple(size)),
        accuracy._replace(held_out_rmse=rmse, new_point_rmse=rmse, noise_sd=noise_sd),
    )


def without_levels(validator: Validator) -> Validator:
    """Whole levels are reserved, so the tested runs already show the error between levels."""
    splitter = validator.splitter
    design = replace(splitter.design, levels={})
    return validator._replace(splitter=replace(splitter, design=design))


def calibrated(
    model: NeuralModel, tested: Runs, validator: Validator, units: Units | None
) -> Calibrated:
    """The columns have one correction of the variance, which all their errors set together."""
    validator = without_levels(validator)
    if model.width == 1:
        return Calibrated.of(model, validator.calibrate(model, tested.column(0)))
    errors = tested.y - model.mean(tested.x)
    of_unit_size = replace(model, spread=model.spread._replace(sizes=np.ones(model.width)))
    unit = of_unit_size.take(range(1)).predict(tested.x)
    unit = unit._replace(mean=0 * unit.mean)
    # The runs are weighted by their error bars, so that a few hard ones do not set every size.
    weights = np.ones(len(errors))
    for _ in range(2):
        runs, moments = _as_one_column(errors, weights, units, unit, tested)
        validation = validator.calibrate(model, runs, moments=moments)
        sizes = np.average(errors**2, 0, weights) + 1e-30
        weights = 1 / validation.variance.apply(unit.column(0), tested.x).total
    rmses = np.sqrt(np.mean(errors**2, axis=0))
    validations = tuple(map(partial(_of_size, validation), sizes.tolist(), rmses.tolist()))
    model = replace(model, spread=model.spread._replace(sizes=sizes))
    return Calibrated(model, validations, ({"warnings": []},) * model.width)
