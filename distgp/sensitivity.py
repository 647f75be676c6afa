"""Sobol indices of an emulator's mean.

The estimators of Saltelli (2010) and Jansen (1999) are applied to the products of basis weights, so
that one set of predictions serves every cell. Independently scrambled repeats give the intervals.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit
from scipy.stats import qmc

from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.predict import MEAN
from distgp.encoding.fields.field import FieldOutput
from distgp.errors import DataError, check_count, check_level, listing
from distgp.io.ensemble import coordinates
from distgp.types import Floats

_REPEATS = 8
_KINDS = ("first_order", "total_order")


def _moments(values: Floats) -> Floats:
    """From (2 + input, repeat, point, column) to (kind, input, 2, repeat, column, column).

    Along the third axis lie a partial variance and the whole variance.
    """
    values = values - values[:2].mean(axis=(0, 1, 2))
    first = values[0]
    second = values[1]
    changes = values[2:] - values[0]

    def product(a: Floats, b: Floats) -> Floats:
        return a.swapaxes(-1, -2) @ b / a.shape[-2]

    whole = np.broadcast_to(
        (product(first, first) + product(second, second)) / 2,
        changes.shape[:2] + first.shape[-1:] * 2,
    )
    parts = product(second, changes), product(changes, changes) / 2
    return np.array([np.stack([part, whole], axis=1) for part in parts])


def _ratio(variances: Floats, error: bool) -> Floats:
    """From (input, 2, repeat, ...): the index, or its standard error."""
    with np.errstate(invalid="ignore", divide="ignore"):
        part = variances[:, 0]
        whole = variances[:, 1]
        index = part.mean(axis=1) / whole.mean(axis=1)
        gaps = (part - index[:, None] * whole) / whole.mean(axis=1)[:, None]
        found: Floats = gaps.std(axis=1, ddof=1) / np.sqrt(_REPEATS) if error else index
        return found


def _in_cells(error: bool, moments: Floats, patterns: Floats, centre: Floats) -> Floats:
    flat = patterns.reshape(len(patterns), centre.size)
    matrices = moments.reshape(len(moments) * 2 * _REPEATS, len(flat), len(flat))
    variances = np.array([np.einsum("ij,ij->j", matrix @ flat, flat) for matrix in matrices])
    return _ratio(variances.reshape(len(moments), 2, _REPEATS, *centre.shape), error)


def sobol(
    emulator: Emulator,
    *,
    bounds: Mapping[str, tuple[float, float] | float] | None = None,
    n: int = 8192,
    level: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """The share of each output's variance that each input explains, with the inputs uniform.

    ``first_order`` is the share of an input alone, and ``total_order`` counts its interactions too.
    Both lie along "output" and "input". A field also gets ``<name>_first_order`` and
    ``<name>_total_order`` for each cell. Each has an ``_interval`` along "bound", for the sampling
    error at ``level``: the emulator's own error is not in it.

    ``bounds`` narrows inputs, or holds them at one value. About ``n * (inputs + 2)`` points are
    predicted.
    """
    state = state_of(emulator)
    level = check_level(level)
    region = state.inputs.restricted(bounds)
    count = len(state.inputs.names)
    if clashes := {"output", "input", "bound"} & {
        d for o in state.outputs for d in (*o.dims, *o.coords)
    }:
        raise DataError(
            f"A field lies along {listing(clashes)}, a name that the indices need. Rename it."
        )
    power = int(np.ceil(np.log2(check_count("n", n, 16, 2**22) / _REPEATS)))
    rngs = np.random.default_rng(check_count("seed", seed, 0)).spawn(_REPEATS)
    unit = np.array([qmc.Sobol(2 * count, seed=rng).random_base2(power) for rng in rngs])
    first = unit[..., :count]
    second = unit[..., count:]
    points = region.quantiles(
        np.array(
            [first, second, *(np.where(own, second, first) for own in np.eye(count, dtype=bool))]
        )
    )
    sides = xr.Variable("bound", stdtrit(_REPEATS - 1, [0.5 - level / 2, 0.5 + level / 2]))
    variables: dict[str, xr.Variable] = {}

    def add(name: str, dims: tuple[str, ...], index: Any, error: Any) -> None:
        variables[name] = xr.Variable(dims, index)
        variables[f"{name}_interval"] = variables[name] + xr.Variable(dims, error) * sides

    summed: list[Floats] = []
    cells: dict[Any, xr.Variable] = {}
    for output, which in state.columns():
        moments = _moments(emulator._predictor.moments(points, which)[..., MEAN, :])
        summed.append(np.einsum("...kk,k->...", moments, output.explained))
        for kind, own in zip(_KINDS, moments, strict=True):
            if isinstance(output, FieldOutput):
                arrays = own.reshape(count, -1), output.patterns, output.centre
                found = (
                    output.over_cells(partial(_in_cells, error), *arrays) for error in (False, True)
                )
                add(f"{output.name}_{kind}", ("input", *output.dims), *found)
                cells |= {name: c.variable for name, c in output.coords.items()}
    for i, kind in enumerate(_KINDS):
        add(
            kind,
            ("output", "input"),
            *([_ratio(own[i], error) for own in summed] for error in (False, True)),
        )
    labels = {"output": emulator.outputs, "input": emulator.inputs, "bound": ["lower", "upper"]}
    ordered = {name: variables[name] for name in [*list(variables)[-4:], *list(variables)[:-4]]}
    return xr.Dataset(ordered, coordinates(cells), {"level": level}).assign_coords(labels)
