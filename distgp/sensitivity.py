"""Sobol indices of an emulator's mean.

The estimators of Saltelli (2010) and Jansen (1999) are applied to the products of basis weights, so
that one set of predictions serves every cell. Independently scrambled repeats give the intervals.
"""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import stdtrit
from scipy.stats import qmc

from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.predict import MEAN
from distgp.encoding.fields.field import FieldOutput
from distgp.errors import DataError, check_count, check_level, listing
from distgp.io.ensemble import coordinates
from distgp.types import Bounds, DuckArray, Floats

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

    whole = (product(first, first) + product(second, second)) / 2
    whole = np.broadcast_to(whole, changes.shape[:2] + whole.shape[-2:])
    parts = product(second, changes), product(changes, changes) / 2
    return np.array([np.stack([part, whole], axis=1) for part in parts])


def _ratio(variances: Floats, error: bool) -> Floats:
    """From (input, 2, repeat, ...): the index, or its standard error."""
    with np.errstate(invalid="ignore", divide="ignore"):
        part = variances[:, 0]
        whole = variances[:, 1]
        index = part.mean(axis=1) / whole.mean(axis=1)
        residuals = (part - index[:, None] * whole) / whole.mean(axis=1)[:, None]
        return residuals.std(axis=1, ddof=1) / np.sqrt(_REPEATS) if error else index


def _in_cells(error: bool, moments: Floats, patterns: Floats, centre: Floats) -> Floats:
    flat = patterns.reshape(len(patterns), centre.size)
    matrices = moments.reshape(len(moments) * 2 * _REPEATS, len(flat), len(flat))
    variances = np.array([np.einsum("ij,ij->j", matrix @ flat, flat) for matrix in matrices])
    return _ratio(variances.reshape(len(moments), 2, _REPEATS, *centre.shape), error)


def sobol(
    emulator: Emulator,
    *,
    bounds: Bounds | None = None,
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
    cell_names = {name for o in state.outputs for name in (*o.dims, *o.coords)}
    if clashes := {"output", "input", "bound"} & cell_names:
        raise DataError(
            f"A field lies along {listing(clashes)}, a name that the indices need. Rename it."
        )
    power = int(np.ceil(np.log2(check_count("n", n, 16, 2**22) / _REPEATS)))
    rngs = np.random.default_rng(check_count("seed", seed, 0)).spawn(_REPEATS)
    unit = np.array([qmc.Sobol(2 * count, seed=rng).random_base2(power) for rng in rngs])
    first = unit[..., :count]
    second = unit[..., count:]
    mixed = [np.where(swapped, second, first) for swapped in np.eye(count, dtype=bool)]
    points = region.quantiles(np.array([first, second, *mixed]))
    t_quantiles = xr.Variable("bound", stdtrit(_REPEATS - 1, [0.5 - level / 2, 0.5 + level / 2]))
    variables: dict[str, xr.Variable] = {}

    def add(name: str, dims: tuple[str, ...], index: DuckArray, error: DuckArray) -> None:
        variables[name] = xr.Variable(dims, index)
        variables[f"{name}_interval"] = variables[name] + xr.Variable(dims, error) * t_quantiles

    summed: list[Floats] = []
    cells: dict[Hashable, xr.Variable] = {}
    for output, columns in state.columns():
        moments = _moments(emulator._predictor.moments(points, columns)[..., MEAN, :])
        summed.append(np.einsum("...kk,k->...", moments, output.explained))
        if isinstance(output, FieldOutput):
            cells |= {name: c.variable for name, c in output.coords.items()}
            for kind, of_kind in zip(_KINDS, moments, strict=True):
                arrays = of_kind.reshape(count, -1), output.patterns, output.centre
                index = output.over_cells(partial(_in_cells, False), *arrays)
                error = output.over_cells(partial(_in_cells, True), *arrays)
                add(f"{output.name}_{kind}", ("input", *output.dims), index, error)
    for i, kind in enumerate(_KINDS):
        indices = [_ratio(variances[i], False) for variances in summed]
        errors = [_ratio(variances[i], True) for variances in summed]
        add(kind, ("output", "input"), indices, errors)
    labels = {"output": emulator.outputs, "input": emulator.inputs, "bound": ["lower", "upper"]}
    ordered = {name: variables[name] for name in [*list(variables)[-4:], *list(variables)[:-4]]}
    return xr.Dataset(ordered, coordinates(cells), {"level": level}).assign_coords(labels)
