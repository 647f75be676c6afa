"""The variance between an input's levels, which runs at the levels say little about.

On a grid, a run's neighbours along every line predict it almost exactly, and the likelihood is
dominated by such predictions. So the error between levels is measured apart, for each input: a
whole level is held out, and the error across that double gap is scaled to a single gap as the
model's own variance scales. It is added to the variance between the levels, and not at them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Runs
from distgp.types import Floats, Ints
from distgp.validation.holdout import Splitter
from distgp.validation.levels import level_numbers
from distgp.validation.moments import Moments

_RUNS = 400
_BINS = 16
_MEAN_SHAPE = 8 / 15
"""The mean of ``(4 t (1 - t))²`` over a gap."""


_INPUT, _LEVEL, _SQUARES, _GROWTH, _HELD_OUT_SQUARES, _HELD_OUT_SHARE = range(6)


class BetweenLevels(NamedTuple):
    table: Floats = np.empty((0, 6))
    """The measurements, with a row for each level of each input.

    The columns are: the input; the level; in the middle of the gap above it, the squared error and
    the model's relative growth in variance; with a level held out, the added squared error and the
    share of the model's variance that was there before.
    """

    def _interpolate(self, x: Floats, column: int) -> Floats:
        total = np.zeros(len(x))
        for j in np.unique(self.table[:, _INPUT]):
            rows = self.table[self.table[:, _INPUT] == j]
            levels = rows[:, _LEVEL]
            values = x[:, int(j)]
            gap = np.searchsorted(levels[1:-1], values)
            t = (values - levels[gap]) / (levels[gap + 1] - levels[gap])
            total += rows[gap, column] * (4 * t * (1 - t)).clip(-1e3) ** 2
        return total

    def split(self, x: Floats, held_out: int | None = None) -> tuple[Floats, Floats]:
        """The share of the model's variance that it has at the levels too, and the variance to add.

        ``held_out`` is the input whose level was held out.
        """
        share = 1 / (1 + self._interpolate(x, _GROWTH))
        added = self._interpolate(x, _SQUARES)
        for row in self.table[self.table[:, _INPUT] == held_out][:1]:
            share *= row[_HELD_OUT_SHARE]
            added += row[_HELD_OUT_SQUARES]
        return share, added

    def held_out_squares(self, inputs: Sequence[int]) -> float:
        """The squared error that holding out a level of one of these inputs adds, on average."""
        rows = self.table[np.unique(self.table[:, _INPUT], return_index=True)[1]]
        added = rows[np.isin(rows[:, _INPUT], inputs), _HELD_OUT_SQUARES]
        return float(added.mean()) if len(added) else 0.0


def _single_gap_ratio(modelled: Floats, least: float) -> Floats:
    """The squared error in a single gap over that in a double one, given the model's ratio.

    A smooth kernel expects far more from halving a gap than few levels can show. A ratio above 1
    says that the model sees the levels line up, as when a wave is aliased.
    """
    return np.asarray(np.maximum(modelled**0.7, modelled).clip(least))


def _bin_means(values: Floats, bins: Ints, count: int) -> Floats:
    """Each bin's mean, with a tenth of a bin's worth of the overall mean mixed in."""
    weight = 0.1 * len(values) / count
    totals = np.bincount(bins, values, count) + weight * values.mean()
    return np.asarray(totals / (np.bincount(bins, minlength=count) + weight))


def _by_gap(numbers: Ints, levels: int, below: Floats, above: Floats) -> Floats:
    """Average, for each gap, the values that runs at the levels ``numbers`` have on either side."""
    count = min(levels - 1, _BINS)
    bin_of_gap = np.arange(levels - 1) * count // (levels - 1)
    bins = bin_of_gap[np.concatenate([numbers - 1, numbers]).clip(0, levels - 2)]
    return _bin_means(np.concatenate([below, above]), bins, count).clip(0)[bin_of_gap]


def _moved(x: Floats, j: int, levels: Floats, gaps: Ints) -> Floats:
    """A copy of the points, with input ``j`` moved to the middle of the given ``gaps``."""
    moved = x.copy()
    moved[:, j] = ((levels[1:] + levels[:-1]) / 2)[gaps.clip(0, len(levels) - 2)]
    return moved


def measure_between_levels(
    runs: Runs,
    before: Moments,
    splitter: Splitter,
    held_out: Callable[[Runs, int], Moments],
    variance_at: Callable[[Floats], Floats],
    least_ratio: float,
) -> BetweenLevels:
    """Measure the error between each input's levels, by holding out whole levels.

    ``before`` holds the runs' held-out predictions with their levels in place. The squared error in
    a single gap is at least ``least_ratio`` times that in a double one.
    """
    rows = [BetweenLevels().table]
    design = splitter.design
    points = design.reference(list(design.levels))[:_RUNS]
    at_levels = variance_at(points)
    for j, levels in design.levels.items():
        chosen = np.flatnonzero(splitter.testable(j, runs.ids))[:_RUNS]
        if not len(chosen):
            continue
        tested = runs.take(chosen)
        mean, variance = (array[chosen] for array in before[:2])
        mean_after, variance_after = held_out(tested, j).column(0)[:2]
        squares = (tested.y - mean_after) ** 2 - (tested.y - mean) ** 2
        by_gap = partial(_by_gap, splitter.level_of(j, tested.ids), len(levels))
        numbers = level_numbers(points[:, j], levels)
        sides = [variance_at(_moved(points, j, levels, numbers - k)) - at_levels for k in (1, 0)]
        single = _by_gap(numbers, len(levels), *sides)
        if len(levels) == 2:
            # No curvature is seen. It is taken to be a third of the input's effect, and that of all
            # such inputs together to be like the output's variation.
            middles = 0.1 * by_gap(squares, squares) + runs.y.var() / design.inputs
        else:
            double = by_gap(variance_after - variance, variance_after - variance)
            least = max(least_ratio, (0.75 / len(levels)) ** 2)
            ratio = _single_gap_ratio(single / (double + 1e-300), least)
            middles = np.minimum(by_gap(squares, squares) * ratio / _MEAN_SHAPE, 4 * runs.y.var())
        table = np.zeros((len(levels), 6))
        table[:, _INPUT] = j
        table[:, _LEVEL] = levels
        table[:-1, _SQUARES] = middles
        table[:-1, _GROWTH] = single / at_levels.mean()
        table[:, _HELD_OUT_SQUARES] = max(squares.mean(), 0.0)
        table[:, _HELD_OUT_SHARE] = min(variance.mean() / variance_after.mean(), 1.0)
        rows.append(table)
    return BetweenLevels(np.concatenate(rows))
