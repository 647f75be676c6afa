"""The path of a prediction: encode the points, predict each output's columns, and decode them."""

import math
import uuid
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import cast

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.chunks import bounded_chunks
from distgp.blocks.column import Column, Runs
from distgp.blocks.journal import Journal, NoJournal
from distgp.blocks.routing import Routed, Work, count_tasks, journaled, map_lazily, map_models
from distgp.blocks.tasks import share, task
from distgp.distributions import Distribution
from distgp.emulator.splitting import design_splitter, find_design, sampled_inputs
from distgp.emulator.state import EmulatorState
from distgp.encoding import results
from distgp.encoding.fields.aggregate import CellSum, summed_distribution, summed_field
from distgp.encoding.inputs import InputSpace, Points, Region
from distgp.encoding.outputs import HeldOutRuns, Output
from distgp.encoding.transforms import Transformed
from distgp.models.concatenated import join_columns
from distgp.models.model import Model
from distgp.types import DuckArray, Floats, Ints
from distgp.validation.design import Design
from distgp.validation.holdout import CrossValidation, Splitter
from distgp.validation.moments import NOISE, ROUGHNESS, VARIANCE

Groups = Sequence[tuple[Routed, list[int]]]
"""The models that tasks call, each with the positions of the columns that it gives."""


def _predict(model: Model, x: Floats) -> Floats:
    return np.stack(model.predict(x)[:ROUGHNESS], axis=1)


def _cross_validate(crossed: CrossValidation, rows: Floats) -> Floats:
    return crossed.predict(rows)[:, :ROUGHNESS]


def _encode(values: Floats, inputs: InputSpace, runs: Floats | None) -> Floats:
    x = inputs.encode(values.reshape(-1, values.shape[-1]))
    return x if runs is None else np.column_stack([x, runs])


def _joined(shape: tuple[int, ...], columns: list[list[int]], *results: Floats) -> Floats:
    joined = join_columns(columns, results)
    return joined.reshape(*shape, *joined.shape[1:])


class Predictor:
    """An emulator's models, each under one Dask key, so that it reaches a worker once."""

    def __init__(self, state: EmulatorState, journal: Journal | None = None) -> None:
        """Prepare to predict from a state.

        A ``journal`` keeps the models' results at lazy points. It suits one kind of work.
        """
        self.state = state
        self.held_out_rmse: dict[str, float] = {}
        """The held-out RMSE of each output that has been described so far."""
        self._journal = journal or NoJournal()
        self._keys: dict[Routed, str] = {}

    @cached_property
    def design(self) -> Design:
        state = self.state
        return state.design or find_design(
            sampled_inputs(state.table, state.inputs, state.seed), state.inputs
        )

    @cached_property
    def splitter(self) -> Splitter:
        return design_splitter(self.design, self.state.table, self.state.inputs)

    def scored_rows(self, output: Output, rows: Ints | None) -> Ints | None:
        """The runs on which the fit's own hold-out scores an output, if ``rows`` are asked for.

        None stands for all. A model that reserves some runs is scored on those.
        """
        reserved = self.state.model(output).reserved
        if reserved is None:
            return output.checked_rows(rows)
        return np.intersect1d(reserved, cast(Ints, output.checked_rows(reserved)))

    def extrapolated(self, values: DuckArray) -> DuckArray:
        # A large store of version 1 would have to be read, to find its design.
        state = self.state
        known = state.design or isinstance(state.table.inputs, np.ndarray)
        regions: list[Region] = [self.design.excludes] if known and self.design.supports else []
        regions += [self.design.is_between_counts] if known and self.design.discrete else []
        regions += [state.failures.contains] if state.failures else []
        return state.inputs.outside(values, regions)

    def _assembled(
        self,
        variables: dict[str, xr.Variable],
        coords: xr.Coordinates,
        points: Points,
        levels: xr.Variable | None,
    ) -> xr.Dataset:
        attrs = {"long_name": "outside the region of the training runs"}
        variables["extrapolated"] = xr.Variable(
            points.dims, self.extrapolated(points.values), attrs
        )
        return results.assemble(variables, coords, levels)

    def predict(
        self,
        points: Points,
        quantiles: float | Sequence[float] | None = None,
        noise: bool = True,
        held_out: HeldOutRuns | None = None,
    ) -> xr.Dataset:
        levels = results.quantile_levels(quantiles)
        coords = results.result_coords(self.state.outputs, points)
        variables: dict[str, xr.Variable] = {}
        for output in self.state.outputs:
            moments = self.moments(output, points.values, held_out)
            predicted = self.decode(output, points.values, moments, noise, held_out)
            variables |= results.output_variables(output, points.dims, predicted, levels)
            if (sd := output.noise_sd(moments)) is not None:
                attrs = results.spread_attrs(output, "standard deviation of the noise")
                variables[f"{output.name}_noise_sd"] = xr.Variable(points.dims, sd, attrs)
        return self._assembled(variables, coords, points, levels)

    def aggregate(
        self,
        points: Points,
        sums: Sequence[CellSum],
        mean: bool,
        quantiles: float | Sequence[float] | None,
        noise: bool,
    ) -> xr.Dataset:
        levels = results.quantile_levels(quantiles)
        outputs = [summed_field(total) for total in sums]
        coords = results.result_coords(outputs, points)
        variables: dict[str, xr.Variable] = {}
        for total, output in zip(sums, outputs, strict=True):
            moments = self.moments(output, points.values)
            field = output if total.field.transform.is_identity else total.field
            predicted = self.decode(field, points.values, moments, noise)
            if isinstance(predicted, Transformed):
                variances = moments[..., VARIANCE, :] + noise * moments[..., NOISE, :]
                predicted = summed_distribution(total, mean, predicted, variances)
            variables |= results.output_variables(output, points.dims, predicted, levels)
        return self._assembled(variables, coords, points, levels)

    def distribution(
        self,
        output: Output,
        values: DuckArray,
        noise: bool = True,
        held_out: HeldOutRuns | None = None,
    ) -> Distribution:
        """The distribution of one output at points (..., input), in physical units."""
        return self.decode(output, values, self.moments(output, values, held_out), noise, held_out)

    def decode(
        self,
        output: Output,
        values: DuckArray,
        moments: DuckArray,
        noise: bool = True,
        held_out: HeldOutRuns | None = None,
    ) -> Distribution:
        """The distribution of one output in physical units, from the `moments` of its columns."""
        predicted = output.distribution(moments, noise, self.state.model(output).dof, held_out)
        if output.width:
            return predicted
        # A constant has no column to pass on the NaN of a point.
        blank = np.where(np.isfinite(values).all(axis=-1), 0.0, np.nan)
        return predicted.map(lambda array: array + blank[..., *(None for _ in output.dims)])

    def moments(
        self, output: Output, values: DuckArray, held_out: HeldOutRuns | None = None
    ) -> DuckArray:
        """The mean, variance and noise (..., 3, column). For lazy points they are lazy."""
        model = self.state.model(output)
        if held_out is None:
            return self._map(_predict, ROUGHNESS, model.groups(), output, values)
        splitter = held_out.splitter
        model = model.holding_out(splitter, partial(self._column, output))
        crossed = [(CrossValidation(own, splitter), columns) for own, columns in model.groups()]
        return self._map(_cross_validate, ROUGHNESS, crossed, output, values, held_out.rows)

    def by_coordinate(self, work: Work, output: Output, values: DuckArray) -> DuckArray:
        """Apply ``work``, which gives (point, coordinate, column), to each part of a model.

        For lazy points the result is lazy.
        """
        parts = self.state.model(output).parts()
        ends = accumulate(part.width for part in parts)
        groups = [(m, list(range(end - m.width, end))) for m, end in zip(parts, ends, strict=True)]
        return self._map(work, len(self.state.inputs.owners), groups, output, values)

    def _column(self, output: Output, k: int | slice) -> Column:
        """One column of all the runs, read from the table."""
        state = self.state
        table = state.table
        rows, inputs, scalars = table.sample(state.method.sample_size(), state.seed)
        sample = Runs(state.inputs.encode(inputs), output.columns(table, rows, scalars), rows)
        if isinstance(k, slice):
            sample = sample._replace(y=sample.y[:, k])
            source = output.source(table, 0)
            return table.columns(state.inputs, source, sample, table.size, output.units(table))
        return table.column(
            state.inputs, output.source(table, k), sample.column(k), table.size, None
        )

    def _map(
        self,
        work: Work,
        height: int,
        groups: Groups,
        output: Output,
        values: DuckArray,
        runs: DuckArray | None = None,
    ) -> DuckArray:
        """The results (..., height, column) of ``work``. ``runs`` are those at the points."""
        models = [model for model, _ in groups]
        columns = [positions for _, positions in groups]
        if not isinstance(values, da.Array):
            found = map_models(work, models, _encode(values, self.state.inputs, runs), "Predicting")
            return _joined(values.shape[:-1], columns, *found)
        size = settings.wave_size(max(values.shape[-1], height * output.width))
        # Stored blocks are read about once for each batch of points, so batches should be large.
        blocked = any(model.stored_blocks for model in models)
        batches = values.rechunk((*bounded_chunks(values.chunks[:-1], size, blocked), -1))
        sources = batches.to_delayed(optimize_graph=False)
        ids = None if runs is None else da.asarray(runs).rechunk(batches.chunks[:1]).to_delayed()
        keys = self._keys if runs is None else {}
        shared = [share(model, keys.setdefault(model, uuid.uuid4().hex)) for model in models]
        works = [journaled(work, self._journal, f"{output.name} {own[:1]}") for own in columns]
        grid = np.empty((*batches.numblocks[:-1], 1, 1), object)
        for at in np.ndindex(*batches.numblocks[:-1]):
            shape = tuple(sizes[i] for sizes, i in zip(batches.chunks, at, strict=False))
            count = math.prod(shape)
            rows = task(
                _encode, sources[(*at, 0)], self.state.inputs, None if ids is None else ids[at]
            )
            lazy = [
                map_lazily(own_work, key, rows, count, count_tasks(model, count))
                for own_work, key, model in zip(works, shared, models, strict=True)
            ]
            batch = task(_joined, shape, columns, *lazy)
            grid[(*at, 0, 0)] = da.from_delayed(batch, (*shape, height, output.width), float)
        chunks = bounded_chunks(values.chunks[:-1], size, False)
        return da.block(grid.tolist()).rechunk((*chunks, -1, -1))
