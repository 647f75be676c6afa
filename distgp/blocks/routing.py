"""Spread points over tasks so that each task needs few blocks, and restore their order."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol, runtime_checkable

import numpy as np
from dask.delayed import Delayed

from distgp.blocks.journal import Journal, digest
from distgp.blocks.placement import is_placing, placing, sequence_keys
from distgp.blocks.tasks import (
    compute,
    current_client,
    in_task,
    run,
    serial_blas,
    share,
    task,
    thread_count,
)
from distgp.types import Floats, Ints

TASK_SIZE = 2500
_BLOCKS_PER_TASK = 40
_LONGEST_TASK = 250_000


@runtime_checkable
class Routed(Protocol):
    """A model that says how to split points among tasks. Any other gets them in order."""

    @property
    def task_size(self) -> int:
        """The number of points that one task takes."""

    @property
    def stored_blocks(self) -> int:
        """The number of blocks that the model reads from a store, if it is used everywhere."""

    def route(self, x: Floats) -> Ints:
        """An order in which consecutive points use the same runs."""


Work = Callable[[Any, Floats], Floats]
"""A function ``work(model, rows)`` that gives an array with one result for each finite row."""


def _finite_rows(rows: Floats) -> Ints:
    finite = np.isfinite(rows)
    return np.arange(len(rows)) if finite.all() else np.flatnonzero(finite.all(axis=1))


def _route(model: object, rows: Floats) -> Ints:
    finite = _finite_rows(rows)
    if not isinstance(model, Routed):
        return finite
    return finite[model.route(rows if len(finite) == len(rows) else rows[finite])]


def _map_piece(
    work: Work, model: object, rows: Floats, order: Ints, piece: int, pieces: int
) -> Floats:
    count = len(order)
    # Batches do not depend on the cluster, so that a journal of them serves on another one.
    batches = max(_count_batches(model, count), pieces)
    edges = count * np.arange(batches * piece // pieces, batches * (piece + 1) // pieces + 1)
    pairs = pairwise((edges // batches).tolist())
    return np.concatenate([work(model, rows.take(order[a:b], axis=0)) for a, b in pairs])


def journaled(work: Work, journal: Journal, key: str) -> Work:
    """Wrap ``work`` so that it is done only once for the same rows.

    The journal must be the model's own.
    """
    return partial(_recalled, work, journal, key) if journal.active else work


def _recalled(work: Work, journal: Journal, key: str, model: object, rows: Floats) -> Floats:
    name = digest(key, rows)
    if record := journal.read(name):
        return record["results"]
    results = work(model, rows)
    journal.write(name, {"results": results})
    return results


def _restore_order(count: int, order: Ints, *pieces: Floats) -> Floats:
    out = np.full((count, *pieces[0].shape[1:]), np.nan)
    start = 0
    for piece in pieces:
        out[order[start : start + len(piece)]] = piece
        start += len(piece)
    return out


def _map_all(work: Work, model: object, rows: Floats) -> Floats:
    finite = _finite_rows(rows)
    return _restore_order(len(rows), finite, work(model, rows[finite]))


def _stored_blocks(model: object) -> int:
    return model.stored_blocks if isinstance(model, Routed) else 0


def _count_batches(model: object, count: int) -> int:
    # Up to eight tasks, a piece may be smaller than the model asks for, so that workers share it.
    size = model.task_size if isinstance(model, Routed) else TASK_SIZE
    pieces = max(-(-count // size), min(count * 8 // size, 8), 1)
    # For points that lie far apart, reading their blocks is the work.
    pieces = max(pieces, min(count, _stored_blocks(model)) // _BLOCKS_PER_TASK)
    return pieces + pieces % 2 if pieces > 1 else 1


def count_tasks(model: object, count: int) -> int:
    batches = _count_batches(model, count)
    if not _stored_blocks(model) or (is_placing() and current_client()):
        return batches
    # These tasks run anywhere and in any order, and each reads the blocks around it.
    return min(batches, max(2 * thread_count(), count // _LONGEST_TASK))


def map_lazily(work: Work, model: Delayed, rows: Delayed, count: int, pieces: int) -> Delayed:
    """Apply ``work`` to ``count`` lazy rows, keeping their order.

    A row that is not finite gives NaN.
    """
    if pieces == 1:
        return task(_map_all, work, model, rows)
    order = task(_route, model, rows)
    results = [
        task(_map_piece, work, model, rows, order, piece, pieces, key=key)
        for piece, key in enumerate(sequence_keys("map_piece", pieces))
    ]
    return task(_restore_order, count, order, *results)


def _map_rows(item: tuple[int, Ints], work: Work, models: Sequence[object], rows: Floats) -> Floats:
    number, piece = item
    return work(models[number], rows.take(piece, axis=0))


def map_models(
    work: Work, models: Sequence[object], rows: Floats, name: str | None = None
) -> list[Floats]:
    """Apply ``work`` to the rows for each model, as `map_lazily` does, and compute the results."""
    count = len(rows)
    if count * len(models) <= 200 or in_task():
        with serial_blas:
            return [_map_all(work, model, rows) for model in models]
    if current_client():
        # Even a few points are split: if they lie far apart, reading their blocks is the work.
        shared = share(rows)
        least = 4 // len(models)
        with placing():
            lazy = [
                map_lazily(work, share(m), shared, count, max(count_tasks(m, count), least))
                for m in models
            ]
            return list(compute(*lazy, name=name))
    # On threads a graph of plain calls will do, and several models need fewer pieces each.
    orders = [_route(model, rows) for model in models]
    pieces = [
        np.array_split(order, max(count_tasks(model, count) // len(models), 2))
        for model, order in zip(models, orders, strict=True)
    ]
    items = [(number, piece) for number, split in enumerate(pieces) for piece in split]
    results = iter(run(_map_rows, items, work, models, rows, name=name, local=True))
    return [
        _restore_order(count, order, *(next(results) for _ in split))
        for order, split in zip(orders, pieces, strict=True)
    ]


def map_points(work: Work, model: object, rows: Floats, name: str | None = None) -> Floats:
    return map_models(work, [model], rows, name)[0]
