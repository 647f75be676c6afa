"""True values beside their predictions, from held-out runs or from cross-validation."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distgp.blocks.routing import spread_each
from distgp.blocks.tasks import compute
from distgp.data.chunks import lazily
from distgp.data.fields.cells import on_cells
from distgp.data.fields.field import Field
from distgp.data.schema import check_units, numbers
from distgp.data.sources import Source
from distgp.data.table import take_rows
from distgp.emulator.columns import MEAN, NOISE, VARIANCE, Columns, predict_held_out
from distgp.errors import DataError, listing, suggestion
from distgp.store.contents import Contents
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


def scorable(contents: Contents, source: Source) -> list[tuple[Output, slice]]:
    """The outputs that held-out runs have. If they have none, all, for `true_values` to refuse."""
    every = list(contents.columns())
    return [pair for pair in every if pair[0].name in source.data.variables] or every


def true_values(source: Source, output: Output, point_dims: tuple[Any, ...]) -> Any:
    name, dims = output.name, point_dims + output.dims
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


def _held_out(contents: Contents, which: slice, values: Any, rows: Any) -> Any:
    keyed = np.column_stack([contents.inputs.encode(values), rows])
    each = spread_each(predict_held_out, contents.models[which], keyed, "Cross-validating")
    return np.reshape(each, (len(each), len(rows), 3)).transpose(1, 2, 0)


def _on_lattice(contents: Contents, field: Field, which: slice) -> Comparison:
    table, rows, field = contents.table, field.lattice.rows, field.on_lattice()
    values = take_rows(table.inputs, rows, table.part)
    columns = _held_out(contents, which, values, rows)
    sd = field.sd(columns[:, VARIANCE] + columns[:, NOISE])
    return Comparison(
        field, values, field.checks[...], field.held_out_mean(columns[:, MEAN], rows), sd
    )


def cross_validated(
    contents: Contents, columns: Columns, rows: Any = None
) -> dict[str, Comparison]:
    """Scalars at all runs, or else at ``rows``. Fields on their lattice."""
    table, found = contents.table, {}
    if rows is None:
        values, scalars = (
            lazily(table.inputs, (table.part, -1)),
            lazily(table.scalars, (table.part, 1)),
        )
    else:
        values, scalars = (
            take_rows(own, rows, table.part) for own in (table.inputs, table.scalars)
        )
    for output, which in contents.columns():
        if isinstance(output, Field):
            found[output.name] = _on_lattice(contents, output, which)
            continue
        own = (
            columns.predict(values, which, held_out=True)
            if rows is None
            else _held_out(contents, which, values, rows)
        )
        sd = output.sd(own[:, VARIANCE] + own[:, NOISE])
        found[output.name] = Comparison(
            output, values, scalars[:, output.position], output.mean(own[:, MEAN]), sd
        )
    return found


def sampled(
    contents: Contents, columns: Columns, held_out: Source | None, size: int
) -> dict[str, Comparison]:
    """In memory, for up to ``size`` runs along one axis. Fields are on their lattice."""
    if held_out is None:
        return cross_validated(contents, columns, np.sort(contents.table.sample_rows(size, 0)))
    points, found = contents.inputs.points(held_out), {}
    shape = points.values.shape[:-1]
    drawn = np.random.default_rng(0).choice(
        math.prod(shape), min(size, math.prod(shape)), replace=False
    )

    def at(array: Any, count: int, cells: tuple[slice, ...] = ()) -> Any:
        flat = array[..., *cells]
        return compute(flat.reshape(-1, *flat.shape[len(shape) :])[np.sort(drawn[:count])])[0]

    for output, which in scorable(contents, held_out):
        truth, count = true_values(held_out, output, points.dims), size
        if isinstance(output, Field):
            count, output = 1000, output.on_lattice()
        truth, values = (
            at(truth, count, output.lattice.cells() if isinstance(output, Field) else ()),
            at(points.values, count),
        )
        own = columns.predict(values, which)
        mean, sd = output.mean(own[:, MEAN]), output.sd(own[:, VARIANCE] + own[:, NOISE])
        found[output.name] = Comparison(output, values, truth, mean, sd)
    return found
