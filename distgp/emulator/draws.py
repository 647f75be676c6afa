"""Joint draws of every output."""

import math

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.tasks import compute, serial_blas
from distgp.emulator.predict import Predictor
from distgp.encoding import results
from distgp.encoding.inputs import Points
from distgp.models.error_covariance import MOST_POINTS, covariance_bytes
from distgp.types import Floats, Ints
from distgp.validation.moments import NOISE, VARIANCE


def distinct_rows(x: Floats) -> tuple[Floats, Ints]:
    """The distinct points, and each point's place among them."""
    distinct, places = np.unique(x, axis=0, return_inverse=True)
    return distinct, places.ravel()


def joint_draws(
    predictor: Predictor, points: Points, draws: int, seed: int, noise: bool
) -> xr.Dataset:
    state = predictor.state
    shape = points.values.shape[:-1]
    count = math.prod(shape)
    columns = sum(output.width for output in state.outputs)
    size: float = count * (24 * draws * columns + max(model.draw_cost() for model in state.models))
    size += covariance_bytes(count) * (count <= MOST_POINTS)
    size += sum(output.draw_bytes(count * draws) for output in state.outputs)
    remedy = "Lower draws, pass fewer points, or use predict for each point's own distribution."
    settings.require_memory(size, f"{draws:,} joint draws at {count:,} points", remedy)
    coords = results.result_coords(state.outputs, points)
    values = compute(points.values)[0].reshape(count, len(state.inputs.names))
    finite = np.isfinite(state.inputs.encode(values)).all(axis=1)
    x, copies = distinct_rows(state.inputs.encode(values[finite]))
    rng = np.random.default_rng(seed)
    variables = {}
    for output, model in zip(state.outputs, state.models, strict=True):
        moments = predictor.moments(output, values[finite])
        sd = np.sqrt(moments[:, VARIANCE] + noise * moments[:, NOISE])
        errors = np.empty((draws, len(copies), output.width))
        drawn = np.full((draws, count, *output.shape), np.nan)
        with serial_blas:
            for k in range(output.width if len(x) else 0):
                errors[..., k] = model.column(k).joint_errors(x, draws, rng)[copies].T
            if noise:
                errors += np.sqrt(moments[:, NOISE]) * rng.standard_normal(errors.shape)
            drawn[:, finite] = output.draw(moments, noise, errors / sd, rng)
        drawn = drawn.reshape(draws, *shape, *output.shape)
        variables[output.name] = xr.Variable(
            ("draw", *points.dims, *output.dims), drawn, output.attrs
        )
    return results.assemble(variables, coords)
