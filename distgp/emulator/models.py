"""Fit one model for each of some columns, in parallel."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from distgp.blocks import settings
from distgp.blocks.column import Column, Runs
from distgp.blocks.journal import Journal, digest
from distgp.blocks.replicates import Replicates, pooled_column
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import run
from distgp.emulator.splitting import design_splitter, find_design, sampled_inputs
from distgp.encoding.inputs import InputSpace
from distgp.encoding.table import ColumnSource, Table, TableSample, take_rows
from distgp.encoding.transforms import IDENTITY
from distgp.errors import DataError, listing
from distgp.methods.exact.trend import ExactTrend
from distgp.methods.noise import noise_variance
from distgp.methods.protocol import AnyMethod, ConflictError, Hints, KeepsEstimates, Model
from distgp.methods.vecchia.likelihood import SPREAD_RUNS
from distgp.methods.vecchia.method import Vecchia
from distgp.types import Bools, Floats, Ints
from distgp.validation.design import SAMPLE
from distgp.validation.validate import Validator

log = logging.getLogger("distgp")
_FEWEST_SITES = 3
Storage = TypeVar("Storage", bound=ArrayStore)


class Sample(NamedTuple):
    """Of the runs that have an output, in random order."""

    rows: Ints
    x: Floats
    size: int
    """Of all those runs."""


class Noise(NamedTuple):
    """What is known of a column's noise, beyond what its model estimates."""

    known: Replicates | None = None
    log_variance: ExactTrend | None = None


class Target(NamedTuple):
    """A column to model."""

    name: str
    """For messages."""
    place: tuple[int, int]
    """The number of its output, and its number within that output."""
    source: ColumnSource
    sample: Sample
    sampled: Floats
    """The source's values there."""
    hints: Hints = Hints()
    noise: Noise = Noise()
    summed: bool = True
    """Whether it is a component of a field."""


def model_storage(storage: Storage, output: int, column: int) -> Storage:
    return cast(Storage, storage.child(f"model-{output}-{column}"))


def field_storage(storage: Storage, output: int) -> Storage:
    return cast(Storage, storage.child(f"field-{output}"))


def _attempt(arguments: tuple[Any, ...], stage: Callable[..., Any]) -> Any:
    """The result of a method's stage, or the conflict that it or an earlier stage met."""
    try:
        return arguments[0] if isinstance(arguments[0], ConflictError) else stage(*arguments)
    except ConflictError as conflict:
        return conflict


def _estimate(
    method: AnyMethod, sample: Runs, validator: Validator, hints: Hints, journal: Journal
) -> Any:
    if not (journal.active and isinstance(method, KeepsEstimates)):
        return method.estimate(sample, validator, hints)
    name = digest(*sample, hints)
    if record := journal.read(name):
        return method.recorded_estimate(record)
    estimate = method.estimate(sample, validator, hints)
    journal.write(name, method.estimate_record(estimate))
    return estimate


class ColumnFitter:
    """A method, a table, and the sample of its runs that all columns share."""

    def __init__(
        self,
        method: AnyMethod,
        table: Table,
        inputs: InputSpace,
        seed: int,
        storage: ArrayStore,
        sample: TableSample | None = None,
    ) -> None:
        """``sample`` is the table's for this method and seed, if it has been read."""
        self.method = method
        self.table = table
        self.inputs = inputs
        self.seed = seed
        self.storage = storage
        named = method._covariates if isinstance(method, Vecchia) else ()
        self._covariates = inputs.number_columns(named, "trend")
        sample = sample or table.sample(method.sample_size(), seed)
        self.sample = Sample(sample.rows, inputs.encode(sample.inputs), table.size)
        self.scalars = sample.scalars
        whole = len(self.sample.rows) >= min(SAMPLE, table.size)
        x = self.sample.x[:SAMPLE] if whole else sampled_inputs(table, inputs, seed)
        self.splitter = design_splitter(find_design(x, inputs), table, inputs)
        # The levels of categories were placed on the runs that are later held out.
        placed = sum(e.coordinates.size - e.width - 1 for e in inputs.categories.values())
        self._inflation = (1 - min(placed / table.size, 0.5)) ** -2

    def _sample(self, rows: Ints, size: int) -> Sample:
        return Sample(
            rows, self.inputs.encode(take_rows(self.table.inputs, rows, self.table.part)), size
        )

    def sample_of(self, present: Bools) -> Sample:
        """For an output that only some runs have."""
        rows = np.flatnonzero(present)
        if len(rows) == self.table.size:
            return self.sample
        count = min(self.method.sample_size(), len(rows))
        return self._sample(
            np.random.default_rng(self.seed).choice(rows, count, replace=False), len(rows)
        )

    def column(self, target: Target) -> tuple[Column, Validator]:
        rows, x, size = target.sample
        sample = Runs(x, target.source.encode(target.sampled), rows)
        blocked = self.storage.shared and size > settings.block_size()
        storage = model_storage(self.storage, *target.place) if blocked else None
        column = self.table.column(self.inputs, target.source, sample, size, storage)
        # Without its values, which tasks that validate do not need.
        scales = target.source._replace(values=np.empty((0, 0)))
        decode = None if scales.transform == IDENTITY else scales.decode
        validator = Validator(self.splitter, None, self._inflation, target.summed, decode)
        known, log_variance = target.noise
        if known and known.filled:
            validator = validator._replace(splitter=replace(self.splitter, inexact=known.ids))
        if known and self.method.pools(
            np.append(known.counts, [1] * known.filled * len(known.ids))
        ):
            return column, validator._replace(replicates=known)
        if self.splitter.design.pooled:
            means, replicates = pooled_column(
                column, partial(noise_variance, log_variance) if log_variance else None
            )
            if replicates and means.size >= _FEWEST_SITES and self.method.pools(replicates.counts):
                return means, validator._replace(replicates=replicates)
        return column, validator

    def fit(self, targets: list[Target]) -> list[Model]:
        method = self.method
        columns = [self.column(target) for target in targets]
        hints = [target.hints._replace(covariates=self._covariates) for target in targets]
        _, journal = self.storage.resumable("estimates")
        samples = [(c.sample, v, h, journal) for (c, v), h in zip(columns, hints, strict=True)]
        estimate = partial(_estimate, method)
        if isinstance(method, Vecchia) and (method.fit_size or 0) > SPREAD_RUNS:
            estimates = [_attempt(sample, estimate) for sample in samples]  # Each starts its tasks.
        else:
            estimates = run(_attempt, samples, estimate, name="Estimating")
        stages = [(estimate, *column) for estimate, column in zip(estimates, columns, strict=True)]
        if method.starts_tasks or any(column.storage for column, _ in columns):
            models = [_attempt(stage, method.finish) for stage in stages]  # Each starts its tasks.
        else:
            models = run(_attempt, stages, method.finish, name="Indexing runs", local=True)
        for target, model in zip(targets, models, strict=True):
            if isinstance(model, ConflictError):
                raise self._conflict(target.name, model)
            log.info("Fitted %s: %s", target.name, model.describe())
        return models

    def _conflict(self, name: str, error: ConflictError) -> DataError:
        count, first, second = error.conflicts
        pairs = zip(self.table.names(first.ids[:6]), self.table.names(second.ids[:6]), strict=True)
        return DataError(
            f"{name} differs between runs with the same inputs, and nugget=0 allows no noise. "
            f"Their {self.table.naming}: {listing(pairs, total=count)}. Use nugget='auto', add the "
            "input that tells them apart, or drop one of each pair."
        )
