"""Waves of history matching: each emulator's implausibility, where the earlier ones left room."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from distgp.blocks.chunks import lazy_if_stored
from distgp.blocks.tasks import compute, serial_blas
from distgp.calibration.error_covariance import ErrorCovariance
from distgp.calibration.implausibility import (
    Multivariate,
    Statistic,
    Univariate,
    informative_rows,
    largest,
    leading_components,
)
from distgp.calibration.observations import Measured, Observations, read_observations
from distgp.calibration.wave_checks import warn_of_overconfidence
from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.state import EmulatorState
from distgp.encoding.encoders import InputEncoder
from distgp.encoding.inputs import InputSpace
from distgp.encoding.schema import check_units, parameter_columns
from distgp.errors import DataError, OptionError, check_count, listing, suggestion, warn
from distgp.io.sources import Source, open_source
from distgp.methods.options import within
from distgp.models.concatenated import map_columns
from distgp.models.model import Model
from distgp.types import DataLike, Floats
from distgp.validation.moments import Moments
from distgp.validation.validate import predict_rows

_SCREENED_WIDTH = 8
"""The fewest components for which a field is screened. One with fewer is always predicted whole."""
_SCREENED_CELLS = 128
_BATCH = 1_000_000
"""The number of predictions of one component that are held at a time."""

ModelSd = float | Mapping[str, float]


def cutoff(limit: float) -> float:
    """The implausibility, from the leading components, at which a candidate is dropped.

    By Cauchy and Schwarz, the others could bring it within ``limit`` only by moving the prediction
    over 2.25 of their `_prior_sd`: further than in any run, and at least 4.5 sds.
    """
    return float(np.hypot(limit, 2.25))


def _prior_sd(measured: Measured) -> Floats:
    """A generous sd of each component's weight, before it is predicted."""
    output: Any = measured.output
    scores = lazy_if_stored(output.scores, "auto")[:, : output.width]
    (extreme,) = compute(np.nanmax(np.abs(scores), axis=0))
    return np.maximum(extreme / 2, 2.0)


def _between_experiments(state: EmulatorState, measured: Measured, settings: Floats) -> Floats:
    """The correlation of the leading component's errors from experiment to experiment.

    It changes with the parameters, so this is its mean over a few of their values.
    """
    count = len(settings)
    model = state.model(measured.output)
    if count == 1 or not model.width or not model.is_joint:
        return np.eye(count)
    model = model.column(0)
    rng = np.random.default_rng(0)
    correlations = []
    for point in state.inputs.quantiles(rng.random((8, settings.shape[1]))):
        x = state.inputs.encode(np.where(np.isnan(settings), point, settings))
        noise = model.predict(x).noise[:, 0]
        covariance = model.covariance(x) + np.diag(noise + 1e-300)
        sd = np.sqrt(covariance.diagonal())
        correlations.append(covariance / sd / sd[:, None])
    # No contrast between experiments may seem free of error, as the mean could suggest.
    return np.asarray(0.9 * np.mean(correlations, axis=0) + 0.1 * np.eye(count))


class _MeasuredOutput:
    """One output's models, and its implausibility from ever more of them. The last is exact."""

    def __init__(
        self, state: EmulatorState, measured: Measured, settings: Floats, model_sd: float, nth: int
    ) -> None:
        self.name = measured.output.name
        self.model = state.model(measured.output)
        self._some: dict[range, Model] = {range(self.model.width): self.model}
        self.settings = settings[np.unique(measured.experiment)]
        variance = np.full(len(measured.values), model_sd**2)
        variance += 0.0 if measured.sd is None else measured.sd**2
        if not (variance.all() or np.any(measured.covariance)):
            raise DataError(
                f"History matching needs the error of {self.name!r}. Add a variable "
                f"{self.name + '_sd'!r} to the observations, or pass model_sd or error_covariance."
            )
        width = self.model.width
        ranks = [rank for rank in (2, 6, 18) if width >= max(2 * rank, _SCREENED_WIDTH)]
        prior_sd = _prior_sd(measured) if ranks else np.empty(0)
        leading = [leading_components(measured, rank, prior_sd) for rank in ranks]
        self.stages: list[Statistic]
        if measured.covariance is None:
            cells = max(_SCREENED_CELLS, 8 * nth)
            self.stages = [
                Univariate(part, variance, informative_rows(part, variance, cells))
                for part in leading
            ]
            self.stages.append(Univariate(measured, variance, np.arange(len(variance))))
        else:
            between = _between_experiments(state, measured, self.settings)
            # A weight that is left to its prior adds well under 1 to the squared distance.
            self.stages = [
                Multivariate(part, variance, between, (width - part.basis.width) * len(between))
                for part in (*leading, measured)
            ]

    def moments(self, space: InputSpace, values: Floats, components: range) -> Floats:
        """The means and the variances of a new run, as (2, candidate, experiment, component)."""
        points = np.where(np.isnan(self.settings), values[:, None], self.settings)
        x = space.encode(points.reshape(-1, values.shape[1]))
        if components not in self._some:
            self._some[components] = self.model.take(components)
        moments = Moments.unpack(map_columns(predict_rows, self._some[components], x))
        return np.reshape([moments.mean, moments.total], (2, *points.shape[:2], len(components)))


class Conversion(NamedTuple):
    """A map from points in the parameters of all waves to the inputs of one."""

    defaults: Floats
    sources: dict[int, int]
    """The parameter that supplies each of the wave's inputs, for those that are parameters."""
    levels: dict[int, Floats]
    """The wave's own number of each level, or NaN, for each parameter that is a category."""
    fixed: dict[int, InputEncoder]
    """The inputs that this wave held at one value, and others vary. Any other value becomes NaN."""

    def __call__(self, parameters: Floats) -> Floats:
        values = np.tile(self.defaults, (*parameters.shape[:-1], 1))
        for i, source in self.sources.items():
            values[..., i] = parameters[..., source]
        for i, numbers in self.levels.items():
            # A missing level takes the last entry, which is NaN.
            values[..., i] = numbers[np.nan_to_num(values[..., i], nan=-1).astype(np.int64)]
        for i, encoder in self.fixed.items():
            values[..., i] = np.where(encoder.outside(values[..., i]), np.nan, values[..., i])
        return values


def _conversion(parameters: InputSpace, space: InputSpace) -> Conversion:
    sources = {}
    levels = {}
    for i, name in enumerate(space.names):
        if name not in parameters.names:
            continue
        sources[i] = parameters.names.index(name)
        check_units(name, space.attrs[i], parameters.attrs[sources[i]], "another wave")
        known = parameters.levels[sources[i]]
        if bool(known) != bool(space.levels[i]):
            raise DataError(
                f"{name!r} is a category in one wave and a number in another. Fit every wave with "
                "the same categorical inputs."
            )
        if known:
            numbers = {level: number for number, level in enumerate(space.levels[i])}
            levels[i] = np.array([*(numbers.get(level, np.nan) for level in known), np.nan])
    fixed = {
        i: space.encoders[i]
        for i, source in sources.items()
        if parameters.used[source] and not space.used[i]
    }
    return Conversion(space.low, sources, levels, fixed)


class Wave:
    """One emulator against the measurements. It holds only what a worker needs."""

    def __init__(
        self,
        state: EmulatorState,
        parameters: InputSpace,
        observations: Observations,
        model_sd: Mapping[str, float],
        nth: int,
    ) -> None:
        self.space = state.inputs
        self.convert = _conversion(parameters, self.space)
        self.nth = nth
        self.settings = observations.settings.copy()
        """The experiments' inputs, as (experiment, input), with NaN for the parameters."""
        self.settings[:, list(self.convert.sources)] = np.nan
        self.outputs = [
            _MeasuredOutput(state, m, self.settings, model_sd.get(m.output.name, 0.0), nth)
            for m in observations.measured
        ]
        self.count = sum(output.stages[-1].count for output in self.outputs)
        """The number of implausibilities that a candidate has."""

    @property
    def screens(self) -> bool:
        """Whether the wave has a field of so many components that early screening pays."""
        return any(len(output.stages) > 1 for output in self.outputs)

    def implausibility(self, parameters: Floats, limit: float = np.inf) -> Floats:
        """The n-th largest implausibility, at finite points. It is 0 where `convert` gives NaN.

        A result over ``cutoff(limit)`` may come from only some outputs, cells or components.
        """
        values = self.convert(parameters)
        known = np.flatnonzero(np.isfinite(values).all(axis=1))
        columns = sum(output.model.width * len(output.settings) for output in self.outputs)
        step = max(_BATCH // max(columns, 10), 1)
        out = np.zeros(len(values))
        for start in range(0, len(known), step):
            rows = known[start : start + step]
            out[rows] = self._batch(values[rows], cutoff(limit))
        return out

    def _steps(self, screening: bool) -> list[tuple[int, Statistic]]:
        """Each output's stages, the cheapest first."""
        steps = [
            (number, stage)
            for number, output in enumerate(self.outputs)
            for stage in output.stages[0 if screening else -1 :]
        ]
        return sorted(steps, key=lambda step: step[1].rank * len(self.outputs[step[0]].settings))

    def _batch(self, values: Floats, most: float) -> Floats:
        out = np.empty(len(values))
        left = np.arange(len(values))
        # A weight's prior says nothing of what a model predicts well outside its runs.
        screened = np.all(np.abs(self.space.encode(values) - 0.5) < 0.6, axis=1)
        moments = [np.empty((2, len(values), len(output.settings), 0)) for output in self.outputs]
        found = np.zeros((len(values), len(self.outputs), self.nth))
        for number, stage in self._steps(most < np.inf):
            output = self.outputs[number]
            components = range(moments[number].shape[-1], stage.rank)
            added = output.moments(self.space, values[left], components)
            moments[number] = np.concatenate([moments[number], added], axis=-1)
            top = stage(moments[number][0], moments[number][1], self.nth)
            if stage is not output.stages[-1]:
                top *= screened[left, None]
            found[:, number, : top.shape[1]] = top
            out[left] = largest(found.reshape(len(left), -1), self.nth)[:, 0]
            kept = ~(out[left] > most)
            if not kept.any():
                break
            if not kept.all():
                left = left[kept]
                found = found[kept]
                moments = [array[:, kept] for array in moments]
        return out

    def worst_output(self, parameters: Floats) -> str:
        """The output that is most implausible at one point."""
        values = self.convert(parameters[None])

        def worst(output: _MeasuredOutput) -> float:
            means, variances = output.moments(self.space, values, range(output.model.width))
            return float(output.stages[-1](means, variances, 1).max())

        return max(self.outputs, key=worst).name


class Waves(NamedTuple):
    parameters: InputSpace
    waves: list[Wave]
    threshold: float

    def judge(self, values: Floats, exact: bool) -> Floats:
        """Judge points (..., parameter) by each wave in turn, giving (..., 2).

        The two are the largest implausibility in the waves that were reached, and the number from 1
        of the wave that rules the point out, or else 0.
        """
        points = values.reshape(-1, values.shape[-1])
        left = np.flatnonzero(np.isfinite(points[:, self.parameters.used]).all(axis=1))
        points = np.where(np.isfinite(points), points, self.parameters.low)
        out = np.tile([np.nan, 0.0], (len(points), 1))
        out[left, 0] = 0.0
        for number, wave in enumerate(self.waves, 1):
            found = wave.implausibility(points[left], np.inf if exact else self.threshold)
            out[left, 0] = np.maximum(out[left, 0], found)
            out[left[found > self.threshold], 1] = number
            left = left[found <= self.threshold]
        return out.reshape(*values.shape[:-1], 2)


def as_list(emulators: Emulator | Sequence[Emulator]) -> list[Emulator]:
    listed = list(emulators) if isinstance(emulators, list | tuple) else [emulators]
    if not listed:
        raise OptionError("The list of waves is empty. Give an emulator for each, earliest first.")
    return listed  # type: ignore[return-value]


def _parameters(states: list[EmulatorState], source: Source) -> InputSpace:
    """The inputs that the observations lack, each as the first wave that varies it has it."""
    present = {*source.data.variables, *parameter_columns(source.data)}
    inputs: dict[str, Any] = {}
    for space in (state.inputs for state in states):
        for name, encoder, attrs in zip(space.names, space.encoders, space.attrs, strict=True):
            settled = name in inputs and (inputs[name][0].used or not encoder.used)
            if name not in present and not settled:
                inputs[name] = encoder, attrs
    if not any(encoder.used for encoder, _ in inputs.values()):
        raise DataError(
            f"{source.name} holds every input, so none is left to learn. Drop the parameters from "
            "it."
        )
    encoders, attributes = zip(*inputs.values(), strict=True)
    return InputSpace(tuple(inputs), encoders, attributes, states[0].inputs.holder)


def _model_sd(model_sd: ModelSd, names: list[str]) -> Mapping[str, float]:
    by_name = model_sd if isinstance(model_sd, Mapping) else dict.fromkeys(names, model_sd)
    for name, value in by_name.items():
        if name not in names or not within(value, 0, 1e150):
            raise OptionError(
                f"model_sd must be a number, or map observed outputs ({listing(names)}) to "
                f"numbers; not {name!r} to {value!r}."
                f"{suggestion(name, names) if name not in names else ''}"
            )
    return {name: float(value) for name, value in by_name.items()}


def _warn_of_unreachable(wave: Wave, threshold: float) -> None:
    for output in wave.outputs:
        statistic = output.stages[-1]
        if isinstance(statistic, Multivariate) and statistic.least > threshold:
            warn(
                f"No parameters can match {output.name!r}: the part of the measurements that the "
                f"emulator's components cannot form has an implausibility of {statistic.least:.3g} "
                "by itself. Check the measurements, or allow for more in model_sd or "
                "error_covariance."
            )


def read_waves(
    emulators: Emulator | Sequence[Emulator],
    observed: DataLike,
    model_sd: ModelSd,
    error_covariance: ErrorCovariance,
    nth: int,
    threshold: float | None,
    outside: str,
) -> Waves:
    """Check the options that `history_match` and `design.plausible` share."""
    states = [state_of(emulator) for emulator in as_list(emulators)]
    source = open_source(observed)
    parameters = _parameters(states, source)
    nth = check_count("nth", nth)
    if threshold is not None and not within(threshold, 1e-9, np.inf):
        raise OptionError(f"threshold must be a positive number, such as 3; not {threshold!r}.")
    emulated = dict.fromkeys(output.name for state in states for output in state.outputs)
    names = [name for name in emulated if name in source.data.variables]
    observations = []
    for state in states:
        matrices = error_covariance
        if isinstance(matrices, Mapping):
            elsewhere = set(names) - {output.name for output in state.outputs}
            matrices = {name: m for name, m in matrices.items() if name not in elsewhere}
        observations.append(read_observations(state, source, parameters.names, outside, matrices))
    by_name = _model_sd(model_sd, names)
    with serial_blas:
        waves = [
            Wave(state, parameters, read, by_name, nth)
            for state, read in zip(states, observations, strict=True)
        ]
    counts = [wave.count for wave in waves]
    if nth > min(counts):
        raise OptionError(
            f"nth={nth}, but wave {np.argmin(counts) + 1} has only {min(counts):,} "
            "implausibilities: one for each measurement, or for each output with an "
            "error_covariance. Lower nth."
        )
    if threshold is None:
        # By Markov's inequality, the truth fails a wave at most 1% of the time.
        threshold = max(3.0, -ndtri(0.005 * nth / max(counts)))
    for wave in waves:
        _warn_of_unreachable(wave, threshold)
    warn_of_overconfidence(as_list(emulators), observations, by_name, nth, threshold)
    return Waves(parameters, waves, float(threshold))
