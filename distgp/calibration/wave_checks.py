"""Check each wave of history matching on the runs that the next wave added."""

from collections.abc import Mapping, Sequence

import numpy as np

from distgp.calibration.observations import Measured, Observations
from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.seen import is_training_run
from distgp.errors import listing, warn
from distgp.types import Floats

_LAST_RUNS = 500
_TOLERATED = 0.1
"""The share of runs that may lie beyond the threshold. By Pukelsheim's rule, at most 5% should."""
_FEWEST_MISSES = 3


def _implausibilities(
    earlier: Emulator, later: Emulator, measured: Measured, model_sd: float
) -> Floats | None:
    """The implausibility of each later run if it were the truth; NaN if both waves have the run."""
    state = state_of(later)
    output = next((o for o in state.scalars if o.name == measured.output.name), None)
    if output is None or measured.output.dims:
        return None
    rows = slice(max(state.table.inputs.shape[0] - _LAST_RUNS, 0), None)
    inputs = state.table.inputs[rows]
    truth = state.table.scalars[rows][:, output.position]
    new = np.isfinite(inputs).all(axis=1) & np.isfinite(truth)
    new &= ~is_training_run(state_of(earlier), measured.output, inputs, truth)
    found = np.full(len(truth), np.nan)
    if new.any():
        predicted = earlier._predictor.distribution(measured.output, inputs[new])
        variance = np.square(predicted.sd) + measured.error_variance.min() + model_sd**2
        found[new] = np.abs(truth[new] - predicted.mean) / np.sqrt(variance)
    return found


def _same_inputs(earlier: Emulator, later: Emulator) -> bool:
    first, second = (state_of(emulator).inputs for emulator in (earlier, later))
    alike = first.names == second.names and first.levels == second.levels
    return alike and np.array_equal(first.used, second.used)


def warn_of_overconfidence(
    emulators: Sequence[Emulator],
    observations: Sequence[Observations],
    model_sd: Mapping[str, float],
    nth: int,
    threshold: float,
) -> None:
    """Warn if a wave's error bars are too narrow for the runs that the next wave added.

    Only scalars are checked, and only between waves that have the same inputs.
    """
    pairs = zip(emulators, emulators[1:], observations, strict=False)
    for number, (earlier, later, read) in enumerate(pairs, 1):
        if not _same_inputs(earlier, later):
            continue
        scores = {}
        for measured in read.measured:
            name = measured.output.name
            found = _implausibilities(earlier, later, measured, model_sd.get(name, 0.0))
            if found is not None:
                scores[name] = found
        table = np.array(list(scores.values()), ndmin=2)
        tested = np.isfinite(table).any(axis=0).sum()
        misses = np.sum((table > threshold).sum(axis=0) >= nth)
        if misses >= _FEWEST_MISSES and misses > _TOLERATED * tested:
            culprits = [name for name, found in scores.items() if (found > threshold).any()]
            warn(
                f"Wave {number} may have ruled out the truth: its error bars for "
                f"{listing(culprits)} are too narrow. Had they been the truth, it would have ruled "
                f"out {misses} of the {tested} new runs of wave {number + 1}. Fit the later wave "
                "to all the runs and leave this one out of the list, or raise nth or threshold."
            )
