"""A calibration problem as plain arrays: the reduced measurements, and the priors as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import stats
from scipy.special import expit

from distgp.calibration import discrepancy as bias
from distgp.calibration.interpolation import interpolate
from distgp.calibration.observations import (
    Measured,
    Observations,
    check_parameters,
    read_observations,
)
from distgp.emulator.state import EmulatorState
from distgp.errors import DataError, OptionError, listing, suggestion
from distgp.io.sources import open_source
from distgp.kernels.jit import floats, ints
from distgp.kernels.metropolis import Priors
from distgp.kernels.observations import ReducedObservations
from distgp.methods.compiled import stack_padded
from distgp.methods.protocol import Model
from distgp.types import DataLike, Floats, Ints

_NODES = 4097
Distribution: TypeAlias = Any
"""A frozen continuous distribution of ``scipy.stats``."""


class _Block(NamedTuple):
    """One experiment's part of the `ReducedObservations` of one output."""

    design: Floats
    target: Floats
    truncation: Floats
    projector: Floats
    noise_directions: int
    squares: float
    floor: float


def _reduce(measured: Measured, rows: Ints, functions: Floats, unit: float) -> _Block:
    """Reduce some measurements of one output, scaled by their sd if known, else by ``unit``."""
    field: Any = measured.basis
    rest = field.scale**2 * field.rest[rows]
    # With the noise unknown, the cells' independent errors can only be pooled with it.
    sd = np.full(len(rows), unit) if measured.sd is None else np.sqrt(measured.sd[rows] ** 2 + rest)
    patterns = np.concatenate([field.patterns[:, rows], field.spare[:, rows]])
    modes = field.scale * patterns.T / sd[:, None]
    design = np.hstack([modes[:, : field.width], unit * functions[:, rows].T / sd[:, None]])
    target = (measured.values[rows] - field.centre[rows]) / sd
    span = np.linalg.qr(np.hstack([modes, design[:, field.width :]]))[0]
    modes = span.T @ modes
    truncation, rotation = np.linalg.eigh(modes @ field.residual @ modes.T)
    span = span @ rotation
    squares = float(np.sum((target - span @ (span.T @ target)) ** 2))
    floor = float(rest.mean()) / unit**2 if measured.sd is None else 0.0
    design = span.T @ design
    projector = floats(np.linalg.pinv(design[:, measured.output.width :], 1e-9).T)
    noise_only = len(rows) - span.shape[1], squares, floor
    return _Block(design, span.T @ target, np.maximum(truncation, 0.0), projector, *noise_only)


def _output_sd(measured: Measured) -> float:
    """The output's standard deviation over the runs, at the measured places."""
    field: Any = measured.basis
    variance = np.mean((field.patterns**2).sum(axis=0) + field.truncation)
    return float(field.scale * np.sqrt(variance) or np.abs(measured.values).max() or 1.0)


def _tabulate_prior(
    name: str, prior: Distribution, low: float, high: float, logged: bool = False
) -> tuple[Floats, Floats]:
    """The part of the bounds in which a prior has weight, and its log density on a grid there."""
    if not all(hasattr(prior, method) for method in ("logpdf", "ppf", "isf", "dist")):
        raise OptionError(
            f"The prior of {name!r} must be a frozen continuous distribution of scipy.stats, such "
            f"as stats.norm(1, 0.2); not {prior!r}."
        )
    ends = np.array([max(prior.ppf(1e-10), low), min(prior.isf(1e-10), high)])
    if not ends[0] < ends[1]:
        raise OptionError(
            f"The prior of {name!r} has no weight from {low:.6g} to {high:.6g}, where it can lie."
        )
    nodes = (np.geomspace if logged else np.linspace)(ends[0], ends[1], _NODES)
    # A density may be infinite at its end.
    nodes[[0, -1]] += 0.25 * (nodes[[1, -2]] - nodes[[0, -1]])
    density = prior.logpdf(nodes) + (np.log(nodes) if logged else 0.0)
    return ends, np.maximum(density - density.max(), -1e4)


@dataclass(frozen=True, eq=False)
class Problem:
    """What a chain needs. It holds no field, so it is small enough to send to a worker."""

    models: tuple[Model, ...]
    problems: Ints
    """(prediction, 2): an experiment and one of `models`."""
    x: Floats
    reduced: ReducedObservations
    priors: Priors


@dataclass(frozen=True, eq=False)
class Setup:
    fitted: EmulatorState
    parameters: list[str]
    observations: Observations
    units: Floats
    """For each observed output, the scale of its noise and its discrepancy."""
    functions: list[Floats]
    smoothers: list[bias.Smoother | None]
    bounds: Floats
    """(parameter, 2), in physical units."""
    problem: Problem

    def physical(self, states: Floats) -> dict[str, Floats]:
        """Parameters and estimated noises, from states along the last axis."""
        values = {
            name: low + (high - low) * expit(states[..., i])
            for i, (name, (low, high)) in enumerate(zip(self.parameters, self.bounds, strict=True))
        }
        for o, measured in enumerate(self.observations.measured):
            if measured.sd is None:
                log_sd = states[..., len(self.parameters) + o]
                values[f"{measured.output.name}_sd"] = self.units[o] * np.exp(log_sd)
        return values


def _tabulate_priors(
    fitted: EmulatorState,
    parameters: list[str],
    measured: list[Measured],
    units: Floats,
    priors: Mapping[str, Distribution],
) -> tuple[Priors, Floats]:
    space = fitted.inputs
    noises = [f"{m.output.name}_sd" for m in measured]
    known = parameters + [name for name, m in zip(noises, measured, strict=True) if m.sd is None]
    if not isinstance(priors, Mapping):
        raise OptionError(
            "priors must map names to distributions, such as {'b': stats.norm(1, 0.2)}."
        )
    for name in set(priors) - set(known):
        raise OptionError(
            f"priors names {name!r}, which is not estimated.{suggestion(name, known)} Estimated: "
            f"{listing(known)}."
        )
    places = [space.names.index(name) for name in parameters]
    tables = [
        _tabulate_prior(name, priors.get(name, encoder.distribution()), encoder.low, encoder.high)
        for name, encoder in zip(parameters, (space.encoders[i] for i in places), strict=True)
    ]
    bounds = np.array([ends for ends, _ in tables])
    corners = np.tile(space.low, (2, 1))
    corners[:, places] = bounds.T
    columns = (np.cumsum(space.used) - 1)[places]
    ranges = list(space.encode(corners)[:, columns].T)
    for name, unit in zip(noises, units, strict=True):
        prior = priors.get(name, stats.halfcauchy(scale=0.2 * unit))
        tables.append(_tabulate_prior(name, prior, 1e-9 * unit, 1e6 * unit, logged=True))
        ranges.append(np.log(tables[-1][0] / unit))
    return Priors(ints(columns), floats(ranges), floats([table for _, table in tables])), bounds


def set_up(
    fitted: EmulatorState,
    observed: DataLike,
    parameters: str | Sequence[str],
    discrepancy: bias.Discrepancy,
    priors: Mapping[str, Distribution] | None,
    outside: str,
) -> Setup:
    parameters = check_parameters(fitted, parameters)
    observations = read_observations(fitted, open_source(observed), parameters, outside)
    measured = observations.measured
    x = fitted.inputs.encode(observations.settings)
    if not any(m.output.width for m in measured):
        raise DataError("The observed outputs are the same in every run, so they say nothing.")
    chosen = bias.choice_by_output(discrepancy, [m.output.name for m in measured])
    functions = [bias.basis_functions(m.output, chosen[m.output.name]) for m in measured]
    units = np.array([_output_sd(m) for m in measured])
    priors = {} if priors is None else priors
    tables, bounds = _tabulate_priors(fitted, parameters, measured, units, priors)
    models: list[Model] = []
    blocks: list[_Block] = []
    layouts = []
    problems: list[tuple[int, int]] = []
    outputs = []
    first_row = 0
    smoothers = []
    for m, basis, unit in zip(measured, functions, units, strict=True):
        values = (
            interpolate(basis, m.brackets) if m.brackets else np.ones((len(basis), len(m.values)))
        )
        experiments = np.unique(m.experiment)
        width = m.output.width
        outputs.append([len(blocks), len(experiments), width, len(basis), m.sd is not None])
        for experiment in experiments:
            block = _reduce(m, np.flatnonzero(m.experiment == experiment), values, unit)
            blocks.append(block)
            layouts.append([first_row, len(block.target), len(problems), block.noise_directions])
            first_row += len(block.target)
            problems += [(experiment, len(models) + k) for k in range(width)]
        models += fitted.models[m.columns]
        settings = np.delete(x[experiments], tables.columns, axis=1)
        smoothers.append(bias.Smoother.of(settings) if len(basis) else None)
    reduced = _combine(ints(outputs), ints(layouts), blocks, measured, smoothers)
    problem = Problem(tuple(models), ints(problems), floats(x), reduced, tables)
    return Setup(fitted, parameters, observations, units, functions, smoothers, bounds, problem)


def _combine(
    outputs: Ints,
    layouts: Ints,
    blocks: list[_Block],
    measured: list[Measured],
    smoothers: list[bias.Smoother | None],
) -> ReducedObservations:
    def by_row(arrays: list[Floats]) -> Floats:
        width = max(array.shape[1] for array in arrays)
        return floats(np.vstack([np.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in arrays]))

    filled = [smoother or bias.Smoother.of(np.empty((1, 0))) for smoother in smoothers]
    return ReducedObservations(
        outputs,
        layouts,
        floats([[block.squares, block.floor] for block in blocks]),
        by_row([block.design for block in blocks]),
        np.concatenate([block.target for block in blocks]),
        np.concatenate([block.truncation for block in blocks]),
        by_row([block.projector for block in blocks]),
        stack_padded([floats(np.linalg.cholesky(m.basis.correlation)) for m in measured]),
        stack_padded([smoother.vectors.swapaxes(1, 2) for smoother in filled]),
        stack_padded([smoother.values for smoother in filled]),
        bias.NUGGETS,
        floats([smoother.log_dets() for smoother in filled]),
    )
