"""The choice of runs to leave out when a run is predicted from the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from distgp.blocks.column import Runs
from distgp.blocks.routing import Routed
from distgp.kernels.search import Queries, make_queries
from distgp.types import Bools, Floats, Ints, Labels
from distgp.validation.clusters import evenly_by_group, nearest_centres
from distgp.validation.design import Design
from distgp.validation.moments import MEAN, VARIANCE, Moments

FOLDS = 5
_OTHER_LEVELS = 12


class HeldOut(NamedTuple):
    """Runs to predict, each without itself and without the runs that share a group with it."""

    runs: Ints
    groups: Labels
    """The group of every run in the archive, as (grouping, run). Leave-one-out has no grouping."""
    level: int | None = None
    """The input whose levels are the last grouping."""
    named: bool = False
    """Whether the user chose the groups, so that the fit has not seen this hold-out."""
    offsets: NDArray[np.float32] | None = None
    """The amount to add to the value of each run in the archive. See `distgp.models.residual`."""

    def take(self, which: Ints | Bools) -> HeldOut:
        return self._replace(runs=self.runs[which])

    def left_out(self, ids: Ints) -> Bools:
        """Flag the runs ``ids`` that each is predicted without, as (held-out run, run)."""
        flags: Bools = self.runs[:, None] == ids
        for labels in self.groups:
            flags |= labels[self.runs, None] == labels[ids]
        return flags

    def queries(
        self, z: Floats, noisy: bool, duplicate_distance: float, ids: Ints | None = None
    ) -> Queries:
        """Make the neighbour queries at the runs' coordinates. Without noise, they skip copies too.

        ``ids`` gives the run of each key, for an index that is not keyed by run.
        """
        skip = self.runs.astype(float)
        if ids is not None:
            order = np.argsort(ids)
            skip = order[np.searchsorted(ids, skip, sorter=order) % len(ids)].astype(float)
        queries = make_queries(z, skip=skip, beyond=-1.0 if noisy else duplicate_distance)
        if not len(self.groups):
            return queries
        groups = self.groups if ids is None else np.ascontiguousarray(self.groups[:, ids])
        skip_groups = np.ascontiguousarray(self.groups[:, self.runs].T)
        unset = np.full(len(z), np.inf)
        return queries._replace(skip=unset, groups=groups, skip_groups=skip_groups)


def neighbour_queries(
    z: Floats, held_out: HeldOut | None, noisy: bool, duplicate_distance: float
) -> Queries:
    return held_out.queries(z, noisy, duplicate_distance) if held_out else make_queries(z)


@dataclass(frozen=True, eq=False)
class Splitter:
    """A design, with the group and the levels of every run in the archive."""

    design: Design
    groups: Labels
    """The group of each run, as (grouping, run)."""
    levels: Labels
    """The number of each run's level, as (input with levels, run)."""
    named: bool = False
    inexact: Ints | None = None
    """The runs that are not used for validation, if there are enough others."""
    category: tuple[Ints, Floats] | None = None
    """The columns and the levels' coordinates of a category, if its levels are the groups."""
    widen: Callable[[Floats], Floats] | None = None
    """The map from the design's inputs to those that a model sees, if they differ."""
    every_run: bool = False
    """Whether every run is wanted, even from a model that must be fitted again to hold it out."""

    @staticmethod
    def leave_one_out(design: Design) -> Splitter:
        none = np.empty((0, 0), np.uint16)
        return Splitter(design, none, none)

    @property
    def reference(self) -> Floats | None:
        """Points like those to be predicted, if nearest neighbours may see too little of them."""
        if not self.design.structured:
            return None
        return self.widen(self.design.reference()) if self.widen else self.design.reference()

    def level_of(self, j: int, runs: Ints) -> Ints:
        return self.levels[list(self.design.levels).index(j), runs].astype(np.int64)

    def held_out(self, runs: Ints, level: int | None = None) -> HeldOut:
        """Hold out some runs with their groups, and with their level of the input ``level``."""
        if level is None:
            return HeldOut(runs, self.groups, named=self.named)
        labels = self.levels[list(self.design.levels).index(level)]
        return HeldOut(runs, np.array([*self.groups, labels]), level)

    def testable(self, j: int, runs: Ints) -> Bools:
        """Flag the runs that have levels of input ``j`` on both sides.

        With two levels, all count.
        """
        count = len(self.design.levels[j])
        numbers = self.level_of(j, runs)
        return (numbers > 0) & (numbers < count - 1) | (count == 2)

    def assigned_levels(self, runs: Ints) -> Ints:
        """The input whose level cross-validation holds out with each run, or -1 for none."""
        inputs = [] if self.named else self.design.held_out_levels
        inputs = [j for j in inputs if len(self.design.levels[j]) > 2] or inputs
        if not inputs:
            return np.full(len(runs), -1)
        eligible = np.cumsum([self.testable(j, runs) for j in inputs], axis=0)
        chance = (runs * (np.sqrt(5) - 1) / 2) % 1
        chosen = np.argmax(eligible > chance * eligible[-1], axis=0)
        return np.where(eligible[-1] > 0, np.array(inputs)[chosen], -1)

    def left_out(self, run: int, count: int) -> Bools:
        """Flag those of all ``count`` runs that cross-validation leaves out to predict ``run``."""
        level = int(self.assigned_levels(np.array([run]))[0])
        held_out = self.held_out(np.array([run]), None if level < 0 else level)
        return np.asarray(held_out.left_out(np.arange(count))[0])

    def validation_runs(self, sample: Runs, count: int) -> Runs:
        """Take up to ``count`` runs from the end of the sample, which estimation uses last."""
        if self.inexact is not None and (exact := ~np.isin(sample.ids, self.inexact)).sum() >= 10:
            sample = sample.take(exact)
        if not len(self.groups):
            return sample.take(slice(-count, None))
        backwards = sample.take(slice(None, None, -1))
        return backwards.take(evenly_by_group(self.groups[-1, backwards.ids])[:count])

    def folds(self, runs: Ints, count: int = FOLDS) -> Ints:
        """Assign each of some runs, given in random order, to a fold. No group is split."""
        if not len(self.groups):
            sizes = [len(fold) for fold in np.array_split(runs, count)]
            return np.repeat(np.arange(count), sizes)
        _, first, group = np.unique(self.groups[-1, runs], return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[group] % count

    def fold_of_each(self, count: int) -> Labels:
        """A fold for each run of an archive of at least ``count``.

        No group is split. Without groups, nor is a level of the first input that has them.
        """
        levels = [self.held_out(np.arange(0), j).groups[-1] for j in self.design.held_out_levels]
        own = [*self.groups[-1:], *levels, np.arange(count)][0]
        distinct, numbers = np.unique(own, return_inverse=True)
        folds = np.random.default_rng(0).permutation(len(distinct)) % FOLDS
        return np.asarray(folds[numbers], np.uint16)


class Predicts(Routed, Protocol):
    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        """Predict at the points ``x``. With ``held_out``, the points are those runs."""


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """A model with its splitter, to be shared by tasks. The last column of a row is its run."""

    model: Predicts
    splitter: Splitter

    @property
    def task_size(self) -> int:
        return self.model.task_size

    @property
    def stored_blocks(self) -> int:
        return self.model.stored_blocks

    def route(self, rows: Floats) -> Ints:
        return self.model.route(rows[:, :-1])

    def held_out(self, rows: Floats, level: int | None = None) -> HeldOut:
        return self.splitter.held_out(rows[:, -1].astype(np.int64), level)

    def without(self, rows: Floats, level: int | None = None) -> Floats:
        """The packed `Moments`, without each run's group and its level of the input ``level``."""
        return self.model.predict(rows[:, :-1], self.held_out(rows, level)).pack()

    def predict(self, rows: Floats) -> Floats:
        """The packed `Moments` of some runs, each under the hold-out that is assigned to it."""
        if self.splitter.category is None:
            return self._at_own_inputs(rows)
        # A level's place was learnt from its runs. Without them it is like any other level.
        columns, levels = self.splitter.category
        own = nearest_centres(levels, rows[:, columns])
        moments = []
        for shift in np.unique(np.linspace(1, len(levels) - 1, _OTHER_LEVELS).astype(int)):
            moved = rows.copy()
            moved[:, columns] = levels[(own + shift) % len(levels)]
            moments.append(self._at_own_inputs(moved))
        mixture: Floats = np.mean(moments, axis=0)
        # One more degree of freedom, with the output's own variance, allows for few levels.
        squares = len(moments) * np.var(moments, axis=0)[:, MEAN] + 1
        mixture[:, VARIANCE] += squares / len(moments) * (1 + 1 / len(moments))
        return mixture

    def _at_own_inputs(self, rows: Floats) -> Floats:
        assigned = self.splitter.assigned_levels(rows[:, -1].astype(np.int64))
        levels = np.unique(assigned).tolist() or [-1]
        parts = [self.without(rows[assigned == j], None if j < 0 else j) for j in levels]
        return in_order(parts, assigned)


def in_order(parts: list[Floats], labels: Ints) -> Floats:
    """Join parts taken for each of the ``labels`` in turn, and restore the rows' order."""
    return np.concatenate(parts)[np.argsort(np.argsort(labels, kind="stable"))]
