"""A field's runs, read in tiles that do not depend on how the archive is chunked.

A tile spans the short side of the (run, cell) matrix: all cells of a few runs, or a few cells of
all runs. Out of core, each chunk of the archive is read once and spilled uncompressed, laid out so
that its share of any tile is one range of bytes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike, NDArray

from distgp.blocks import settings
from distgp.blocks.chunks import Box, bounded_chunks, box_shape, chunk_keys, sides
from distgp.blocks.journal import Journal, NoJournal, Record, checksum, digest
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import compute, run, share, task
from distgp.errors import StoreError
from distgp.types import DuckArray, Floats, Ints


def _pieces(chunk: Box, box: tuple[int, ...]) -> Iterator[Box]:
    """The parts of a chunk's cells that lie in different boxes, counted from the chunk's corner."""
    cuts = (
        np.unique(np.clip(np.arange(0, s.stop + side, side), s.start, s.stop)) - s.start
        for s, side in zip(chunk, box, strict=True)
    )
    return product(*([*map(slice, edges[:-1].tolist(), edges[1:].tolist())] for edges in cuts))


@dataclass(frozen=True, eq=False)
class _Spilled:
    storage: ArrayStore
    edges: tuple[Ints, ...]
    """The chunks' boundaries along each axis."""
    box: tuple[int, ...]
    dtype: DTypeLike

    def chunk(self, index: tuple[int, ...]) -> Box:
        pairs = zip(self.edges, index, strict=True)
        return tuple(slice(int(edges[i]), int(edges[i + 1])) for edges, i in pairs)

    def write(self, index: tuple[int, ...], values: NDArray) -> NDArray:
        """Store one chunk, and return what was stored."""
        pieces = [values[:, *piece].ravel() for piece in _pieces(self.chunk(index)[1:], self.box)]
        flat = np.concatenate(pieces) if pieces[1:] else pieces[0]
        self.storage.put(str(index), flat, self.dtype)
        return flat

    def record_name(self, index: tuple[int, ...]) -> str:
        return digest(self.chunk(index))

    def is_intact(self, index: tuple[int, ...], expected: int) -> bool:
        size = math.prod(sides(self.chunk(index)))
        try:
            return checksum(self.storage.get(str(index), 0, size, self.dtype)) == expected
        except StoreError:
            return False

    def __getitem__(self, key: Box) -> Floats:
        out = np.empty(sides(key))
        overlapping = (
            range(np.searchsorted(e, s.start, "right") - 1, np.searchsorted(e, s.stop))
            for e, s in zip(self.edges, key, strict=True)
        )
        for index in product(*overlapping):
            chunk = self.chunk(index)
            pairs = zip(chunk, key, strict=True)
            common = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
            whole = sides(chunk)
            extent = sides(common)
            skipped = [a.start - b.start for a, b in zip(common, chunk, strict=True)]
            earlier = sum(
                math.prod(extent[1:axis]) * skipped[axis] * math.prod(whole[axis + 1 :])
                for axis in range(1, len(key))
            )
            start = whole[0] * earlier + skipped[0] * math.prod(extent[1:])
            values = self.storage.get(str(index), start, start + math.prod(extent), self.dtype)
            pairs = zip(common, key, strict=True)
            target = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
            out[target] = values.reshape(extent)
        return out


def _compose(
    first: Callable[[Floats], Floats], second: Callable[[Floats], Floats], values: Floats
) -> Floats:
    return second(first(values))


@dataclass(frozen=True, eq=False)
class Tiles:
    source: Any
    shape: tuple[int, ...]
    """The shape of the field, as (run, *cells)."""
    tile: tuple[int, ...]
    span: tuple[float, float]
    """The least and the greatest of the finite values."""
    change: Callable[[Floats], Floats] | None = None
    """A function that is applied to each tile as it is read."""

    @property
    def largest(self) -> float:
        return max(-self.span[0], self.span[1], 0.0)

    def changed(self, change: Callable[[Floats], Floats], span: Floats) -> "Tiles":
        both = partial(_compose, self.change, change) if self.change else change
        return replace(self, change=both, span=(float(span[0]), float(span[1])))

    @property
    def local(self) -> bool:
        return isinstance(self.source, np.ndarray)

    @property
    def cells(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def wide(self) -> bool:
        """Whether a tile holds all runs. If not, it holds all cells."""
        return self.cells > self.shape[0]

    def groups(self) -> list[list[Box]]:
        """The tiles of each task."""
        keys = chunk_keys(self.shape, self.tile)
        size = min(max(len(keys) // 8, 1), 8)
        return [keys[start : start + size] for start in range(0, len(keys), size)]

    def read(self, key: Box) -> Floats:
        """A (run, cell) copy, which the caller may overwrite."""
        values = np.array(self.source[key], float, order="C") if self.local else self.source[key]
        flat: Floats = values.reshape(len(values), -1)
        return self.change(flat) if self.change else flat


def cell_box(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The cells that are stored and predicted together, for a field of shape (run, *cells)."""
    runs = shape[0]
    cells = math.prod(shape[1:])
    most = settings.tile_size() // (runs if cells > runs else 128)
    return box_shape(shape[1:], min(max(cells // 16, 1024), most, 65_536))


def _statistics(values: NDArray) -> tuple[NDArray, tuple[float, float]]:
    """The number of finite cells in each run, and their span."""
    finite = np.isfinite(values)
    counts = np.count_nonzero(finite.reshape(len(values), -1), axis=1).astype(np.int32)
    low = values.min(where=finite, initial=np.inf)
    high = values.max(where=finite, initial=-np.inf)
    return counts, (float(low), float(high))


def _spill(index: tuple[int, ...], values: NDArray, spilled: _Spilled, journal: Journal) -> Record:
    stored = spilled.write(index, values)
    counts, span = _statistics(values)
    record = {"counts": counts, "span": np.array(span)}
    if journal.active:
        journal.write(spilled.record_name(index), record | {"checksum": np.array(checksum(stored))})
    return record


def _kept(index: tuple[int, ...], spilled: _Spilled, journal: Journal) -> Record | None:
    record = journal.read(spilled.record_name(index))
    return record if record and spilled.is_intact(index, int(record["checksum"])) else None


def _spill_all(data: da.Array, spilled: _Spilled, journal: Journal) -> dict[Any, Record]:
    """Each chunk's statistics. Those that a killed fit has spilled are not read again."""
    indices = list(np.ndindex(data.numblocks))
    names = journal.names()
    recorded = [index for index in indices if spilled.record_name(index) in names]
    kept = zip(recorded, run(_kept, recorded, spilled, journal), strict=True)
    records = {index: record for index, record in kept if record}
    lacking = [index for index in indices if index not in records]
    blocks = data.to_delayed()
    common = share(spilled), share(journal)
    tasks = [task(_spill, index, blocks[index], *common) for index in lacking]
    return records | dict(zip(lacking, compute(*tasks, name="Reading fields"), strict=True))


def stage_field(
    data: DuckArray, storage: ArrayStore, journal: Journal | None = None
) -> tuple[Tiles, NDArray]:
    """The tiles of a (run, *cells) array, and the number of finite cells in each run."""
    shape = data.shape
    size = settings.tile_size()
    runs = shape[0]
    cells = math.prod(shape[1:])
    tile = (runs, *cell_box(shape)) if cells > runs else (max(size // cells, 1), *shape[1:])
    if not storage.shared:
        (values,) = compute(data, name="Reading fields")
        counts, span = _statistics(values)
        return Tiles(values, shape, tile, span), counts
    data = da.from_array(data, tile, name=False) if isinstance(data, np.ndarray) else data
    # Small chunks are merged, as each tile costs one read for every chunk that it meets.
    data = data.rechunk(bounded_chunks(data.chunks, 8 * size // data.dtype.itemsize * 2, True))
    edges = tuple(np.cumsum([0, *sizes]) for sizes in data.chunks)
    spilled = _Spilled(storage, edges, tile[1:], data.dtype)
    records = _spill_all(data, spilled, journal or NoJournal())
    counts = np.zeros(runs, np.int32 if cells < 2**31 else np.int64)
    for index, record in records.items():
        counts[spilled.chunk(index)[0]] += record["counts"]
    lows, highs = zip(*(record["span"].tolist() for record in records.values()), strict=True)
    return Tiles(spilled, shape, tile, (min(lows), max(highs))), counts
