"""Emulate one field: model its components while they lower the held-out error."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distgp.blocks import settings
from distgp.blocks.column import Runs
from distgp.blocks.routing import map_points
from distgp.emulator.components import fit_components
from distgp.emulator.models import ColumnFitter, Noise, Sample, Target, field_storage, model_storage
from distgp.encoding.fields.assembly import Grid, assemble
from distgp.encoding.fields.basis import Basis
from distgp.encoding.fields.decomposition import Anomalies, find_modes
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.fields.truncation import (
    SAMPLE,
    Folds,
    error_correlation,
    fold_count,
    total_errors,
)
from distgp.encoding.table import ColumnSource, take_rows
from distgp.errors import DataError, warn
from distgp.methods.noise import filled_noise
from distgp.methods.protocol import Hints, Model
from distgp.types import Floats, Ints
from distgp.validation.holdout import CrossValidation

log = logging.getLogger("distgp")

_BATCHES = (4, 8, 12, 16, 24, 32, 40, 48, 56, 64)
_NEGLIGIBLE = 0.01
"""A share of the held-out squared error."""


def target_errors(unavoidable: float, energy: Floats) -> Floats:
    """For each component, an RMSE that adds little to the field's unavoidable squared error."""
    return np.sqrt(2 * _NEGLIGIBLE * unavoidable / energy)


def _choose_rank(
    name: str, truncation: Floats, most: int, fit: Callable[[list[Model], int, float], list[Model]]
) -> tuple[list[Model], int]:
    """Add components in batches while the held-out error falls. Keep the fewest that do as well."""
    models: list[Model] = []
    errors = truncation[:1]
    for stop in sorted({min(size, most) for size in _BATCHES} - {0}):
        before = errors[-1]
        models += fit(models, stop, errors[-1] - truncation[len(models)] + truncation[most])
        unexplained = np.array([model.describe()["held_out_rmse"] ** 2 for model in models])
        errors = total_errors(truncation, unexplained)
        if min(truncation[stop], before - errors[-1]) < 2 * _NEGLIGIBLE * errors[-1]:
            break
    rank = int(np.argmax(errors <= (1 + _NEGLIGIBLE) * errors.min()))
    log.info("Chose rank %d for %r. Held-out errors by rank: %s", rank, name, np.sqrt(errors))
    return models, max(rank, min(most, 1))


def held_out_correlation(
    models: list[Model], fitter: ColumnFitter, sample: Sample, sampled: Floats
) -> Floats:
    rows = np.column_stack([sample.x, sample.rows])[:1000]
    errors = np.empty((len(rows), len(models)))
    for k, model in enumerate(models):
        mean, variance, noise = map_points(
            CrossValidation.predict, CrossValidation(model, fitter.splitter), rows
        ).T
        errors[:, k] = (sampled[: len(rows), k] - mean) / np.sqrt(variance + noise)
    return error_correlation(errors)


def component_noise(filled: Floats, explained: float, sample: Sample, weights: Floats) -> Noise:
    """A quarter of what is uncertain in a filled run is taken to lie along any one component."""
    if not len(filled):
        return Noise()
    ids, shares = filled.T
    runs = Runs(sample.x, weights, sample.rows)
    return Noise(
        filled_noise(runs, ids.astype(np.int64), np.minimum(0.25 * shares / explained, 100))
    )


def fit_field(
    number: int,
    grid: Grid,
    data: Anomalies,
    basis: Basis,
    fitter: ColumnFitter,
    previous: Callable[[int, Ints, Floats], Model | None] = lambda component, rows, sampled: None,
) -> tuple[FieldOutput, list[Model]]:
    """``previous`` gives the model that a component with these sampled weights may start from."""
    storage = field_storage(fitter.storage, number)
    name = grid.name
    table = fitter.table
    sample = fitter.sample_of(data.valid)
    scratch = storage.scratch()
    data = replace(data, journal=storage.resumable("basis")[1])
    modes, rank = find_modes(name, data, basis, sample.rows, fitter.seed, scratch)
    part = max(settings.tile_size() // max(len(modes.energy), 1), 1)
    sampled = take_rows(modes.scores, sample.rows[:SAMPLE], part)
    fold = fitter.splitter.folds(sample.rows[:SAMPLE], fold_count(sample.size))
    folds = Folds(sampled, fold, modes.energy, modes.variance, sample.size)

    def fit(earlier: list[Model], stop: int, unavoidable: float) -> list[Model]:
        start = len(earlier)
        target_rmse = target_errors(unavoidable, modes.energy)
        values = take_rows(modes.scores, sample.rows, part, slice(start, stop)).T
        targets = [
            Target(
                f"Component {k} of {name!r}",
                (number, k),
                ColumnSource(modes.scores, k, 0.0, 1.0),
                sample,
                weights,
                Hints(previous(k, sample.rows, weights), target_rmse[k]),
                component_noise(grid.filled, modes.energy[k] / modes.variance, sample, weights),
            )
            for k, weights in enumerate(values, start)
        ]
        return fit_components(fitter, targets, earlier)

    if rank is None:
        most = min(len(modes.energy), sample.size - 2)
        models, rank = _choose_rank(name, folds.errors(), most, fit)
    else:
        models = fit([], rank, folds.errors()[rank])
    for unused in range(rank, len(models)):
        model_storage(fitter.storage, number, unused).clear()
    correlation = held_out_correlation(models[:rank], fitter, sample, sampled)
    field = assemble(grid, modes, folds.covariance(rank), correlation, table.part, storage)
    scratch.clear()
    if modes.gaps:
        if not modes.variance and not np.isfinite(field.average).any():
            raise DataError(f"No cell of {name!r} has a value in every run. Use gaps='drop_runs'.")
        warn(f"Masked {modes.gaps:,} cells of {name!r}, which are missing in some runs.")
    return field, models[:rank]
