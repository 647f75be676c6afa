"""A calibration problem as plain arrays: the reduced measurements, and the priors as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import expit

from distgp.calibration import discrepancy as bias
from distgp.calibration.error_covariance import ErrorCovariance
from distgp.calibration.observations import Observations, check_parameters, read_observations
from distgp.calibration.priors import Distribution, Priors, tabulate_priors
from distgp.calibration.reduction import (
    Block,
    Linearised,
    combine,
    independent_sets,
    output_sd,
    reduce_block,
    truncation_directions,
)
from distgp.emulator.state import EmulatorState
from distgp.encoding.encoders import InputEncoder
from distgp.encoding.inputs import InputSpace
from distgp.errors import DataError, OptionError
from distgp.io.sources import open_source
from distgp.kernels.jit import ints
from distgp.kernels.observations import ReducedObservations
from distgp.models.model import Model
from distgp.types import JSON, DataLike, Floats, Ints
from distgp.validation.holdout import HeldOut
from distgp.validation.moments import Moments


@dataclass(frozen=True, eq=False)
class Standard(Model):
    """A stand-in for a model, for the directions of a truncation error: each is standard normal."""

    directions: int

    @property
    def width(self) -> int:
        return self.directions

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        zeros = np.zeros((len(x), self.width))
        return Moments(zeros, zeros + 1, zeros, zeros + 1)

    def gradient(self, x: Floats) -> Floats:
        return np.zeros((*x.shape, self.width))

    def relevance(self) -> Floats:
        return np.zeros((0, self.width))

    def describe(self) -> list[JSON]:
        return [{"summary": "truncation error"}] * self.width


class Parameters(NamedTuple):
    space: InputSpace
    places: list[int]
    """The parameters' positions among the inputs."""
    bounds: Floats
    """The parameters' bounds, as (parameter, 2), in physical units."""
    settings: Floats
    """The experiments' inputs, as (experiment, input)."""

    @property
    def discrete(self) -> list[bool]:
        return [self.space.encoders[i].discrete for i in self.places]

    def values(self, states: Floats) -> Floats:
        """The parameters in physical units, as (..., parameter), from their logits."""
        values = []
        for i, (place, (low, high)) in enumerate(zip(self.places, self.bounds, strict=True)):
            encoder = self.space.encoders[place]
            share = expit(states[..., i])
            value = low * (high / low) ** share if encoder.log else low + (high - low) * share
            values.append(np.clip(encoder.nearest(value), encoder.low, encoder.high))
        return np.stack(values, axis=-1)

    def points(self, states: Floats) -> Floats:
        """The points at which the models predict, as (state, experiment, coordinate)."""
        values = np.tile(self.settings, (len(states), 1, 1))
        values[..., self.places] = self.values(states)[:, None]
        return self.space.encode(values)

    def controlled(self, x: Floats) -> Floats:
        """The coordinates of the inputs that are not parameters."""
        return x[:, ~np.isin(self.space.owners, self.places)]


@dataclass(frozen=True, eq=False)
class Problem:
    """What a chain needs. It holds no field, so it is small enough to send to a worker."""

    models: tuple[Model, ...]
    problems: Ints
    """The predictions that a state needs, as (prediction, 2).

    Each is an experiment, and a column among those of all the `models`.
    """
    reduced: ReducedObservations
    priors: Priors
    parameters: Parameters
    linearised: dict[int, Linearised]
    """The measurements whose output is not linear in its components, by the number of the block."""


@dataclass(frozen=True, eq=False)
class Setup:
    fitted: EmulatorState
    parameters: list[str]
    observations: Observations
    units: Floats
    """The scale of each observed output's noise and discrepancy."""
    functions: list[Floats]
    smoothers: list[bias.Smoother | None]
    bounds: Floats
    """The parameters' bounds, as (parameter, 2), in physical units."""
    problem: Problem

    def physical(self, states: Floats) -> dict[str, Floats]:
        """The physical parameters and estimated noises, from states along the last axis."""
        columns = np.moveaxis(self.problem.parameters.values(states), -1, 0)
        values = dict(zip(self.parameters, columns, strict=True))
        for o, measured in enumerate(self.observations.measured):
            if not measured.noise_known:
                log_sd = states[..., len(self.parameters) + o]
                values[f"{measured.output.name}_sd"] = self.units[o] * np.exp(log_sd)
        return values

    def encoders(self) -> dict[str, InputEncoder]:
        space = self.fitted.inputs
        return {name: space.encoders[space.names.index(name)] for name in self.parameters}

    def labelled(self, states: Floats) -> dict[str, NDArray]:
        """The values that `physical` gives, with categories by name."""
        values = self.physical(states)
        return values | {name: e.labels(values[name]) for name, e in self.encoders().items()}

    def numeric(self, states: Floats) -> dict[str, Floats]:
        """The `physical` values, with a category as an indicator of each of its levels."""
        values: dict[str, Floats] = {}
        encoders = self.encoders()
        for name, draws in self.physical(states).items():
            levels = enumerate(getattr(encoders.get(name), "levels", ()))
            values |= {f"{name}={level}": 1.0 * (draws == i) for i, level in levels} or {
                name: draws
            }
        return values


def set_up(
    fitted: EmulatorState,
    observed: DataLike,
    parameters: str | Sequence[str],
    discrepancy: bias.Discrepancy,
    priors: Mapping[str, Distribution] | None,
    outside: str,
    error_covariance: ErrorCovariance = None,
) -> Setup:
    parameters = check_parameters(fitted, parameters)
    observations = read_observations(
        fitted, open_source(observed), parameters, outside, error_covariance
    )
    measured = observations.measured
    x = fitted.inputs.encode(observations.settings)
    if not any(m.output.width for m in measured):
        raise DataError("The observed outputs are the same in every run, so they say nothing.")
    chosen = bias.choice_by_output(discrepancy, [m.output.name for m in measured])
    functions = [bias.basis_functions(m.output, chosen[m.output.name]) for m in measured]
    units = np.array([output_sd(m) for m in measured])
    priors = {} if priors is None else priors
    tables, bounds = tabulate_priors(fitted, parameters, measured, units, priors)
    places = [fitted.inputs.names.index(name) for name in parameters]
    varied = Parameters(fitted.inputs, places, bounds, observations.settings)
    linearised = {}
    roots = []
    models: list[Model] = []
    blocks: list[Block] = []
    layouts = []
    problems: list[tuple[int, int]] = []
    outputs = []
    first_row = 0
    first_column = 0
    smoothers = []
    for m, basis, unit in zip(measured, functions, units, strict=True):
        shapes = m.sample(basis)
        sets = independent_sets(m)
        experiments = np.unique(m.experiment)
        together = len(experiments) // len(sets)
        if together > 1 and len(basis):
            raise OptionError(
                f"A discrepancy of {m.output.name!r} is fitted to each experiment's residuals, so "
                "it cannot be told from errors that the experiments share. Drop it, and add its "
                "covariance to error_covariance."
            )
        reshaped = m.output.transform.reshapes
        directions = len(truncation_directions(m)) if reshaped else 0
        width = m.output.width + directions
        root = block_diag(np.linalg.cholesky(m.basis.correlation), np.eye(directions))
        roots.append(np.kron(np.eye(together), root))
        outputs.append([len(blocks), len(sets), together * width, len(basis), m.noise_known])
        for rows in sets:
            if reshaped:
                linearised[len(blocks)] = Linearised.of(m, rows, unit)
                block = linearised[len(blocks)].block(unit * shapes[:, rows].T)
            else:
                block = reduce_block(m, rows, shapes, unit)
            blocks.append(block)
            layouts.append([first_row, len(block.target), len(problems), block.noise_directions])
            first_row += len(block.target)
            for experiment in np.unique(m.experiment[rows]):
                problems += [(experiment, first_column + k) for k in range(width)]
        models += [model for model in (fitted.model(m.output), Standard(directions)) if model.width]
        first_column += width
        settings = varied.controlled(x[experiments])
        smoothers.append(bias.Smoother.of(settings) if len(basis) else None)
    reduced = combine(ints(outputs), ints(layouts), blocks, roots, smoothers)
    problem = Problem(tuple(models), ints(problems), reduced, tables, varied, linearised)
    return Setup(fitted, parameters, observations, units, functions, smoothers, bounds, problem)
