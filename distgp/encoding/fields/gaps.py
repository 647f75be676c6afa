"""Fill the cells that some runs lack, by probabilistic principal components.

The components are fitted to the cells that exist, by stochastic EM. A gap gets its expected value,
given the run's other cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh, solve_triangular

from distgp.blocks import settings
from distgp.blocks.chunks import Box
from distgp.blocks.tasks import run
from distgp.encoding.fields.tiles import Tiles
from distgp.types import Bools, Floats, Ints

_SAMPLE = 1000
_MOST_COMPONENTS = 80
_FEWEST_RUNS = 3
"""The fewest runs that must have a cell. A cell that fewer have stays masked."""
_NOISES = 10.0 ** np.arange(-10, 0.5)


class Components(NamedTuple):
    centre: Floats
    patterns: Floats
    """The patterns, as (component, cell), for weights of unit variance."""
    noise: float

    @staticmethod
    def of(runs: Floats, count: int, noise: float) -> "Components":
        centre = runs.mean(axis=0)
        anomalies = (runs - centre) / np.sqrt(len(runs))
        wide = len(runs) < runs.shape[1]
        values, vectors = eigh(anomalies @ anomalies.T if wide else anomalies.T @ anomalies)
        leading = vectors[:, ::-1][:, :count].T
        roots = np.sqrt(values[::-1][:count].clip(0))[:, None]
        return Components(centre, leading @ anomalies if wide else roots * leading, noise)

    def fill_variances(self, runs: Floats) -> Floats:
        """The variance of each run's filled values, summed over its gaps."""
        gram = self.patterns @ self.patterns.T + self.noise * np.eye(len(self.patterns))
        variances = np.zeros(len(runs))
        for i in np.flatnonzero(~np.isfinite(runs).all(axis=1)):
            missing = self.patterns[:, ~np.isfinite(runs[i])]
            inner = missing @ missing.T
            variances[i] = self.noise * (
                np.trace(np.linalg.solve(gram - inner, inner)) + missing.shape[1]
            )
        return variances

    def filled(self, runs: Floats, rng: np.random.Generator | None = None) -> Floats:
        """The runs with each gap filled by its expected value, or with ``rng`` by a draw."""
        out = runs.copy()
        count = len(self.patterns)
        gram = self.patterns @ self.patterns.T + self.noise * np.eye(count)
        for values in out:
            gaps = ~np.isfinite(values)
            if not gaps.any():
                continue
            missing = self.patterns[:, gaps]
            factor = cho_factor(gram - missing @ missing.T, lower=True, check_finite=False)
            weights = cho_solve(factor, self.patterns @ np.where(gaps, 0.0, values - self.centre))
            if rng:
                normals = np.sqrt(self.noise) * rng.standard_normal(count)
                weights += solve_triangular(factor[0], normals, lower=True, trans=1)
            values[gaps] = self.centre[gaps] + weights @ missing
        return out


def _best_noise(filled: Floats, runs: Floats, count: int) -> float:
    """Choose the noise variance that best fills hidden cells.

    The gaps of other runs are hidden in a fifth of the runs, which the components do not see.
    """
    tested = max(min(len(runs) // 5, 40), 1)
    components = Components.of(filled[tested:], count, 0.0)
    gaps = ~np.isfinite(runs)
    hidden = np.resize(gaps[gaps.any(axis=1)][::-1], (tested, runs.shape[1]))
    if not hidden.any():  # The gaps are so rare that the sample has none.
        hidden[:, runs.shape[1] // 2 :] = True
    known = np.where(hidden, np.nan, runs[:tested])
    noises = _NOISES * (filled.var(axis=0).sum() + 1e-300)
    errors = [
        np.nansum((components._replace(noise=s).filled(known) - runs[:tested]) ** 2) for s in noises
    ]
    return float(noises[np.argmin(errors)])


def _fit(runs: Floats, rng: np.random.Generator) -> Components:
    most = max(min(_MOST_COMPONENTS, len(runs) // 2, runs.shape[1]), 1)
    filled = np.where(np.isfinite(runs), runs, np.nanmean(runs, axis=0))
    whole = np.isfinite(runs).all(axis=1)
    if whole.sum() >= max(10, len(runs) / 5):
        counts = [most] * 3
        noise = 1e-4 * filled.var(axis=0).sum() + 1e-300
        filled = Components.of(runs[whole], most, noise).filled(runs)
    else:  # From the means of the cells, too many components would learn the shapes of the gaps.
        counts = [*np.geomspace(1, most, 10).astype(int).repeat(2), most, most]
    for i, count in enumerate(counts):
        if i % 2 == 0:
            noise = _best_noise(filled, runs, count)
        components = Components.of(filled, count, noise)
        filled = components.filled(runs, rng if count == most else None)
    return components


@dataclass(frozen=True, eq=False)
class GapFiller:
    cells: Bools
    scales: Floats
    """The factors by which the modelled cells are multiplied to count alike."""
    components: Components

    def __call__(self, runs: Floats) -> Floats:
        """Fill the gaps of (run, cell), given with all cells.

        A run that has no cell stays empty.
        """
        present = np.flatnonzero(np.isfinite(runs[:, self.cells]).any(axis=1))
        block = present[:, None], np.flatnonzero(self.cells)
        filled = self.components.filled(runs[block] * self.scales) / self.scales
        runs[block] = np.where(np.isfinite(runs[block]), runs[block], filled)
        return runs


class Filled(NamedTuple):
    tiles: Tiles
    lost: Floats
    """The variance that filling takes from each cell, in units of the tiles' ``largest``."""
    runs: Floats
    """A row for each run with gaps: its position, and the share of the field's variance that is
    uncertain in it."""


def _fill_variances(keys: list[Box], tiles: Tiles, filler: GapFiller) -> Floats:
    runs = (tiles.read(key)[:, filler.cells] * filler.scales for key in keys)
    return np.concatenate([filler.components.fill_variances(values) for values in runs])


def fill_gaps(name: str, tiles: Tiles, rows: Ints, weights: Floats | None, seed: int) -> Filled:
    """Fill the gaps of a field.

    ``rows`` are some of the runs that have the field, in random order.
    """
    count = tiles.shape[0] if tiles.wide else min(len(rows), _SAMPLE)
    remedy = "Coarsen the field, or use gaps='drop_cells' or 'drop_runs'."
    settings.require_memory(48.0 * count * tiles.cells, f"Filling the gaps of {name!r}", remedy)
    everywhere = tuple(slice(0, size) for size in tiles.shape[1:])
    if tiles.wide:
        whole = np.empty(tiles.shape)
        for key in (key for group in tiles.groups() for key in group):
            whole[key] = tiles.read(key).reshape(whole[key].shape)
        whole = whole.reshape(len(whole), -1)
        sample = whole[rows[:_SAMPLE]]
    else:
        keys = [(slice(row, row + 1), *everywhere) for row in rows[:_SAMPLE].tolist()]
        sample = np.concatenate([tiles.read(key) for key in keys])
    cells = np.isfinite(sample).sum(axis=0) >= _FEWEST_RUNS
    if len(rows) <= _SAMPLE and np.isfinite(sample[:, cells]).all():
        return Filled(tiles, np.zeros(tiles.shape[1:]), np.empty((0, 2)))
    roots = np.sqrt(np.broadcast_to(1.0 if weights is None else weights, tiles.shape[1:])).ravel()
    scales = roots[cells] / (tiles.largest or 1.0)
    sample = np.where(np.isfinite(sample), sample, np.nan)[:, cells] * scales
    rng = np.random.default_rng(seed)
    components = _fit(sample, rng)
    deviations = (components.filled(sample, rng) - components.filled(sample)) / roots[cells]
    lost = np.zeros(tiles.cells)
    lost[cells] = np.mean(deviations**2, axis=0)
    filler = GapFiller(cells, scales, components)
    if tiles.wide:
        variances = components.fill_variances(whole[:, cells] * scales)
        filled = Tiles(filler(whole).reshape(tiles.shape), tiles.shape, tiles.tile, tiles.span)
    else:
        variances = np.concatenate(
            run(_fill_variances, tiles.groups(), tiles, filler, local=tiles.local)
        )
        filled = tiles.changed(filler, np.array(tiles.span))
    shares = variances / (np.nanvar(sample, axis=0).sum() + 1e-300)
    runs = np.column_stack([np.arange(len(shares)), shares])[shares > 0]
    return Filled(filled, lost.reshape(tiles.shape[1:]), runs)
