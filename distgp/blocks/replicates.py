"""Runs with the same inputs, pooled into a mean and a count for each site."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distgp.blocks import settings
from distgp.blocks.column import Column, Runs
from distgp.blocks.duplicates import TOLERANCE, fingerprints
from distgp.blocks.tasks import run
from distgp.types import Floats, Ints


class Sites(NamedTuple):
    means: Runs
    """The mean of the runs at each site. Each site has the id of its earliest run."""
    counts: Floats
    squares: Floats
    """The sum of squares about each site's mean."""


def pool(runs: Runs, counts: Floats | None = None) -> Sites:
    """Pool the runs into sites, in order of first appearance.

    ``counts`` says that the runs are means already.
    """
    counts = np.ones(len(runs.y)) if counts is None else counts
    _, first, site = np.unique(fingerprints(runs.x), return_index=True, return_inverse=True)
    totals = np.bincount(site, counts).astype(float)
    means = np.bincount(site, counts * runs.y) / totals
    squares = np.bincount(site, counts * (runs.y - means[site]) ** 2).astype(float)
    order = np.argsort(first)
    return Sites(runs.take(first)._replace(y=means).take(order), totals[order], squares[order])


class KnownNoise(NamedTuple):
    """The noise that the user states or that replicates show, as variances."""

    of_run: float
    of_site: float
    """The noise variance of a typical site's mean, which is what a model of the sites sees."""
    least_share: float = 1.0
    """The noise of the precise sites over that of a typical one, from 0 to 1."""

    def excess(self, modelled: Floats) -> Floats:
        """The error of a model that finds the ``modelled`` noise at a typical site.

        Scatter that the known noise does not explain is the model's error. Such an error is the
        same at every site, so the precise ones bound it.
        """
        return self.least_share * np.maximum(modelled - self.of_site, 0.0)


class Replicates(NamedTuple):
    """How noisy each site is: a mean of replicates, a run with a stated noise, or a filled run."""

    ids: Ints
    """The ids of the sites, ascending."""
    counts: Floats
    """The ratio of `variance` to each site's own noise variance."""
    variance: float
    """The variance of a run about its site's mean."""
    filled: bool = False
    """Whether these are runs whose gaps were filled. They are noisier than a new run, and are not
    used to validate."""

    @property
    def typical_share(self) -> float:
        return 1.0 if self.filled else float(np.mean(1 / self.counts))

    @property
    def noise(self) -> KnownNoise:
        least = 1.0 if self.filled else 1 / (float(self.counts.mean()) * self.typical_share)
        return KnownNoise(self.variance, self.variance * self.typical_share, least)

    def noise_shares(self, ids: Ints | Floats) -> Floats:
        """Each site's noise variance, over that of a single run. Other ids are single runs."""
        at = np.searchsorted(self.ids, ids).clip(max=len(self.ids) - 1)
        return np.where(self.ids[at] == ids, 1 / self.counts[at], 1.0)

    def arrays(self) -> dict[str, Floats]:
        sites = np.column_stack([self.ids, self.counts])
        return {"sites": sites, "site_variance": np.array([self.variance, self.filled])}


def restore_replicates(arrays: Mapping[str, Floats]) -> Replicates | None:
    if "sites" not in arrays:
        return None
    ids, counts = arrays["sites"].T
    variance, filled = arrays["site_variance"].tolist()
    return Replicates(ids.astype(np.int64), counts, variance, filled=bool(filled))


def _pool_part(read: Callable[[], Runs]) -> Sites:
    return pool(read())


def pooled_column(
    column: Column, noise: Callable[[Floats], Floats] | None = None
) -> tuple[Column, Replicates | None]:
    """The column of the sites' means, if the runs at a site differ. ``noise`` is a run's."""
    parts = run(_pool_part, column.parts, name="Pooling replicates", local=not column.storage)
    counts = np.concatenate([part.counts for part in parts])
    means, counts, squares = pool(Runs.join([part.means for part in parts]), counts)
    total = squares.sum() + sum(part.squares.sum() for part in parts)
    variance = float(total) / max(column.size - len(counts), 1)
    if variance < TOLERANCE**2:
        return column, None
    order = np.random.default_rng(column.sample.ids[:8]).permutation(len(counts))
    size = settings.part_size(means.x.shape[1] + 2)
    pieces = [means.take(slice(i, i + size)) for i in range(0, len(counts), size)]
    readers = [partial(Runs, *piece) for piece in pieces]
    sample = means.take(order[: len(column.sample.y)])
    pooled = replace(column, size=len(counts), sample=sample, parts=readers)
    effective = counts * variance / noise(means.x) if noise else counts
    return pooled, Replicates(means.ids, effective, variance)


def evenly_replicated(counts: Floats) -> bool:
    """Whether the sites' means are so alike in their noise that one nugget will do."""
    low, high = np.quantile(counts, [0.05, 0.95])
    return bool(high <= 3 * low)
