"""Which runs are new, changed or gone, by a digest of each run's values."""

import math
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from distgp.blocks.tasks import compute
from distgp.encoding.schema import Schema
from distgp.io.ensemble import coordinates_along
from distgp.io.sources import Source
from distgp.jobs.snapshot import digest
from distgp.types import DuckArray, Ints

Digests = NDArray[np.uint64]


def _mixed(bits: Digests) -> Digests:
    bits ^= bits >> np.uint64(32)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits


def _chunk_digests(values: DuckArray, salt: int, block_info: Any = None) -> Digests:
    """Hash each value with its position, and sum over cells so that chunking does not matter."""
    bits = np.where(np.isnan(values), np.nan, values).astype(float, copy=False).view(np.uint64)
    extents = block_info[0]["array-location"] if block_info else [(0, n) for n in values.shape]
    positions = np.full(1, salt, np.uint64)
    for start, stop in extents[1:]:
        positions = _mixed(positions[..., None] + np.arange(start, stop, dtype=np.uint64))
    bits += _mixed(positions)
    return _mixed(_mixed(bits)).sum(axis=tuple(range(1, bits.ndim)), keepdims=True, dtype=np.uint64)


def _digests(data: DuckArray, salt: int) -> DuckArray:
    if not isinstance(data, da.Array):
        return _chunk_digests(data, salt).ravel()
    chunks = data.chunks[0], *((1,) * count for count in data.numblocks[1:])
    meta = np.empty((0,) * data.ndim, np.uint64)
    per_chunk = data.map_blocks(_chunk_digests, salt, chunks=chunks, meta=meta)
    return per_chunk.sum(axis=tuple(range(1, data.ndim))) if data.ndim > 1 else per_chunk


def run_digests(schema: Schema) -> Digests:
    """A digest of each run's inputs, and one of its inputs and outputs, as (2, run)."""
    variables = (schema.inputs | schema.outputs | schema.noises).values()
    digests = [_digests(v.data, (i + 1) << 40) for i, v in enumerate(variables)]
    inputs = sum(digests[1 : len(schema.inputs)], digests[0])
    everything = sum(digests[len(schema.inputs) :], inputs)
    small = sum(math.prod(v.shape) for v in schema.outputs.values()) < 5e7
    return np.array(compute(inputs, everything, name="Comparing runs", local=small))


def layout_digest(source: Source, schema: Schema, weights: str | None) -> str:
    """A digest of what an emulator keeps beside the runs: names, units, grids and cell weights."""
    variables = schema.inputs | schema.outputs
    cells = coordinates_along(source.data, {dim for v in variables.values() for dim in v.dims[1:]})
    kept = {str(name): c.variable for name, c in cells.items()}
    if weights and weights in source.data.variables:
        kept[weights] = source.data.variables[weights]
    values = {
        n: digest(v.values.tolist() if v.dtype.kind in "OT" else v.values.tobytes().hex())
        for n, v in kept.items()
    }
    shapes = [(n, v.dims[1:], v.shape[1:], v.attrs.get("units")) for n, v in variables.items()]
    return digest([shapes, values, *([schema.levels] if schema.levels else [])])


class Changes(NamedTuple):
    new: Ints
    """The positions of the new runs among the present ones."""
    changed: Ints
    """The positions of the runs that kept their inputs, and not their outputs."""
    removed: int


def _unmatched(digests: Digests, other: Digests) -> Ints:
    """The positions of the entries that ``other`` lacks. Copies are matched one for one."""
    order = np.argsort(digests, kind="stable")
    other = np.sort(other)
    ordered = digests[order]
    copy = np.arange(len(digests)) - np.searchsorted(ordered, ordered)
    available = np.searchsorted(other, ordered, "right") - np.searchsorted(other, ordered)
    return np.sort(order[copy >= available])


def compare(old: Digests, now: Digests) -> Changes:
    if np.array_equal(old, now[:, : old.shape[1]]):
        return Changes(np.arange(old.shape[1], now.shape[1]), np.arange(0), 0)
    added = _unmatched(now[1], old[1])
    lost = _unmatched(old[1], now[1])
    new = added[_unmatched(now[0, added], old[0, lost])]
    return Changes(
        new, np.setdiff1d(added, new, assume_unique=True), len(lost) - len(added) + len(new)
    )
