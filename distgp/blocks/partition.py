"""Cut a column's runs into compact blocks, in two passes and bounded memory.

A k-d tree over the sample defines buckets that each fit a task. The first pass sorts each part of
the table by bucket and spills it. The second gathers each bucket's ranges from the spills, puts
them in k-d order, and writes them as blocks. Every task can be run again with the same result.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from distgp.blocks import duplicates, settings
from distgp.blocks.coarse import extended_level, with_coarse_levels
from distgp.blocks.column import Column, Runs
from distgp.blocks.duplicates import Conflicts
from distgp.blocks.index import BlockIndex, Index, MemoryIndex, MultilevelIndex
from distgp.blocks.storage import Array, ArrayStore
from distgp.blocks.tasks import run
from distgp.kernels.boxes import descend
from distgp.kernels.tree import kd_order
from distgp.types import Floats, Ints


class Layout(Protocol):
    """How a model wants its runs indexed."""

    def embed(self, x: Floats) -> Floats:
        """The coordinates in which neighbours are near."""

    def payload(self, runs: Runs) -> Floats:
        """What to keep beside each run's coordinates and id."""


def indexed_rows(runs: Runs, layout: Layout) -> tuple[Floats, int]:
    z = layout.embed(runs.x)
    return np.column_stack([z, runs.ids, layout.payload(runs)]), z.shape[1]


def memory_index(runs: Runs, layout: Layout) -> MemoryIndex:
    return MemoryIndex(*indexed_rows(runs, layout))


def spanning(
    index: MemoryIndex | BlockIndex, sample: Runs, layout: Layout, reference: Floats | None
) -> Index:
    """With coarse levels from the sample, if there are ``reference`` points to space them by."""
    if reference is None:
        return index
    return with_coarse_levels(index, indexed_rows(sample, layout)[0], layout.embed(reference))


def build_index(column: Column, layout: Layout) -> tuple[MemoryIndex | BlockIndex, Conflicts]:
    """Index every run, and report the duplicates that conflict."""
    if column.storage is not None:
        column.storage.clear()
        return partition(column, layout, column.storage)
    runs = column.load()
    return memory_index(runs, layout), duplicates.find_conflicts(runs)


class _Splits(NamedTuple):
    """A binary tree. A negative child ``~b`` is bucket ``b``."""

    axes: Ints
    cuts: Floats
    children: Ints

    @property
    def buckets(self) -> int:
        return len(self.axes) + 1


def _routing_keys(x: Floats, layout: Layout) -> Floats:
    # The last key splits runs that tie on a cut, as a grid's do, and keeps duplicates together.
    return np.column_stack([layout.embed(x), duplicates.fingerprints(x) >> np.uint64(11)])


def _choose_splits(keys: Floats, buckets: int) -> _Splits:
    axes: list[int] = []
    cuts: list[tuple[float, float]] = []
    children: list[list[int]] = []

    def grow(keys: Floats, first: int, count: int) -> int:
        if count == 1:
            return ~first
        node = len(axes)
        left = count // 2
        axis = int(np.argmax(keys[:, :-1].std(axis=0)))
        keys = keys[np.lexsort((keys[:, -1], keys[:, axis]))]
        middle = len(keys) * left // count
        axes.append(axis)
        cuts.append((keys[middle, axis], keys[middle, -1]))
        children.append([])
        children[node] += [
            grow(keys[:middle], first, left),
            grow(keys[middle:], first + left, count - left),
        ]
        return node

    grow(keys, 0, min(buckets, len(keys)))
    pairs = np.array(children, np.int64).reshape(-1, 2)
    return _Splits(np.array(axes, np.int64), np.array(cuts).reshape(-1, 2), pairs)


def _spill(
    item: tuple[int, Callable[[], Runs]], layout: Layout, splits: _Splits, scratch: ArrayStore
) -> Ints:
    number, read = item
    runs = read()
    bucket = descend(_routing_keys(runs.x, layout), *splits)
    narrow = bucket.astype(np.min_scalar_type(splits.buckets))  # Small integers sort by radix.
    scratch.put(str(number), runs.pack().take(np.argsort(narrow, kind="stable"), axis=0))
    return np.bincount(bucket, minlength=splits.buckets)


def write_blocks(rows: Floats, dims: int, blocks: Array, first: int) -> tuple[Ints, Floats]:
    """Write rows in k-d order as blocks from ``first``. Return their counts and boxes."""
    size = blocks.shape[1]
    counts = []
    boxes = []
    for number, start in enumerate(range(0, len(rows), size), first):
        block = rows[start : start + size]
        missing = size - len(block)
        blocks[number] = np.pad(block, ((0, missing), (0, 0))) if missing else block
        counts.append(len(block))
        columns = np.ascontiguousarray(block[:, :dims].T)
        boxes.append([columns.min(axis=1), columns.max(axis=1)])
    return np.array(counts, np.int64), np.array(boxes).reshape(-1, 2, dims)


def create_blocks(storage: ArrayStore, count: int, size: int, width: int) -> Array:
    sizes = {"block": count, "row": size, "column": width}
    return storage.create("blocks", sizes, (1, size, width))


def _sort_bucket(
    item: tuple[int, Ints, Ints], inputs: int, layout: Layout, scratch: ArrayStore, blocks: Array
) -> tuple[Ints, Floats, Conflicts]:
    first, starts, counts = item
    width = inputs + 2
    pieces = [
        scratch.get(str(part), starts[part] * width, (starts[part] + counts[part]) * width)
        for part in np.flatnonzero(counts)
    ]
    runs = Runs.unpack(np.concatenate(pieces).reshape(-1, width))
    del pieces
    rows, dims = indexed_rows(runs, layout)
    rows = rows.take(kd_order(rows[:, :dims]), axis=0)
    return *write_blocks(rows, dims, blocks, first), duplicates.find_conflicts(runs)


def partition(column: Column, layout: Layout, storage: ArrayStore) -> tuple[BlockIndex, Conflicts]:
    inputs = column.sample.x.shape[1]
    local = not storage.shared
    width = indexed_rows(column.sample.take(slice(1)), layout)[0].shape[1]
    size = min(settings.block_size(), column.size)
    buckets = -(-column.size // max(settings.part_size(inputs + 2), size))
    splits = _choose_splits(_routing_keys(column.sample.x, layout), buckets)

    scratch = storage.scratch()
    parts = list(enumerate(column.parts))
    sizes = np.array(run(_spill, parts, layout, splits, scratch, name="Routing runs", local=local))
    starts = np.cumsum(sizes, axis=1) - sizes
    needed = -(-sizes.sum(axis=0) // size)
    firsts = np.cumsum(needed) - needed
    blocks = create_blocks(storage, int(needed.sum()), size, width)
    items = [(int(firsts[b]), starts[:, b], sizes[:, b]) for b in np.flatnonzero(needed)]
    written = run(
        _sort_bucket, items, inputs, layout, scratch, blocks, name="Writing blocks", local=local
    )
    scratch.clear()
    counts, boxes, conflicts = zip(*written, strict=True)
    index = BlockIndex(blocks, np.concatenate(counts), np.concatenate(boxes))
    return index, duplicates.merge(conflicts)


def all_rows(index: Index) -> Floats:
    if isinstance(index, MultilevelIndex):
        return all_rows(index.fine)
    if isinstance(index, MemoryIndex):
        return index.rows
    return np.concatenate([index.read(block) for block in range(len(index.counts))])


def append_rows(index: Index, rows: Floats, storage: ArrayStore | None) -> Index:
    if isinstance(index, MultilevelIndex):
        fine = _append_fine(index.fine, rows, storage)
        return MultilevelIndex(fine, [extended_level(level, rows) for level in index.levels])
    return _append_fine(index, rows, storage)


def _append_fine(
    index: MemoryIndex | BlockIndex, rows: Floats, storage: ArrayStore | None
) -> MemoryIndex | BlockIndex:
    """Stored blocks stay as they are, and the new rows go into new blocks."""
    if storage is None or isinstance(index, MemoryIndex):
        return MemoryIndex(np.concatenate([all_rows(index), rows]), index.dims)
    size = index.blocks.shape[1]
    rows = rows[kd_order(rows[:, : index.dims])]
    new = np.zeros((-(-len(rows) // size), size, rows.shape[1]))
    counts, boxes = write_blocks(rows, index.dims, new, 0)
    dims = ("block", "row", "column")
    blocks = storage.extend("blocks", dims, index.blocks, new, (1, *new.shape[1:]))
    return BlockIndex(blocks, np.append(index.counts, counts), np.concatenate([index.boxes, boxes]))
