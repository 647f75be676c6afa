"""The runs that the current version lacks: which of them are usable, and what they span."""

from typing import NamedTuple

import numpy as np

from distgp.blocks.tasks import compute
from distgp.encoding.schema import Schema
from distgp.types import Bools, DuckArray, Ints


class Incoming(NamedTuple):
    rows: Ints
    """The runs' positions in the archive, in order."""
    noun: str
    """The words by which messages call these runs."""
    usable: Bools
    """The mask of the runs that have all their inputs, and some output."""
    present: dict[str, Bools]
    """The mask of the runs that have each output."""
    spans: dict[str, tuple[float, float]]
    """The span of each input over the usable runs."""


def take(values: DuckArray, rows: Ints) -> DuckArray:
    """Take ``values[rows]`` for ordered rows. A slice is far cheaper for Dask than an index."""
    consecutive = rows[-1] - rows[0] == len(rows) - 1
    return values[rows[0] : rows[-1] + 1] if consecutive else values[rows]


def read_incoming(schema: Schema, rows: Ints, noun: str, cells: dict[str, int]) -> Incoming:
    """Find which of the runs at ``rows`` are usable, and what they span.

    Only ``rows`` are read. ``cells`` says how many a field needs in a run, if more than one.
    """
    inputs = {name: take(variable.data, rows) for name, variable in schema.inputs.items()}
    present = {}
    for name, variable in schema.outputs.items():
        finite = np.isfinite(take(variable.data, rows))
        present[name] = finite.sum(axis=tuple(range(1, finite.ndim))) >= cells.get(name, 1)
    placed = np.stack([np.isfinite(values) for values in inputs.values()]).all(axis=0)
    usable = placed & np.stack(list(present.values())).any(axis=0)
    spans = {
        name: (np.where(usable, values, np.inf).min(), np.where(usable, values, -np.inf).max())
        for name, values in inputs.items()
    }
    return Incoming(rows, noun, *compute(usable, present, spans))
