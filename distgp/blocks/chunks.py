"""Cutting arrays into chunks, the same way on every machine and version of Dask."""

from __future__ import annotations

import math
from typing import Any

import dask.array as da
import numpy as np

from distgp.blocks.storage import Array

Box = tuple[slice, ...]


def box_shape(shape: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """Halve the longest side until the box holds at most ``cells``."""
    box = [max(size, 1) for size in shape]
    while math.prod(box) > max(cells, 1):
        axis = box.index(max(box))
        box[axis] = -(-box[axis] // 2)
    return tuple(box)


def chunk_keys(shape: tuple[int, ...], chunks: tuple[int, ...]) -> list[Box]:
    counts = [-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True)]
    return [
        tuple(
            slice(i * chunk, min((i + 1) * chunk, size))
            for i, chunk, size in zip(at, chunks, shape, strict=True)
        )
        for at in np.ndindex(*counts)
    ]


def sides(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def bounded_chunks(chunks: tuple[tuple[int, ...], ...], size: int, merge: bool) -> tuple[Any, ...]:
    """Chunks of at most ``size`` points. ``merge`` also joins small ones, from the last axis."""
    waves = [max(*sizes, 1) for sizes in chunks]
    for axis in range(len(waves)):
        waves[axis] = min(waves[axis], max(size // math.prod(waves[axis + 1 :]), 1))
    for axis in reversed(range(len(waves))) if merge else ():
        waves[axis] *= max(size // math.prod(waves), 1)
    kept = (not merge and wave >= max(sizes) for wave, sizes in zip(waves, chunks, strict=True))
    return tuple(
        sizes if keep else wave for keep, sizes, wave in zip(kept, chunks, waves, strict=True)
    )


def as_dask(array: Array, chunks: Any) -> Any:
    if isinstance(array, da.Array):
        return array.rechunk(chunks)
    if isinstance(array, np.ndarray):
        return da.from_array(array, chunks=chunks, name=False)
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.from_array(
        array, chunks=chunks, name=False, meta=meta, fancy=False, inline_array=True
    )


def lazy_if_stored(array: Array, chunks: Any) -> Any:
    """A stored array as a Dask array. One in memory stays as it is."""
    return array if isinstance(array, np.ndarray) else as_dask(array, chunks)
