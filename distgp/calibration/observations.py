"""Measurements, matched to an emulator's inputs, outputs and cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distgp.calibration.interpolation import Bracket, at_places, bracket
from distgp.emulator.state import EmulatorState
from distgp.encoding.fields.cells import is_longitude
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.outputs import Output
from distgp.encoding.schema import check_units, find_input, numbers
from distgp.errors import DataError, OptionError, check_choice, listing, suggestion, warn
from distgp.io.sources import Source
from distgp.types import Floats, Ints

_LIKE_SD = ("sd", "std", "stdev", "sigma", "se", "err", "error", "unc", "uncertainty")


class Measured(NamedTuple):
    """One output's measurements, as flat arrays."""

    output: Output
    which: slice
    """Its models."""
    basis: FieldOutput
    """The output at the measured places."""
    brackets: list[Bracket]
    experiment: Ints
    values: Floats
    sd: Floats | None


class Observations(NamedTuple):
    controlled: list[str]
    settings: Floats
    """(experiment, input) in physical units. The parameters' columns hold their lower bounds."""
    measured: list[Measured]


def check_parameters(fitted: EmulatorState, parameters: Any) -> list[str]:
    box = fitted.inputs
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names or len(set(names)) < len(names):
        raise OptionError(
            f"parameters must name some of the inputs, once each: {listing(box.names)}."
        )
    for name in names:
        if name not in box.names:
            raise OptionError(
                f"The parameter {name!r} is no input of the emulator.{suggestion(name, box.names)} "
                f"Its inputs: {listing(box.names, 20)}."
            )
        if not box.used[box.names.index(name)]:
            raise OptionError(f"{name!r} has one value in every run, so it cannot be learnt.")
    return names


def _places(source: Source, output: Output, own: xr.Variable) -> list[tuple[xr.Variable, Any]]:
    """For each of a field's dimensions: the observed places, and the simulated axis."""
    found = []
    for dim, size in zip(output.dims, output.shape, strict=True):
        if dim in source.data.variables and dim in output.coords:
            places = source.data.variables[dim]
            axis = output.coords[dim]
            check_units(dim, places.attrs, axis.attrs, source.name)
            found.append((places.to_base_variable(), axis.values))
        elif own.sizes.get(dim) == size:
            found.append((xr.Variable(dim, np.arange(size)), np.arange(size)))
        else:
            known = list(source.data.variables)
            raise DataError(
                f"{source.name} does not say where along {dim!r} it measures {output.name!r}."
                f"{suggestion(dim, known) if dim not in known else ''} It and the runs both need a "
                f"coordinate or column {dim!r}, or else the same {size:,} cells."
            )
    return found


def _warn_of_unused(source: Source, outputs: list[str], parameters: Sequence[str]) -> None:
    for name, variable in source.data.variables.items():
        output, _, suffix = str(name).rpartition("_")
        if output in outputs and suffix.lower() in _LIKE_SD and f"{output}_sd" not in source.data:
            warn(
                f"{name!r} in {source.name} is not used. If it is the standard deviation of the "
                f"noise, name it '{output}_sd'."
            )
        if name in parameters and len(np.unique(variable.values)) > 1:
            warn(
                f"{name!r} varies in {source.name}, but as a parameter it is learnt, with one "
                "value for all. If it was controlled, take it out of parameters."
            )


def _refuse_outside(name: str, source: Source, faults: dict[str, Any], drop: bool) -> Any:
    """``faults`` holds, for each cause, the flags of the measurements and their values."""
    outside = np.logical_or.reduce([flags for flags, _ in faults.values()])
    causes = "; ".join(
        f"{cause} at {listing(dict.fromkeys(values[flags].tolist()), 5)}"
        for cause, (flags, values) in faults.items()
        if flags.any()
    )
    what = f"{outside.sum():,} of the {len(outside):,} measurements of {name!r} in {source.name}"
    if outside.any() and (outside.all() or not drop):
        remedy = (
            "Check their units."
            if outside.all()
            else "Pass outside='drop' (--outside drop) to leave them out."
        )
        raise DataError(
            f"{what} lie outside what was simulated: {causes}. They are never extrapolated. "
            f"{remedy}"
        )
    if outside.any():
        warn(f"Left out {what}, which lie outside what was simulated: {causes}.")
    return ~outside


def _measure(
    fitted: EmulatorState,
    source: Source,
    output: Output,
    which: slice,
    controlled: list[str],
    drop: bool,
) -> tuple[Measured, Floats]:
    data = source.data
    name = output.name
    box = fitted.inputs
    own = numbers(data.variables[name], name, "Output", source.name)
    check_units(name, own.attrs, output.attrs, source.name)
    given = [
        numbers(find_input(source, n, box.holder)[0], n, "Input", source.name) for n in controlled
    ]
    places = _places(source, output, own)
    errors = [
        numbers(data.variables[n], n, "Output", source.name)
        for n in (f"{name}_sd",)
        if n in data.variables
    ]
    variables = [*given, *(place for place, _ in places), *errors]
    if strays := {dim for v in variables for dim in v.dims} - set(own.dims):
        raise DataError(
            f"{name!r} in {source.name} does not lie along {listing(strays)}, as its inputs, "
            "places or sd do. Give one value for each measurement."
        )
    present = np.isfinite(own.values).ravel()
    if not present.any():
        raise DataError(f"{name!r} has no value in {source.name}. Drop it, or add measurements.")
    values, *flat = (v.set_dims(own.sizes).values.ravel()[present] for v in (own, *variables))
    settings = np.tile(box.low, (len(values), 1))
    faults = {"": (np.zeros(len(values), bool), values)}
    for input_name, attrs, column in zip(controlled, given, flat, strict=False):
        i = box.names.index(input_name)
        alone = np.tile(box.low, (len(values), 1))
        check_units(input_name, attrs.attrs, box.attrs[i], source.name)
        settings[:, i] = alone[:, i] = column
        span = f"{input_name!r} ({box.low[i]:.6g} to {box.high[i]:.6g})"
        faults[span] = box.outside(alone) | np.isnan(column), column
    brackets = []
    for dim, (_, axis), column in zip(output.dims, places, flat[len(given) :], strict=False):
        brackets.append(bracket(axis, column, dim, is_longitude(output.coords, dim)))
        faults[f"{dim!r} ({axis[0]} to {axis[-1]})"] = np.isnan(brackets[-1].weight), column
    if brackets:
        masked = np.isnan(at_places(output, brackets, len(values)).centre[...])
        masked &= ~np.logical_or.reduce([flags for flags, _ in faults.values()])
        faults[f"masked cells, with {output.dims[0]!r}"] = masked, flat[len(given)]
    kept = _refuse_outside(name, source, faults, drop)
    sd = flat[-1][kept] if errors else None
    if sd is not None and not (np.isfinite(sd) & (sd > 0)).all():
        raise DataError(
            f"{name + '_sd'!r} in {source.name} must be positive at every measurement. Mend it, or "
            "drop it to have the noise estimated."
        )
    brackets = [Bracket(b.cells[:, kept], b.weight[kept]) for b in brackets]
    basis = at_places(output, brackets, int(kept.sum()))
    return Measured(
        output, which, basis, brackets, np.empty(0, np.int64), values[kept], sd
    ), settings[kept]


def read_observations(
    fitted: EmulatorState, source: Source, parameters: Sequence[str], outside: str
) -> Observations:
    """Measurements with the same controlled inputs are one experiment."""
    check_choice("outside", outside, ("refuse", "drop"))
    box = fitted.inputs
    controlled = [
        n for n, used in zip(box.names, box.used, strict=True) if used and n not in parameters
    ]
    found = [
        _measure(fitted, source, output, which, controlled, outside == "drop")
        for output, which in fitted.columns()
        if output.name in source.data.variables
    ]
    if not found:
        names = [o.name for o in fitted.outputs]
        known = list(source.data.variables)
        raise DataError(
            f"{source.name} holds none of the outputs "
            f"{listing(names)}.{suggestion(names[0], known)} "
            f"It has: {listing(known, 20)}."
        )
    _warn_of_unused(source, [own.output.name for own, _ in found], parameters)
    settings, inverse = np.unique(
        np.concatenate([own for _, own in found]), axis=0, return_inverse=True
    )
    experiments = np.split(inverse.ravel(), np.cumsum([len(own) for _, own in found])[:-1])
    measured = [m._replace(experiment=own) for (m, _), own in zip(found, experiments, strict=True)]
    return Observations(controlled, settings, measured)
