"""Predictions as files."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr

from distgp import __version__
from distgp.blocks.journal import digest
from distgp.blocks.placement import placing
from distgp.emulator.emulator import Emulator
from distgp.emulator.predict import Predictor
from distgp.encoding.inputs import InputSpace
from distgp.encoding.schema import find_input, numbers, parameter_columns
from distgp.io.location import Location
from distgp.io.matching import is_label
from distgp.io.sources import File, Source, open_source
from distgp.io.writers import check_destination, is_large, write_result
from distgp.store.drafts import progress_beside
from distgp.store.journal import FolderJournal
from distgp.types import DataLike


def _given(space: InputSpace, source: Source, dims: tuple[Any, ...]) -> dict[Any, xr.Variable]:
    """The inputs and the labels of the points."""
    present = {*source.data.variables, *parameter_columns(source.data)}
    given: dict[Any, xr.Variable] = {}
    for name, encoder in zip(space.names, space.encoders, strict=True):
        if name in present:
            variable, _ = find_input(source, name, space.holder)
            if encoder.kind == "category" or (encoder.discrete and variable.dtype.kind in "biu"):
                given[name] = xr.Variable(
                    variable.dims,
                    np.asarray(variable.values) if variable.chunks is None else variable.data,
                )
            else:
                given[name] = numbers(variable, name, "Input", source.name)
    for key, variable in source.data.variables.items():
        along = variable.dims and set(variable.dims) <= set(dims)
        if along and key not in given and is_label(key, variable):
            given[key] = variable.to_base_variable().drop_encoding()
    return given


@placing()
def write_predictions(
    emulator: Emulator,
    points: DataLike | File,
    where: Location,
    *,
    quantiles: Sequence[float] | None = None,
    noise: bool = True,
    overwrite: bool = False,
) -> None:
    """Predict chunk by chunk. Inputs and labels are written too, so the file stands alone.

    If a large prediction by a saved emulator is killed, the next one finds the batches of points
    that were done. It knows them by their values.
    """
    source = open_source(points)
    state = emulator._state
    located = state.inputs.points(source, lazy=True)
    given = _given(state.inputs, source, located.dims)
    cells = sum(math.prod(output.shape) for output in state.outputs)
    size = 16 * cells * math.prod(located.values.shape[:-1]) + sum(v.nbytes for v in given.values())
    check_destination(where, overwrite)
    with progress_beside(where) if state.origin and is_large(size) else nullcontext() as folder:
        predictor = emulator._predictor
        if folder is not None:
            predictor = Predictor(state, FolderJournal(folder / digest(__version__, state.origin)))
        result = predictor.predict(located, quantiles, noise)
        for name, variable in given.items():
            if name not in result.variables:
                result.coords[name] = variable
        write_result(result, where, overwrite=overwrite, staging=folder)
