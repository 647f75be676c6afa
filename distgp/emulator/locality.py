"""An emulator near given points: its lengthscales there, and a local GP's one design for them."""

from dataclasses import replace

import numpy as np
import xarray as xr

from distgp.blocks.tasks import compute, serial_blas
from distgp.emulator.predict import Predictor
from distgp.emulator.state import EmulatorState
from distgp.encoding import results
from distgp.encoding.inputs import Points
from distgp.errors import DataError, check_count
from distgp.models.model import Model
from distgp.types import Floats


def _local_relevance(model: Model, x: Floats) -> Floats:
    return model.local_relevance(x)


def lengthscales(predictor: Predictor, points: Points) -> xr.Dataset:
    state = predictor.state
    inputs = state.inputs
    coords = results.coords_by_input(state.outputs, points, inputs.names, "Lengthscales")
    owned = inputs.owners[:, None] == np.arange(len(inputs.names))
    blank = np.where(np.isfinite(points.values).all(axis=-1, keepdims=True), 0.0, np.nan)
    variables = {}
    for output in state.outputs:
        squares = blank + np.zeros(len(inputs.names))
        if output.width:  # Combined as in `Emulator.relevance`.
            relevance = predictor.by_coordinate(_local_relevance, output, points.values)
            mean = (relevance**2 * output.explained / output.explained.sum()).sum(axis=-1)
            squares = (mean[..., None] * owned).sum(axis=-2)
        values = np.where(squares == 0, np.inf, np.where(squares == 0, 1.0, squares) ** -0.5)
        attrs = {"long_name": f"lengthscale of {output.attrs.get('long_name', output.name)}"}
        variables[output.name] = xr.Variable((*points.dims, "input"), values, attrs)
    result = xr.Dataset(variables, coords)
    return result.drop_dims(
        {dim for output in state.outputs for dim in output.dims}, errors="ignore"
    )


def localized_state(state: EmulatorState, points: Points, size: int) -> EmulatorState:
    size = check_count("size", size, 6, 500)
    x = state.inputs.encode(compute(points.values)[0].reshape(-1, len(state.inputs.names)))
    x = x[np.isfinite(x).all(axis=1)]
    if not len(x):
        raise DataError("There is no point with finite inputs to choose a design for.")
    with serial_blas:
        method, models = state.method.localized(state.models, x, size)
    return replace(state, method=method, models=tuple(models))
