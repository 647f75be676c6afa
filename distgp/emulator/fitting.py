"""From an ensemble to an emulator: encode the runs, then fit one model for each column."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import numpy as np

from distgp.blocks import settings
from distgp.blocks.column import Column, Runs
from distgp.blocks.shelf import MemoryShelf
from distgp.blocks.tasks import run, serial_blas, stage
from distgp.data.ensemble import coordinates
from distgp.data.inputs import Inputs
from distgp.data.location import Location
from distgp.data.scalar import Scalar
from distgp.data.schema import Schema, find_schema, plain_attrs
from distgp.data.sources import Source, open_source
from distgp.data.table import Encoding, Survey, Table, build_table, take_rows
from distgp.emulator.emulator import Emulator, load
from distgp.errors import DataError, OptionError, check_count, listing, warn
from distgp.methods.protocol import ConflictError, Method, Model
from distgp.methods.registry import METHODS
from distgp.methods.vecchia.method import Vecchia
from distgp.store.arrays import Folder
from distgp.store.contents import Contents, model_folder, write_contents
from distgp.store.manifest import drafting

log = logging.getLogger("distgp")

_MIN_RUNS = 3


def fit(
    runs: Any,
    *,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str] | None = None,
    method: Method | None = None,
    run_dim: str | None = None,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Emulator:
    """Fit an emulator to an ensemble.

    Parameters
    ----------
    runs
        A Dataset, a DataFrame, a mapping of arrays, or a path.
    inputs
        Variables along the run dimension, or one (run, parameter) variable whose labels name them.
    outputs
        By default, every other data variable along the run dimension.
    method
        By default ``Vecchia()``.
    run_dim
        By default, the dimension that the inputs share.
    seed
        Picks the runs on which parameters are estimated and error bars are calibrated.
    store
        A path or URL. The emulator is built there, out of core, and stays saved there.
    overwrite
        Whether ``store`` may replace an emulator. Nothing else is ever replaced.
    """
    method = Vecchia() if method is None else method
    if not isinstance(method, tuple(METHODS.values())):
        raise OptionError(f"method must be an object such as distgp.Vecchia(), not {method!r}.")
    seed = check_count("seed", seed, 0)
    source = open_source(runs, run_dim)
    schema = find_schema(source, inputs, outputs, run_dim)
    with serial_blas:
        if store is None:
            settings.require_memory(
                memory_needed(schema),
                f"Fitting {source.name} in memory",
                "Pass store='model.zarr' to build the emulator out of core.",
            )
            return Emulator(_build(source, schema, method, seed, None))
        with drafting(Location.of(store), overwrite) as draft:
            contents = _build(source, schema, method, seed, draft.folder)
            draft.manifest = write_contents(contents, draft.folder)
    return load(store)


def fit_and_save(runs: Any, path: str, *, overwrite: bool, **options: Any) -> Emulator:
    """`fit` at ``path``: out of core if the runs are many, and otherwise in memory, which is
    faster.
    """
    run_dim = options.get("run_dim")
    source = open_source(runs, run_dim)
    schema = find_schema(source, options["inputs"], options.get("outputs"), run_dim)
    if memory_needed(schema) > min(settings.memory_limit(), 4 * settings.cache_size()):
        return fit(source.data, store=path, overwrite=overwrite, **options)
    emulator = fit(source.data, **options)
    with stage("Saving"):
        emulator.save(path, overwrite=overwrite)
    return emulator


def memory_needed(schema: Schema) -> float:
    """Bytes for the table and one index a column, and for the copies made while building them."""
    count, inputs = next(iter(schema.inputs.values())).size, len(schema.inputs)
    return 8.0 * count * (inputs + 2) * (4 + 2 * len(schema.outputs))


def _check_runs(source: Source, schema: Schema, table: Table, survey: Survey) -> None:
    total, names = table.inputs.shape[0], [*schema.inputs, *schema.outputs]
    failed = total - survey.valid
    culprits = listing(name for name, count in zip(names, survey.missing, strict=True) if count)
    if survey.valid < _MIN_RUNS:
        empty = [name for name, count in zip(names, survey.missing, strict=True) if count == total]
        cause = f" The others have NaN or infinite values in {culprits}." if failed else ""
        cause = f" {listing(empty)} has no value in any run: leave it out." if empty else cause
        raise DataError(
            f"Too few runs to fit: {source.name} has {survey.valid} usable, and an emulator needs "
            f"at least {_MIN_RUNS}.{cause}"
        )
    if failed:
        warn(
            f"Left out {failed:,} of {total:,} runs, which have NaN or infinite values in "
            f"{culprits}. Their {_naming(table)}: "
            f"{listing(table.names(survey.failed), total=failed)}."
        )


def _naming(table: Table) -> str:
    return "labels" if table.run_dim in table.labels else "positions, from 0"


def _input_box(source: Source, schema: Schema, survey: Survey) -> Inputs:
    count = len(schema.inputs)
    attrs = tuple(plain_attrs(variable) for variable in schema.inputs.values())
    box = Inputs(
        tuple(schema.inputs), survey.low[:count], survey.high[:count], attrs, schema.holder
    )
    constant = [name for name, used in zip(box.names, box.used, strict=True) if not used]
    if len(constant) == count:
        raise DataError(f"No input varies over the runs of {source.name}. Name inputs that do.")
    if constant:
        warn(f"Ignoring the input {listing(constant)}, which has the same value in every run.")
    return box


def _build(
    source: Source, schema: Schema, method: Method, seed: int, folder: Folder | None
) -> Contents:
    dim = schema.run_dim
    if source.data.sizes[dim] == 0:
        raise DataError(f"Too few runs to fit: {source.name} has none.")
    labels = {name: c.variable for name, c in source.data.coords.items() if c.dims == (dim,)}
    table, survey = build_table(
        [variable.data for variable in schema.inputs.values()],
        [variable.data for variable in schema.outputs.values()],
        dim,
        coordinates(labels),
        MemoryShelf() if folder is None else folder.child("runs"),
    )
    _check_runs(source, schema, table, survey)
    box = _input_box(source, schema, survey)

    rows = table.sample_rows(method.sample_size(), seed)
    x = box.encode(take_rows(table.inputs, rows, table.part))
    values = take_rows(table.scalars, rows, table.part)
    columns: list[Column] = []
    outputs, names = [], []
    for i, (name, variable) in enumerate(schema.outputs.items()):
        span = survey.low[len(box.names) + i], survey.high[len(box.names) + i]
        output = Scalar.of(name, variable.attrs, i, values[:, i], span, method.centred)
        outputs.append(output)
        if output.width:
            encoding = Encoding(table.scalars, i, output.centre, output.scale)
            sample = Runs(x, (values[:, i] - output.centre) / output.scale, rows)
            shelf = None if folder is None else model_folder(folder, len(columns))
            columns.append(table.column(box, encoding, sample, shelf))
            names.append(name)

    models = fit_columns(method, columns, names, table)
    for name, model in zip(names, models, strict=True):
        for message in model.describe()["warnings"]:
            warn(f"{name!r}: {message}")
    return Contents(
        method, seed, box, tuple(outputs), tuple(models), table, _provenance(source, table)
    )


def _estimate(sample: Runs, method: Method) -> Any:
    try:
        return method.estimate(sample)
    except ConflictError as conflict:
        return conflict


def _finish(item: tuple[Any, Column], method: Method) -> Model | ConflictError:
    try:
        return item[0] if isinstance(item[0], ConflictError) else method.finish(*item)
    except ConflictError as conflict:
        return conflict


def fit_columns(
    method: Method, columns: list[Column], names: list[str], table: Table
) -> list[Model]:
    estimates = run(_estimate, [column.sample for column in columns], method, name="Estimating")
    items = list(zip(estimates, columns, strict=True))
    if any(column.shelf for column in columns):
        done = [_finish(item, method) for item in items]  # Each starts tasks of its own.
    else:
        done = run(_finish, items, method, name="Indexing runs", local=True)
    models = []
    for name, model in zip(names, done, strict=True):
        if isinstance(model, ConflictError):
            count, first, second = model.conflicts
            pairs = zip(table.names(first.ids[:6]), table.names(second.ids[:6]), strict=True)
            raise DataError(
                f"{name!r} differs between runs with the same inputs, and nugget=0 allows no "
                f"noise. Their {_naming(table)}: {listing(pairs, total=count)}. Use nugget='auto', "
                "add the input that tells them apart, or drop one of each pair."
            )
        log.info("Fitted %r: %s", name, model.describe())
        models.append(model)
    return models


def _provenance(source: Source, table: Table) -> dict[str, Any]:
    from distgp import __version__

    packages = {
        name: metadata.version(name) for name in ("numpy", "numba", "dask", "xarray", "zarr")
    }
    return {
        "source": source.name,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "runs": table.size,
        "failed_runs": int(np.subtract(table.inputs.shape[0], table.size)),
        "versions": {"distgp": __version__} | packages,
    }
