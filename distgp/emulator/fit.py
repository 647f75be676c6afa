"""The function `fit`, and the path from an ensemble to an emulator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distgp.blocks import settings
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import stage
from distgp.emulator.emulator import Emulator, build
from distgp.emulator.field_runs import FieldRuns
from distgp.emulator.modelling import OutputRuns, model_outputs
from distgp.emulator.resuming import fit_key, for_runs, kept_sample
from distgp.emulator.scalar_runs import ScalarRuns
from distgp.emulator.state import EmulatorState, provenance
from distgp.encoding.declared import Declared
from distgp.encoding.fields.assembly import field_grids
from distgp.encoding.fields.basis import Basis
from distgp.encoding.runs import input_space, read_runs
from distgp.encoding.schema import Schema, find_schema
from distgp.errors import OptionError, check_count
from distgp.io.sources import Source, open_source, stamp_of
from distgp.methods.external import OwnMethod
from distgp.methods.method import Method
from distgp.methods.registry import checked_method
from distgp.types import DataLike, PathLike

_INPUT_SAMPLE = 2000


def fit(
    runs: DataLike,
    *,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str] | None = None,
    method: Method | OwnMethod | None = None,
    basis: Basis | None = None,
    transforms: Mapping[str, str | tuple[float | None, float | None]] | str | None = None,
    categorical: str | Sequence[str] | None = None,
    noise_sd: Mapping[str, str | float] | None = None,
    run_dim: str | None = None,
    seed: int = 0,
    store: PathLike | None = None,
    overwrite: bool = False,
) -> Emulator:
    """Fit an emulator to an ensemble of simulation runs.

    Each scalar output gets a Gaussian process. A curve or a field is first reduced to its principal
    components, which get one each. The error bars are then calibrated on runs that are held out.
    Give all values in their physical units.

    Parameters
    ----------
    runs : Dataset or DataFrame or mapping or path
        The inputs and outputs of every run. To join several sources, use `open_ensemble`.
    inputs : str or list of str
        The names of the inputs. They are variables or coordinates along the run dimension. One
        variable of shape (run, parameter), whose labels name the inputs, also serves.
    outputs : str or list of str, optional
        The names of the scalars, curves and fields to emulate. By default, these are all other data
        variables along the run dimension, except identifiers and text.
    method : ExactGP or Vecchia or NeuralGP or LocalGP or DeepGP or object, optional
        By default, `ExactGP` is used for up to 1,000 runs and `Vecchia` for over 2,000. In between,
        the one with the better held-out score is used. Beyond 1,000 runs, `NeuralGP` is used if it
        scores better still. An object of your own with a method ``fit(x, y)`` also serves: see
        "Your own method" in the manual.
    basis : Basis, optional
        How curves and fields are reduced to components. By default, ``Basis()``.
    transforms : mapping or "none", optional
        The scale on which each named variable is modelled. An input takes ``"log"``. An output
        takes ``"positive"``, ``"log"``, or its bounds, such as ``(0, 1)`` or ``(5, None)``. Either
        takes ``"none"``, which makes it an unbounded real number. For variables that are not named,
        a transform is chosen from the runs, unless ``transforms="none"``.
    categorical : str or list of str, optional
        Inputs whose numbers are codes for categories. Text and pandas categories are recognised
        without this.
    noise_sd : mapping, optional
        For each scalar output whose noise is known: its standard deviation, or the name of the
        variable that holds it for each run.
    run_dim : str, optional
        The dimension that counts the runs. By default, it is the one that the inputs share.
    seed : int, default 0
        Picks the runs on which parameters are estimated and error bars are calibrated. The same
        runs and seed give the same emulator.
    store : path or URL, optional
        Where to build the emulator if the runs do not fit in memory. It stays saved there. If a
        large fit is killed, the same call goes on from its finished parts. By default, the emulator
        is built in memory.
    overwrite : bool, default False
        Whether ``store`` may replace an emulator. Nothing else is ever replaced.

    Returns
    -------
    Emulator
        The fitted emulator. Print it to see what was chosen for each input and output.

    Raises
    ------
    DataError
        If a name is not in the runs, if there are under three usable runs, or if the runs cannot be
        read.
    OptionError
        If an option is not valid, if the fit needs more memory than there is, or if ``store`` holds
        an emulator and ``overwrite`` is False.
    StoreError
        If ``store`` cannot be written.

    Warns
    -----
    DistGPWarning
        If failed runs are left out, if an input is constant, if some runs look wrong, or if the
        inputs explain little of an output.

    Examples
    --------
    Emulate the period of a pendulum from twelve runs, and predict it at two other lengths.

    >>> import numpy as np
    >>> import distgp
    >>> length = np.linspace(0.5, 2.0, 12)
    >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
    >>> emu = distgp.fit(runs, inputs="length")
    >>> emu.predict({"length": [1.0, 1.44]}).period.values.round(2)
    array([2. , 2.4])
    """
    chosen = checked_method(method)
    basis = Basis() if basis is None else basis
    if not isinstance(basis, Basis):
        raise OptionError(f"basis must be an object such as distgp.Basis(rank=5), not {basis!r}.")
    seed = check_count("seed", seed, 0)
    stamp = "" if store is None else stamp_of(runs)  # First, in case the files change meanwhile.
    source = open_source(runs, run_dim)
    source = source._replace(stamp=stamp or source.stamp)
    declared = Declared.of(transforms, categorical, noise_sd)
    schema = find_schema(source, inputs, outputs, run_dim, declared)
    if store is None:
        remedy = "Pass store='model.zarr' to build the emulator out of core."
        settings.require_memory(_memory_needed(schema), f"Fitting {source.name} in memory", remedy)
    make = partial(fit_state, source, schema, declared, chosen, basis, seed)
    key = "" if store is None else fit_key(source, schema, declared, chosen, basis, seed)
    return build(make, chosen, store, overwrite, key)


def fit_state(
    source: Source,
    schema: Schema,
    declared: Declared,
    method: Method,
    basis: Basis,
    seed: int,
    storage: ArrayStore,
) -> EmulatorState:
    """The path of a fit: read the runs into a table, encode them, and model each column."""
    grids = field_grids(source, schema, basis)
    spills = {name: storage.resumable(f"field {name}") for name in grids}
    table, statistics, fields = read_runs(source, schema, basis.gaps, storage.child("runs"), spills)
    storage = for_runs(storage, statistics.digest)
    sample = kept_sample(table, method.sample_size(), seed, storage)
    values = sample.inputs[:_INPUT_SAMPLE]
    if len(values) < min(_INPUT_SAMPLE, table.size):
        values = table.sample(_INPUT_SAMPLE, seed).inputs
    # A trend that the user names is linear in those inputs themselves.
    linear = dict.fromkeys(method.covariates, "none") | dict(declared.transforms)
    inputs = input_space(source, schema, statistics, values, replace(declared, transforms=linear))
    outputs: dict[str, OutputRuns] = {
        name: FieldRuns(grid, fields[name], weights, spills[name][0])
        for name, (grid, weights) in grids.items()
    }
    spans = np.column_stack([statistics.low, statistics.high])[len(schema.inputs) :]
    lacking = statistics.lacking[len(schema.inputs) :]
    for i, name in enumerate(name for name in schema.outputs if name not in grids):
        outputs[name] = ScalarRuns(name, schema.outputs[name].attrs, i, spans[i], not lacking[i])
    record = provenance(source.name, table)
    state = EmulatorState(method, basis, seed, inputs, (), (), table, record, None, declared, None)
    return model_outputs(state, [outputs[name] for name in schema.outputs], storage, sample)


def _memory_needed(schema: Schema) -> float:
    """The bytes for the table, the fields, each column's index, and intermediate copies."""
    count = next(iter(schema.inputs.values())).size
    inputs = len(schema.inputs)
    fields = [variable for variable in schema.outputs.values() if variable.ndim > 1]
    columns = len(schema.outputs) + 8 * len(fields)
    return 8.0 * count * (inputs + 2) * (4 + 2 * columns) + 3.0 * sum(v.nbytes for v in fields)


def fit_and_save(
    runs: Any, path: Any, *, overwrite: bool, stamp: str = "", **options: Any
) -> Emulator:
    """Fit and save at ``path``: out of core if the runs are many, else in memory, which is faster.

    ``stamp`` is that of the files from which ``runs`` were opened.
    """
    run_dim = options.get("run_dim")
    source = open_source(runs, run_dim)
    declared = Declared.of(*map(options.get, ("transforms", "categorical", "noise_sd")))
    schema = find_schema(source, options["inputs"], options.get("outputs"), run_dim, declared)
    if _memory_needed(schema) > min(settings.memory_limit(), 16 * settings.whole_size()):
        stamped: Any = open_source(source.data)._replace(stamp=stamp)
        return fit(stamped, store=path, overwrite=overwrite, **options)
    emulator = fit(source.data, **options)
    with stage("Saving"):
        emulator.save(path, overwrite=overwrite)
    return emulator
