"""Which variables of an ensemble are its inputs and outputs, checked once on entry."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from distgp.encoding.categories import Level, find_levels, numbered
from distgp.encoding.declared import Declared
from distgp.encoding.identifiers import without_identifiers
from distgp.errors import DataError, OptionError, listing, suggestion, warn
from distgp.io.attributes import plain
from distgp.io.files.missing import cell_text, marker_words, words_remedy
from distgp.io.sources import Source
from distgp.types import JSON, Bools, DuckArray

RESULT_SUFFIXES = ("_sd", "_quantile", "_noise_sd")
RESULT_NAMES = ("extrapolated", "quantile", "draw")

_NAMED = 12
# NetCDF writes this where nothing was written, and xarray masks it only if an attribute says so.
# The span also covers the rounded value that ncdump prints.
_NETCDF_FILL = (9.969e36, 9.97e36)
_STORAGE_ATTRS = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_RANGE_ATTRS = {"valid_range", "valid_min", "valid_max", "actual_range"}


class Schema(NamedTuple):
    run_dim: str
    inputs: dict[str, xr.Variable]
    outputs: dict[str, xr.Variable]
    """The output variables, each with the run dimension first."""
    holder: str | None
    """The (run, parameter) variable that holds the inputs, if any."""
    levels: dict[str, tuple[Level, ...]]
    """The levels of each category. Its variable holds the numbers of its levels."""
    dtype_kinds: dict[str, str]
    """The kind of each input's dtype, as it came."""
    noises: dict[str, xr.Variable]
    """The variables that hold an output's noise sd."""


def plain_attrs(variable: xr.Variable) -> JSON:
    """The attributes that describe the quantity, without those that describe its stored values."""
    dropped = _STORAGE_ATTRS | _RANGE_ATTRS
    return {str(key): plain(value) for key, value in variable.attrs.items() if key not in dropped}


def _without_fill(values: DuckArray, dtype: DTypeLike) -> DuckArray:
    values = np.asarray(values, dtype)
    huge = values > _NETCDF_FILL[0]
    return np.where(huge & (values < _NETCDF_FILL[1]), np.nan, values) if huge.any() else values


def check_units(name: object, attrs: Mapping, simulated: Mapping, source: str) -> None:
    """Warn if the units in ``attrs`` differ from those in the runs' attributes, ``simulated``."""
    if attrs.get("units") and (simulated.get("units") or attrs["units"]) != attrs["units"]:
        warn(
            f"{name!r} is in {attrs['units']!r} in {source}, and was in {simulated['units']!r} in "
            "the runs. Its values are used as they are: convert them if the units differ."
        )


def _run_labels(data: xr.Dataset, dim: Hashable) -> xr.Variable | None:
    """The labels by which messages name the runs. A stacked index gives none."""
    labelled = dim in data.coords and not isinstance(data.indexes.get(dim), pd.MultiIndex)
    return data.variables[dim] if labelled else None


def _whereabouts(variable: xr.Variable, flags: Bools, labels: xr.Variable | None) -> str:
    """The end of a sentence, and another that names the flagged runs as `Table.names` does."""
    flags = flags.reshape(variable.shape)
    if not variable.ndim:
        return "."
    if labels is None and variable.ndim > 1:
        first = dict(zip(variable.dims, np.argwhere(flags)[0].tolist(), strict=True))
        return f". The position of the first, from 0: {first}."
    if labels is None:
        rows = np.flatnonzero(flags)
        naming = "positions, from 0"
        names = rows[:_NAMED].tolist()
    else:
        rows = np.unique(np.nonzero(flags)[variable.dims.index(labels.dims[0])])
        naming = "labels"
        names = labels[rows[:_NAMED]].values.tolist()
    count = f"{len(rows):,} of its {flags.size if labels is None else labels.size:,} entries"
    return f", in {count}. Their {naming}: {listing(names, total=len(rows))}."


def _parsed(
    variable: xr.Variable, subject: str, remedy: str, labels: xr.Variable | None
) -> xr.Variable:
    """Convert text that holds only numbers to floats."""
    cells = np.asarray(variable.values, object).ravel()
    values = pd.Series(cells)
    parsed = pd.to_numeric(values, errors="coerce")
    wrong = (parsed.isna() & values.notna()).to_numpy()
    if not wrong.any():
        floats = parsed.to_numpy(float).reshape(variable.shape)
        return xr.Variable(variable.dims, floats, variable.attrs)
    if words := marker_words(cells):
        # A word keeps a reader from parsing numbers such as "1,5", which are then not at fault.
        text = values.map(cell_text, na_action="ignore").str.lower()
        marked = text.isin([word.lower() for word in words]).to_numpy(bool)
        raise DataError(
            f"{subject} holds text among its numbers, {listing(words)}"
            f"{_whereabouts(variable, marked, labels)}{words_remedy(words)} Otherwise, {remedy}"
        )
    raise DataError(
        f"{subject} holds text, such as {cells[wrong][0]!r}"
        f"{_whereabouts(variable, wrong, labels)} {remedy.capitalize()}"
    )


def numbers(
    variable: xr.Variable, name: str, role: str, source: str, labels: xr.Variable | None = None
) -> xr.Variable:
    """A variable as floats, with its fill values masked and its packing undone.

    ``labels`` name the runs in an error.
    """
    if _STORAGE_ATTRS & set(variable.attrs) and variable.dtype.kind in "iuf":
        raw = xr.Dataset({"v": variable.to_base_variable()})
        variable = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)["v"].variable
    if variable.dtype.kind not in "biuf":
        alternative = ", or leave it out by naming the outputs" if role == "Output" else ""
        alternative = ", or name it in categorical=" if role == "Input" else alternative
        remedy = f"convert it to numbers{alternative}."
        subject = f"{role} {name!r} in {source}"
        kinds = {"c": "complex numbers", "M": "dates", "m": "durations"}
        if variable.dtype.kind in kinds:
            raise DataError(f"{subject} holds {kinds[variable.dtype.kind]}. {remedy.capitalize()}")
        variable = _parsed(variable, subject, remedy, labels)
    if variable.chunks is None and variable.size > 4_000_000 and "source" in variable.encoding:
        variable = variable.chunk("auto")  # Opened without Dask, and perhaps too large to load.
    # A field in float32 stays so until its tiles are read, which halves the scratch space.
    is_field = role == "Output" and variable.ndim > 1
    kind = np.float32 if is_field and variable.dtype == np.float32 else np.float64
    if variable.chunks is None:
        data = _without_fill(variable.values, kind)
    else:
        meta = np.empty((0,) * variable.ndim, kind)
        data = variable.data.map_blocks(_without_fill, kind, dtype=kind, meta=meta)
    return xr.Variable(variable.dims, data, plain_attrs(variable))


def input_numbers(
    variable: xr.Variable,
    levels: Sequence[Level] | None,
    name: str,
    source: str,
    labels: xr.Variable | None = None,
) -> xr.Variable:
    """An input as floats. Those of a category number its ``levels``."""
    if not levels:
        return numbers(variable, name, "Input", source, labels)
    if variable.dtype.kind in "iuf" and _STORAGE_ATTRS & set(variable.attrs):
        variable = numbers(variable, name, "Input", source)
    return xr.Variable(
        variable.dims, numbered(variable, levels, name, source), plain_attrs(variable)
    )


def noise_values(source: Source, name: str, dims: tuple[Hashable, ...]) -> xr.Variable:
    variables = source.data.variables
    if name not in variables or variables[name].dims != dims:
        known = [str(other) for other, variable in variables.items() if variable.dims == dims]
        raise DataError(
            f"noise_sd needs {name!r} along the runs of {source.name}.{suggestion(name, known)} "
            f"It has: {listing(known, 20)}."
        )
    labels = _run_labels(source.data, dims[0]) if len(dims) == 1 else None
    return numbers(variables[name], name, "The noise sd", source.name, labels)


def _text_labels(data: xr.Dataset, dim: Hashable) -> list[str]:
    if dim not in data.coords or data[dim].dtype.kind not in "OSUT" or data.sizes[dim] > 10_000:
        return []
    return [str(plain(label)).strip() for label in data[dim].values]


def parameter_columns(data: xr.Dataset) -> dict[str, list[tuple[Hashable, Hashable, int]]]:
    """The variables along each text label of a dimension, with the dimension and the position."""
    columns: dict[str, list[tuple[Hashable, Hashable, int]]] = {}
    for dim in data.dims:
        for position, label in enumerate(_text_labels(data, dim)):
            for name, variable in data.variables.items():
                holds_values = variable.ndim > 1 or name in data.data_vars
                if dim in variable.dims and name != dim and holds_values:
                    columns.setdefault(label, []).append((name, dim, position))
    return columns


def find_input(source: Source, name: str, holder: str | None = None) -> tuple[xr.Variable, Any]:
    """An input, as a variable or as a labelled slice of one, and the name of that variable."""
    data = source.data
    if name in data.variables:
        return data.variables[name], name
    columns = parameter_columns(data)
    places = columns.get(name, [])
    places = [place for place in places if place[0] == holder] or places
    if len(places) == 1:
        variable, dim, position = places[0]
        return data[variable].variable.isel({dim: position}), variable
    if places:
        raise DataError(
            f"Input {name!r} labels several variables of {source.name}: "
            f"{listing(place[0] for place in places)}. Name that variable as the input."
        )
    known = [*map(str, data.variables), *columns]
    raise DataError(
        f"Input {name!r} is not in {source.name}.{suggestion(name, known)} "
        f"It has: {listing(known, 20)}."
    )


def _names(option: str, names: object) -> list[str]:
    if not isinstance(names, Iterable):
        raise OptionError(f"{option} must be a list of names, not {names!r}.")
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated or not names:
        fault = f"repeats {listing(repeated)}" if repeated else "is empty"
        raise OptionError(f"{option} {fault}. Name each variable once.")
    return list(names)


def _expand(source: Source, name: str, run_dim: str | None) -> list[str]:
    """The labels of a (run, parameter) variable; or, for any other variable, its name."""
    data = source.data
    if name not in data.variables or data.variables[name].ndim != 2:
        return [name]
    labelled = [dim for dim in data[name].dims if dim != run_dim and _text_labels(data, dim)]
    if len(labelled) == 2:
        # Runs are the dimension that the outputs have too.
        uses = Counter(dim for variable in data.data_vars.values() for dim in variable.dims)
        labelled = [dim for dim in labelled if uses[dim] < max(uses[other] for other in labelled)]
    if len(labelled) != 1:
        raise DataError(
            f"Input {name!r} in {source.name} lies along {listing(data[name].dims)}. One of them "
            "needs a coordinate of parameter names; if both have text labels, give run_dim."
        )
    return _names(f"The coordinate {labelled[0]!r}", _text_labels(data, labelled[0]))


def find_schema(
    source: Source, inputs: Any, outputs: Any, run_dim: str | None, declared: Declared | None = None
) -> Schema:
    declared = declared or Declared()
    data = source.data
    variables = {}
    holders = set()
    for listed in _names("inputs", inputs):
        for name in _expand(source, listed, run_dim):
            variables[name], holder = find_input(source, name, listed)
            holders.add(holder)
    dims = {variable.dims for variable in variables.values()}
    dim = str(next(iter(dims))[0]) if len(dims) == 1 and len(next(iter(dims))) == 1 else None
    if dim is None or run_dim not in (None, dim):
        shown = list(variables.items())[:12]
        shapes = "; ".join(f"{name!r} along {listing(v.dims)}" for name, v in shown)
        raise DataError(
            f"The inputs must all lie along the run dimension{f' {run_dim!r}' if run_dim else ''} "
            f"alone, and in {source.name} they are: {shapes}. For a factorial design, pass "
            "dataset.stack(run=[...]).reset_index('run')."
        )
    along = dict.fromkeys(str(name) for name, v in data.variables.items() if dim in v.dims)
    if outputs is None:
        others = holders | {name for name in along if name.endswith(("_bnds", "_bounds"))}
        others |= set(declared.noise_variables)
        outputs = [name for name in along if name in data.data_vars and name not in others]
        if not outputs:
            raise DataError(
                f"{source.name} has nothing along {dim!r} but the inputs. Add an output."
            )
        outputs = without_identifiers(source, outputs)
    outputs = _names("outputs", outputs)
    used = {*outputs, *variables}
    for name in outputs:
        _check_output(source, name, dim, along, holders, used)
    declared.check(variables, outputs, [name for name in outputs if data.variables[name].ndim == 1])
    levels = {
        name: found
        for name, variable in variables.items()
        if (found := find_levels(variable, name, source.name, name in declared.categorical))
    }
    labels = _run_labels(data, dim)
    input_values = {
        n: input_numbers(v, levels.get(n), n, source.name, labels) for n, v in variables.items()
    }
    output_values = {
        n: numbers(data.variables[n], n, "Output", source.name, labels).transpose(dim, ...)
        for n in outputs
    }
    holder = next((str(name) for name in holders if name not in variables), None)
    kinds = {name: variable.dtype.kind for name, variable in variables.items()}
    noises = {name: noise_values(source, name, (dim,)) for name in declared.noise_variables}
    return Schema(dim, input_values, output_values, holder, levels, kinds, noises)


def _check_output(
    source: Source,
    name: str,
    dim: str,
    along: Collection[str],
    holders: set[Hashable],
    used: set[str],
) -> None:
    if name not in along:
        fault = f"does not lie along {dim!r}" if name in source.data.variables else "is not"
        raise DataError(
            f"Output {name!r} {fault} in {source.name}.{suggestion(name, along)} "
            f"Variables along {dim!r}: {listing(along, 20)}."
        )
    if name in holders:
        raise OptionError(f"{name!r} is both an input and an output. Keep it in one list.")
    for taken in (name + suffix for suffix in RESULT_SUFFIXES):
        if taken in used:
            raise DataError(
                f"{taken!r} is named like a result for {name!r}. Rename it, or leave it out by "
                "naming the inputs and outputs."
            )
    if clashes := [
        other
        for other in source.data.variables[name].dims
        if other != dim and other in RESULT_NAMES
    ]:
        raise DataError(
            f"Output {name!r} lies along {listing(clashes)}, a name that results need. Rename it."
        )
    if 0 in (size for other, size in source.data.variables[name].sizes.items() if other != dim):
        raise DataError(f"Output {name!r} in {source.name} has no cells. Leave it out.")
    if name in RESULT_NAMES or name == dim:
        raise DataError(f"Output {name!r} is named like a part of every result. Rename it.")
