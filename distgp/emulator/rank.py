"""Emulate one field: find its modes, and model as many as pay."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np

from distgp.blocks import settings
from distgp.blocks.routing import map_points
from distgp.blocks.storage import ArrayStore
from distgp.emulator.models import ColumnFitter, Target
from distgp.emulator.predict import predict_held_out
from distgp.encoding.fields.assembly import Grid, assemble
from distgp.encoding.fields.basis import MAX_RANK, Basis, rank_of
from distgp.encoding.fields.decomposition import Anomalies, Modes, decompose
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.fields.truncation import SAMPLE, Folds, error_correlation, total_errors
from distgp.encoding.runs import refuse_gaps
from distgp.encoding.table import ColumnSource, take_rows
from distgp.errors import DataError, OptionError, warn
from distgp.methods.protocol import Hints, Model
from distgp.types import Floats

log = logging.getLogger("distgp")

_BATCHES = (4, 8, 12, 16, 24, 32, 40, 48, 56, 64)
_NEGLIGIBLE = 0.01
"""A share of the held-out squared error."""


def _find_modes(
    name: str, data: Anomalies, basis: Basis, fitter: ColumnFitter, seed: int, scratch: ArrayStore
) -> tuple[Modes, int | None]:
    """The modes, and the rank if the options set it."""
    runs = fitter.table.size
    rank = rank_of(basis, name)
    exact = min(runs, data.tiles.cells) <= settings.exact_size()
    count = max(2 * (rank or 0) + 32, 256 if runs <= SAMPLE else 48 if rank and not exact else 128)
    while True:
        modes = decompose(data, count, fitter.rows, seed, scratch.scratch())
        if modes.gaps and basis.gaps != "drop_cells":
            raise refuse_gaps(name, f"{modes.gaps:,} cells are missing in some runs only")
        available = min(len(modes.energy), runs - 2)
        if rank is not None or basis.variance is None:
            break
        enough = int(np.searchsorted(np.cumsum(modes.energy), basis.variance * modes.variance)) + 1
        if len(modes.energy) < count or 2 * enough <= count:
            return modes, min(enough, available)
        if enough > MAX_RANK:
            raise OptionError(
                f"variance={basis.variance} needs over {MAX_RANK:,} components of {name!r}. Lower "
                "it, or leave the rank to be chosen."
            )
        count *= 2
    if rank is not None and 0 < available < rank:
        warn(f"The runs of {name!r} support only {available} components, not rank={rank}.")
    return modes, rank and min(rank, available)


def _choose_rank(
    name: str, truncation: Floats, most: int, fit: Callable[[int, int, float], list[Model]]
) -> tuple[list[Model], int]:
    """Add components in batches while the held-out error falls. Keep the fewest that do as well."""
    models: list[Model] = []
    errors = truncation[:1]
    for stop in sorted({min(size, most) for size in _BATCHES} - {0}):
        before = errors[-1]
        models += fit(len(models), stop, errors[-1] - truncation[len(models)] + truncation[most])
        missed = np.array([model.describe()["held_out_rmse"] ** 2 for model in models])
        errors = total_errors(truncation, missed)
        if min(truncation[stop], before - errors[-1]) < 2 * _NEGLIGIBLE * errors[-1]:
            break
    rank = int(np.argmax(errors <= (1 + _NEGLIGIBLE) * errors.min()))
    log.info("Chose rank %d for %r. Held-out errors by rank: %s", rank, name, np.sqrt(errors))
    return models, max(rank, min(most, 1))


def held_out_correlation(models: list[Model], fitter: ColumnFitter, sampled: Floats) -> Floats:
    rows = np.column_stack([fitter.x, fitter.rows])[:1000]
    errors = np.empty((len(rows), len(models)))
    for k, model in enumerate(models):
        mean, variance, noise = map_points(predict_held_out, model, rows).T
        errors[:, k] = (sampled[: len(rows), k] - mean) / np.sqrt(variance + noise)
    return error_correlation(errors)


def fit_field(
    grid: Grid,
    data: Anomalies,
    basis: Basis,
    fitter: ColumnFitter,
    seed: int,
    storage: ArrayStore,
    model_shelf: Callable[[int], ArrayStore | None],
    earlier: Callable[[int, Floats], Model | None] = lambda component, sampled: None,
) -> tuple[FieldOutput, list[Model]]:
    name = grid.name
    table = fitter.table
    scratch = storage.scratch()
    modes, rank = _find_modes(name, data, basis, fitter, seed, scratch)
    part = max(settings.tile_size() // max(len(modes.energy), 1), 1)
    sampled = take_rows(modes.scores, fitter.rows[:SAMPLE], part)
    folds = Folds(sampled, modes.energy, modes.variance, table.size)

    def fit(start: int, stop: int, unavoidable: float) -> list[Model]:
        enough = np.sqrt(2 * _NEGLIGIBLE * unavoidable / modes.energy)
        values = take_rows(modes.scores, fitter.rows, part, slice(start, stop)).T
        targets = [
            Target(
                f"Component {k} of {name!r}",
                ColumnSource(modes.scores, k, 0.0, 1.0),
                own,
                model_shelf(k),
                Hints(earlier(k, own), enough[k]),
            )
            for k, own in enumerate(values, start)
        ]
        return fitter.fit(targets)

    if rank is None:
        most = min(len(modes.energy), table.size - 2)
        models, rank = _choose_rank(name, folds.errors(), most, fit)
    else:
        models = fit(0, rank, folds.errors()[rank])
    for unused in filter(None, map(model_shelf, range(rank, len(models)))):
        unused.clear()
    correlation = held_out_correlation(models[:rank], fitter, sampled)
    field = assemble(grid, modes, folds.covariance(rank), correlation, table.part, storage)
    scratch.clear()
    if modes.gaps:
        if not modes.variance and not np.isfinite(field.average).any():
            raise DataError(f"No cell of {name!r} has a value in every run. Use gaps='drop_runs'.")
        warn(f"Masked {modes.gaps:,} cells of {name!r}, which are missing in some runs.")
    return field, models[:rank]
