"""The gradient of each output's mean, through the models, encoders, basis and transform."""

import math
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks.routing import Work
from distgp.emulator.predict import Predictor
from distgp.encoding import results
from distgp.encoding.inputs import InputSpace, Points
from distgp.encoding.outputs import Output
from distgp.models.model import Model
from distgp.types import DuckArray, Floats
from distgp.validation.moments import MEAN, NOISE, VARIANCE

_STEP = 1e-5


def _mean_gradient(model: Model, x: Floats) -> Floats:
    return model.gradient(x)


def _variance_gradient(model: Model, x: Floats, noise: bool) -> Floats:
    """The gradient of the predictive variance, by finite differences.

    Differences are used since error bars are calibrated by tables. Where a point's neighbours
    change within a step, the side without the jump is taken.
    """

    def variance(points: Floats) -> Floats:
        moments = model.predict(points)
        return np.asarray(moments[VARIANCE] + noise * moments[NOISE])

    here = variance(x)
    out = np.empty((*x.shape, model.width))
    for k, step in enumerate(_STEP * np.eye(x.shape[1])):
        ahead = variance(x + step) - here
        behind = here - variance(x - step)
        smaller = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
        out[:, k] = np.where(
            np.abs(ahead - behind) < np.abs(smaller), (ahead + behind) / 2, smaller
        )
    return out / _STEP


def _in_inputs(space: InputSpace, values: DuckArray, by_coordinate: DuckArray) -> DuckArray:
    """Convert a gradient in the coordinates to one in the inputs, as (..., input, column)."""
    if not isinstance(values, da.Array):
        return space.gradient(values, by_coordinate)
    points = tuple(range(values.ndim - 1))
    inputs, coordinates, columns = range(len(points), len(points) + 3)
    arguments = values, (*points, inputs), by_coordinate, (*points, coordinates, columns)
    axes = (*points, inputs, columns)
    meta = np.empty((0,) * len(axes))
    return da.blockwise(space.gradient, axes, *arguments, concatenate=True, meta=meta)


def _output_gradient(predictor: Predictor, output: Output, values: DuckArray) -> DuckArray:
    """The gradient of one output's mean in physical units, as (..., input, *cells)."""
    space = predictor.state.inputs

    def by_input(work: Work) -> DuckArray:
        by_coordinate = predictor.by_coordinate(work, output, values)
        return _in_inputs(space, values, by_coordinate)

    if not output.width:
        numbers = np.isin(np.arange(len(space.names)), space.numbers)
        zero = np.where(np.isfinite(values).all(axis=-1, keepdims=True) & numbers, 0.0, np.nan)
        return zero[..., *(None for _ in output.dims)] + 0 * output.average
    gradient = output.location_change(by_input(_mean_gradient))
    transform = output.transform
    if transform.is_identity:
        return gradient
    # The mean of a transformed output also depends on its spread. See `Output.distribution`.
    noise = output.mean_has_noise
    moments = predictor.moments(output, values)[..., None, :, :]
    variances = moments[..., VARIANCE, :] + noise * moments[..., NOISE, :]
    spread = output.spread(variances)
    by_location, by_spread = transform.mean_slopes(output.location(moments[..., MEAN, :]), spread)
    change = output.variance_change(variances, by_input(partial(_variance_gradient, noise=noise)))
    return by_location * gradient + by_spread * change / (2 * spread + math.ulp(0))


def gradients(predictor: Predictor, points: Points) -> xr.Dataset:
    state = predictor.state
    coords = results.coords_by_input(state.outputs, points, state.inputs.names, "Gradients")
    variables = {
        output.name: xr.Variable(
            (*points.dims, "input", *output.dims),
            _output_gradient(predictor, output, points.values),
            {"long_name": f"derivative of {output.attrs.get('long_name', output.name)}"},
        )
        for output in state.outputs
    }
    return xr.Dataset(variables, coords)
