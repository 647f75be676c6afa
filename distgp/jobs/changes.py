"""Which runs are new, changed or gone, by a digest of each run's values."""

from __future__ import annotations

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
from distgp.types import Ints

Digests = NDArray[np.uint64]


def _mixed(bits: Digests) -> Digests:
    bits ^= bits >> np.uint64(32)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits


def _chunk_digests(values: Any, salt: int, block_info: Any = None) -> Digests:
    """A sum over cells, so that it does not depend on the chunks."""
    bits = np.where(np.isnan(values), np.nan, values).astype(float, copy=False).view(np.uint64)
    places = np.full(1, salt, np.uint64)
    for start, stop in (
        block_info[0]["array-location"][1:] if block_info else [(0, n) for n in values.shape[1:]]
    ):
        places = _mixed(places[..., None] + np.arange(start, stop, dtype=np.uint64))
    bits += _mixed(places)
    found: Digests = _mixed(_mixed(bits)).sum(
        axis=tuple(range(1, bits.ndim)), keepdims=True, dtype=np.uint64
    )
    return found


def _digests(data: Any, salt: int) -> Any:
    if not isinstance(data, da.Array):
        return _chunk_digests(data, salt).ravel()
    chunks = data.chunks[0], *((1,) * count for count in data.numblocks[1:])
    meta = np.empty((0,) * data.ndim, np.uint64)
    each = data.map_blocks(_chunk_digests, salt, chunks=chunks, meta=meta)
    return each.sum(axis=tuple(range(1, data.ndim))) if data.ndim > 1 else each


def run_digests(schema: Schema) -> Digests:
    """(2, run): of each run's inputs, and of its inputs and outputs."""
    each = [
        _digests(v.data, (i + 1) << 40)
        for i, v in enumerate((schema.inputs | schema.outputs).values())
    ]
    inputs = sum(each[1 : len(schema.inputs)], each[0])
    return np.array(
        compute(
            inputs,
            sum(each[len(schema.inputs) :], inputs),
            name="Comparing runs",
            local=sum(math.prod(v.shape) for v in schema.outputs.values()) < 5e7,
        )
    )


def layout_digest(source: Source, schema: Schema, weights: str | None) -> str:
    """Of all that an emulator keeps beside the runs: names, units, grids and cell weights."""
    variables = schema.inputs | schema.outputs
    cells = coordinates_along(source.data, {dim for v in variables.values() for dim in v.dims[1:]})
    kept = {str(name): c.variable for name, c in cells.items()}
    if weights and weights in source.data.variables:
        kept[weights] = source.data.variables[weights]
    values = {
        n: digest(v.values.tolist() if v.dtype.kind in "OT" else v.values.tobytes().hex())
        for n, v in kept.items()
    }
    return digest(
        [
            [
                (name, v.dims[1:], v.shape[1:], v.attrs.get("units"))
                for name, v in variables.items()
            ],
            values,
        ]
    )


class Changes(NamedTuple):
    new: Ints
    """Positions among the present runs."""
    changed: int
    removed: int


def _unmatched(own: Digests, other: Digests) -> Ints:
    """Positions of the entries that ``other`` lacks. Copies are matched one for one."""
    order = np.argsort(own, kind="stable")
    other = np.sort(other)
    ordered = own[order]
    copy = np.arange(len(own)) - np.searchsorted(ordered, ordered)
    return np.sort(
        order[copy >= np.searchsorted(other, ordered, "right") - np.searchsorted(other, ordered)]
    )


def compare(old: Digests, now: Digests) -> Changes:
    if np.array_equal(old, now[:, : old.shape[1]]):
        return Changes(np.arange(old.shape[1], now.shape[1]), 0, 0)
    came = _unmatched(now[1], old[1])
    gone = _unmatched(old[1], now[1])
    new = came[_unmatched(now[0, came], old[0, gone])]
    return Changes(new, len(came) - len(new), len(gone) - len(came) + len(new))
