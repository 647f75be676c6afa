"""Cutting arrays into chunks, the same way on every machine and version of Dask."""

import math
from itertools import product
from typing import Any

import dask.array as da
import numpy as np

from distgp.blocks.storage import Array
from distgp.types import DuckArray

Box = tuple[slice, ...]


def box_shape(shape: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """Halve the longest side until the box holds at most ``cells``."""
    box = [max(size, 1) for size in shape]
    while math.prod(box) > max(cells, 1):
        axis = box.index(max(box))
        box[axis] = -(-box[axis] // 2)
    return tuple(box)


def chunk_keys(shape: tuple[int, ...], chunks: tuple[int, ...]) -> list[Box]:
    """The slices of every chunk, in C order."""
    axes = (
        [slice(start, min(start + chunk, size)) for start in range(0, size, chunk)]
        for size, chunk in zip(shape, chunks, strict=True)
    )
    return list(product(*axes))


def sides(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def bounded_chunks(chunks: tuple[tuple[int, ...], ...], size: int, merge: bool) -> tuple[Any, ...]:
    """Limit chunks to ``size`` points. ``merge`` also joins small ones, from the last axis."""
    lengths = [max(*sizes, 1) for sizes in chunks]
    for axis in range(len(lengths)):
        lengths[axis] = min(lengths[axis], max(size // math.prod(lengths[axis + 1 :]), 1))
    for axis in reversed(range(len(lengths))) if merge else ():
        lengths[axis] *= max(size // math.prod(lengths), 1)
    pairs = zip(chunks, lengths, strict=True)
    return tuple(length if merge or length < max(sizes) else sizes for sizes, length in pairs)


def as_dask(array: Array, chunks: Any) -> DuckArray:
    if isinstance(array, da.Array):
        return array.rechunk(chunks)
    if isinstance(array, np.ndarray):
        return da.from_array(array, chunks=chunks, name=False)
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.from_array(
        array, chunks=chunks, name=False, meta=meta, fancy=False, inline_array=True
    )


def lazy_if_stored(array: Array, chunks: Any) -> DuckArray:
    """A stored array as a Dask array. One in memory stays as it is."""
    return array if isinstance(array, np.ndarray) else as_dask(array, chunks)
