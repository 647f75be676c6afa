"""Maximin orders and nearest-earlier neighbours, for runs in memory or in blocks.

A maximin order is an order by falling gap, where a run's gap is its distance to the nearest earlier
run. So blocks are ordered on their own, and their orders are merged by gap, with no global sort.
Two close runs in adjacent blocks then both come too early, as each gap ignored the other run.
Measuring each gap again across blocks moves the later of the two back.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.index import BlockIndex, MemoryIndex
from distgp.blocks.partition import create_blocks, partition
from distgp.blocks.storage import Array, ArrayStore
from distgp.blocks.tasks import run
from distgp.kernels.maximin import maximin_order
from distgp.kernels.search import make_queries
from distgp.types import Floats, Ints

Embedding = Callable[[Floats], Floats]

_PATCH_SIZE = 1_250
_ID_BITS = 40


class Patch(NamedTuple):
    """Some terms of Vecchia's likelihood, with all the runs that they involve."""

    x: Floats
    y: Floats
    sets: Ints
    """(term, neighbours + 1): the nearest earlier runs, padded with -1, then the run itself."""

    def load(self) -> Patch:
        return self


def _earlier_sets(positions: Ints, index: MemoryIndex, count: int) -> Ints:
    rows = index.rows[positions]
    dims = index.dims
    sets = np.empty((len(positions), count + 1), np.int64)
    for batch in index.search(make_queries(rows[:, :dims], before=rows[:, dims]), count):
        sets[batch.which, :count] = batch.sets
    sets[:, count] = positions
    return sets


def exact_patches(runs: Runs, embed: Embedding, count: int) -> list[Patch]:
    """Condition each run on its ``count`` nearest predecessors in the exact maximin order."""
    z = embed(runs.x)
    order, _ = maximin_order(z)
    index = MemoryIndex(np.column_stack([z[order], np.arange(len(z))]), z.shape[1])
    runs = runs.take(order[index.rows[:, -1].astype(np.int64)])
    patches = 2 * -(-len(z) // (2 * _PATCH_SIZE)) if len(z) > 500 else 1
    pieces = np.array_split(np.arange(len(z)), patches)
    count = max(min(count, len(z) - 1), 1)
    sets = run(_earlier_sets, pieces, index, count, local=True)
    if len(z) <= 8 * _PATCH_SIZE:
        return [Patch(runs.x, runs.y, piece) for piece in sets]
    return [_compact(runs.x, runs.y, piece) for piece in sets]


def _compact(x: Floats, y: Floats, sets: Ints) -> Patch:
    used = np.zeros(len(y) + 1, bool)
    used[sets] = True
    used[-1] = False
    renumbered = np.where(sets < 0, -1, (np.cumsum(used) - 1)[sets])
    return Patch(x[used[:-1]], y[used[:-1]], renumbered)


@dataclass(frozen=True)
class _RunsLayout:
    """A layout whose rows hold the runs themselves, so that any geometry can be tried on them."""

    embed: Embedding

    def payload(self, runs: Runs) -> Floats:
        return runs.pack()


def _keys(gaps: Floats, ids: Floats) -> Floats:
    """Unique keys that rise as the squared gap falls, in steps of 1% of the gap."""
    level = np.clip(np.floor(-32.0 * np.log2(np.maximum(gaps, 1e-300))) + 2048, 0, 8191)
    # An odd multiplier permutes the ids, so that ties do not follow the archive's order.
    mixed = ids.astype(np.uint64) * np.uint64(0x9E3779B97F) & np.uint64(2**_ID_BITS - 1)
    return level * 2.0**_ID_BITS + mixed


def _gaps_within(index: BlockIndex, rows: Floats) -> Floats:
    order, lengths = maximin_order(rows[:, : index.dims])
    gaps = np.empty(len(rows))
    gaps[order] = lengths
    return gaps


def _gaps_across(index: BlockIndex, rows: Floats) -> Floats:
    gaps = np.empty(len(rows))
    for batch in index.search(make_queries(rows[:, : index.dims], before=rows[:, index.dims]), 1):
        gaps[batch.which] = batch.distances[:, 0]
    return gaps


def _rekey(
    block: int, index: BlockIndex, measure: Callable[[BlockIndex, Floats], Floats], out: Array
) -> None:
    rows = index.read(block)
    padded = np.zeros(out.shape[1:])
    padded[: len(rows)] = rows
    padded[: len(rows), index.dims] = _keys(measure(index, rows), rows[:, -1])
    out[block] = padded


def order_blocks(
    column: Column, embed: Embedding, scratch: ArrayStore
) -> tuple[BlockIndex, ArrayStore]:
    """Blocks whose keys are the order and whose payload is `Runs.pack`, and their store."""
    storage = scratch.scratch()
    index, _ = partition(column, _RunsLayout(embed), storage)
    for measure in _gaps_within, _gaps_across, _gaps_across:
        previous = storage
        storage = scratch.scratch()
        out = create_blocks(storage, *index.blocks.shape)
        blocks = range(len(index.counts))
        run(_rekey, blocks, index, measure, out, name="Ordering runs", local=not storage.shared)
        index = BlockIndex(out, index.counts, index.boxes)
        previous.clear()
    return index, storage


@dataclass(frozen=True)
class StoredPatch:
    storage: ArrayStore
    name: str
    runs: int
    inputs: int
    sets: tuple[int, int]

    def load(self) -> Patch:
        split = self.runs * (self.inputs + 1)
        values = self.storage.get(self.name, 0, split + self.sets[0] * self.sets[1])
        runs = values[:split].reshape(self.runs, -1)
        return Patch(runs[:, :-1], runs[:, -1], values[split:].reshape(self.sets).astype(np.int64))


def _store_patches(
    block: int, index: BlockIndex, count: int, storage: ArrayStore
) -> list[StoredPatch]:
    rows = index.read(block)
    dims = index.dims
    stored: list[StoredPatch] = []
    for batch in index.search(make_queries(rows[:, :dims], before=rows[:, dims]), count):
        runs = Runs.unpack(np.concatenate([batch.rows, rows[batch.which]])[:, dims + 1 :])
        positions = len(batch.rows) + np.arange(len(batch.which))
        x, y, sets = _compact(runs.x, runs.y, np.column_stack([batch.sets, positions]))
        name = f"{block}-{len(stored)}"
        storage.put(name, np.concatenate([np.column_stack([x, y]).ravel(), sets.ravel()]))
        stored.append(StoredPatch(storage, name, len(x), x.shape[1], (len(sets), count + 1)))
    return stored


def blockwise_patches(
    column: Column, embed: Embedding, count: int, storage: ArrayStore
) -> list[StoredPatch]:
    """Condition every run on its exact nearest predecessors in the blockwise maximin order."""
    index, ordered = order_blocks(column, embed, storage)
    blocks = range(len(index.counts))
    local = not storage.shared
    patches = run(
        _store_patches, blocks, index, count, storage, name="Finding neighbours", local=local
    )
    ordered.clear()
    return [patch for stored in patches for patch in stored]
