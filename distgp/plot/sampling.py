"""A sample of held-out runs and their predictions, small enough to draw from memory."""

from __future__ import annotations

import numpy as np

from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.score import Comparisons, cross_validation, on_test_runs
from distgp.emulator.splitting import Groups
from distgp.encoding.outputs import Output
from distgp.io.sources import open_source
from distgp.types import DataLike

_MAX_RUNS = 10_000
_MAX_VALUES = 1_000_000
"""The most values of one field that are sampled, unless that leaves fewer runs than `_MIN_RUNS`."""
_MIN_RUNS = 30
"""The fewest runs to sample, since the verdict needs as many."""


def _run_limit(output: Output) -> int:
    cells = output.at_subgrid(np.broadcast_to(0.0, output.shape)).size
    return min(max(_MAX_VALUES // cells, _MIN_RUNS), _MAX_RUNS)


def comparisons(emulator: Emulator, held_out: DataLike | None, by: Groups = None) -> Comparisons:
    """Compare predictions with the truth, by cross-validation or on the runs in ``held_out``.

    Fields are on their subgrid.
    """
    state = state_of(emulator)
    if held_out is None:
        rows = np.sort(state.table.sample_rows(_MAX_RUNS, 0))
        return cross_validation(emulator._predictor, rows, by)
    source = open_source(held_out)
    limits = {o.name: _run_limit(o) for o in state.outputs if o.name in source.data.variables}
    found: Comparisons = {}
    for limit in set(limits.values()) or {_MAX_RUNS}:  # With no output, `on_test_runs` says so.
        others = [name for name in limits if limits[name] != limit]
        part = source._replace(data=source.data.drop_vars(others))
        found |= on_test_runs(emulator._predictor, part, limit)
    # An infinite value marks a failed run, as NaN does.
    truths = {name: np.where(np.isinf(c.truth), np.nan, c.truth) for name, c in found.items()}
    return {name: found[name]._replace(truth=truths[name]) for name in limits}
