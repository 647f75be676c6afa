"""Joint draws of every output."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.tasks import compute, serial_blas
from distgp.emulator.predict import MEAN, NOISE, VARIANCE, Columns
from distgp.emulator.storage import EmulatorState
from distgp.encoding import results
from distgp.encoding.inputs import Points


def joint_draws(
    state: EmulatorState, columns: Columns, points: Points, draws: int, seed: int, noise: bool
) -> xr.Dataset:
    shape = points.values.shape[:-1]
    count = math.prod(shape)
    cells = sum(math.prod(output.shape) for output in state.outputs)
    modes = sum(
        len(getattr(o, "residual", "")) * (math.prod(o.shape) + count * draws)
        for o in state.outputs
    )
    each = 8 * draws * (3 * len(state.models) + 2 * cells)
    each += max((model.draw_cost() for model in state.models), default=0)
    settings.require_memory(
        count * each + 16 * modes,
        f"{draws:,} joint draws at {count:,} points",
        "Lower draws, pass fewer points, or use predict for each point's own distribution.",
    )
    coords = results.result_coords(state.outputs, points)
    variables = {}
    values = compute(points.values)[0].reshape(count, len(state.inputs.names))
    finite = np.isfinite(state.inputs.encode(values)).all(axis=1)
    x = state.inputs.encode(values[finite])
    rng = np.random.default_rng(seed)
    for output, which in state.columns():
        marginal = columns.predict(values[finite], which)
        joint_errors = np.empty((draws, len(x), output.width))
        sd = np.sqrt(marginal[:, VARIANCE] + noise * marginal[:, NOISE])
        drawn = np.full((draws, count, *output.shape), np.nan)
        with serial_blas:
            for k, model in enumerate(state.models[which] if len(x) else ()):
                joint_errors[..., k] = model.joint_errors(x, draws, rng).T
            if noise:
                joint_errors += np.sqrt(marginal[:, NOISE]) * rng.standard_normal(
                    joint_errors.shape
                )
            drawn[:, finite] = output.draw(marginal[:, MEAN], sd, joint_errors / sd, rng)
        dims = ("draw", *points.dims, *output.dims)
        drawn = drawn.reshape(draws, *shape, *output.shape)
        variables[output.name] = xr.Variable(dims, drawn, output.attrs)
    return results.assemble(variables, coords)
