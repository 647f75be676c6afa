"""The addition of runs to a model that conditions on neighbours."""

import numpy as np

from distgp.blocks import duplicates
from distgp.blocks.column import Runs
from distgp.blocks.index import Index
from distgp.blocks.partition import Layout, append_rows, indexed_rows
from distgp.blocks.storage import ArrayStore
from distgp.kernels.search import make_queries
from distgp.methods.method import ConflictError


def extend_index(
    index: Index, runs: Runs, layout: Layout, storage: ArrayStore | None, noisy: bool
) -> Index:
    """Add runs to an index.

    Without noise, a new run must agree with any other at the same place.
    """
    rows, dims = indexed_rows(runs, layout)
    if not noisy and len(rows):
        copies = [rows]
        for batch in index.search(make_queries(rows[:, :dims]), 1):
            copies.append(batch.rows[np.unique(batch.sets[batch.distances == 0])])
        both = np.concatenate(copies)
        conflicts = duplicates.find_conflicts(
            Runs(both[:, :dims], both[:, -1], both[:, dims].astype(np.int64))
        )
        if conflicts.pairs:
            raise ConflictError(conflicts)
    return append_rows(index, rows, storage)
