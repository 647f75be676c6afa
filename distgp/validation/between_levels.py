"""The variance between an input's levels, which runs at the levels say little about.

On a grid, a run's neighbours along every line predict it almost exactly, and the likelihood is
dominated by such predictions. So the error between levels is measured apart, for each input: a
whole level is held out, and the error across that double gap is scaled to a single gap as the
model's own variance scales. It is added to the variance between the levels, and not at them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Runs
from distgp.types import Floats, Ints
from distgp.validation.holdout import Splitter

_RUNS = 400
_BINS = 16
_MEAN_SHAPE = 8 / 15
"""The mean of ``(4 t (1 - t))²`` over a gap."""


class BetweenLevels(NamedTuple):
    table: Floats = np.empty((0, 4))
    """A row a level: the input, the level, the variance in the middle of the gap above it, and the
    variance that holding out a level of this input adds."""

    def variance(self, x: Floats) -> Floats:
        total = np.zeros(len(x))
        for j in np.unique(self.table[:, 0]):
            _, levels, middles, _ = self.table[self.table[:, 0] == j].T
            values = x[:, int(j)]
            gap = np.searchsorted(levels[1:-1], values)
            t = (values - levels[gap]) / (levels[gap + 1] - levels[gap])
            total += middles[gap] * (4 * t * (1 - t)).clip(-1e3) ** 2
        return total

    def held_out_variance(self, j: int) -> float:
        return float(self.table[self.table[:, 0] == j, 3].max(initial=0.0))


def _least_ratio(levels: int) -> float:
    """The most that the squared error is believed to fall as the gap halves."""
    import os

    return (
        float(os.environ.get("FL", 0.25)) * (3 / levels) ** float(os.environ.get("FP", 1.5))
    ) ** 2


def _bin_means(values: Floats, bins: Ints, count: int) -> Floats:
    """Each bin's mean, with a tenth of a bin's worth of the overall mean mixed in."""
    weight = 0.1 * len(values) / count
    totals = np.bincount(bins, values, count) + weight * values.mean()
    return np.asarray(totals / (np.bincount(bins, minlength=count) + weight))


class LevelTest(NamedTuple):
    """What holding out their level does to some runs."""

    runs: Runs
    squares: Floats
    """The growth of each squared error."""
    variances: Floats
    """The growth of the model's variance."""


def _middle_variances(
    j: int, levels: Floats, test: LevelTest, numbers: Ints, variance_at: Callable[[Floats], Floats]
) -> Floats:
    """For each gap, the expected squared error at its middle."""
    count = min(len(levels) - 1, _BINS)
    bin_of_gap = np.arange(len(levels) - 1) * count // (len(levels) - 1)
    # Each run borders on the gap below it and the gap above it.
    gaps = np.concatenate([numbers - 1, numbers])
    bins = bin_of_gap[gaps]
    moved = np.tile(test.runs.x, (2, 1))
    moved[:, j] = (levels[gaps] + levels[gaps + 1]) / 2
    growth = variance_at(moved) - np.tile(variance_at(test.runs.x), 2)
    single = _bin_means(growth.clip(0), bins, count)
    double = _bin_means(np.tile(test.variances.clip(0), 2), bins, count)
    squares = _bin_means(np.tile(test.squares, 2), bins, count).clip(0)
    ratio = (single / (double + 1e-300)).clip(_least_ratio(len(levels)), 1.0)
    return np.asarray((squares * ratio / _MEAN_SHAPE)[bin_of_gap])


def measure_between_levels(
    runs: Runs,
    uncorrected: Floats,
    splitter: Splitter,
    condition: Callable[[Runs, int], Floats],
    variance_at: Callable[[Floats], Floats],
    corrected_variance: Callable[[Floats], Floats],
) -> BetweenLevels:
    """``uncorrected`` holds the runs' predictions with their levels in place."""
    rows = [BetweenLevels().table]
    design = splitter.design
    two_levelled = sum(len(levels) == 2 for levels in design.levels.values())
    for j, levels in design.levels.items():
        chosen = np.flatnonzero(splitter.testable(j, runs.ids))[:_RUNS]
        if not len(chosen):
            continue
        tested = runs.take(chosen)
        before = uncorrected[chosen]
        after = condition(tested, j)
        squares = (tested.y - after[:, 0]) ** 2
        growth = squares - (tested.y - before[:, 0]) ** 2
        if len(levels) == 2:
            # No curvature is seen. It is taken to be a third of the input's effect, and of the
            # output's variation, which is of order one.
            middles = np.array([0.1 * max(growth.mean(), 0) + 0.1 * runs.y.var() / two_levelled])
        else:
            test = LevelTest(tested, growth, after[:, 1] - before[:, 1])
            numbers = splitter.level_of(j, tested.ids)
            middles = _middle_variances(j, levels, test, numbers, variance_at)
        added = max(float(np.mean(squares - corrected_variance(after))), 0.0)
        rows.append(np.array(np.broadcast_arrays(j, levels, np.append(middles, 0), added)).T)
    return BetweenLevels(np.concatenate(rows))
