"""The base of every model that wraps another."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.storage import ArrayStore
from distgp.models.model import Model, StationaryGP
from distgp.types import JSON, Floats, Ints
from distgp.validation.holdout import HeldOut, Splitter
from distgp.validation.moments import Moments
from distgp.validation.validate import Accuracy


@dataclass(frozen=True, eq=False)
class Wrapper(Model):
    """A model that passes every call on to ``model``, so a subclass says only what it changes."""

    model: Model

    def inner(self, x: Floats) -> Floats:
        """The points as the wrapped model sees them."""
        return x

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        return self.model.predict(self.inner(x), held_out)

    def relevance(self) -> Floats:
        return self.model.relevance()

    def describe(self) -> list[JSON]:
        return self.model.describe()

    @property
    def width(self) -> int:
        return self.model.width

    @property
    def accuracy(self) -> Sequence[Accuracy]:
        return self.model.accuracy

    @property
    def dof(self) -> float:
        return self.model.dof

    def mean(self, x: Floats) -> Floats:
        return self.model.mean(self.inner(x))

    def unseen_variance(self, x: Floats) -> Floats:
        return self.model.unseen_variance(self.inner(x))

    def local_relevance(self, x: Floats) -> Floats:
        return self.model.local_relevance(x)

    @property
    def task_size(self) -> int:
        return self.model.task_size

    @property
    def stored_blocks(self) -> int:
        return self.model.stored_blocks

    def route(self, x: Floats) -> Ints:
        return self.model.route(self.inner(x))

    def walk(self) -> Iterator[Model]:
        yield self
        yield from self.model.walk()

    def rebuilt(self, change: Callable[[Model], Model]) -> Model:
        return change(replace(self, model=self.model.rebuilt(change)))

    def take(self, columns: range) -> Model:
        return replace(self, model=self.model.take(columns))

    @property
    def reserved(self) -> Ints | None:
        return self.model.reserved

    def holding_out(self, splitter: Splitter, column: Callable[[int | slice], Column]) -> Model:
        return replace(self, model=self.model.holding_out(splitter, column))

    def gradient(self, x: Floats) -> Floats:
        return self.model.gradient(x)

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> Model:
        return replace(self, model=self.model.extended(runs._replace(x=self.inner(runs.x)), stores))

    @property
    def is_joint(self) -> bool:
        return self.model.is_joint

    def error_covariance(self, x: Floats) -> Floats:
        return self.model.error_covariance(self.inner(x))

    def standard_draws(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        return self.model.standard_draws(self.inner(x), draws, rng)

    def stationary_gps(self) -> list[StationaryGP]:
        return self.model.stationary_gps()

    def draw_cost(self) -> int:
        return self.model.draw_cost()
