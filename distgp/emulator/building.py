"""From an ensemble to an emulator's contents: encode the runs, then model each column."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from distgp.blocks.storage import ArrayStore, MemoryArrayStore
from distgp.emulator.models import ColumnFitter, Target
from distgp.emulator.rank import fit_field
from distgp.emulator.storage import EmulatorState, Output, field_folder, model_folder
from distgp.encoding.fields.assembly import Grid
from distgp.encoding.fields.basis import Basis, cell_weights, find_weights
from distgp.encoding.fields.decomposition import Anomalies
from distgp.encoding.runs import input_box, read_runs
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.schema import Schema
from distgp.encoding.table import ColumnSource, RunStatistics, Table, take_rows
from distgp.errors import OptionError, listing, suggestion, warn
from distgp.io.ensemble import coordinates_along
from distgp.io.sources import Source
from distgp.methods.protocol import Method, Model
from distgp.store.arrays import ZarrArrayStore
from distgp.types import Floats

Fitted = dict[str, tuple[Output, list[Model]]]


class Recipe(NamedTuple):
    method: Method
    basis: Basis
    seed: int


def memory_needed(schema: Schema) -> float:
    """Bytes for the table, the fields and an index a column, and for copies made on the way."""
    count = next(iter(schema.inputs.values())).size
    inputs = len(schema.inputs)
    fields = [variable for variable in schema.outputs.values() if variable.ndim > 1]
    columns = len(schema.outputs) + 8 * len(fields)
    return 8.0 * count * (inputs + 2) * (4 + 2 * columns) + 3.0 * sum(v.nbytes for v in fields)


def _grids(source: Source, schema: Schema, basis: Basis) -> dict[str, tuple[Grid, Floats | None]]:
    """Each field's grid and cell weights, checked before any run is read."""
    weights = find_weights(basis, source)
    found = {}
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


def model_shelf(folder: ZarrArrayStore | None, output: int, column: int) -> ArrayStore | None:
    return folder and model_folder(folder, output, column)


def _fit_scalars(
    schema: Schema, statistics: RunStatistics, fitter: ColumnFitter, folder: ZarrArrayStore | None
) -> Fitted:
    table = fitter.table
    first = len(schema.inputs)
    values = take_rows(table.scalars, fitter.rows, table.part)
    outputs = []
    targets = []
    for i, name in enumerate(name for name, v in schema.outputs.items() if v.ndim == 1):
        span = (statistics.low[first + i], statistics.high[first + i])
        attrs = schema.outputs[name].attrs
        output = ScalarOutput.of(name, attrs, i, values[:, i], span, fitter.method.centred)
        outputs.append(output)
        if output.width:
            encoding = ColumnSource(table.scalars, i, output.centre, output.scale)
            storage = model_shelf(folder, list(schema.outputs).index(name), 0)
            targets.append(Target(repr(name), encoding, values[:, i], storage))
    models = iter(fitter.fit(targets))
    return {o.name: (o, [next(models) for _ in range(o.width)]) for o in outputs}


def pass_on_warnings(state: EmulatorState) -> None:
    for output, which in state.columns():
        models = state.models[which]
        shares = [min(model.describe()["held_out_rmse"], 1.0) ** 2 for model in models]
        if models and state.table.size >= 20 and np.average(shares, 0, output.explained) > 0.8:
            warn(
                f"The inputs explain little of {output.name!r}. If it is not mostly noise, look "
                "for sources whose runs are in different orders, wrong values, or missing inputs."
            )
        for k, model in enumerate(models):
            # Minor components are often noise, which no model fits well.
            for message in model.describe()["warnings"] if output.explained[k] > 0.05 else ():
                warn(f"{output.name!r}{f', component {k}' if output.dims else ''}: {message}")


def build(
    source: Source, schema: Schema, recipe: Recipe, folder: ZarrArrayStore | None
) -> EmulatorState:
    method, basis, seed = recipe
    grids = _grids(source, schema, basis)
    home = folder or MemoryArrayStore()
    scratch = home.scratch()
    table, statistics, tiles = read_runs(source, schema, basis.gaps, home.child("runs"), scratch)
    box = input_box(source, schema, statistics)
    rows = table.sample_rows(method.sample_size(), seed)
    x = box.encode(take_rows(table.inputs, rows, table.part))
    fitter = ColumnFitter(method, table, box, rows, x)
    fitted = _fit_scalars(schema, statistics, fitter, folder)
    for name, (grid, weights) in grids.items():
        number = list(schema.outputs).index(name)
        data = Anomalies(tiles.pop(name), table.valid(), weights)
        storage = field_folder(home, number)
        shelves = partial(model_shelf, folder, number)
        fitted[name] = fit_field(grid, data, basis, fitter, seed, storage, shelves)
    scratch.clear()
    outputs = tuple(fitted[name][0] for name in schema.outputs)
    models = tuple(model for name in schema.outputs for model in fitted[name][1])
    state = EmulatorState(
        method, basis, seed, box, outputs, models, table, provenance(source, table)
    )
    pass_on_warnings(state)
    return state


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
