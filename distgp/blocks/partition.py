"""Cut a column's runs into compact blocks, in two passes and bounded memory.

A k-d tree over the sample defines buckets that each fit a task. The first pass shuffles the table's
parts into buckets. The second puts each bucket's runs in k-d order, and writes them as blocks.
Every task can be run again with the same result.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from distgp.blocks import duplicates, settings
from distgp.blocks.coarse import extended_level, with_coarse_levels
from distgp.blocks.column import CACHED_ROWS, Column, Runs
from distgp.blocks.duplicates import Conflicts
from distgp.blocks.index import BlockIndex, Index, MemoryIndex, MultilevelIndex
from distgp.blocks.journal import Journal, Record, checksum, digest
from distgp.blocks.shuffle import Ranges, shuffle
from distgp.blocks.storage import Array, ArrayStore
from distgp.blocks.tasks import run
from distgp.errors import StoreError
from distgp.kernels.boxes import descend
from distgp.kernels.tree import kd_order
from distgp.types import Floats, Ints

_SAMPLED_PER_BUCKET = 400
"""The number of runs sampled for each bucket: enough to make the buckets equal within a tenth."""


class Layout(Protocol):
    """How a model wants its runs indexed."""

    def embed(self, x: Floats) -> Floats:
        """The coordinates in which neighbours are near."""

    def payload(self, runs: Runs) -> Floats:
        """The values to keep beside each run's coordinates and id."""


def indexed_rows(runs: Runs, layout: Layout) -> tuple[Floats, int]:
    z = layout.embed(runs.x[:1])
    dims = z.shape[1]
    payload = np.column_stack([layout.payload(runs.take(slice(1)))])
    rows = np.empty((len(runs.y), dims + 1 + payload.shape[1]))
    for start in range(0, len(rows), CACHED_ROWS):
        some = runs.take(slice(start, start + CACHED_ROWS))
        columns = [layout.embed(some.x), some.ids, layout.payload(some)]
        rows[start : start + CACHED_ROWS] = np.column_stack(columns)
    return rows, dims


def memory_index(runs: Runs, layout: Layout) -> MemoryIndex:
    return MemoryIndex(*indexed_rows(runs, layout))


def spanning(
    index: MemoryIndex | BlockIndex, sample: Runs, layout: Layout, reference: Floats | None
) -> Index:
    """Add coarse levels from the sample, if there are ``reference`` points to space them by."""
    if reference is None:
        return index
    return with_coarse_levels(index, indexed_rows(sample, layout)[0], layout.embed(reference))


def build_index(column: Column, layout: Layout) -> tuple[MemoryIndex | BlockIndex, Conflicts]:
    """Index every run, and report the duplicates that conflict."""
    if column.storage is not None:
        return partition(column, layout, column.storage)
    runs = column.load()
    return memory_index(runs, layout), duplicates.find_conflicts(runs)


class _Splits(NamedTuple):
    """A binary tree. A negative child ``~b`` is bucket ``b``."""

    axes: Ints
    cuts: Floats
    children: Ints
    tied: bool
    """Whether several of the sampled runs lie on a cut."""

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
    ties: list[int] = []

    def grow(keys: Floats, first: int, count: int) -> int:
        if count == 1:
            return ~first
        node = len(axes)
        left = count // 2
        axis = int(np.argmax(keys[:: len(keys) // 2000 + 1, :-1].std(axis=0)))
        middle = len(keys) * left // count
        # Complex numbers compare by their real parts first.
        keys = keys.take(np.argpartition(keys[:, axis] + 1j * keys[:, -1], middle), axis=0)
        axes.append(axis)
        cuts.append((keys[middle, axis], keys[middle, -1]))
        ties.append(int(np.count_nonzero(keys[:, axis] == keys[middle, axis])))
        children.append([])
        children[node] += [
            grow(keys[:middle], first, left),
            grow(keys[middle:], first + left, count - left),
        ]
        return node

    grow(keys, 0, min(buckets, len(keys)))
    pairs = np.array(children, np.int64).reshape(-1, 2)
    tied = max(ties, default=1) > 1
    return _Splits(np.array(axes, np.int64), np.array(cuts).reshape(-1, 2), pairs, tied)


def _bucket_of(layout: Layout, splits: _Splits, x: Floats) -> Ints:
    if splits.tied:
        return descend(_routing_keys(x, layout), splits.axes, splits.cuts, splits.children)
    # Ties are then too rare to matter, and duplicates still stay together.
    return descend(layout.embed(x), splits.axes, splits.cuts, splits.children)


def _padded(block: Floats, size: int) -> Floats:
    return np.pad(block, ((0, size - len(block)), (0, 0))) if len(block) < size else block


def _box(block: Floats, dims: int) -> Floats:
    columns = np.ascontiguousarray(block[:, :dims].T)
    return np.array([columns.min(axis=1), columns.max(axis=1)])


def write_blocks(rows: Floats, dims: int, blocks: Array, first: int) -> tuple[Ints, Floats]:
    """Write rows in k-d order as blocks from ``first``. Return their counts and boxes."""
    size = blocks.shape[1]
    pieces = [rows[start : start + size] for start in range(0, len(rows), size)]
    for number, block in enumerate(pieces, first):
        blocks[number] = _padded(block, size)
    boxes = np.array([_box(block, dims) for block in pieces]).reshape(-1, 2, dims)
    return np.array([len(block) for block in pieces], np.int64), boxes


def create_blocks(storage: ArrayStore, count: int, size: int, width: int) -> Array:
    sizes = {"block": count, "row": size, "column": width}
    return storage.create("blocks", sizes, (1, size, width))


def write_values(numbers: range, index: BlockIndex, values: Array) -> None:
    """Fill some blocks of an array for `BlockIndex.values`."""
    for block in numbers:
        column = index.read_values(block)
        values[block] = np.pad(column, (0, values.shape[1] - len(column)))


class _Written(NamedTuple):
    """The counts, boxes, checksums and conflicts of some consecutive blocks that were written."""

    counts: Ints
    boxes: Floats
    checksums: Ints
    conflicts: Conflicts

    def record(self) -> Record:
        pairs, first, second = self.conflicts
        conflicts = {"pairs": np.array(pairs), "first": first.pack(), "second": second.pack()}
        return {"counts": self.counts, "boxes": self.boxes, "checksums": self.checksums} | conflicts

    @staticmethod
    def of(record: Record) -> "_Written":
        first = Runs.unpack(record["first"])
        conflicts = Conflicts(int(record["pairs"]), first, Runs.unpack(record["second"]))
        return _Written(record["counts"], record["boxes"], record["checksums"], conflicts)


def _are_intact(item: tuple[int, Ints], blocks: Array) -> bool:
    """Whether the blocks from a first have these checksums. A crash may have lost some."""
    first, checksums = item
    try:
        return all(checksum(blocks[n]) == value for n, value in enumerate(checksums, first))
    except StoreError:
        return False


def _sort_bucket(
    item: tuple[int, Ranges], layout: Layout, blocks: Array, journal: Journal
) -> _Written:
    first, ranges = item
    name = f"blocks-{first}"
    record = journal.read(name)
    if record and _are_intact((first, record["checksums"]), blocks):
        return _Written.of(record)
    runs = Runs.unpack(ranges.read())
    conflicts = duplicates.find_conflicts(runs)
    rows, dims = indexed_rows(runs, layout)
    del runs
    order = kd_order(rows[:, :dims])
    size = blocks.shape[1]
    described = []
    for number, start in enumerate(range(0, len(rows), size), first):
        block = rows.take(order[start : start + size], axis=0)
        padded = _padded(block, size)
        blocks[number] = padded
        described.append((len(block), _box(block, dims), checksum(padded)))
    counts, boxes, checksums = map(np.array, zip(*described, strict=True))
    written = _Written(counts, boxes, checksums, conflicts)
    journal.write(name, written.record())
    return written


def _reopen_blocks(storage: ArrayStore, count: int, size: int, width: int) -> Array:
    return storage.reopen(
        "blocks", {"block": count, "row": size, "column": width}, (1, size, width)
    )


def _finished(
    journal: Journal, storage: ArrayStore, size: int, width: int
) -> tuple[Array, _Written] | None:
    """The blocks, if an earlier fit wrote them all."""
    if not (record := journal.read("blocks")):
        return None
    written = _Written.of(record)
    blocks = _reopen_blocks(storage, len(written.counts), size, width)
    items = [(i, written.checksums[i : i + 64]) for i in range(0, len(written.counts), 64)]
    return (blocks, written) if all(run(_are_intact, items, blocks)) else None


def partition(column: Column, layout: Layout, storage: ArrayStore) -> tuple[BlockIndex, Conflicts]:
    """Write the array "blocks" in ``storage``, in place of any that is there."""
    size = min(settings.block_size(), column.size)
    part = settings.part_size(column.sample.x.shape[1] + 2)
    buckets = -(-column.size // max(part, size))
    sample = column.sample.take(slice(max(_SAMPLED_PER_BUCKET * buckets, 5000)))
    splits = _choose_splits(_routing_keys(sample.x, layout), buckets)
    # The sample's rows stand for the layout, and for the way that the column is encoded.
    rows = indexed_rows(sample, layout)[0]
    key = digest(rows, *splits, column.size, size, part, settings.fan_out(storage.remote))
    _, result = storage.resumable(f"index {key}")
    if finished := _finished(result, storage, size, rows.shape[1]):
        blocks, written = finished
        return BlockIndex(blocks, written.counts, written.boxes), written.conflicts

    scratch, journal = storage.resumable(f"shuffle {key}")
    if result.names():  # Its files may have been half removed.
        scratch.clear()
        result.clear()
    filled = shuffle(column, partial(_bucket_of, layout, splits), splits.buckets, scratch, journal)
    needed = np.array([-(-ranges.size // size) for ranges in filled])
    blocks = _reopen_blocks(storage, int(needed.sum()), size, rows.shape[1])
    items = list(zip((np.cumsum(needed) - needed).tolist(), filled, strict=True))
    local = not storage.shared
    pieces = run(_sort_bucket, items, layout, blocks, journal, name="Writing blocks", local=local)
    counts, boxes, checksums = (np.concatenate([p[i] for p in pieces]) for i in range(3))
    conflicts = duplicates.merge([piece.conflicts for piece in pieces])
    result.write("blocks", _Written(counts, boxes, checksums, conflicts).record())
    scratch.clear()
    return BlockIndex(blocks, counts, boxes), conflicts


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
    """Add rows to an index. Stored blocks stay as they are, and the new rows go into new blocks."""
    if storage is None or isinstance(index, MemoryIndex):
        return MemoryIndex(np.concatenate([all_rows(index), rows]), index.dims)
    size = index.blocks.shape[1]
    rows = rows[kd_order(rows[:, : index.dims])]
    new = np.zeros((-(-len(rows) // size), size, rows.shape[1]))
    counts, boxes = write_blocks(rows, index.dims, new, 0)
    dims = ("block", "row", "column")
    blocks = storage.extend("blocks", dims, index.blocks, new, (1, *new.shape[1:]))
    values = None
    if index.values is not None:
        added = np.zeros(new.shape[:2])
        write_values(range(len(new)), BlockIndex(new, counts, boxes), added)
        values = storage.extend("values", dims[:2], index.values, added, (1, size))
    boxes = np.concatenate([index.boxes, boxes])
    return BlockIndex(blocks, np.append(index.counts, counts), boxes, values=values)
