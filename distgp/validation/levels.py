"""Inputs that take a few values each, and inputs whose values repeat together."""

import itertools

import numpy as np
from scipy.sparse.csgraph import connected_components

from distgp.blocks.duplicates import fingerprints
from distgp.types import Floats, Ints


def distinct_count(x: Floats) -> int:
    ordered = np.sort(fingerprints(x))  # `np.unique` hashes, which is ten times as slow.
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + bool(len(x))


def level_numbers(values: Floats, levels: Floats) -> Ints:
    """The number of the level that is nearest to each value."""
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)


def _jittered_levels(values: Floats) -> Floats | None:
    """The centres of narrow groups of sorted values, if far wider gaps lie between them."""
    gaps = np.diff(values)
    widest = np.sort(gaps)[::-1][: len(values) // 3 + 1]
    between = np.cumsum(widest[:-1]) / np.ptp(values)
    needed = 0.5 if len(values) > 50 else 0.8  # Few random values have wide gaps by chance.
    for cut in np.flatnonzero((widest[:-1] > 3 * widest[1:]) & (between > needed))[::-1]:
        numbers = np.append(0, np.cumsum(gaps >= widest[cut]))
        counts = np.bincount(numbers)
        if np.median(counts) >= 3 and counts.max() < 0.8 * len(values):
            return np.asarray(np.bincount(numbers, values) / counts)
    return None


def find_levels(values: Floats) -> Floats | None:
    """The values of one input that nearly all runs repeat, exactly or with a small jitter."""
    levels, counts = np.unique(values, return_counts=True)
    repeated = counts > 1
    if repeated.sum() > 1 and counts[repeated].sum() >= 0.9 * len(values):
        return levels if repeated.mean() > 0.75 else levels[repeated]
    if len(levels) == 2:
        return levels
    return _jittered_levels(np.sort(values)) if len(values) >= 12 else None


def partly_levelled(values: Floats, most: int) -> bool:
    """Whether many runs lie on up to ``most`` levels and the rest between, as in a mixed design."""
    counts = np.sort(np.unique(values, return_counts=True)[1])[::-1]
    heavy = counts[:most][counts[:most] > 2 * np.median(counts)]
    return len(heavy) > 1 and heavy.sum() > len(values) / 4 and heavy[0] < len(values) / 2


def swept_inputs(codes: Floats) -> list[int]:
    """The inputs along which the runs form lines: most share all other inputs with further runs."""
    distinct = distinct_count(codes)
    return [
        j
        for j in range(codes.shape[1])
        if distinct_count(np.delete(codes, j, 1)) <= 0.55 * distinct
    ]


def repeating_together(codes: Floats) -> list[list[int]]:
    """Sets of inputs whose combinations repeat, as parameters do in a table of runs and times."""
    counts = [len(np.unique(column)) for column in codes.T]
    repeating = [j for j, count in enumerate(counts) if 3 < count < 0.95 * len(codes)]
    linked = np.zeros((codes.shape[1],) * 2, bool)
    for i, j in itertools.combinations(repeating, 2):
        if max(counts[i], counts[j]) < 2 * min(counts[i], counts[j]):
            most = min(1.5 * max(counts[i], counts[j]), 0.95 * len(codes))
            linked[i, j] = distinct_count(codes[:5000, [i, j]]) <= most
            linked[i, j] = linked[i, j] and distinct_count(codes[:, [i, j]]) <= most
    _, component = connected_components(linked, directed=False)
    sets = [np.flatnonzero(component == number).tolist() for number in np.unique(component)]
    return [s for s in sets if len(s) > 1 and distinct_count(codes[:, s]) < 0.95 * len(codes)]
