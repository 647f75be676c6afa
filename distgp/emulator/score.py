"""True values beside their predictions, from held-out runs or from cross-validation."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distgp.blocks.chunks import lazy_if_stored
from distgp.blocks.routing import map_models
from distgp.blocks.tasks import compute
from distgp.emulator.predict import MEAN, NOISE, VARIANCE, Columns, predict_held_out
from distgp.emulator.storage import EmulatorState
from distgp.encoding.fields.cells import on_cells
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.schema import check_units, numbers
from distgp.encoding.table import take_rows
from distgp.errors import DataError, listing, suggestion
from distgp.io.sources import Source
from distgp.store.outputs import Output


class Comparison(NamedTuple):
    """Numpy or Dask arrays."""

    output: Output
    inputs: Any
    """(*points, input)"""
    truth: Any
    """(*points, *cells)"""
    mean: Any
    sd: Any


def scorable(state: EmulatorState, source: Source) -> list[tuple[Output, slice]]:
    """The outputs that held-out runs have. If they have none, all, for `true_values` to refuse."""
    every = list(state.columns())
    return [pair for pair in every if pair[0].name in source.data.variables] or every


def true_values(source: Source, output: Output, point_dims: tuple[Any, ...]) -> Any:
    name = output.name
    dims = point_dims + output.dims
    if name not in source.data.variables:
        known = list(source.data.data_vars)
        raise DataError(
            f"Output {name!r} is not in {source.name}.{suggestion(name, known)} "
            f"It has: {listing(known, 20)}."
        )
    variable = numbers(source.data[name].variable, name, "Output", source.name)
    check_units(name, variable.attrs, output.attrs, source.name)
    if set(variable.dims) != set(dims):
        raise DataError(
            f"Output {name!r} in {source.name} lies along {listing(variable.dims)}, and its "
            f"prediction along {listing(dims)}. Give them the same dimensions."
        )
    labels = {dim: source.data[dim].variable for dim in output.dims if dim in source.data.coords}
    sizes = dict(zip(output.dims, output.shape, strict=True))
    array = on_cells(
        xr.DataArray(variable, labels), output.coords, sizes, f"{name!r} in {source.name}"
    )
    return array.transpose(*dims).data


def _held_out(state: EmulatorState, which: slice, values: Any, rows: Any) -> Any:
    keyed = np.column_stack([state.inputs.encode(values), rows])
    each = map_models(predict_held_out, state.models[which], keyed, "Cross-validating")
    return np.reshape(each, (len(each), len(rows), 3)).transpose(1, 2, 0)


def _on_subgrid(state: EmulatorState, field: FieldOutput, which: slice) -> Comparison:
    table = state.table
    rows = field.subgrid.rows
    field = field.on_subgrid()
    values = take_rows(table.inputs, rows, table.part)
    columns = _held_out(state, which, values, rows)
    sd = field.sd(columns[:, VARIANCE] + columns[:, NOISE])
    return Comparison(
        field, values, field.checks[...], field.held_out_mean(columns[:, MEAN], rows), sd
    )


def cross_validated(
    state: EmulatorState, columns: Columns, rows: Any = None
) -> dict[str, Comparison]:
    """Scalars at all runs, or else at ``rows``. Fields on their lattice."""
    table = state.table
    found = {}
    if rows is None:
        values = lazy_if_stored(table.inputs, (table.part, -1))
        scalars = lazy_if_stored(table.scalars, (table.part, 1))
    else:
        values, scalars = (
            take_rows(own, rows, table.part) for own in (table.inputs, table.scalars)
        )
    for output, which in state.columns():
        if isinstance(output, FieldOutput):
            found[output.name] = _on_subgrid(state, output, which)
            continue
        own = (
            columns.predict(values, which, held_out=True)
            if rows is None
            else _held_out(state, which, values, rows)
        )
        sd = output.sd(own[:, VARIANCE] + own[:, NOISE])
        found[output.name] = Comparison(
            output, values, scalars[:, output.position], output.mean(own[:, MEAN]), sd
        )
    return found


def sampled(
    state: EmulatorState, columns: Columns, held_out: Source | None, size: int
) -> dict[str, Comparison]:
    """In memory, for up to ``size`` runs along one axis. Fields are on their lattice."""
    if held_out is None:
        return cross_validated(state, columns, np.sort(state.table.sample_rows(size, 0)))
    points = state.inputs.points(held_out)
    found = {}
    shape = points.values.shape[:-1]
    drawn = np.random.default_rng(0).choice(
        math.prod(shape), min(size, math.prod(shape)), replace=False
    )

    def at(array: Any, count: int, cells: tuple[slice, ...] = ()) -> Any:
        flat = array[..., *cells]
        return compute(flat.reshape(-1, *flat.shape[len(shape) :])[np.sort(drawn[:count])])[0]

    for output, which in scorable(state, held_out):
        truth = true_values(held_out, output, points.dims)
        count = size
        if isinstance(output, FieldOutput):
            count = 1000
            output = output.on_subgrid()
        truth = at(truth, count, output.subgrid.cells() if isinstance(output, FieldOutput) else ())
        values = at(points.values, count)
        own = columns.predict(values, which)
        mean = output.mean(own[:, MEAN])
        sd = output.sd(own[:, VARIANCE] + own[:, NOISE])
        found[output.name] = Comparison(output, values, truth, mean, sd)
    return found
