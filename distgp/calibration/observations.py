"""Measurements, matched to an emulator's inputs, outputs and cells."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distgp.calibration.error_covariance import ErrorCovariance, check_names, covariance_matrix
from distgp.calibration.interpolation import Bracket, at_places, bracket, interpolate
from distgp.emulator.state import EmulatorState
from distgp.encoding.cells import is_longitude
from distgp.encoding.encoders import NumberEncoder
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.outputs import Output
from distgp.encoding.schema import check_units, find_input, input_numbers, numbers
from distgp.errors import DataError, OptionError, check_choice, listing, suggestion, warn
from distgp.io.sources import Source
from distgp.types import Bools, Floats, Ints

_SD_SUFFIXES = ("sd", "std", "stdev", "sigma", "se", "err", "error", "unc", "uncertainty")


class Measured(NamedTuple):
    """One output's measurements, as flat arrays."""

    output: Output
    basis: FieldOutput
    """The output at the measured places."""
    brackets: list[Bracket]
    experiment: Ints
    values: Floats
    sd: Floats | None
    covariance: Floats | None = None
    """The covariance of errors that come on top of `sd`, as (measurement, measurement)."""

    @property
    def noise_known(self) -> bool:
        return self.sd is not None or self.covariance is not None

    @property
    def error_variance(self) -> Floats:
        """The error variance of each measurement, as far as it was stated."""
        variance = np.zeros(len(self.values)) if self.sd is None else self.sd**2
        return variance if self.covariance is None else variance + self.covariance.diagonal()

    def sample(self, functions: Floats) -> Floats:
        """Evaluate (function, *cells) at the measured places, as (function, measurement)."""
        if self.brackets:
            return interpolate(functions, self.brackets)
        return np.ones((len(functions), len(self.values)))

    def at(self, rows: Ints) -> FieldOutput:
        """The `basis` at some measurements, with only what its `location` and `spread` need."""
        arrays: Any = {
            n: getattr(self.basis, n)[..., rows] for n in ("centre", "patterns", "truncation")
        }
        unused: Any = dict.fromkeys(
            ("spare", "rest", "cell_weights", "physical_mean", "scores", "checks")
        )
        return replace(self.basis, box=(len(rows),), **arrays, **unused)


class Observations(NamedTuple):
    controlled: list[str]
    settings: Floats
    """The experiments' inputs, as (experiment, input) in physical units.

    The parameters' columns hold their lower bounds.
    """
    measured: list[Measured]


def check_parameters(state: EmulatorState, parameters: str | Iterable[str]) -> list[str]:
    space = state.inputs
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names or len(set(names)) < len(names):
        raise OptionError(
            f"parameters must name some of the inputs, once each: {listing(space.names)}."
        )
    for name in names:
        if name not in space.names:
            raise OptionError(
                f"The parameter {name!r} is no input of the emulator."
                f"{suggestion(name, space.names)} Its inputs: {listing(space.names, 20)}."
            )
        if not space.used[space.names.index(name)]:
            raise OptionError(f"{name!r} has one value in every run, so it cannot be learnt.")
    return names


def _places(
    source: Source, output: Output, observed: xr.Variable
) -> list[tuple[xr.Variable, NDArray]]:
    """The observed places and the simulated axis, for each of a field's dimensions."""
    pairs = []
    for dim, size in zip(output.dims, output.shape, strict=True):
        if dim in source.data.variables and dim in output.coords:
            places = source.data.variables[dim]
            axis = output.coords[dim]
            check_units(dim, places.attrs, axis.attrs, source.name)
            pairs.append((places.to_base_variable(), axis.values))
        elif observed.sizes.get(dim) == size:
            pairs.append((xr.Variable(dim, np.arange(size)), np.arange(size)))
        else:
            known = list(source.data.variables)
            raise DataError(
                f"{source.name} does not say where along {dim!r} it measures {output.name!r}."
                f"{suggestion(dim, known) if dim not in known else ''} It and the runs both need a "
                f"coordinate or column {dim!r}, or else the same {size:,} cells."
            )
    return pairs


def _folded(name: object) -> str:
    return re.sub(r"[\s._-]+", "_", str(name).casefold())


def _warn_of_unused(source: Source, outputs: list[str], parameters: Sequence[str]) -> None:
    spellings = {_folded(output): output for output in outputs}
    for name, variable in source.data.variables.items():
        meant = spellings.get(_folded(name))
        if meant and meant not in source.data.variables and name not in outputs:
            warn(f"{name!r} in {source.name} is not used. If it was measured, name it {meant!r}.")
        stem, _, suffix = _folded(name).rpartition("_")
        output = spellings.get(stem, "")
        like_sd = output in source.data.variables and suffix in _SD_SUFFIXES
        if like_sd and f"{output}_sd" not in source.data:
            warn(
                f"{name!r} in {source.name} is not used. If it is the standard deviation of the "
                f"noise, name it '{output}_sd'."
            )
        if name in parameters and len(np.unique(variable.values)) > 1:
            warn(
                f"{name!r} varies in {source.name}, but as a parameter it is learnt, with one "
                "value for all. If it was controlled, take it out of parameters."
            )


def _warn_of_ignored_inputs(source: Source, state: EmulatorState) -> None:
    space = state.inputs
    known = {*space.names, *(name for o in state.outputs for name in (o.name, *o.dims))}
    variables = source.data.variables
    given = {_folded(name): name for name in variables if name not in known}
    for name, encoder in zip(space.names, space.encoders, strict=True):
        if name not in variables:
            if _folded(name) in given:
                warn(
                    f"{given[_folded(name)]!r} in {source.name} is not used. If it was controlled, "
                    f"name it {name!r}."
                )
        elif not encoder.used and isinstance(encoder, NumberEncoder):
            values = variables[name].values
            if values.dtype.kind in "iuf" and encoder.outside(values).any():
                warn(
                    f"Every run has {name!r} at {encoder.low:g}, and {source.name} has it at "
                    f"{listing(np.unique(values).tolist(), 5)}. The emulator knows nothing of its "
                    "effect, so the result is wrong if it has one. Add runs that vary it."
                )


def _refuse_outside(
    name: str, source: Source, faults: dict[str, tuple[Bools, NDArray]], drop: bool
) -> Bools:
    """The measurements to keep. ``faults`` maps each cause to a mask and the values to quote."""
    outside = np.logical_or.reduce([flags for flags, _ in faults.values()])
    causes = "; ".join(
        f"{cause} at {listing(dict.fromkeys(values[flags].tolist()), 5)}"
        for cause, (flags, values) in faults.items()
        if flags.any()
    )
    what = f"{outside.sum():,} of the {len(outside):,} measurements of {name!r} in {source.name}"
    if outside.any() and (outside.all() or not drop):
        how_to_drop = "Pass outside='drop' (--outside drop) to leave them out."
        remedy = "Check their units." if outside.all() else how_to_drop
        raise DataError(
            f"{what} lie outside what was simulated: {causes}. They are never extrapolated. "
            f"{remedy}"
        )
    if outside.any():
        warn(f"Left out {what}, which lie outside what was simulated: {causes}.")
    return ~outside


def _measure(
    state: EmulatorState,
    source: Source,
    output: Output,
    controlled: list[str],
    drop: bool,
    covariance: Any,
) -> tuple[Measured, Floats]:
    data = source.data
    name = output.name
    space = state.inputs
    observed = numbers(data.variables[name], name, "Output", source.name)
    check_units(name, observed.attrs, output.attrs, source.name)
    inputs = [
        input_numbers(
            find_input(source, n, space.holder)[0],
            space.levels[space.names.index(n)],
            n,
            source.name,
        )
        for n in controlled
    ]
    places = _places(source, output, observed)
    sd_name = f"{name}_sd"
    errors = []
    if sd_name in data.variables:
        errors.append(numbers(data.variables[sd_name], sd_name, "Output", source.name))
    variables = [*inputs, *(place for place, _ in places), *errors]
    if extra_dims := {dim for v in variables for dim in v.dims} - set(observed.dims):
        raise DataError(
            f"{name!r} in {source.name} does not lie along {listing(extra_dims)}, as its inputs, "
            "places or sd do. Give one value for each measurement."
        )
    present = np.isfinite(observed.values).ravel()
    if not present.any():
        raise DataError(f"{name!r} has no value in {source.name}. Drop it, or add measurements.")
    values, *flat = (
        v.set_dims(observed.sizes).values.ravel()[present] for v in (observed, *variables)
    )
    settings = np.tile(space.low, (len(values), 1))
    faults = {"": (np.zeros(len(values), bool), values)}
    for input_name, variable, column in zip(controlled, inputs, flat, strict=False):
        i = space.names.index(input_name)
        alone = np.tile(space.low, (len(values), 1))
        check_units(input_name, variable.attrs, space.attrs[i], source.name)
        settings[:, i] = alone[:, i] = column
        span = f"{input_name!r} ({space.encoders[i].summary()})"
        faults[span] = space.outside(alone) | np.isnan(column), column
    brackets = []
    for dim, (_, axis), column in zip(output.dims, places, flat[len(inputs) :], strict=False):
        brackets.append(bracket(axis, column, dim, is_longitude(output.coords, dim)))
        faults[f"{dim!r} ({axis[0]} to {axis[-1]})"] = np.isnan(brackets[-1].weight), column
    if brackets:
        masked = np.isnan(at_places(output, brackets, len(values)).centre[...])
        masked &= ~np.logical_or.reduce([flags for flags, _ in faults.values()])
        faults[f"masked cells, with {output.dims[0]!r}"] = masked, flat[len(inputs)]
    kept = _refuse_outside(name, source, faults, drop)
    sd = flat[-1][kept] if errors else None
    if sd is not None and not (np.isfinite(sd) & (sd > 0)).all():
        raise DataError(
            f"{sd_name!r} in {source.name} must be positive at every measurement. Mend it, or "
            "drop it to have the noise estimated."
        )
    brackets = [Bracket(b.cells[:, kept], b.weight[kept]) for b in brackets]
    basis = at_places(output, brackets, int(kept.sum()))
    experiment = np.empty(0, np.int64)  # Numbered once all outputs are read.
    if covariance is not None:
        labels = {dim: data.indexes[dim] for dim in observed.dims if dim in data.indexes}
        labelled = xr.DataArray(observed.values, labels, observed.dims, name)
        covariance = covariance_matrix(covariance, labelled, np.flatnonzero(present)[kept])
    measured = Measured(output, basis, brackets, experiment, values[kept], sd, covariance)
    return measured, settings[kept]


def read_observations(
    state: EmulatorState,
    source: Source,
    parameters: Sequence[str],
    outside: str,
    error_covariance: ErrorCovariance = None,
) -> Observations:
    """Read the measurements. Those with the same controlled inputs are one experiment."""
    check_choice("outside", outside, ("refuse", "drop"))
    space = state.inputs
    used = (name for name, varies in zip(space.names, space.used, strict=True) if varies)
    controlled = [name for name in used if name not in parameters]
    observed = [o for o in state.outputs if o.name in source.data.variables]
    if not observed:
        names = [o.name for o in state.outputs]
        known = list(source.data.variables)
        raise DataError(
            f"{source.name} holds none of the outputs "
            f"{listing(names)}.{suggestion(names[0], known)} "
            f"It has: {listing(known, 20)}."
        )
    matrices = check_names(error_covariance, [output.name for output in observed])
    drop = outside == "drop"
    pairs = [
        _measure(state, source, output, controlled, drop, matrices.get(output.name))
        for output in observed
    ]
    measured, rows = zip(*pairs, strict=True)
    _warn_of_unused(source, [output.name for output in state.outputs], parameters)
    _warn_of_ignored_inputs(source, state)
    settings, inverse = np.unique(np.concatenate(rows), axis=0, return_inverse=True)
    experiments = np.split(inverse.ravel(), np.cumsum(list(map(len, rows)))[:-1])
    numbered = [m._replace(experiment=e) for m, e in zip(measured, experiments, strict=True)]
    return Observations(controlled, settings, numbered)
