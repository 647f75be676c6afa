"""A file's options that apply once it is open: curves, a choice of variables, factors, a prefix."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distgp.errors import DataError, listing, suggestion
from distgp.io.files.options import File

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


def _gather_curve(data: xr.Dataset, name: str, wanted: Any, dim: str, where: object) -> xr.Dataset:
    if isinstance(wanted, str):
        columns = [str(n) for n in data.data_vars if fnmatchcase(str(n), wanted)]
    else:
        columns = list(wanted)
    _check_names(columns or [wanted], data, "curves", where)
    for column in columns:
        if data[column].ndim != 1 or data[column].dtype.kind not in "biuf":
            raise DataError(
                f"The column {column!r} of the curve {name!r} in {where} holds more than numbers."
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


def reshaped(data: xr.Dataset, file: File, where: object) -> xr.Dataset:
    for name, wanted in (file.curves or {}).items():
        data = _gather_curve(data, name, wanted, file.along or f"{file.prefix}{name}_at", where)
    if file.variables:
        _check_names(file.variables, data, "variables", where)
        data = data[list(file.variables)]
    _check_names(file.scale or (), data, "scale", where)
    for name, factor in (file.scale or {}).items():
        if data[name].dtype.kind not in "biuf":
            raise DataError(f"{name!r} in {where} holds more than numbers, and cannot be scaled.")
        attrs = {key: value for key, value in data[name].attrs.items() if key != "units"}
        data = data.assign({name: (data[name].dims, float(factor) * data[name].data, attrs)})
    prefixed = {name: f"{file.prefix}{name}" for name in data.data_vars}
    return data.rename(prefixed) if file.prefix else data
