"""`fit`: check the call, then build the emulator in memory or in a store."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from distgp.blocks import settings
from distgp.blocks.tasks import serial_blas, stage
from distgp.emulator.building import Recipe, build, memory_needed
from distgp.emulator.emulator import Emulator, load
from distgp.emulator.storage import write_state
from distgp.encoding.fields.basis import Basis
from distgp.encoding.schema import find_schema
from distgp.errors import OptionError, check_count
from distgp.io.location import Location
from distgp.io.sources import open_source
from distgp.methods.protocol import Method
from distgp.methods.registry import METHODS
from distgp.methods.vecchia.method import Vecchia
from distgp.store.manifest import atomic_save


def fit(
    runs: Any,
    *,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str] | None = None,
    method: Method | None = None,
    basis: Basis | None = None,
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
        Scalars, curves or fields. By default, every other data variable along the run dimension.
    method
        By default ``Vecchia()``.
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
    method = Vecchia() if method is None else method
    basis = Basis() if basis is None else basis
    if not isinstance(method, tuple(METHODS.values())):
        raise OptionError(f"method must be an object such as distgp.Vecchia(), not {method!r}.")
    if not isinstance(basis, Basis):
        raise OptionError(f"basis must be an object such as distgp.Basis(rank=5), not {basis!r}.")
    recipe = Recipe(method, basis, check_count("seed", seed, 0))
    source = open_source(runs, run_dim)
    schema = find_schema(source, inputs, outputs, run_dim)
    with serial_blas:
        if store is None:
            settings.require_memory(
                memory_needed(schema),
                f"Fitting {source.name} in memory",
                "Pass store='model.zarr' to build the emulator out of core.",
            )
            return Emulator(build(source, schema, recipe, None))
        with atomic_save(Location.of(store), overwrite) as draft:
            state = build(source, schema, recipe, draft.folder)
            draft.manifest = write_state(state, draft.folder)
    return load(store)


def fit_and_save(runs: Any, path: Any, *, overwrite: bool, **options: Any) -> Emulator:
    """`fit` at ``path``: out of core if the runs are many, else in memory, which is faster."""
    run_dim = options.get("run_dim")
    source = open_source(runs, run_dim)
    schema = find_schema(source, options["inputs"], options.get("outputs"), run_dim)
    if memory_needed(schema) > min(settings.memory_limit(), 4 * settings.cache_size()):
        return fit(source.data, store=path, overwrite=overwrite, **options)
    emulator = fit(source.data, **options)
    with stage("Saving"):
        emulator.save(path, overwrite=overwrite)
    return emulator
