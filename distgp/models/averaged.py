"""A weighted average of two models of one column."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from distgp.blocks.column import Column, Runs
from distgp.blocks.storage import ArrayStore
from distgp.models.model import Model, ModelState, Restore
from distgp.models.wrapper import Wrapper
from distgp.types import JSON, Floats, Ints
from distgp.validation.holdout import HeldOut, Splitter
from distgp.validation.moments import Moments


@dataclass(frozen=True, eq=False)
class Averaged(Wrapper):
    """The wrapped model, moved towards another. Its errors keep the correlations that they had."""

    other: Model
    weight: float
    """The weight of the other model."""

    kind = "averaged"

    def _mixed(self, own: Floats, other: Floats) -> Floats:
        return own + self.weight * (other - own)

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        own = self.model.predict(x, held_out)
        other = self.other.predict(x, held_out)
        between = self.weight * (1 - self.weight) * (own.mean - other.mean) ** 2
        mixed = Moments(*map(self._mixed, own, other))
        return mixed._replace(variance=mixed.variance + between)

    def mean(self, x: Floats) -> Floats:
        return self._mixed(self.model.mean(x), self.other.mean(x))

    def unseen_variance(self, x: Floats) -> Floats:
        return self._mixed(self.model.unseen_variance(x), self.other.unseen_variance(x))

    def gradient(self, x: Floats) -> Floats:
        return self._mixed(self.model.gradient(x), self.other.gradient(x))

    def describe(self) -> list[JSON]:
        (own,) = self.model.describe()
        (other,) = self.other.describe()
        summary = f"{own['summary']}, with {self.weight:.0%} of {other['summary']}"
        return [other | own | {"summary": summary}]

    @property
    def reserved(self) -> Ints | None:
        return self.other.reserved

    def walk(self) -> Iterator[Model]:
        yield from super().walk()
        yield from self.other.walk()

    def holding_out(self, splitter: Splitter, column: Callable[[int | slice], Column]) -> Model:
        model, other = (own.holding_out(splitter, column) for own in (self.model, self.other))
        return replace(self, model=model, other=other)

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> Model:
        model, other = (own.extended(runs, stores) for own in (self.model, self.other))
        return replace(self, model=model, other=other)

    def state(self) -> ModelState:
        attrs = {"weight": self.weight}
        members = {"other": self.other.state()}
        return ModelState(self.kind, attrs, {}, None, self.model.state(), members)

    @staticmethod
    def restore(state: ModelState, restore: Restore) -> Averaged:
        assert state.wrapped
        other = restore(state.members["other"])
        return Averaged(restore(state.wrapped), other, state.attrs["weight"])
