"""The principal components of a field, from passes over its tiles.

The second moments along the short side of the (run, cell) matrix are summed over tiles. Where that
side is short enough they are decomposed exactly, and otherwise by randomised subspace iteration.
Modes are then the regression of each cell on the components' weights, which also serves cells of
zero weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from distgp.blocks import settings
from distgp.blocks.chunks import Box
from distgp.blocks.journal import Journal, NoJournal, digest
from distgp.blocks.storage import Array, ArrayStore
from distgp.blocks.tasks import total
from distgp.encoding.fields.basis import MAX_RANK, Basis, rank_of, refuse_gaps
from distgp.encoding.fields.subgrid import Subgrid, choose_subgrid
from distgp.encoding.fields.tiles import Tiles
from distgp.encoding.fields.truncation import SAMPLE
from distgp.errors import OptionError, warn
from distgp.types import Bools, Floats, Ints

# Second moments hold nothing but rounding error below this share of the largest.
_FLOOR = 1e-13
_MAX_PASSES = 12


class Centre(NamedTuple):
    mean: Floats
    """The mean of each cell over the runs. It is NaN where any run lacks the cell."""
    varies: Bools
    gaps: int
    """The number of cells that some runs have and others lack."""


def _moments(values: Floats, first: Floats) -> tuple[Floats, Ints, Ints]:
    # Differences from one run keep a constant cell exact.
    with np.errstate(invalid="ignore"):
        shifted = values - first
        return shifted.sum(axis=0), np.isfinite(values).sum(axis=0), (shifted != 0).sum(axis=0)


def _centre(first: Floats, runs: int, sums: Floats, finite: Ints, differing: Ints) -> Centre:
    complete = finite == runs
    with np.errstate(invalid="ignore"):
        mean = np.where(complete, first + sums / runs, np.nan)
    return Centre(mean, complete & (differing > 0), int(np.sum(~complete & (finite > 0))))


@dataclass(frozen=True, eq=False)
class Anomalies:
    """The runs that did not fail, minus their mean and divided by `scale`."""

    tiles: Tiles
    valid: Bools
    weights: Floats | None
    centre: Centre | None = None
    """The centre of all cells. None for wide tiles, each of which holds every run."""
    journal: Journal = field(default_factory=NoJournal)
    """The journal of the passes that write nothing."""

    @property
    def scale(self) -> float:
        return self.tiles.largest or 1.0

    def keep_valid(self, key: Box, values: Floats) -> Floats:
        return values if self.valid[key[0]].all() else values[self.valid[key[0]]]

    def from_tile(self, key: Box, values: Floats) -> tuple[Centre, Floats]:
        """The centre and the anomalies of a tile, whose ``values`` are overwritten."""
        values = self.keep_valid(key, values)
        centre = self.centre or _centre(values[0], len(values), *_moments(values, values[0]))
        values[:, ~centre.varies] = 0.0
        values -= np.where(centre.varies, centre.mean, 0.0)
        values *= 1 / self.scale
        return centre, values

    def root_weights(self, cells: Box) -> Floats | float:
        if self.weights is None:
            return 1.0
        return np.sqrt(np.broadcast_to(self.weights, self.tiles.shape[1:])[cells]).ravel()

    def total(self, function: Callable[..., Any], *common: Any, name: str) -> Any:
        tiles = self.tiles
        return total(function, tiles.groups(), self, *common, name=name, local=tiles.local)

    def kept_total(self, function: Callable[..., Any], given: Floats | None, name: str) -> Any:
        """Sum over the tiles as `total` does, unless a killed fit has recorded the result."""
        if not self.journal.active:
            return self.total(function, given, name=name)
        key = digest(name, given, self.tiles.span, self.valid, self.weights)
        if record := self.journal.read(key):
            return tuple(values[()] for values in record.values())
        sums = self.total(function, given, name=name)
        self.journal.write(key, {f"sum{i}": np.asarray(part) for i, part in enumerate(sums)})
        return sums


def _sum_moments(keys: list[Box], data: Anomalies, first: Floats) -> tuple[Any, ...]:
    each = [_moments(data.keep_valid(key, data.tiles.read(key)), first) for key in keys]
    return tuple(sum(parts) for parts in zip(*each, strict=True))


def centred(data: Anomalies) -> Anomalies:
    row = int(np.argmax(data.valid))
    first = data.tiles.read((slice(row, row + 1), *data.tiles.groups()[0][0][1:]))[0]
    sums = data.kept_total(_sum_moments, first, name="Averaging fields")
    return replace(data, centre=_centre(first, int(data.valid.sum()), *sums))


def _second_moments(keys: list[Box], data: Anomalies, directions: Floats | None) -> tuple[Any, ...]:
    """The second moments (times any ``directions``), their trace, and the cells with gaps."""
    product: Any = 0.0
    trace = gaps = 0.0
    for key in keys:
        centre, anomalies = data.from_tile(key, data.tiles.read(key))
        if data.weights is not None:
            anomalies *= data.root_weights(key[1:])
        strip = anomalies.T if data.tiles.wide else anomalies
        product += strip.T @ (strip if directions is None else strip @ directions)
        trace = trace + np.vdot(anomalies, anomalies)
        gaps = gaps + centre.gaps
    return product, trace, gaps


def _leading(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    last = len(matrix) - 1
    if count < last // 4:
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(last - count + 1, last))
    else:
        values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > max(_FLOOR * values[-1], 0.0))[::-1][:count]
    return values[kept], vectors[:, kept]


def _spectrum(data: Anomalies, count: int, seed: int) -> tuple[Floats, Floats, float, int]:
    """The leading eigenpairs along the short side, the trace, and the cells with gaps."""
    short = int(data.valid.sum()) if data.tiles.wide else data.tiles.cells
    if short <= settings.exact_size():
        matrix, trace, gaps = data.kept_total(_second_moments, None, name="Finding the basis")
        return *_leading(matrix, count), trace, gaps
    settings.require_memory(
        8.0 * 5 * short * count,
        f"A basis for {data.tiles.shape[0]:,} runs of {data.tiles.cells:,} cells",
        "Give a small rank, coarsen the field, or use workers with more memory.",
    )
    vectors = np.random.default_rng(seed).standard_normal((short, count))
    errors = np.full(count // 2, np.inf)
    for _ in range(_MAX_PASSES):
        product, trace, gaps = data.kept_total(_second_moments, vectors, name="Finding the basis")
        # Nyström's approximation gains half a pass over the eigenvalues of the subspace alone.
        values, rotation = _leading(vectors.T @ product, count)
        vectors, roots, _ = np.linalg.svd(product @ rotation / np.sqrt(values), full_matrices=False)
        values = roots**2
        before = errors
        errors = trace - np.cumsum(np.pad(values, (0, count)))[: count // 2]
        if not len(values) or (before - errors <= 2e-3 * errors + 10 * _FLOOR * trace).all():
            break
    kept = values > _FLOOR * values.max(initial=0.0)
    return values[kept], vectors[:, kept], trace, gaps


class Cells(NamedTuple):
    """The decomposition at some cells, flattened to one axis."""

    mean: Floats
    patterns: Floats
    """The anomaly for one standard deviation of each mode's weight, as (mode, cell)."""
    leftover: Floats
    """The variance outside all modes."""


@dataclass(frozen=True, eq=False)
class Modes:
    data: Anomalies
    energy: Floats
    """The variance of each mode, summed over weighted cells."""
    variance: float
    """The field's variance, summed over weighted cells."""
    scores: Array
    """The modes' weights, as (run, mode), of unit variance, and NaN for a failed run."""
    gaps: int
    subgrid: Subgrid
    projected: tuple[Cells, Floats] | None
    """The decomposition at every cell, and the values on the subgrid. None for wide tiles."""

    def cells(self, box: Box, subgrid: Floats) -> Cells:
        """The cells of a box. Wide tiles are read again, and fill their share of the subgrid."""
        tiles = self.data.tiles
        if self.projected is not None:
            flat = np.arange(tiles.cells).reshape(tiles.shape[1:])[box].ravel()
            return Cells(*(values[..., flat] for values in self.projected[0]))
        key = (slice(0, tiles.shape[0]), *box)
        values = tiles.read(key)
        self.subgrid.fill(subgrid, key, values)
        centre, anomalies = self.data.from_tile(key, values)
        patterns = self.scores[self.data.valid].T @ anomalies / len(anomalies)
        variance = np.einsum("ij,ij->j", anomalies, anomalies) / len(anomalies)
        return Cells(centre.mean, patterns, variance - np.einsum("ij,ij->j", patterns, patterns))


def _project(
    keys: list[Box], data: Anomalies, dual: Floats, scores: Array, subgrid: Subgrid
) -> tuple[Floats, ...]:
    """Write the weights of a task's runs. Return the sums for the regression, and the subgrid."""
    start = keys[0][0].start
    checks = subgrid.blank(data.tiles.shape[1:])
    weights = np.full((keys[-1][0].stop - start, dual.shape[1]), np.nan)
    cross: Any = 0.0
    squares: Any = 0.0
    for key in keys:
        values = data.tiles.read(key)
        subgrid.fill(checks, key, values)
        _, anomalies = data.from_tile(key, values)
        tile_weights = anomalies @ dual
        weights[key[0].start - start + np.flatnonzero(data.valid[key[0]])] = tile_weights
        cross += tile_weights.T @ anomalies
        squares += np.einsum("ij,ij->j", anomalies, anomalies)
    scores[start : start + len(weights)] = weights
    weights = np.nan_to_num(weights)
    return weights.T @ weights, cross, squares, checks


def decompose(data: Anomalies, count: int, sample: Ints, seed: int, scratch: ArrayStore) -> Modes:
    """Find up to ``count`` modes. ``sample`` holds runs that did not fail, in random order."""
    tiles = data.tiles
    runs = int(data.valid.sum())
    data = data if tiles.wide else centred(data)
    values, vectors, trace, gaps = _spectrum(data, min(count, runs - 1, tiles.cells), seed)
    # Each mode's sign is set by its largest entry, so that it does not depend on rounding.
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    energy = values / runs
    subgrid = choose_subgrid(sample[:1000], tiles.shape[1:])
    if data.centre is None:
        whole = np.full((tiles.shape[0], len(energy)), np.nan)
        whole[data.valid] = vectors * np.sqrt(runs)
        return Modes(data, energy, trace / runs, whole, int(gaps), subgrid, None)
    first = tiles.groups()[0]
    sizes = {"run": tiles.shape[0], "mode": len(energy)}
    scores = scratch.create("scores", sizes, (first[-1][0].stop, 8))
    dual = (vectors.T * data.root_weights(first[0][1:])).T / np.sqrt(energy)
    sums = data.total(_project, dual, scores, subgrid, name="Projecting runs")
    gram, cross, squares, checks = sums
    patterns = np.linalg.solve(gram, cross)
    leftover = (squares - np.einsum("ij,ij->j", patterns, cross)) / runs
    projected = Cells(data.centre.mean, patterns, leftover), checks
    return Modes(data, energy, trace / runs, scores, data.centre.gaps, subgrid, projected)


def find_modes(
    name: str, data: Anomalies, basis: Basis, sample: Ints, seed: int, scratch: ArrayStore
) -> tuple[Modes, int | None]:
    """The modes, and the rank if the options set it."""
    runs = int(data.valid.sum())
    rank = rank_of(basis, name)
    exact = min(runs, data.tiles.cells) <= settings.exact_size()
    count = max(2 * (rank or 0) + 32, 256 if runs <= SAMPLE else 48 if rank and not exact else 128)
    while True:
        modes = decompose(data, count, sample, seed, scratch.scratch())
        if modes.gaps and basis.gaps not in ("drop_cells", "fill"):
            raise refuse_gaps(name, f"{modes.gaps:,} cells are missing in some runs only")
        available = min(len(modes.energy), runs - 2)
        # A front that moves needs many modes. A network can use them, and they cost little here.
        short = modes.energy.sum() < (1 - 1e-4) * modes.variance
        if exact and short and rank is None and len(modes.energy) == count < 256:
            count = 256
            continue
        if rank is not None or basis.variance is None:
            break
        enough = int(np.searchsorted(np.cumsum(modes.energy), basis.variance * modes.variance)) + 1
        if len(modes.energy) < count or 2 * enough <= count:
            return modes, min(enough, available)
        if enough > MAX_RANK:
            raise OptionError(
                f"variance={basis.variance} needs over {MAX_RANK:,} components of {name!r}. Lower "
                "it, or leave the rank to be chosen."
            )
        count *= 2
    if rank is not None and 0 < available < rank:
        warn(f"The runs of {name!r} support only {available} components, not rank={rank}.")
    return modes, rank and min(rank, available)
