"""Columns that have the same runs and the same covariance, and so share searches and factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.index import BlockIndex, MemoryIndex
from distgp.blocks.partition import build_index
from distgp.blocks.routing import map_points
from distgp.methods.vecchia.economy import can_economise
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.parameters import Parameters
from distgp.types import Floats, Ints
from distgp.validation.holdout import CrossValidation, HeldOut
from distgp.validation.validate import Validator

_TESTS = 800
_HELD_OUT = 1500


def can_lend(model: object, sample: Runs, validator: Validator) -> bool:
    """Whether a model's covariance could serve another column of the same runs."""
    if not isinstance(model, VecchiaModel) or not can_economise(model, sample, validator):
        return False
    return model.parameters.trend in ("zero", "constant") and not model.parameters.replicates


def _centred(p: Parameters) -> Parameters:
    """For a column whose mean is zero."""
    return replace(p, coefficients=np.zeros_like(p.coefficients), log_likelihood=0.0)


@dataclass(frozen=True, eq=False)
class _Trial:
    model: VecchiaModel
    columns: int

    def condition(self, x: Floats, held_out: HeldOut) -> Floats:
        return self.model.unit_moments(x, held_out, self.columns)[:, 0].T


def held_out_errors(
    lender: VecchiaModel, sample: Runs, columns: Floats, validator: Validator
) -> Floats:
    """The RMSE of each of the sample's ``columns`` (run, column), predicted as ``lender`` is."""
    z = lender.parameters.embed(sample.x)
    index = MemoryIndex(np.column_stack([z, sample.ids, columns]), z.shape[1])
    # Cells are sized for all the runs, not for a sample of them.
    cells = lender.cells if index.size == lender.index.size else None
    trial = _Trial(replace(lender, index=index, cells=cells), columns.shape[1])
    runs = validator.splitter.validation_runs(sample._replace(y=columns), _TESTS)
    rows = np.column_stack([runs.x, runs.ids])
    means = map_points(CrossValidation.condition, CrossValidation(trial, validator.splitter), rows)
    return np.asarray(np.sqrt(np.mean((runs.y - means) ** 2, axis=0)))


def borrowed(
    lender: VecchiaModel, source: int, column: Column, validator: Validator
) -> VecchiaModel | None:
    """A calibrated model with the covariance and the neighbours of component number ``source``.

    None if the column has noise for which that covariance does not allow.
    """
    p = _centred(lender.parameters)
    index, conflicts = build_index(column, p)
    if conflicts.pairs and not p.nugget:
        return None
    model = replace(lender, parameters=p, index=index)
    runs = validator.splitter.validation_runs(column.sample, _HELD_OUT)
    innovations = validator.condition(model, runs.take(slice(100)))[:, 3]
    variance = p.variance * max(float(np.mean(innovations)), 1e-12)
    model = replace(model, parameters=replace(p, variance=variance))
    report = lender.report | {"warnings": [], "candidates": [], "shares_with": source}
    return model.calibrated(validator.calibrate(model, runs), report)


def _same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def _conditioning(model: object) -> list[Any] | None:
    """All that the sets and the factors depend on, if they can be shared."""
    if not isinstance(model, VecchiaModel) or model.parameters.replicates:
        return None
    p = model.parameters
    index = model.index
    parts = [p.smoothness, p.nugget, model.neighbors, *p.geometry.arrays().values()]
    parts += model.cells.arrays().values() if model.cells else []
    if isinstance(index, MemoryIndex):
        return [*parts, index.rows[:, :-1]]
    return [*parts, index.counts, index.boxes] if isinstance(index, BlockIndex) else None


def sharing_groups(models: Sequence[object]) -> list[list[int]]:
    """The positions of the models that a `SharedModels` can predict together. Most may be alone."""
    keys = list(map(_conditioning, models))
    groups: list[list[int]] = []
    for position, key in enumerate(keys):
        alike = (group for group in groups if key and _same(key, keys[group[0]] or ()))
        if group := next(alike, None):
            group.append(position)
        else:
            groups.append([position])
    return groups


@dataclass(frozen=True, eq=False)
class _JoinedBlocks:
    """The blocks of one column, with the values of others as further columns."""

    indexes: Sequence[BlockIndex]

    @property
    def shape(self) -> tuple[int, ...]:
        blocks, rows, columns = self.indexes[0].blocks.shape
        return blocks, rows, columns + len(self.indexes) - 1

    def __getitem__(self, block: int) -> Floats:
        first, *others = self.indexes
        rows = first.read(block)
        # Equal boxes show that blocks hold the same runs, but not that their order is the same.
        ranks = np.argsort(np.argsort(rows[:, first.dims]))
        return np.column_stack([rows, *(other.read_values(block)[ranks] for other in others)])


def _joined(indexes: Sequence[Any]) -> MemoryIndex | BlockIndex:
    first = indexes[0]
    if isinstance(first, MemoryIndex):
        rows = np.column_stack([first.rows, *(index.rows[:, -1] for index in indexes[1:])])
        return MemoryIndex(rows, first.dims, ordered=True)
    blocks: Any = _JoinedBlocks(indexes)
    return BlockIndex(blocks, first.counts, first.boxes, "+".join(i.token for i in indexes))


class SharedModels:
    """One of `sharing_groups`. Each member's predictions are exactly what they would be alone."""

    def __init__(self, models: Sequence[Any]) -> None:
        self.index = _joined([model.index for model in models])
        self._members: list[VecchiaModel] = [replace(model, index=self.index) for model in models]
        self.task_size = self._members[0].task_size

    def route(self, x: Floats) -> Ints:
        return self._members[0].route(x)

    def predict(self, x: Floats) -> list[Floats]:
        """The `Moments` of one member after another."""
        units = self._members[0].unit_moments(x, None, len(self._members))
        pairs = zip(self._members, units, strict=True)
        return [part for m, unit in pairs for part in m.corrected(x, m.uncorrected(x, unit))]
