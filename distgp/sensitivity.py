"""Sobol indices of an emulator's mean.

The estimators of Saltelli (2010) and Jansen (1999) are applied to the products of basis weights, so
that one set of predictions serves every cell. Independently scrambled repeats give the intervals.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit
from scipy.stats import qmc

from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.predict import MEAN
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.transforms import Transform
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


def _of_linear_field(field: FieldOutput, weights: Floats) -> tuple[Floats, DuckArray]:
    """The variances summed over cells, as from `_moments`; by kind, the cells' index and error."""
    moments = _moments(weights)
    indices = [
        [
            field.over_cells(
                partial(_in_cells, error),
                of_kind.reshape(len(of_kind), -1),
                field.patterns,
                field.centre,
            )
            for error in (False, True)
        ]
        for of_kind in moments
    ]
    return np.einsum("...kk,k->...", moments, field.explained), indices


def _cell_variances(
    transform: Transform, weights: Floats, patterns: Floats, centre: Floats
) -> Floats:
    """(kind, input, 2, repeat, cell), of cells that are not linear in the weights."""
    flat = patterns.reshape(len(patterns), centre.size)
    out = np.full((2, len(weights) - 2, 2, _REPEATS, centre.size), np.nan)
    present = np.flatnonzero(np.isfinite(centre))
    for cells in np.array_split(present, max(len(present) // 32, 1)):
        values = transform.inverse(weights @ flat[:, cells] + centre.ravel()[cells]) / abs(
            transform.unit
        )
        first, second = values[:2] - values[:2].mean(axis=(0, 1, 2))
        changes = values[2:] - values[0]
        out[:, :, 1][..., cells] = np.mean(first**2 + second**2, axis=1) / 2
        out[0, :, 0][..., cells] = np.einsum("rpc,irpc->irc", second, changes) / first.shape[1]
        out[1, :, 0][..., cells] = np.einsum("irpc,irpc->irc", changes, changes) / (
            2 * first.shape[1]
        )
    return out


def _reshaped_indices(
    transform: Transform, weights: Floats, _: Floats, patterns: Floats, centre: Floats
) -> Floats:
    variances = _cell_variances(transform, weights, patterns, centre)
    indices = np.array(
        [[_ratio(of_kind, error) for error in (False, True)] for of_kind in variances]
    )
    return indices.reshape(-1, *centre.shape)


def _of_reshaped_field(field: FieldOutput, weights: Floats) -> tuple[Floats, DuckArray]:
    """As `_of_linear_field`, for the median of each cell. The sum is over the subgrid."""
    weights = field.scale * weights
    inputs = len(weights) - 2
    sampled: Any = field.on_subgrid()
    variances = _cell_variances(field.transform, weights, sampled.patterns, sampled.centre)
    summed = np.nansum(variances * sampled.cell_weights.ravel(), axis=-1)
    function = partial(_reshaped_indices, field.transform, weights)
    indices = field.over_cells(
        function, np.zeros((4 * inputs, 1)), field.patterns, field.centre, whole=True
    )
    return summed, [[indices[(2 * k + e) * inputs :][:inputs] for e in range(2)] for k in range(2)]


def sobol(
    emulator: Emulator,
    *,
    bounds: Bounds | None = None,
    n: int = 8192,
    level: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """The share of each output's variance that each input explains.

    An input is uniform over its span, or over its logarithm, its whole numbers or its levels.

    ``first_order`` is the share of an input alone, and ``total_order`` counts its interactions too.
    Both lie along "output" and "input". A field also gets ``<name>_first_order`` and
    ``<name>_total_order`` for each cell. Each has an ``_interval`` along "bound", for the sampling
    error at ``level``: the emulator's own error is not in it.

    ``bounds`` narrows inputs to a span or to some levels, or holds them at one value. About
    ``n * (inputs + 2)`` points are predicted.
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
        predicted = emulator._predictor.moments(points, columns)
        if not isinstance(output, FieldOutput):
            means = emulator._predictor.decode(output, columns, points, predicted).mean
            summed.append(_moments(means[..., None])[..., 0, 0] * output.width)
            continue
        by_cells = _of_reshaped_field if output.transform.reshapes else _of_linear_field
        variances, indices = by_cells(output, predicted[..., MEAN, :])
        summed.append(variances)
        cells |= {name: c.variable for name, c in output.coords.items()}
        for kind, (index, error) in zip(_KINDS, indices, strict=True):
            add(f"{output.name}_{kind}", ("input", *output.dims), index, error)
    for i, kind in enumerate(_KINDS):
        overall = [_ratio(variances[i], False) for variances in summed]
        errors = [_ratio(variances[i], True) for variances in summed]
        add(kind, ("output", "input"), overall, errors)
    labels = {"output": emulator.outputs, "input": emulator.inputs, "bound": ["lower", "upper"]}
    ordered = {name: variables[name] for name in [*list(variables)[-4:], *list(variables)[:-4]]}
    return xr.Dataset(ordered, coordinates(cells), {"level": level}).assign_coords(labels)
