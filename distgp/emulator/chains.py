"""The Markov chains of an emulator's deep GPs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from distgp.blocks.tasks import serial_blas
from distgp.emulator.building import pass_on_warnings
from distgp.errors import OptionError, check_count
from distgp.methods.deep.model import DeepModel
from distgp.store.contents import Contents


def _dataset(model: DeepModel, contents: Contents) -> xr.Dataset:
    table, dims, latent = contents.table, ("chain", "draw"), model.draws.latent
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
        for name, own in zip(contents.inputs.names, table.inputs[...].T, strict=True)
    }
    counted = {dim: np.arange(data.sizes[dim]) for dim in (*dims, "layer", "latent_layer", "node")}
    return data.assign_coords(
        {n: v for n, v in inputs.items() if n not in data.variables} | counted
    ).copy(deep=True)


def chain_datasets(contents: Contents) -> dict[str, xr.Dataset]:
    found = {}
    for output, which in contents.columns():
        each = [_dataset(m, contents) for m in contents.models[which] if isinstance(m, DeepModel)]
        if each:
            found[output.name] = xr.concat(each, "component") if output.dims else each[0]
    return found


def continued(contents: Contents, draws: int, discard: int) -> Contents:
    models = [model for model in contents.models if isinstance(model, DeepModel)]
    if not models:
        raise OptionError(
            f"Only a DeepGP has chains, and this emulator uses {contents.method.name}."
        )
    draws, discard = (
        check_count("draws", draws),
        check_count("discard", discard, 0, models[0].draws.logs.shape[1]),
    )
    with serial_blas:
        contents = replace(
            contents, models=tuple(model.sampled(draws, 0, discard) for model in models)
        )
    pass_on_warnings(contents)
    return contents
