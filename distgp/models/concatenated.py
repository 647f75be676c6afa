"""Models of different columns of one output, side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.routing import Work, map_models
from distgp.blocks.storage import ArrayStore
from distgp.models.model import Model
from distgp.types import JSON, Floats
from distgp.validation.holdout import HeldOut, Splitter
from distgp.validation.moments import Moments
from distgp.validation.validate import Accuracy


def concatenated(models: Sequence[Model]) -> Model:
    """Join several models into one model of all their columns. A constant output has none."""
    return models[0] if len(models) == 1 else Concatenated(tuple(models))


def join_columns(columns: Sequence[list[int]], results: Sequence[Floats]) -> Floats:
    """Join the results of `Model.groups` into one array, with ``columns`` on the last axis."""
    joined = np.empty((*results[0].shape[:-1], sum(map(len, columns))))
    for positions, result in zip(columns, results, strict=True):
        joined[..., positions] = result
    return joined


def map_columns(work: Work, model: Model, x: Floats, name: str | None = None) -> Floats:
    """Apply `map_points` to each of the model's groups alone, for ``work`` that only predicts."""
    models, columns = zip(*model.groups(), strict=True)
    return join_columns(columns, map_models(work, models, x, name))


def _shifted(column: Callable[[int | slice], Column], first: int, k: Any) -> Column:
    return column(first + k)


@dataclass(frozen=True, eq=False)
class Concatenated(Model):
    models: tuple[Model, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        # The groups would double what is sent to a worker.
        return Concatenated, (self.models,)

    @cached_property
    def _placed(self) -> list[tuple[Model, range]]:
        edges = accumulate((model.width for model in self.models), initial=0)
        return [(m, range(*ends)) for m, ends in zip(self.models, pairwise(edges), strict=True)]

    @cached_property
    def _groups(self) -> list[tuple[Model, list[int]]]:
        alike: list[list[tuple[Model, range]]] = []
        for model, columns in self._placed:
            if group := next((g for g in alike if g[0][0].shares_work(model)), None):
                group.append((model, columns))
            else:
                alike.append([(model, columns)])
        return [
            (first.merged([m for m, _ in rest]), [*own, *(k for _, span in rest for k in span)])
            for (first, own), *rest in alike
        ]

    def groups(self) -> Sequence[tuple[Model, list[int]]]:
        return self._groups or [(self, [])]

    def parts(self) -> Sequence[Model]:
        return self.models

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        if not self.models:
            return Moments(*np.empty((4, len(x), 0)))
        results = [model.predict(x, held_out).pack() for model, _ in self._groups]
        return Moments.unpack(join_columns([columns for _, columns in self._groups], results))

    def mean(self, x: Floats) -> Floats:
        if not self.models:
            return np.empty((len(x), 0))
        means = [model.mean(x) for model, _ in self._groups]
        return join_columns([columns for _, columns in self._groups], means)

    def gradient(self, x: Floats) -> Floats:
        return np.dstack([np.empty((*x.shape, 0)), *(model.gradient(x) for model in self.models)])

    def relevance(self) -> Floats:
        return np.hstack([model.relevance() for model in self.models])

    def describe(self) -> list[JSON]:
        return [entry for model in self.models for entry in model.describe()]

    @property
    def width(self) -> int:
        return sum(model.width for model in self.models)

    @property
    def accuracy(self) -> Sequence[Accuracy]:
        return [column for model in self.models for column in model.accuracy]

    @property
    def stored_blocks(self) -> int:
        return max((model.stored_blocks for model in self.models), default=0)

    @property
    def is_joint(self) -> bool:
        return all(model.is_joint for model in self.models)

    def draw_cost(self) -> int:
        return max((model.draw_cost() for model in self.models), default=0)

    def walk(self) -> Iterator[Model]:
        yield self
        for model in self.models:
            yield from model.walk()

    def rebuilt(self, change: Callable[[Model], Model]) -> Model:
        return change(Concatenated(tuple(model.rebuilt(change) for model in self.models)))

    def take(self, columns: range) -> Model:
        spans = [
            (
                model,
                range(max(columns.start - own.start, 0), min(columns.stop - own.start, len(own))),
            )
            for model, own in self._placed
        ]
        return concatenated(
            [m if len(span) == m.width else m.take(span) for m, span in spans if span]
        )

    def holding_out(self, splitter: Splitter, column: Callable[[int | slice], Column]) -> Model:
        return concatenated(
            [
                m.holding_out(splitter, partial(_shifted, column, own.start))
                for m, own in self._placed
            ]
        )

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> Model:
        return concatenated(
            [
                model.extended(runs._replace(y=runs.y[:, own]), stores[own.start : own.stop])
                for model, own in self._placed
            ]
        )
