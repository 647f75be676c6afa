"""The path of a prediction: encode the points, predict each column, decode each output."""

import math
import uuid
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from distgp.blocks import settings
from distgp.blocks.chunks import bounded_chunks
from distgp.blocks.index import BlockIndex
from distgp.blocks.routing import count_tasks, map_lazily, map_models
from distgp.blocks.tasks import share, task
from distgp.distributions import Distribution, Normal
from distgp.emulator.state import EmulatorState
from distgp.encoding import results
from distgp.encoding.inputs import InputSpace, Points
from distgp.encoding.outputs import Output
from distgp.methods.protocol import Model, NonGaussian
from distgp.types import DuckArray, Floats

MEAN, VARIANCE, NOISE = range(3)


def predict_rows(model: Model, rows: Floats) -> Floats:
    return np.column_stack(model.predict(rows))


def predict_held_out(model: Model, rows: Floats) -> Floats:
    """The last column of ``rows`` is the run to hold out."""
    return np.column_stack(model.predict(rows[:, :-1], rows[:, -1].astype(np.int64)))


def _encode(values: Floats, inputs: InputSpace, runs: Floats | None) -> Floats:
    x = inputs.encode(values.reshape(-1, values.shape[-1]))
    return x if runs is None else np.column_stack([x, runs])


def _stack(shape: tuple[int, ...], *columns: Floats) -> Floats:
    stacked = np.stack(columns, axis=-1) if columns else np.empty(0)
    return stacked.reshape(*shape, 3, len(columns))


class Predictor:
    """An emulator's models, each under one Dask key, so that it reaches a worker once."""

    def __init__(self, state: EmulatorState) -> None:
        self.state = state
        self._token = uuid.uuid4().hex

    def predict(
        self,
        points: Points,
        quantiles: float | Sequence[float] | None = None,
        noise: bool = True,
        outputs: Sequence[tuple[Output, slice]] | None = None,
        held_out: DuckArray | None = None,
    ) -> xr.Dataset:
        outputs = outputs or self.state.columns()
        levels = results.quantile_levels(quantiles)
        coords = results.result_coords([output for output, _ in outputs], points)
        variables: dict[str, xr.Variable] = {}
        for output, columns in outputs:
            predicted = self.distribution(output, columns, points.values, noise, held_out)
            variables |= results.output_variables(output, points.dims, predicted, levels)
        outside = self.state.inputs.outside(points.values)
        attrs = {"long_name": "outside the box of the training runs"}
        variables["extrapolated"] = xr.Variable(points.dims, outside, attrs)
        return results.assemble(variables, coords, levels)

    def distribution(
        self,
        output: Output,
        columns: slice,
        values: DuckArray,
        noise: bool = True,
        held_out: DuckArray | None = None,
    ) -> Distribution:
        """Of one output, in physical units. ``held_out`` gives the run that each point is."""
        moments = self.moments(values, columns, held_out)
        means = moments[..., MEAN, :]
        mean = output.mean(means) if held_out is None else output.held_out_mean(means, held_out)
        sd = output.sd(moments[..., VARIANCE, :] + (moments[..., NOISE, :] if noise else 0.0))
        if not output.width:  # A constant has no model to pass on the NaN of a point.
            blank = np.where(np.isfinite(values).all(axis=-1), 0.0, np.nan)
            blank = blank[..., *(None for _ in output.dims)]
            return Normal(mean + blank, sd + blank)
        # A sum over several components is nearly normal, whatever their distributions.
        model, *others = self.state.models[columns]
        if isinstance(model, NonGaussian) and not others:
            return model.distribution(mean, sd)
        return Normal(mean, sd)

    def moments(
        self, values: DuckArray, columns: slice, held_out: DuckArray | None = None
    ) -> DuckArray:
        """(..., 3, column) from (..., input). For lazy points it is lazy, in their chunks."""
        if isinstance(values, da.Array):
            return self._lazy_moments(values, columns, held_out)
        work = predict_rows if held_out is None else predict_held_out
        rows = _encode(values, self.state.inputs, held_out)
        moments = map_models(work, self.state.models[columns], rows, "Predicting")
        return _stack(values.shape[:-1], *moments)

    def _lazy_moments(
        self, values: DuckArray, columns: slice, held_out: DuckArray | None
    ) -> DuckArray:
        models = self.state.models[columns]
        size = settings.wave_size(max(values.shape[-1], 3 * len(models)))
        # Stored blocks are read about once for each batch of points, so batches should be large.
        blocked = any(isinstance(getattr(model, "index", None), BlockIndex) for model in models)
        batches = values.rechunk((*bounded_chunks(values.chunks[:-1], size, blocked), -1))
        sources = batches.to_delayed(optimize_graph=False)
        runs = (
            None
            if held_out is None
            else da.asarray(held_out).rechunk(batches.chunks[:1]).to_delayed()
        )
        grid = np.empty((*batches.numblocks[:-1], 1, 1), object)
        for at in np.ndindex(*batches.numblocks[:-1]):
            shape = tuple(sizes[i] for sizes, i in zip(batches.chunks, at, strict=False))
            batch = self._batch(
                sources[(*at, 0)], shape, columns, None if runs is None else runs[at]
            )
            grid[(*at, 0, 0)] = da.from_delayed(batch, (*shape, 3, len(models)), float)
        chunks = bounded_chunks(values.chunks[:-1], size, False)
        return da.block(grid.tolist()).rechunk((*chunks, -1, -1))

    def _batch(
        self, values: Delayed, shape: tuple[int, ...], columns: slice, runs: Delayed | None
    ) -> Delayed:
        work = predict_rows if runs is None else predict_held_out
        rows = task(_encode, values, self.state.inputs, runs)
        count = math.prod(shape)
        moments = [
            map_lazily(work, share(m, f"{self._token}-{i}"), rows, count, count_tasks(m, count))
            for i, m in list(enumerate(self.state.models))[columns]
        ]
        return task(_stack, shape, *moments)
