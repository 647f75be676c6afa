"""Fit one model for each of some columns, in parallel."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from distgp.blocks import settings
from distgp.blocks.column import Column, Runs
from distgp.blocks.replicates import pooled_column
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import run
from distgp.emulator.splitting import design_splitter, find_design, sampled_inputs
from distgp.encoding.inputs import InputSpace
from distgp.encoding.table import ColumnSource, Table, take_rows
from distgp.errors import DataError, listing
from distgp.methods.protocol import AnyMethod, ConflictError, Hints, Model
from distgp.types import Floats
from distgp.validation.design import SAMPLE
from distgp.validation.validate import Validator

log = logging.getLogger("distgp")
_FEWEST_SITES = 3
Storage = TypeVar("Storage", bound=ArrayStore)


class Target(NamedTuple):
    """A column to model."""

    name: str
    """For messages."""
    place: tuple[int, int]
    """The number of its output, and its number within that output."""
    source: ColumnSource
    sampled: Floats
    """The source's values at the sampled runs."""
    hints: Hints = Hints()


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


class ColumnFitter:
    """A method, a table, and the sample of its runs that all columns share."""

    def __init__(
        self, method: AnyMethod, table: Table, inputs: InputSpace, seed: int, storage: ArrayStore
    ) -> None:
        self.method = method
        self.table = table
        self.inputs = inputs
        self.seed = seed
        self.storage = storage
        self.rows = table.sample_rows(method.sample_size(), seed)
        self.x = inputs.encode(take_rows(table.inputs, self.rows, table.part))
        whole = len(self.rows) >= min(SAMPLE, table.size)
        design = find_design(
            self.x[:SAMPLE] if whole else sampled_inputs(table, inputs, seed), inputs
        )
        self.splitter = design_splitter(design, table, inputs)

    def _column(self, target: Target) -> tuple[Column, Validator]:
        sample = Runs(self.x, target.source.encode(target.sampled), self.rows)
        blocked = self.storage.shared and self.table.size > settings.block_size()
        storage = model_storage(self.storage, *target.place) if blocked else None
        column = self.table.column(self.inputs, target.source, sample, storage)
        if self.splitter.design.pooled:
            means, replicates = pooled_column(column)
            if replicates and means.size >= _FEWEST_SITES and self.method.pools(replicates.counts):
                return means, Validator(self.splitter, replicates)
        return column, Validator(self.splitter)

    def fit(self, targets: list[Target]) -> list[Model]:
        method = self.method
        columns = [self._column(target) for target in targets]
        samples = [(c.sample, v, t.hints) for (c, v), t in zip(columns, targets, strict=True)]
        estimates = run(_attempt, samples, method.estimate, name="Estimating")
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
