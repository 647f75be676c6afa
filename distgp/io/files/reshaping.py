"""A file's options that apply once it is open: missing values, curves, a choice, factors."""

import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from distgp.errors import DataError, listing, suggestion
from distgp.io.files.missing import marker_words, masked, quantities, replaced, words_remedy
from distgp.io.files.numerals import parse_numbers
from distgp.io.files.options import File, markers, number_markers, word_markers
from distgp.io.matching import is_label

_NUMBER = re.compile(r"(?:(?<![A-Za-z\d])-)?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?")


def _check_names(names: Iterable[object], data: xr.Dataset, option: str, where: object) -> None:
    for name in names:
        if name not in data.data_vars:
            known = list(data.data_vars)
            raise DataError(
                f"{option} names {name!r}, which is not in {where}.{suggestion(name, known)} It "
                f"has: {listing(known, 20)}."
            )


def _curve_coordinate(columns: list[str]) -> NDArray[Any]:
    """The one number in each name that differs between the columns, or else the names."""
    numerals = [_NUMBER.findall(name) for name in columns]
    if len(set(map(len, numerals))) == 1:
        varying = [group for group in zip(*numerals, strict=True) if len(set(group)) > 1]
        texts = varying[0] if len(varying) == 1 else ()
        numbers = np.array([float(text.replace(",", ".")) for text in texts])
        if len(set(numbers)) == len(columns):
            return numbers
    return np.array(columns, object)


def _curve_columns(data: xr.Dataset, wanted: Any) -> list[str]:
    if isinstance(wanted, str):
        return [str(name) for name in data.data_vars if fnmatchcase(str(name), wanted)]
    return list(wanted)


def _offer_missing(variable: xr.Variable) -> str:
    is_text = variable.dtype.kind in "OSUT"
    return words_remedy(marker_words(variable.values)) if is_text else ""


def _gather_curve(data: xr.Dataset, name: str, wanted: Any, dim: str, where: object) -> xr.Dataset:
    columns = _curve_columns(data, wanted)
    _check_names(columns or [wanted], data, "curves", where)
    for column in columns:
        if data.variables[column].ndim != 1 or data.variables[column].dtype.kind not in "biuf":
            raise DataError(
                f"The column {column!r} of the curve {name!r} in {where} holds more than numbers."
                + _offer_missing(data.variables[column])
            )
    coordinate = _curve_coordinate(columns)
    if isinstance(wanted, str) and coordinate.dtype == object:
        numbered = [c for c in columns if re.search(r"\d", c[max(wanted.find("*"), 0) :])]
        if len(columns) > len(numbered) > 1:
            raise DataError(
                f"In {where}, {wanted!r} also matches "
                f"{listing(c for c in columns if c not in numbered)}, with no place on the curve. "
                f"Narrow it, as in {wanted.replace('*', '[0-9]*', 1)!r}, or list the columns."
            )
    if dim in data.coords and not np.array_equal(data[dim], coordinate):
        raise DataError(
            f"The curves of {where} have different values of {dim!r}. Leave the option along out."
        )
    curve = xr.Variable.concat([data.variables[column] for column in columns], dim).T
    return data.drop_vars(columns).assign({name: curve}).assign_coords({dim: coordinate})


def _without_words(
    variable: xr.Variable, words: set[str], file: File, where: object
) -> xr.Variable:
    """Replace ``words`` in text by gaps, and convert it to numbers if only numbers are left."""
    if not words or variable.dtype.kind not in "OSUT" or variable.ndim != 1:
        return variable
    text = pd.Series(
        [v.decode() if isinstance(v, bytes) else v for v in variable.values], dtype=object
    )
    found = text.astype("string").str.strip().str.lower().isin(words)
    if not found.any():
        return variable
    parsed = parse_numbers(text.mask(found).to_frame("v"), file.decimal, where)["v"]
    return xr.Variable(variable.dims, parsed.to_numpy(), variable.attrs)


def _without_missing(data: xr.Dataset, file: File, where: object) -> xr.Dataset:
    curves = file.curves or {}
    by_name = isinstance(file.missing, Mapping)
    variables = quantities(data)
    if isinstance(file.missing, Mapping):
        named = [name for name in file.missing if name not in curves and name not in variables]
        _check_names(named, data, "missing", where)
    owners = {column: name for name in curves for column in _curve_columns(data, curves[name])}
    for name, variable in variables.items():
        owner = name if markers(file, name) else owners.get(name, name)
        variable = _without_words(variable, word_markers(file, owner), file, where)
        # A run may well be numbered 0 or -1.
        exempt = not by_name and (name in data.coords or is_label(name, variable))
        variables[name] = masked(variable, [] if exempt else number_markers(file, owner))
    return replaced(data, variables)


def reshaped(data: xr.Dataset, file: File, where: object) -> xr.Dataset:
    data = _without_missing(data, file, where)
    for name, wanted in (file.curves or {}).items():
        data = _gather_curve(data, name, wanted, file.along or f"{file.prefix}{name}_at", where)
    if file.variables:
        _check_names(file.variables, data, "variables", where)
        data = data[list(file.variables)]
    _check_names(file.scale or (), data, "scale", where)
    scaled = {}
    for name, factor in (file.scale or {}).items():
        variable = data.variables[name]
        if variable.dtype.kind not in "biuf":
            raise DataError(
                f"{name!r} in {where} holds more than numbers, and cannot be scaled."
                + _offer_missing(variable)
            )
        attrs = {key: value for key, value in variable.attrs.items() if key != "units"}
        scaled[name] = xr.Variable(variable.dims, float(factor) * variable.data, attrs)
    data = replaced(data, scaled)
    prefixed = {name: f"{file.prefix}{name}" for name in data.data_vars}
    return data.rename(prefixed) if file.prefix else data
