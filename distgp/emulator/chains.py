"""The Markov chains of an emulator's deep GPs."""

from dataclasses import replace

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.storage import MemoryArrayStore
from distgp.blocks.tasks import serial_blas
from distgp.emulator.field_runs import ProjectedRuns
from distgp.emulator.modelling import OutputRuns, model_outputs
from distgp.emulator.scalar_runs import ScalarRuns
from distgp.emulator.state import EmulatorState
from distgp.emulator.summary import warn_of_poor_fits
from distgp.encoding.table import take_rows
from distgp.errors import OptionError, check_count
from distgp.methods.deep.method import chains_of, with_longer_chains
from distgp.methods.deep.model import DeepModel
from distgp.validation.holdout import Splitter
from distgp.validation.validate import Validator


def _dataset(model: DeepModel, state: EmulatorState) -> xr.Dataset:
    table = state.table
    dims = ("chain", "draw")
    latent = model.draws.latent
    by_node = (*dims, "layer", "node")
    variables = {name: (by_node[: trace.ndim], trace) for name, trace in model.traces().items()}
    rows = np.arange(table.inputs.shape[0])
    if model.sampled_from:  # Most runs have no latent values.
        rows = np.sort(model.runs.ids)
    by_run = np.full((*latent.shape[:3], len(rows), latent.shape[4]), np.nan)
    by_run[..., np.searchsorted(rows, model.runs.ids), :] = latent
    variables["latent"] = (*dims, "latent_layer", table.run_dim, "node"), by_run
    labels = table.labels.to_dataset().isel({table.run_dim: rows}, missing_dims="ignore")
    if len(rows) < table.inputs.shape[0] and table.run_dim not in labels.coords:
        labels = labels.assign_coords({table.run_dim: rows})
    data = xr.Dataset(variables, labels.coords)
    columns = zip(state.inputs.names, take_rows(table.inputs, rows, table.part).T, strict=True)
    inputs = {n: (table.run_dim, values) for n, values in columns if n not in data.variables}
    indices = {dim: np.arange(data.sizes[dim]) for dim in (*dims, "layer", "latent_layer", "node")}
    return data.assign_coords(inputs | indices).copy(deep=True)


def chain_datasets(state: EmulatorState) -> dict[str, xr.Dataset]:
    datasets = {}
    for output in state.outputs:
        if chains := [_dataset(model, state) for model in chains_of(state.model(output))]:
            datasets[output.name] = xr.concat(chains, "component") if output.dims else chains[0]
    return datasets


def continued(state: EmulatorState, splitter: Splitter, draws: int, discard: int) -> EmulatorState:
    chains = [chain for model in state.models for chain in chains_of(model)]
    if not chains:
        raise OptionError(f"Only a DeepGP has chains, and this emulator uses {state.method.name}.")
    draws = check_count("draws", draws)
    discard = check_count("discard", discard, 0, chains[0].draws.logs.shape[1])
    with serial_blas:
        longer = (with_longer_chains(m, draws, discard, Validator(splitter)) for m in state.models)
        state = replace(state, models=tuple(longer))
        if any(chain.sampled_from for chain in chains):
            return _through_new_warpings(state)
    warn_of_poor_fits(state)
    return state


def _through_new_warpings(state: EmulatorState) -> EmulatorState:
    """Model every output again, since longer chains give another warping of the runs."""
    columns = sum(output.width for output in state.outputs)
    size = 8.0 * state.table.size * (2 * len(state.inputs.names) + 2) * (4 + 2 * columns)
    remedy = "Fit afresh with store= and more draws."
    settings.require_memory(size, "Passing every run through the new warping", remedy)
    runs: dict[str, OutputRuns] = {field.name: ProjectedRuns(field) for field in state.fields}
    runs |= {scalar.name: ScalarRuns.of(scalar, state.table, True) for scalar in state.scalars}
    outputs = [runs[output.name] for output in state.outputs]
    return model_outputs(state, outputs, MemoryArrayStore(), earlier=state)
