"""From an ensemble to an emulator's contents: encode the runs, then model each column."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from distgp.blocks.shelf import MemoryShelf, Shelf
from distgp.data.ensemble import coordinates_along
from distgp.data.fields.assembly import Grid
from distgp.data.fields.basis import Basis, cell_weights, find_weights
from distgp.data.fields.modes import Anomalies
from distgp.data.scalar import Scalar
from distgp.data.schema import Schema
from distgp.data.sources import Source
from distgp.data.table import Encoding, Survey, Table, take_rows
from distgp.emulator.components import fit_field
from distgp.emulator.intake import input_box, read_runs
from distgp.emulator.modelling import Modeller, Target
from distgp.errors import OptionError, listing, suggestion, warn
from distgp.kernels.jit import Floats
from distgp.methods.protocol import Method, Model
from distgp.store.arrays import Folder
from distgp.store.contents import Contents, Output, field_folder, model_folder

Fitted = dict[str, tuple[Output, list[Model]]]


class Recipe(NamedTuple):
    method: Method
    basis: Basis
    seed: int


def memory_needed(schema: Schema) -> float:
    """Bytes for the table, the fields and an index a column, and for copies made on the way."""
    count, inputs = next(iter(schema.inputs.values())).size, len(schema.inputs)
    fields = [variable for variable in schema.outputs.values() if variable.ndim > 1]
    columns = len(schema.outputs) + 8 * len(fields)
    return 8.0 * count * (inputs + 2) * (4 + 2 * columns) + 3.0 * sum(v.nbytes for v in fields)


def _grids(source: Source, schema: Schema, basis: Basis) -> dict[str, tuple[Grid, Floats | None]]:
    """Each field's grid and cell weights, checked before any run is read."""
    weights, found = find_weights(basis, source), {}
    for name, variable in schema.outputs.items():
        if variable.ndim > 1:
            sizes = {str(dim): size for dim, size in list(variable.sizes.items())[1:]}
            coords = coordinates_along(source.data, sizes, scalars=True)
            own = None if weights is None else cell_weights(weights, coords, sizes)
            found[name] = Grid(name, variable.attrs, tuple(sizes), coords), own
    if weights is not None and all(own is None for _, own in found.values()):
        raise OptionError(
            f"The weights lie along {listing(weights.dims)}, and no output has those dimensions "
            "beside its runs."
        )
    for name in basis.rank if isinstance(basis.rank, Mapping) else ():
        if name not in found:
            raise OptionError(
                f"rank names {name!r}, which is no field among the outputs."
                f"{suggestion(name, found)} Fields: {listing(found)}."
            )
    return found


def model_shelf(folder: Folder | None, output: int, column: int) -> Shelf | None:
    return folder and model_folder(folder, output, column)


def _fit_scalars(
    schema: Schema, survey: Survey, modeller: Modeller, folder: Folder | None
) -> Fitted:
    table, first = modeller.table, len(schema.inputs)
    values = take_rows(table.scalars, modeller.rows, table.part)
    outputs, targets = [], []
    for i, name in enumerate(name for name, v in schema.outputs.items() if v.ndim == 1):
        span, attrs = (survey.low[first + i], survey.high[first + i]), schema.outputs[name].attrs
        output = Scalar.of(name, attrs, i, values[:, i], span, modeller.method.centred)
        outputs.append(output)
        if output.width:
            encoding = Encoding(table.scalars, i, output.centre, output.scale)
            shelf = model_shelf(folder, list(schema.outputs).index(name), 0)
            targets.append(Target(repr(name), encoding, values[:, i], shelf))
    models = iter(modeller.fit(targets))
    return {o.name: (o, [next(models) for _ in range(o.width)]) for o in outputs}


def pass_on_warnings(contents: Contents) -> None:
    for output, which in contents.columns():
        models = contents.models[which]
        shares = [min(model.describe()["held_out_rmse"], 1.0) ** 2 for model in models]
        if models and contents.table.size >= 20 and np.average(shares, 0, output.explained) > 0.8:
            warn(
                f"The inputs explain little of {output.name!r}. If it is not mostly noise, look "
                "for sources whose runs are in different orders, wrong values, or missing inputs."
            )
        for k, model in enumerate(models):
            # Minor components are often noise, which no model fits well.
            for message in model.describe()["warnings"] if output.explained[k] > 0.05 else ():
                warn(f"{output.name!r}{f', component {k}' if output.dims else ''}: {message}")


def build(source: Source, schema: Schema, recipe: Recipe, folder: Folder | None) -> Contents:
    method, basis, seed = recipe
    grids, home = _grids(source, schema, basis), folder or MemoryShelf()
    scratch = home.scratch()
    table, survey, tiles = read_runs(source, schema, basis.gaps, home.child("runs"), scratch)
    box, rows = input_box(source, schema, survey), table.sample_rows(method.sample_size(), seed)
    x = box.encode(take_rows(table.inputs, rows, table.part))
    modeller = Modeller(method, table, box, rows, x)
    fitted = _fit_scalars(schema, survey, modeller, folder)
    for name, (grid, weights) in grids.items():
        number = list(schema.outputs).index(name)
        data = Anomalies(tiles.pop(name), table.valid(), weights)
        shelf, shelves = field_folder(home, number), partial(model_shelf, folder, number)
        fitted[name] = fit_field(grid, data, basis, modeller, seed, shelf, shelves)
    scratch.clear()
    outputs = tuple(fitted[name][0] for name in schema.outputs)
    models = tuple(model for name in schema.outputs for model in fitted[name][1])
    contents = Contents(method, basis, seed, box, outputs, models, table, provenance(source, table))
    pass_on_warnings(contents)
    return contents


def provenance(source: Source, table: Table) -> dict[str, Any]:
    from distgp import __version__

    packages = {
        name: metadata.version(name) for name in ("numpy", "numba", "dask", "xarray", "zarr")
    }
    return {
        "source": source.name,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "runs": table.size,
        "failed_runs": int(table.inputs.shape[0] - table.size),
        "versions": {"distgp": __version__} | packages,
    }
