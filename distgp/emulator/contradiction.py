"""The check of whether new runs contradict what an emulator predicts for them."""

import numpy as np

from distgp.blocks.tasks import compute
from distgp.emulator.predict import Predictor
from distgp.emulator.state import EmulatorState
from distgp.encoding.new_runs import NewRuns
from distgp.encoding.transforms import Transformed
from distgp.types import Floats, Ints
from distgp.validation.outliers import contradict_predictions

_SAMPLE = 500
_ROUNDING = 1e-5
"""The least sd against which an error is judged, as a share of the output's spread."""


def shuffled_runs(new: NewRuns, seed: int) -> Ints:
    """The new runs that did not fail, in random order."""
    return np.random.default_rng(seed).permutation(np.flatnonzero(np.isfinite(new.inputs[:, 0])))


def _independent_runs(state: EmulatorState, inputs: Floats) -> int:
    """Count the independent runs. Replicates, and runs that are held out together, count once."""
    groups = state.design.group_labels(state.inputs.encode(inputs)) if state.design else ()
    return min(len(np.unique(labels, axis=0)) for labels in (inputs, *groups))


def _root_mean_square(values: Floats) -> Floats:
    """The root mean square over each run's cells."""
    return np.sqrt(np.nanmean(np.reshape(values, (len(values), -1)) ** 2, axis=1))


def contradictions(state: EmulatorState, new: NewRuns) -> list[str]:
    """A message for each output whose new runs lie far outside its error bars."""
    rows = np.sort(shuffled_runs(new, state.seed)[:_SAMPLE])
    if not len(rows):
        return []
    inputs = new.inputs[rows]
    evidence = _independent_runs(state, inputs)
    predictor = Predictor(state)
    messages = []
    for output in (output for output in state.outputs if output.width):
        (truth,) = compute(output.at_subgrid(new.values[output.name][rows]))
        predicted = predictor.distribution(output.on_subgrid(), inputs)
        mean = predicted.mean
        sd = predicted.sd
        if isinstance(predicted, Transformed) and output.transform.reshapes:
            truth = output.transform.forward(truth)
            mean = predicted.location
            sd = predicted.scale
        present = np.isfinite(truth - mean).reshape(len(rows), -1).any(axis=1)
        if not present.any():
            continue
        errors = _root_mean_square((truth - mean)[present] / output.scale)
        deviations = errors / np.maximum(_root_mean_square(sd[present] / output.scale), _ROUNDING)
        if contradict_predictions(deviations, evidence):
            messages.append(
                f"The new runs contradict the model of {output.name!r}: "
                f"{np.mean(deviations > 2):.0%} lie over two standard deviations from their "
                "predictions. The parameters and error bars that were kept do not suit them. Use "
                "refit=True, or check that the runs come from the same simulator."
            )
    return messages
