"""Groups of nearby runs, by nearest-neighbour distance matching.

When a group is held out, its runs should be as far from the remaining runs as new points are from
all runs (Milà et al. 2022; for groups, Linnenbrink et al. 2024).
"""

from typing import NamedTuple

import numpy as np

from distgp.blocks.index import MemoryIndex, nearest_distances, point_index
from distgp.kernels.maximin import maximin_order
from distgp.kernels.search import make_queries
from distgp.types import Floats, Ints, Labels

_QUANTILES = np.linspace(0.05, 0.95, 19)
_PROBES = 400
_FEWEST = 5
_MOST = 20_000


class Match(NamedTuple):
    centres: Floats
    """The centres of the groups. There are none if the runs need no grouping."""
    distance: float
    """The median distance from a held-out run to the remaining runs."""
    ratio: float
    """The ratio of ``distance`` to the median distance from a new point to the runs."""


def nearest_centres(centres: Floats, x: Floats) -> Ints:
    numbers = np.empty(len(x), np.int64)
    for batch in point_index(centres).search(make_queries(x), 1):
        numbers[batch.which] = batch.rows[batch.sets[:, 0], -1]
    return numbers


def evenly_by_group(labels: Labels | Ints) -> Ints:
    """The positions of the first run of each group, then of the second, and so on.

    A group gives at most three times as many as a typical one, so that none sets the result alone.
    """
    order = np.argsort(labels, kind="stable")
    _, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    ranks = np.empty(len(labels), np.int64)
    ranks[order] = np.arange(len(labels)) - np.repeat(starts, sizes)
    return np.argsort(ranks, kind="stable")[: np.sum(ranks < 3 * np.median(sizes))]


def _log_quantiles(squared: Floats) -> Floats:
    return np.asarray(0.5 * np.log(np.quantile(squared.clip(1e-24, 1e6), _QUANTILES)))


def _held_out(index: MemoryIndex, x: Floats, probes: Ints, groups: Labels) -> Floats:
    queries = make_queries(x[probes], skip=probes.astype(float))
    queries = queries._replace(groups=groups, skip_groups=groups[:, probes].T.copy())
    return _log_quantiles(nearest_distances(index, queries))


def match_distances(x: Floats, reference: Floats, groups: Labels) -> Match:
    """Group the runs so that held-out distances match those from the ``reference`` points.

    ``x`` holds runs in random order, already held out with their ``groups`` (grouping, run).
    """
    index = point_index(x)
    wanted = _log_quantiles(nearest_distances(index, make_queries(reference[:_PROBES])))
    best = _held_out(index, x, np.arange(len(x))[:_PROBES], groups)
    centres = x[:0]
    if len(x) >= 3 * _FEWEST and (best - wanted)[[4, 9]].min() < np.log(0.45):
        order, gaps = maximin_order(x)
        most = min(int(np.sum(gaps > 0)) - 1, _MOST)
        # Where the gaps drop, the centres so far are one to a cluster.
        drops = 1 + np.argsort(gaps[1 : most + 1] / gaps[:most], kind="stable")
        counts = {*np.geomspace(_FEWEST, max(most, _FEWEST), 14).astype(int), *drops[drops > 2][:3]}
        mismatch = np.inf
        for count in sorted(counts, reverse=True):
            labels = nearest_centres(x[order[:count]], x).astype(np.uint16)
            probes = evenly_by_group(labels)[:_PROBES]
            distances = _held_out(index, x, probes, np.vstack([groups, labels]))
            # Too near is worse than too far: it flatters.
            trial = np.mean(np.abs(distances - wanted) * np.where(distances < wanted, 2, 1))
            if trial < mismatch:
                mismatch = trial
                best = distances
                centres = x[order[:count]]
    return Match(centres, float(np.exp(best[9])), float(np.exp(best[9] - wanted[9])))
