"""Values that stand apart from an ensemble: wild inputs, marks of failure, contradicted runs."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from distgp.blocks.duplicates import fingerprints
from distgp.blocks.index import point_index
from distgp.kernels.search import make_queries
from distgp.types import Bools, Floats, Ints

_MARKERS = np.array([99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 1e20, 1e30, 1e35, 1e36])
_RANDOM_RUNS = 2000
_EXTREME_RUNS = 400
_NEIGHBOURS = 10
_TAIL = 50
"""The largest number of sizes from which the weight of a tail is estimated."""
_LIGHTEST_TAIL = 0.2
"""The least weight of a tail: about the Hill estimate for the largest fifth of normal errors."""


class Suspects(NamedTuple):
    runs: Ints
    """The suspect runs' positions in the sample, worst first."""
    certain: bool
    """Whether no feature of a sound simulator is a likely explanation."""


NO_SUSPECTS = Suspects(np.empty(0, np.int64), False)


def beyond_tail(sizes: Floats, most: int, ratio: float, surprise: float) -> Ints:
    """Find up to ``most`` of the largest sizes, above a gap that their tail cannot explain.

    In a Pareto tail, k log(s_k / s_k+1) is exponential, with a mean that Hill's estimator takes
    from the sizes below. So the heavier the tail, the wider the gap must be. Its chance must be
    under exp(-``surprise``), and it must span a factor of ``ratio``.
    """
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 0)]
    logs = np.log(sizes[order])
    window = int(np.clip(len(sizes) // 5, 6, _TAIL))
    counts = np.arange(1, min(most, len(logs) - window - 1) + 1)
    gaps = logs[counts - 1] - logs[counts]
    for count in counts[gaps > np.log(ratio)][::-1].tolist():
        below = logs[count : count + window + 1]
        spacings = -np.diff(below) * (count + 1 + np.arange(window))
        weight = max(np.mean(below[:-1] - below[-1]), 0.5 * spacings.mean(), _LIGHTEST_TAIL)
        if count * gaps[count - 1] > surprise * weight:
            return order[:count]
    return order[:0]


def is_marker(values: Floats) -> Bools:
    """Flag the values that often stand for a missing one, such as -9999."""
    sizes = np.abs(values)
    return np.logical_or.reduce([np.abs(sizes - marker) < 1e-6 * marker for marker in _MARKERS])


def _far_markers(values: Floats) -> Bools:
    """Flag the missing-value markers that lie far from the other values, however many they are.

    A large positive one may also be the last of a few levels.
    """
    marked = is_marker(values)
    others = values[~marked]
    if not marked.any() or not len(others) or not np.ptp(others):
        return np.zeros(len(values), bool)
    spans = np.abs(values - np.median(others)) / np.ptp(others)
    unambiguous = (values < 0) & (others.min() >= 0) | (len(np.unique(others)) >= 7)
    return marked & (spans > np.where(unambiguous, 30, 1e12))


def wild_values(values: Floats) -> Bools:
    """Flag the values of one input so far out that they squeeze the others into a point."""
    distances = np.abs(values - np.median(values))
    wild = distances > max(1e12 * np.quantile(distances, 0.75), 1e19)
    for found in _far_markers(values), wild:
        if found.any() and not found.all():
            return found
    most = max(len(values) // 10, 1)
    # Where most runs share one value, the tail is made of the others.
    moved = np.flatnonzero(distances > 0)
    far = moved[beyond_tail(distances[moved], most, 4.0, 6.0)]
    if not is_marker(values[far]).all():
        far = moved[beyond_tail(distances[moved], most, 30.0, 12.0)]
    wild[far] = True
    return wild


def _neighbours(z: Floats, count: int, runs: Ints | None = None) -> Ints:
    """The nearest other runs to some ``runs``, by default to all, as (run, neighbour)."""
    runs = np.arange(len(z)) if runs is None else runs
    found = np.empty((len(runs), count), np.int64)
    for batch in point_index(z).search(make_queries(z[runs], skip=runs.astype(float)), count):
        found[batch.which] = batch.rows[batch.sets, -1]
    return found


def _at_one_end(z: Floats, chosen: Bools) -> bool:
    """Whether a threshold on one input parts the chosen runs from the others."""
    above = z[chosen].min(axis=0) > z[~chosen].max(axis=0)
    below = z[chosen].max(axis=0) < z[~chosen].min(axis=0)
    return bool((above | below).any())


def _scattered(z: Floats, marked: Bools) -> bool:
    """Whether the marked runs lie among the others, and not in a region of their own."""
    kept = np.union1d(np.flatnonzero(marked)[:1000], np.flatnonzero(~marked)[:_RANDOM_RUNS])
    kept = kept[np.unique(fingerprints(z[kept]), return_index=True)[1]]
    z = z[kept]
    marked = marked[kept]
    if len(z) < 5 or marked.all() or not marked.any() or _at_one_end(z, marked):
        return False
    together = marked[_neighbours(z, 2, np.flatnonzero(marked))].mean()
    return bool(together < marked.mean() + 0.3 * (1 - marked.mean()))


def failure_marks(z: Floats, y: Floats) -> Suspects:
    """Find the runs with one round value, at an end of an output and far from its other values.

    ``z`` (run, input) are the inputs, scaled by their relevance. A plateau beyond a jump looks the
    same. So it is certain only if the runs are scattered, or the value is a usual marker.
    """
    for value in y.min(), y.max():
        marked = y == value
        others = y[~marked]
        if len(others) < 10:
            continue
        gap = np.abs(others - value).min()
        marker = is_marker(np.array([value]))[0]
        if marker and gap > 10 * np.ptp(others) > 0:
            return Suspects(np.flatnonzero(marked), True)
        is_round = np.isclose(value, float(f"{value:.6g}"), rtol=1e-7, atol=0)
        distinct = np.unique(np.abs(others - value))
        if not is_round or len(distinct) < 10:  # Classes and small counts repeat by nature.
            continue
        negative = value == -1 and others.min() >= 0
        if marked.sum() < 2 and not (negative and gap > np.ptp(others)):
            continue
        spread = np.ptp(np.quantile(others, [0.25, 0.75]))
        # Rounded values repeat at the end of a tail too, but a gap like theirs is then common.
        apart = gap > 0.5 * spread and gap > 3 * np.diff(distinct[:6]).max()
        # Whole numbers may simply go on from 0 to -1.
        if (marker and apart) or (negative and (others.min() > 0 or _scattered(z, marked))):
            return Suspects(np.flatnonzero(marked), True)
        # A symmetric function repeats its extreme value, but not so far beyond the others.
        if apart and gap > (0.25 if value == 0 else 1.0) * np.ptp(others) and marked.mean() < 0.8:
            return Suspects(np.flatnonzero(marked), _scattered(z, marked))
    return NO_SUSPECTS


def _screened(y: Floats) -> Ints:
    """The positions of a random share of the runs, and of all those with extreme values."""
    if len(y) <= _RANDOM_RUNS + _EXTREME_RUNS:
        return np.arange(len(y))
    sizes = np.linalg.norm(y - np.median(y[:_RANDOM_RUNS], axis=0), axis=1)
    extreme = np.argpartition(sizes, -_EXTREME_RUNS)[-_EXTREME_RUNS:]
    return np.union1d(np.arange(_RANDOM_RUNS), extreme)


def contradicted_runs(z: Floats, y: Floats) -> Suspects:
    """Find the runs whose outputs ``y`` (run, column) are far from those of all their neighbours.

    The runs come in random order. Medians stand in for the model, which wild runs distort.
    """
    runs = _screened(y)
    copies = fingerprints(np.column_stack([z[runs], y[runs]]))
    runs = runs[np.sort(np.unique(copies, return_index=True)[1])]
    if len(runs) < 2 * _NEIGHBOURS:
        return NO_SUSPECTS
    z = z[runs]
    y = y[runs]
    near = _neighbours(z, _NEIGHBOURS)
    expected = np.median(y[near], axis=1)
    sizes = np.linalg.norm(y - expected, axis=1)
    most = min(len(y) // 8, _EXTREME_RUNS // 4)
    # On a dense design most sizes are tiny, and beside them those at the edges pass for a tail.
    distances = np.linalg.norm(y - np.median(y, axis=0), axis=1)
    padded = sizes + 0.1 * np.quantile(distances, 0.85)
    extreme = len(beyond_tail(distances, most, 2.5, 6.0)) > 0
    suspects = beyond_tail(padded if extreme else sizes, most, 2.5, 6.0)
    if not len(suspects):
        return NO_SUSPECTS
    # Beside a jump or on a peak, some neighbour goes much of the way with the run.
    direction = (y - expected)[suspects] / sizes[suspects, None] ** 2
    shares = np.einsum("snc,sc->sn", y[near[suspects]] - expected[suspects, None], direction)
    chosen = np.isin(np.arange(len(y)), suspects)
    fellows = chosen[near[suspects]]
    by_chance = _NEIGHBOURS * (len(suspects) - 1) / len(y)
    grouped = np.sum(fellows & (shares > 0.3)) > (0.5 + by_chance) * len(suspects)
    alone = np.where(fellows, 0.0, shares).max(axis=1) < 0.3
    if grouped or alone.mean() < 0.75:
        return NO_SUSPECTS
    certain = len(beyond_tail(padded, most, 3.0, 11.0)) > 0 and not _at_one_end(z, chosen)
    return Suspects(runs[suspects[alone]], certain)


def isolated_errors(z: Floats, y: Floats, errors: Floats) -> Suspects:
    """Find the runs whose held-out error (run,) is far beyond all others but their neighbours'.

    This finds a wrong value inside the output's span, but also a feature that one run alone met.
    The errors and ``y`` (run, column) are shares of the output's spread.
    """
    if len(z) < 4 * _NEIGHBOURS:
        return NO_SUSPECTS
    near = _neighbours(z, 2 * _NEIGHBOURS)
    # A sound run in a corner may have by far the largest error, but it is like its neighbours.
    unlike = np.linalg.norm(y - np.median(y[near[:, :5]], axis=1), axis=1) > 0.75
    rivals = np.where(unlike[near], errors[near], 0.0).max(axis=1)
    peaks = np.flatnonzero(unlike & (errors > np.maximum(rivals, 0.75)))
    peaks = peaks[np.argsort(-errors[peaks])][:10]
    for count in range(len(peaks), 0, -1):
        chosen = peaks[:count]
        others = np.delete(errors, np.union1d(chosen, near[chosen]))
        if len(others) > len(z) / 2 and errors[chosen[-1]] > 8 * others.max():
            return Suspects(chosen, False)
    return NO_SUSPECTS


def contradict_predictions(deviations: Floats, evidence: int) -> bool:
    """Whether too many errors are too many standard deviations, even for heavy tails.

    ``evidence`` counts the independent ones among them.
    """
    for limit, chance in (2, 0.2), (3, 0.1), (10, 0.02), (50, 5e-4):
        share = np.mean(deviations > limit)
        if share >= 0.1 and bdtrc(int(share * evidence) - 1, evidence, chance) < 1e-3:
            return True
    return False
