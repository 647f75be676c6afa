"""Fit one model for each of some columns, in parallel."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

from distgp.blocks import settings
from distgp.blocks.column import Column, Runs
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import run
from distgp.encoding.inputs import InputSpace
from distgp.encoding.runs import naming
from distgp.encoding.table import ColumnSource, Table
from distgp.errors import DataError, listing
from distgp.methods.protocol import ConflictError, Hints, Method, Model
from distgp.types import Floats, Ints

log = logging.getLogger("distgp")


class Target(NamedTuple):
    """A column to model."""

    name: str
    """For messages."""
    encoding: ColumnSource
    sampled: Floats
    """Its values at the sampled runs, before the encoding."""
    storage: ArrayStore | None
    hints: Hints = Hints()


def _estimate(item: tuple[Runs, Hints], method: Method) -> Any:
    try:
        return method.estimate(*item)
    except ConflictError as conflict:
        return conflict


def _finish(item: tuple[Any, Column], method: Method) -> Model | ConflictError:
    try:
        return item[0] if isinstance(item[0], ConflictError) else method.finish(*item)
    except ConflictError as conflict:
        return conflict


@dataclass(frozen=True, eq=False)
class ColumnFitter:
    method: Method
    table: Table
    inputs: InputSpace
    rows: Ints
    """A sample of the runs, in random order."""
    x: Floats
    """Their inputs, encoded."""

    def _column(self, target: Target) -> Column:
        encoding = target.encoding
        sample = Runs(self.x, (target.sampled - encoding.centre) / encoding.scale, self.rows)
        blocked = self.table.size > settings.block_size()
        return self.table.column(self.inputs, encoding, sample, target.storage if blocked else None)

    def fit(self, targets: list[Target]) -> list[Model]:
        columns = [self._column(target) for target in targets]
        method = self.method
        samples = [(c.sample, target.hints) for c, target in zip(columns, targets, strict=True)]
        estimates = run(_estimate, samples, method, name="Estimating")
        items = list(zip(estimates, columns, strict=True))
        if method.starts_tasks or any(column.storage for column in columns):
            done = [_finish(item, method) for item in items]  # Each starts tasks of its own.
        else:
            done = run(_finish, items, method, name="Indexing runs", local=True)
        return [self._checked(t.name, model) for t, model in zip(targets, done, strict=True)]

    def _checked(self, name: str, model: Model | ConflictError) -> Model:
        if isinstance(model, ConflictError):
            count, first, second = model.conflicts
            table = self.table
            pairs = zip(table.names(first.ids[:6]), table.names(second.ids[:6]), strict=True)
            raise DataError(
                f"{name} differs between runs with the same inputs, and nugget=0 allows no noise. "
                f"Their {naming(table)}: {listing(pairs, total=count)}. Use nugget='auto', add the "
                "input that tells them apart, or drop one of each pair."
            )
        log.info("Fitted %s: %s", name, model.describe())
        return model
