"""The Markov chains of an emulator's deep GPs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from distgp.blocks.tasks import serial_blas
from distgp.emulator.state import EmulatorState
from distgp.emulator.summary import warn_of_poor_fits
from distgp.errors import OptionError, check_count
from distgp.methods.deep.model import DeepModel


def _dataset(model: DeepModel, state: EmulatorState) -> xr.Dataset:
    table = state.table
    dims = ("chain", "draw")
    latent = model.draws.latent
    variables = {
        name: ((*dims, "layer", "node")[: own.ndim], own) for name, own in model.traces().items()
    }
    places = np.full((*latent.shape[:3], table.inputs.shape[0], latent.shape[4]), np.nan)
    places[..., model.runs.ids, :] = latent
    data = xr.Dataset(
        variables | {"latent": ((*dims, "latent_layer", table.run_dim, "node"), places)},
        table.labels,
    )
    inputs = {
        name: (table.run_dim, own)
        for name, own in zip(state.inputs.names, table.inputs[...].T, strict=True)
    }
    counted = {dim: np.arange(data.sizes[dim]) for dim in (*dims, "layer", "latent_layer", "node")}
    return data.assign_coords(
        {n: v for n, v in inputs.items() if n not in data.variables} | counted
    ).copy(deep=True)


def chain_datasets(state: EmulatorState) -> dict[str, xr.Dataset]:
    found = {}
    for output, which in state.columns():
        each = [_dataset(m, state) for m in state.models[which] if isinstance(m, DeepModel)]
        if each:
            found[output.name] = xr.concat(each, "component") if output.dims else each[0]
    return found


def continued(state: EmulatorState, draws: int, discard: int) -> EmulatorState:
    models = [model for model in state.models if isinstance(model, DeepModel)]
    if not models:
        raise OptionError(f"Only a DeepGP has chains, and this emulator uses {state.method.name}.")
    draws = check_count("draws", draws)
    discard = check_count("discard", discard, 0, models[0].draws.logs.shape[1])
    with serial_blas:
        state = replace(state, models=tuple(model.sampled(draws, 0, discard) for model in models))
    warn_of_poor_fits(state)
    return state
