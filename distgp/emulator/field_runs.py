"""A field's runs, and how they become its columns: the transform, the gaps and the basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from distgp.blocks import settings
from distgp.blocks.column import Runs, Units
from distgp.blocks.routing import map_models
from distgp.blocks.storage import Array, ArrayStore
from distgp.emulator.columns import Encoded, Fitter, Noise, Sample, field_storage
from distgp.encoding.fields.assembly import Grid, assemble
from distgp.encoding.fields.basis import rank_of
from distgp.encoding.fields.decomposition import Anomalies, find_modes
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.fields.gaps import fill_gaps
from distgp.encoding.fields.quantities import quantity_weights
from distgp.encoding.fields.subgrid import sampled_runs
from distgp.encoding.fields.tiles import stage_field
from distgp.encoding.fields.truncation import SAMPLE, Folds, error_correlation, fold_count
from distgp.encoding.level_places import leading_weights
from distgp.encoding.runs import StagedField
from distgp.encoding.table import ColumnSource, Table, field_units, take_rows
from distgp.encoding.transform_choice import OutputSample, choose_transform
from distgp.errors import DataError, warn
from distgp.methods.method import Hints, Problem, Target
from distgp.methods.moves import TRANSFORM
from distgp.methods.noise import filled_noise
from distgp.models.concatenated import join_columns
from distgp.models.model import Model
from distgp.types import Bools, Floats, Ints
from distgp.validation.holdout import CrossValidation
from distgp.validation.moments import Moments

_CORRELATED_RUNS = 1000
_JOINT_SAMPLE = 24_000
FieldUnits = Callable[[Floats], Units | None]
"""Gives the `Units` of some columns, from their values in the first runs of the sample."""


def _noise(filled: Floats, explained: float, sample: Sample, weights: Floats) -> Noise:
    """The noise that filled gaps add to one component.

    A quarter of what is uncertain in a filled run is taken to lie along any one component.
    """
    if not len(filled):
        return Noise()
    ids, shares = filled.T
    variances = np.minimum(0.25 * shares / explained, 100)
    return Noise(
        filled_noise(Runs(sample.x, weights, sample.rows), ids.astype(np.int64), variances)
    )


@dataclass(frozen=True, eq=False)
class _Components:
    """The weights of a field's patterns, as columns."""

    number: int
    name: str
    scores: Array
    explained: Floats
    filled: Floats
    sample: Sample
    fitter: Fitter
    previous: Callable[[int, Floats], Model | None]
    """The function that gives a starting model for a component with these sampled weights."""

    def at(self, rows: Ints, start: int, stop: int) -> Floats:
        part = max(settings.tile_size() // max(self.scores.shape[1], 1), 1)
        return take_rows(self.scores, rows, part, slice(start, stop))

    def sampled(self, start: int, stop: int, runs: int | None = None) -> Floats:
        return self.at(self.sample.rows[:runs], start, stop)

    def problems(self, start: int, stop: int) -> list[Problem]:
        return [
            self.fitter.problem(
                f"Component {k} of {self.name!r}",
                (self.number, k),
                ColumnSource(self.scores, k, 0.0, 1.0),
                self.sample,
                weights,
                _noise(self.filled, self.explained[k], self.sample, weights),
                self.previous(k, weights),
            )
            for k, weights in enumerate(self.sampled(start, stop).T, start)
        ]

    def _together(self, units: FieldUnits, previous: Model | None, count: int) -> Problem:
        fitter = self.fitter
        first = slice(_JOINT_SAMPLE)
        weights = self.sampled(0, count, _JOINT_SAMPLE)
        sample = Runs(self.sample.x[first], weights, self.sample.rows[first])
        source = ColumnSource(self.scores, 0, 0.0, 1.0)
        inputs = fitter.state.inputs
        column = fitter.table.columns(inputs, source, sample, self.sample.size, units(weights))
        column = replace(column, storage=fitter.storage_of((self.number, 0), self.sample.size))
        validator = fitter.validator(self.filled[:, 0].astype(np.int64))
        return Problem(repr(self.name), column, validator, Hints(previous))

    def target(
        self,
        energy: Floats,
        truncation: Floats,
        rank: int | None,
        checked: Ints,
        units: FieldUnits,
        previous: Model | None,
    ) -> Target:
        """``previous`` is a model of all these columns on fewer runs."""
        together = partial(self._together, units, previous)
        about = self.sample.size, self.fitter.splitter.design, self.fitter.state.seed
        return Target(self.problems, energy, truncation, rank, together, *about, checked)

    def correlation(self, model: Model, weights: Floats) -> Floats:
        """The correlation of the components' held-out errors.

        ``weights`` are those of the first runs of the sample.
        """
        rows = np.column_stack([self.sample.x, self.sample.rows])[:_CORRELATED_RUNS]
        if (reserved := model.reserved) is not None:
            positions = np.flatnonzero(np.isin(self.sample.rows, reserved))
            rows = np.column_stack([self.sample.x[positions], self.sample.rows[positions]])
            weights = self.at(self.sample.rows[positions], 0, model.width)
        models, columns = zip(*model.groups(), strict=True)
        crossed = [CrossValidation(own, self.fitter.splitter) for own in models]
        packed = join_columns(columns, map_models(CrossValidation.predict, crossed, rows))
        moments = Moments.unpack(packed)
        errors = weights[: len(rows), : model.width] - moments.mean
        return error_correlation(errors / np.sqrt(moments.total))


@dataclass(frozen=True, eq=False)
class FieldRuns:
    """The values of a field in every run, from which its basis is found."""

    grid: Grid
    staged: StagedField
    weights: Floats | None
    """The weights of the cells, or None if they are to be chosen."""
    scratch: ArrayStore
    """The store in which the values are staged. It is cleared once the field is encoded."""
    earlier: FieldOutput | None = None
    """The encoding from which the first runs were rebuilt, if they were."""
    keeps_transform: bool = False

    in_table: ClassVar[bool] = False

    @staticmethod
    def rebuilt(
        field: FieldOutput,
        new: Floats,
        usable: Bools,
        fills: bool,
        suits: bool,
        storage: ArrayStore,
    ) -> "FieldRuns":
        """The runs of an earlier field, from its patterns, and then ``new`` ones."""
        centre = field.array("centre")
        scores = field.scores[...]
        old = field.transform.inverse(centre + field.scale * np.tensordot(scores, field.modes(), 1))
        scratch = storage.scratch()
        tiles, _ = stage_field(np.concatenate([old, new + 0 * centre]), scratch)
        present = np.append(np.isfinite(scores.sum(axis=1)), usable)
        grid = Grid(
            field.name, field.attrs, field.dims, field.coords, scaled_along=field.scaled_along
        )
        weights = np.asarray(field.cell_weights[...], float)
        return FieldRuns(grid, StagedField(tiles, present, fills), weights, scratch, field, suits)

    def leading(self, table: Table, rows: Ints) -> Floats:
        return leading_weights(sampled_runs(self.staged.tiles, rows)[0])

    def _anomalies(self, fitter: Fitter, sample: Sample) -> tuple[Grid, Anomalies]:
        """The runs as the basis sees them: transformed, scaled and filled."""
        state = fitter.state
        grid = self.grid
        physical, present, has_gaps = self.staged
        first = slice(TRANSFORM.tested)
        values, subgrid = sampled_runs(physical, sample.rows[first])
        if self.earlier and self.keeps_transform:
            transform = self.earlier.transform
        else:
            # A rank, a share of the variance and a named trend all speak of the physical values.
            physical_terms = rank_of(state.basis, grid.name) or state.basis.variance
            stated = state.declared.stated(grid.name)
            reshape = stated is not None or not (physical_terms or state.method.covariates)
            flat = values.reshape(len(values), -1)
            seen = OutputSample(sample.x[first], flat, sample.rows[first], *physical.span)
            transform = choose_transform(grid.name, stated, seen, fitter.splitter, reshape)
        tiles = physical
        if transform.reshapes:
            tiles = tiles.changed(transform.forward, transform.forward(np.array(tiles.span)))
        scales = None
        if self.weights is None:
            z = transform.forward(values)
            scales, along = quantity_weights(z, subgrid.strides, grid.dims, grid.coords)
            grid = grid._replace(scaled_along=along)
        if has_gaps:
            tiles, lost, filled = fill_gaps(grid.name, tiles, sample.rows, scales, state.seed)
            filled = filled[present[filled[:, 0].astype(int)]]
            grid = grid._replace(lost=(tiles.largest, lost), filled=filled)
        grid = grid._replace(transform=transform, physical=None if tiles is physical else physical)
        data = Anomalies(tiles, present, scales if self.weights is None else self.weights)
        return self._with_earlier_losses(grid), data

    def _with_earlier_losses(self, grid: Grid) -> Grid:
        """Add an earlier field's losses to a grid.

        Rebuilt runs lack what their patterns left out, and their gaps were filled before.
        """
        if (field := self.earlier) is None:
            return grid
        grid = grid._replace(filled=np.concatenate([field.filled, grid.filled]))
        if not self.keeps_transform:
            return grid
        present = self.staged.present
        share = present[: field.scores.shape[0]].sum() / present.sum()
        filled = grid.lost[1][...] * (grid.lost[0] / field.scale) ** 2 if grid.lost else 0.0
        return grid._replace(
            lost=(field.scale, share * np.asarray(field.rest[...], float) + filled)
        )

    def _unchanged(self, model: Model | None, rows: Ints, k: int, weights: Floats) -> Model | None:
        """An earlier component's model, if the new basis has much the same component."""
        if not (model and self.earlier and k < model.width):
            return None
        before = self.earlier.scores[:, k]
        known = rows < len(before)
        return model.column(k) if np.std(weights[known] - before[rows[known]]) < 0.1 else None

    def encoded(self, number: int, fitter: Fitter, previous: Model | None) -> Encoded:
        state = fitter.state
        storage = field_storage(fitter.storage, number)
        sample = fitter.sample_of(self.staged.present)
        grid, data = self._anomalies(fitter, sample)
        scratch = storage.scratch()
        data = replace(data, journal=storage.resumable("basis")[1])
        modes, rank = find_modes(grid.name, data, state.basis, sample.rows, state.seed, scratch)
        explained = modes.energy / (modes.variance or 1.0)
        start = partial(self._unchanged, previous, sample.rows)
        components = _Components(
            number, grid.name, modes.scores, explained, grid.filled, sample, fitter, start
        )
        sampled = components.sampled(0, len(explained), SAMPLE)
        fold = fitter.splitter.folds(sample.rows[:SAMPLE], fold_count(sample.size))
        folds = Folds(sampled, fold, modes.energy, modes.variance, sample.size)

        def output(model: Model) -> FieldOutput:
            covariance = folds.covariance(model.width)
            correlation = components.correlation(model, sampled)
            field = assemble(grid, modes, covariance, correlation, fitter.table.part, storage)
            scratch.clear()
            self.scratch.clear()
            if modes.gaps and not modes.variance and not np.isfinite(field.average).any():
                raise DataError(
                    f"No cell of {grid.name!r} has a value in every run. Use gaps='drop_runs'."
                )
            if modes.gaps:
                warn(
                    f"Masked {modes.gaps:,} cells of {grid.name!r}, which are missing in some runs."
                )
            return field

        most = min(len(explained), sample.size - 2) if rank is None else rank
        truncation = folds.errors()[: most + 1]

        def units(weights: Floats) -> Units | None:
            z = sampled_runs(data.tiles, sample.rows[:1000])[0]
            return field_units(grid.transform, weights[: len(z)], z)

        # In the sample's random order, since a method may reserve only the first of them.
        checked = sample.rows[: len(modes.subgrid.rows)]
        target = components.target(modes.energy, truncation, rank, checked, units, None)
        return Encoded(target, output)


@dataclass(frozen=True, eq=False)
class ProjectedRuns:
    """The weights of every run on a basis that is to stay."""

    field: FieldOutput

    in_table: ClassVar[bool] = False

    def leading(self, table: Table, rows: Ints) -> Floats:
        return take_rows(self.field.scores, rows, table.part, slice(min(self.field.width, 2)))

    def encoded(self, number: int, fitter: Fitter, previous: Model | None) -> Encoded:
        field = self.field
        sample = fitter.sample_of(np.isfinite(field.scores[:, 0])) if field.width else fitter.sample

        def start(k: int, weights: Floats) -> Model | None:
            return previous and previous.column(k)

        components = _Components(
            number, field.name, field.scores, field.explained, field.filled, sample, fitter, start
        )
        truncation = np.maximum(1 - np.append(0.0, np.cumsum(field.explained)), 0.0)
        checked = np.random.default_rng(0).permutation(field.subgrid.rows)
        target = components.target(
            field.explained,
            truncation,
            field.width,
            checked,
            lambda weights: field.units(fitter.table),
            previous,
        )
        return Encoded(target, lambda model: field)
