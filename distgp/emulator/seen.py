"""The detection of training runs among others, so that they are not taken for a test."""

import numpy as np

from distgp.blocks.duplicates import fingerprints
from distgp.emulator.state import EmulatorState
from distgp.encoding.outputs import Output
from distgp.types import Bools, DuckArray, Floats

_FIRST_RUNS = 100_000
"""The most training runs and test runs that are compared, so that no large archive is read."""


def _digests(*columns: DuckArray) -> np.ndarray:
    # A run that has passed through a text file may have lost its last digits.
    with np.errstate(over="ignore"):
        rounded = np.column_stack(columns).astype(np.float32)
    return fingerprints(rounded.astype(float))


def is_training_run(state: EmulatorState, output: Output, inputs: Floats, truth: Floats) -> Bools:
    """Flag the training runs among ``inputs`` (run, input), in physical units.

    A replicate with another scalar value is a new run.
    """
    known = [state.table.inputs[:_FIRST_RUNS]]
    given = [inputs]
    for scalar in (own for own in state.scalars if own.name == output.name):
        known.append(state.table.scalars[:_FIRST_RUNS][:, scalar.position])
        given.append(truth)
    found = np.isin(_digests(*given), _digests(*known), kind="sort")
    return found & np.isfinite(inputs).all(axis=1)


def training_share(
    state: EmulatorState, output: Output, inputs: DuckArray, truth: DuckArray
) -> float:
    """The share of some test runs that are training runs.

    Points that are laid out along several dimensions count as new.
    """
    if inputs.ndim != 2 or not len(inputs):
        return 0.0
    first = np.asarray(inputs[:_FIRST_RUNS])
    values = np.empty(0) if output.dims else np.asarray(truth[:_FIRST_RUNS])
    return float(is_training_run(state, output, first, values).mean())
