"""Predict every column at an array of points, now or as a Dask graph."""

from __future__ import annotations

import uuid
from typing import Any

import dask.array as da
import numpy as np

from distgp.blocks import settings
from distgp.blocks.chunks import bounded_chunks
from distgp.blocks.index import BlockIndex
from distgp.blocks.routing import Work, count_tasks, map_lazily, map_models
from distgp.blocks.tasks import share, task
from distgp.emulator.storage import EmulatorState
from distgp.encoding.inputs import InputSpace
from distgp.methods.protocol import Model
from distgp.types import Floats

MEAN, VARIANCE, NOISE = range(3)


def predict_rows(model: Model, rows: Floats) -> Floats:
    return model.predict(rows)


def predict_held_out(model: Model, rows: Floats) -> Floats:
    return model.predict(rows[:, :-1], rows[:, -1].astype(np.int64))


def _rows(values: Floats, inputs: InputSpace, first_run: int | None) -> Floats:
    rows = inputs.encode(values.reshape(-1, values.shape[-1]))
    return rows if first_run is None else np.column_stack([rows, first_run + np.arange(len(rows))])


def _stack(shape: tuple[int, ...], *columns: Floats) -> Floats:
    if not columns:
        return np.empty((*shape, 3, 0))
    return np.stack(columns, axis=-1).reshape(*shape, 3, len(columns))


class Columns:
    """The models of an emulator, each under one Dask key."""

    def __init__(self, state: EmulatorState) -> None:
        self.inputs = state.inputs
        self.models = state.models
        self._token = uuid.uuid4().hex
        self._blocked = any(isinstance(model.state().index, BlockIndex) for model in self.models)

    def _wave(
        self, values: Any, shape: tuple[int, ...], first_run: int | None, which: slice
    ) -> Any:
        work: Work = predict_rows if first_run is None else predict_held_out
        rows = task(_rows, values, self.inputs, first_run)
        count = int(np.prod(shape))
        columns = [
            map_lazily(
                work, share(model, f"{self._token}-{i}"), rows, count, count_tasks(model, count)
            )
            for i, model in list(enumerate(self.models))[which]
        ]
        return task(_stack, shape, *columns)

    def predict(self, values: Any, which: slice, *, held_out: bool = False) -> Any:
        """(..., 3, column) from (..., input): lazy for lazy points, in the points' own chunks.

        With ``held_out``, the points are the table's rows, and each is left out of its prediction.
        """
        models = self.models[which]
        shape = values.shape[:-1]
        if isinstance(values, da.Array):
            return self._lazily(values, which, held_out)
        rows = _rows(values, self.inputs, 0 if held_out else None)
        work = predict_held_out if held_out else predict_rows
        return _stack(shape, *map_models(work, models, rows, "Predicting"))

    def _lazily(self, values: Any, which: slice, held_out: bool) -> Any:
        width = len(self.models[which])
        size = settings.wave_size(max(values.shape[-1], 3 * width))
        # Stored blocks are read about once a wave, so waves should be large.
        waves = values.rechunk((*bounded_chunks(values.chunks[:-1], size, self._blocked), -1))
        starts = np.cumsum([0, *waves.chunks[0]])
        sources = waves.to_delayed(optimize_graph=False)
        grid = np.empty((*waves.numblocks[:-1], 1, 1), object)
        for at in np.ndindex(*waves.numblocks[:-1]):
            shape = tuple(sizes[i] for sizes, i in zip(waves.chunks, at, strict=False))
            wave = self._wave(
                sources[(*at, 0)], shape, int(starts[at[0]]) if held_out else None, which
            )
            grid[(*at, 0, 0)] = da.from_delayed(wave, (*shape, 3, width), float)
        return da.block(grid.tolist()).rechunk(
            (*bounded_chunks(values.chunks[:-1], size, False), -1, -1)
        )
