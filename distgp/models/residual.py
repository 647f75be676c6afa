"""A model of what a trend leaves, which adds that trend back."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distgp.blocks import settings
from distgp.blocks.column import Column, Runs
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import run
from distgp.models.model import Model, ModelState, Restore
from distgp.models.wrapper import Wrapper
from distgp.types import JSON, Floats, Labels
from distgp.validation.holdout import HeldOut, Splitter, in_order
from distgp.validation.moments import Moments

_FOLDS = 10
"""The most folds into which groups are divided. A trend is fitted again without each fold."""


class Trend(Model):
    """A smooth function through some of the runs. Its error is left to another model."""

    @abstractmethod
    def value(self, x: Floats) -> Floats:
        """The trend's value at each point, as (point,)."""

    @abstractmethod
    def refitted(self, runs: Runs) -> Trend:
        """Fit a trend of the same kind and size to these runs instead."""

    def held_out_shift(self, held_out: HeldOut) -> Floats | float:
        """The change in the trend's value at each run, if that run alone is left out."""
        return 0.0

    def mean(self, x: Floats) -> Floats:
        return self.value(x)[:, None]

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        mean = self.value(x) + (self.held_out_shift(held_out) if held_out else 0.0)
        return Moments.of_rows(np.column_stack([mean, np.zeros((len(x), 3))]))

    def describe(self) -> list[JSON]:
        return [{"summary": self.kind}]

    def residuals(self, runs: Runs) -> Runs:
        return runs._replace(y=runs.y - self.value(runs.x))


class _Fold(NamedTuple):
    trend: Trend
    """The trend without the fold's runs."""
    offsets: NDArray[np.float32]
    """The growth of each archived run's residual when the trend is fitted without the fold."""


def _offsets(read: Callable[[], Runs], trend: Trend, refitted: list[Trend]) -> Runs:
    runs = read()
    before = trend.value(runs.x)
    changes = np.column_stack([before - other.value(runs.x) for other in refitted])
    return Runs(runs.x[:, :0], changes.astype(np.float32), runs.ids)


def _folds(trend: Trend, column: Column, labels: Labels) -> dict[int, _Fold]:
    numbers = np.unique(labels % _FOLDS).tolist()
    remedy = "Score on test runs instead."
    settings.require_memory(8.0 * len(numbers) * len(labels), "Holding out these groups", remedy)
    sample = column.sample
    outside = [sample.take(labels[sample.ids] % _FOLDS != number) for number in numbers]
    refitted = run(
        trend.refitted, [runs if len(runs.y) else sample for runs in outside], local=True
    )
    offsets = np.zeros((len(numbers), len(labels)), np.float32)
    for part in run(_offsets, column.parts, trend, refitted, local=column.storage is None):
        offsets[:, part.ids] = part.y.T
    return dict(zip(numbers, map(_Fold, refitted, offsets), strict=True))


@dataclass(frozen=True, eq=False)
class Residual(Wrapper):
    """The sum of a trend and of a model of its residuals, for one column."""

    trend: Trend
    folds: Mapping[int | None, Mapping[int, _Fold]] = field(default_factory=dict)
    """The folds that `holding_out` made, by the input whose level is held out (None for groups)."""

    kind = "residual"

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        if not held_out or held_out.level not in self.folds or not len(x):
            moments = self.model.predict(x, held_out)
            return moments._replace(mean=moments.mean + self.trend.predict(x, held_out).mean)
        # The trend has seen the groups, and so have the residuals of all the other runs.
        numbers = held_out.groups[-1, held_out.runs].astype(np.int64) % _FOLDS
        parts = []
        for number in np.unique(numbers).tolist():
            trend, offsets = self.folds[held_out.level][number]
            own = held_out.take(numbers == number)._replace(offsets=offsets)
            parts.append(Residual(self.model, trend).predict(x[numbers == number], own).pack())
        return Moments.unpack(in_order(parts, numbers))

    def holding_out(self, splitter: Splitter, column: Callable[[int | slice], Column]) -> Model:
        levels = [] if splitter.named else list(splitter.design.levels)
        groupings = {j: splitter.held_out(np.arange(0), j).groups for j in [None, *levels]}
        labels = {j: groups[-1] for j, groups in groupings.items() if len(groups)}
        if not labels:
            return self
        runs = column(0)
        return replace(self, folds={j: _folds(self.trend, runs, v) for j, v in labels.items()})

    def mean(self, x: Floats) -> Floats:
        return self.model.mean(x) + self.trend.mean(x)

    def unseen_variance(self, x: Floats) -> Floats:
        return self.model.unseen_variance(x) + self.trend.unseen_variance(x)

    def gradient(self, x: Floats) -> Floats:
        return self.model.gradient(x) + self.trend.gradient(x)

    def relevance(self) -> Floats:
        return self.trend.relevance()

    def local_relevance(self, x: Floats) -> Floats:
        return self.trend.local_relevance(x)

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> Model:
        residuals = runs._replace(y=runs.y - self.trend.mean(runs.x))
        return Residual(self.model.extended(residuals, stores), self.trend)

    def state(self) -> ModelState:
        members = {"trend": self.trend.state()}
        return ModelState(self.kind, {}, {}, None, self.model.state(), members)

    @staticmethod
    def restore(state: ModelState, restore: Restore) -> Residual:
        trend = restore(state.members["trend"])
        assert state.wrapped
        assert isinstance(trend, Trend)
        return Residual(restore(state.wrapped), trend)


def residual_column(column: Column, trend: Trend | None) -> Column:
    return column.changed(trend.residuals) if trend else column
