"""`fit`, and the path from an ensemble to an emulator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distgp.blocks import settings
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import stage
from distgp.emulator.diagnose import RunSample, quick_findings
from distgp.emulator.emulator import Emulator, build
from distgp.emulator.findings import warn_of_serious
from distgp.emulator.models import ColumnFitter, Target
from distgp.emulator.rank import fit_field
from distgp.emulator.state import EmulatorState, provenance
from distgp.emulator.summary import warn_of_poor_fits
from distgp.encoding.fields.assembly import field_grids
from distgp.encoding.fields.basis import Basis
from distgp.encoding.fields.decomposition import Anomalies
from distgp.encoding.outputs import Output
from distgp.encoding.runs import input_space, read_runs
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.schema import Schema, find_schema
from distgp.encoding.table import ColumnSource, RunStatistics, take_rows
from distgp.errors import OptionError, check_count
from distgp.io.sources import Source, open_source
from distgp.methods.protocol import AnyMethod, Method, Model
from distgp.methods.registry import checked_method
from distgp.types import DataLike, Floats, PathLike


def fit(
    runs: DataLike,
    *,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str] | None = None,
    method: Method | AnyMethod | None = None,
    basis: Basis | None = None,
    run_dim: str | None = None,
    seed: int = 0,
    store: PathLike | None = None,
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
        Scalars, curves or fields. By default, every other data variable along the run dimension.
    method
        By default `ExactGP` or `Vecchia`, chosen by the number of runs and by held-out score.
        Any object with a ``fit(x, y)`` will do: see the manual.
    basis
        For outputs with further dimensions. By default ``Basis()``.
    run_dim
        By default, the dimension that the inputs share.
    seed
        Picks the runs on which parameters are estimated and error bars are calibrated.
    store
        A path or URL. The emulator is built there, out of core, and stays saved there.
    overwrite
        Whether ``store`` may replace an emulator. Nothing else is ever replaced.
    """
    chosen = checked_method(method)
    basis = Basis() if basis is None else basis
    if not isinstance(basis, Basis):
        raise OptionError(f"basis must be an object such as distgp.Basis(rank=5), not {basis!r}.")
    seed = check_count("seed", seed, 0)
    source = open_source(runs, run_dim)
    schema = find_schema(source, inputs, outputs, run_dim)
    if store is None:
        remedy = "Pass store='model.zarr' to build the emulator out of core."
        settings.require_memory(_memory_needed(schema), f"Fitting {source.name} in memory", remedy)
    return build(partial(fit_state, source, schema, chosen, basis, seed), chosen, store, overwrite)


def fit_state(
    source: Source, schema: Schema, method: AnyMethod, basis: Basis, seed: int, storage: ArrayStore
) -> EmulatorState:
    """The path of a fit: read the runs into a table, encode them, and model each column."""
    grids = field_grids(source, schema, basis)
    scratch = storage.scratch()
    table, statistics, tiles = read_runs(source, schema, basis.gaps, storage.child("runs"), scratch)
    inputs = input_space(source, schema, statistics)
    fitter = ColumnFitter(method, table, inputs, seed, storage)
    scalars = take_rows(table.scalars, fitter.rows, table.part)
    fitted = _fit_scalars(schema, statistics, scalars, fitter)
    for name, (grid, weights) in grids.items():
        anomalies = Anomalies(tiles.pop(name), table.valid(), weights)
        fitted[name] = fit_field(list(schema.outputs).index(name), grid, anomalies, basis, fitter)
    scratch.clear()
    outputs = tuple(fitted[name][0] for name in schema.outputs)
    models = tuple(model for name in schema.outputs for model in fitted[name][1])
    record = provenance(source.name, table)
    state = EmulatorState(
        method, basis, seed, inputs, outputs, models, table, record, fitter.splitter.design
    )
    warn_of_serious(quick_findings(state, RunSample(fitter.rows, inputs.decode(fitter.x), scalars)))
    warn_of_poor_fits(state)
    return state


def _fit_scalars(
    schema: Schema, statistics: RunStatistics, values: Floats, fitter: ColumnFitter
) -> dict[str, tuple[Output, list[Model]]]:
    table = fitter.table
    spans = np.column_stack([statistics.low, statistics.high])[len(schema.inputs) :]
    outputs = []
    targets = []
    for i, name in enumerate(name for name, v in schema.outputs.items() if v.ndim == 1):
        attrs = schema.outputs[name].attrs
        output = ScalarOutput.of(name, attrs, i, values[:, i], spans[i], fitter.method.centred)
        outputs.append(output)
        if output.width:
            place = list(schema.outputs).index(name), 0
            source = ColumnSource(table.scalars, i, output.centre, output.scale)
            targets.append(Target(repr(name), place, source, values[:, i]))
    models = iter(fitter.fit(targets))
    return {o.name: (o, [next(models) for _ in range(o.width)]) for o in outputs}


def _memory_needed(schema: Schema) -> float:
    """Bytes for the table, the fields and an index a column, and for copies made on the way."""
    count = next(iter(schema.inputs.values())).size
    inputs = len(schema.inputs)
    fields = [variable for variable in schema.outputs.values() if variable.ndim > 1]
    columns = len(schema.outputs) + 8 * len(fields)
    return 8.0 * count * (inputs + 2) * (4 + 2 * columns) + 3.0 * sum(v.nbytes for v in fields)


def fit_and_save(runs: Any, path: Any, *, overwrite: bool, **options: Any) -> Emulator:
    """`fit` at ``path``: out of core if the runs are many, else in memory, which is faster."""
    run_dim = options.get("run_dim")
    source = open_source(runs, run_dim)
    schema = find_schema(source, options["inputs"], options.get("outputs"), run_dim)
    if _memory_needed(schema) > min(settings.memory_limit(), 4 * settings.cache_size()):
        return fit(source.data, store=path, overwrite=overwrite, **options)
    emulator = fit(source.data, **options)
    with stage("Saving"):
        emulator.save(path, overwrite=overwrite)
    return emulator
