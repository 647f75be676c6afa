"""Joint draws of every output."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.tasks import compute, serial_blas
from distgp.data.inputs import Points
from distgp.emulator import results
from distgp.emulator.columns import MEAN, NOISE, VARIANCE, Columns
from distgp.store.contents import Contents


def joint_draws(
    contents: Contents, columns: Columns, points: Points, draws: int, seed: int, noise: bool
) -> xr.Dataset:
    shape = points.values.shape[:-1]
    count, cells = math.prod(shape), sum(math.prod(output.shape) for output in contents.outputs)
    modes = sum(
        len(getattr(o, "residual", "")) * (math.prod(o.shape) + count * draws)
        for o in contents.outputs
    )
    each = 8 * draws * (3 * len(contents.models) + 2 * cells)
    each += max((model.draw_cost() for model in contents.models), default=0)
    settings.require_memory(
        count * each + 16 * modes,
        f"{draws:,} joint draws at {count:,} points",
        "Lower draws, pass fewer points, or use predict for each point's own distribution.",
    )
    coords, variables = results.result_coords(contents.outputs, points), {}
    values = compute(points.values)[0].reshape(count, len(contents.inputs.names))
    finite = np.isfinite(contents.inputs.encode(values)).all(axis=1)
    x, rng = contents.inputs.encode(values[finite]), np.random.default_rng(seed)
    for output, which in contents.columns():
        marginal = columns.predict(values[finite], which)
        deviations = np.empty((draws, len(x), output.width))
        sd = np.sqrt(marginal[:, VARIANCE] + noise * marginal[:, NOISE])
        drawn = np.full((draws, count, *output.shape), np.nan)
        with serial_blas:
            for k, model in enumerate(contents.models[which] if len(x) else ()):
                deviations[..., k] = model.deviations(x, draws, rng).T
            if noise:
                deviations += np.sqrt(marginal[:, NOISE]) * rng.standard_normal(deviations.shape)
            drawn[:, finite] = output.draw(marginal[:, MEAN], sd, deviations / sd, rng)
        dims, drawn = (
            ("draw", *points.dims, *output.dims),
            drawn.reshape(draws, *shape, *output.shape),
        )
        variables[output.name] = xr.Variable(dims, drawn, output.attrs)
    return results.assemble(variables, coords)
