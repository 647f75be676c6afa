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

from distgp.blocks.coarse import coarse_gaps, multilevel, with_coarse_levels
from distgp.blocks.column import Column, Runs
from distgp.blocks.index import BlockIndex, Index, nearest_distances, point_index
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
    """The conditioning sets, as (term, neighbours + 1).

    Each holds the nearest earlier runs, padded with -1, then the run itself.
    """
    ids: Ints

    def load(self) -> Patch:
        return self


def _earlier_sets(ranks: Ints, z: Floats, index: Index, count: int) -> Ints:
    """The nearest earlier runs of each run at ``ranks``, then the run itself.

    ``z`` is in maximin order, and the index is keyed by that order.
    """
    sets = np.empty((len(ranks), count + 1), np.int64)
    for batch in index.search(make_queries(z[ranks], before=ranks.astype(float)), count):
        keys = batch.rows[batch.sets, index.dims]
        sets[batch.which, :count] = np.where(batch.sets < 0, -1, keys)
    sets[:, count] = ranks
    return sets


def exact_patches(
    runs: Runs, embed: Embedding, count: int, reference: Floats | None = None
) -> list[Patch]:
    """Condition each run on its ``count`` nearest predecessors in the exact maximin order.

    With ``reference`` points, the predecessors are those of a `MultilevelIndex`.
    """
    z = embed(runs.x)
    order, _ = maximin_order(z)
    z = z[order]
    runs = runs.take(order)
    fine = point_index(z)
    index = fine if reference is None else with_coarse_levels(fine, fine.rows, embed(reference))
    patches = 2 * -(-len(z) // (2 * _PATCH_SIZE)) if len(z) > 500 else 1
    pieces = np.array_split(fine.rows[:, -1].astype(np.int64), patches)
    count = max(min(count, len(z) - 1), 1)
    sets = run(_earlier_sets, pieces, z, index, count, local=True)
    if len(z) <= 8 * _PATCH_SIZE:
        return [Patch(runs.x, runs.y, piece, runs.ids) for piece in sets]
    return [_compact(runs, piece) for piece in sets]


def _compact(runs: Runs, sets: Ints) -> Patch:
    used = np.zeros(len(runs.y) + 1, bool)
    used[sets] = True
    used[-1] = False
    x, y, ids = runs.take(used[:-1])
    return Patch(x, y, np.where(sets < 0, -1, (np.cumsum(used) - 1)[sets]), ids)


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
    return nearest_distances(index, make_queries(rows[:, : index.dims], before=rows[:, index.dims]))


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
    """Put the runs in blocks whose keys are their maximin order, and return these and their store.

    The blocks' payload is `Runs.pack`.
    """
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
        split = self.runs * (self.inputs + 2)
        values = self.storage.get(self.name, 0, split + self.sets[0] * self.sets[1])
        x, y, ids = Runs.unpack(values[:split].reshape(self.runs, -1))
        return Patch(x, y, values[split:].reshape(self.sets).astype(np.int64), ids)


def _store_patches(
    block: int, blocks: BlockIndex, index: Index, count: int, storage: ArrayStore
) -> list[StoredPatch]:
    rows = blocks.read(block)
    dims = index.dims
    stored: list[StoredPatch] = []
    for batch in index.search(make_queries(rows[:, :dims], before=rows[:, dims]), count):
        runs = Runs.unpack(np.concatenate([batch.rows, rows[batch.which]])[:, dims + 1 :])
        positions = len(batch.rows) + np.arange(len(batch.which))
        x, y, sets, ids = _compact(runs, np.column_stack([batch.sets, positions]))
        name = f"{block}-{len(stored)}"
        storage.put(name, np.concatenate([Runs(x, y, ids).pack().ravel(), sets.ravel()]))
        stored.append(StoredPatch(storage, name, len(x), x.shape[1], (len(sets), count + 1)))
    return stored


def _coarse_rows(block: int, index: BlockIndex, gap: float) -> Floats:
    rows = index.read(block)
    return rows[rows[:, index.dims] < _keys(np.array([gap]), np.zeros(1))]


def blockwise_patches(
    column: Column,
    embed: Embedding,
    count: int,
    storage: ArrayStore,
    reference: Floats | None = None,
) -> list[StoredPatch]:
    """The patches that `exact_patches` would give, but in the blockwise maximin order."""
    fine, ordered = order_blocks(column, embed, storage)
    blocks = range(len(fine.counts))
    local = not storage.shared
    index: Index = fine
    if reference is not None:
        gaps = coarse_gaps(fine, embed(reference))
        rows = np.concatenate(run(_coarse_rows, blocks, fine, min(gaps), local=local))
        rows = rows[np.argsort(rows[:, fine.dims])[: len(column.sample.y)]]
        ends = np.searchsorted(rows[:, fine.dims], _keys(np.array(gaps), np.zeros(len(gaps))))
        index = multilevel(fine, [rows[:end] for end in ends], gaps)
    stage = "Finding neighbours"
    patches = run(_store_patches, blocks, fine, index, count, storage, name=stage, local=local)
    ordered.clear()
    return [patch for stored in patches for patch in stored]
