"""Encode and model every output of a table. A fit and an update both end here."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Protocol

import numpy as np

from distgp.blocks.storage import ArrayStore
from distgp.emulator.columns import Encoded, Fitter
from distgp.emulator.diagnose import RunSample, quick_findings
from distgp.emulator.failures import find_failures
from distgp.emulator.findings import warn_of_serious
from distgp.emulator.state import EmulatorState
from distgp.emulator.summary import warn_of_poor_fits
from distgp.encoding.inputs import InputSpace
from distgp.encoding.level_places import level_sample, place_levels
from distgp.encoding.outputs import Output
from distgp.encoding.table import Table, TableSample
from distgp.models.model import Model
from distgp.types import Floats, Ints


class OutputRuns(Protocol):
    """The runs of one output, before it has a codec."""

    in_table: ClassVar[bool]
    """Whether the table holds the runs.

    Such outputs need little memory, and are fitted together.
    """

    def leading(self, table: Table, rows: Ints) -> Floats:
        """A few numbers (run, number) that stand for some of the runs."""

    def encoded(self, number: int, fitter: Fitter, previous: Model | None) -> Encoded:
        """Encode the output as columns to model.

        ``number`` is the output's position, and ``previous`` is its model on fewer runs.
        """


def _with_levels_placed(
    state: EmulatorState, outputs: Sequence[OutputRuns], earlier: EmulatorState | None
) -> InputSpace:
    """The input space, with coordinates for the levels of its categories.

    Levels keep their earlier places if there were enough runs to have set them.
    """
    inputs = state.inputs
    if not inputs.categories:
        return inputs
    rows = level_sample(inputs, state.table, state.seed)
    if earlier and inputs.levels == earlier.inputs.levels and len(rows) <= earlier.table.size:
        return inputs
    return place_levels(inputs, state.table, rows, [o.leading(state.table, rows) for o in outputs])


def _starts(
    inputs: InputSpace, earlier: EmulatorState | None, count: int
) -> Sequence[Model | None]:
    """The earlier models, if the inputs have the same coordinates as they had."""
    if earlier:
        probe = np.array([earlier.inputs.low, earlier.inputs.high])
        if np.array_equal(inputs.encode(probe), earlier.inputs.encode(probe)):
            return earlier.models
    return [None] * count


def model_outputs(
    state: EmulatorState,
    outputs: Sequence[OutputRuns],
    storage: ArrayStore,
    sample: TableSample | None = None,
    earlier: EmulatorState | None = None,
) -> EmulatorState:
    """Encode and model every output, and return the fitted state.

    ``state`` has the table, the inputs and the options. The search starts from ``earlier``.
    """
    state = replace(state, inputs=_with_levels_placed(state, outputs, earlier))
    fitter = Fitter(state, storage, sample)
    starts = _starts(state.inputs, earlier, len(outputs))
    together = [number for number, runs in enumerate(outputs) if runs.in_table]
    alone = [[number] for number, runs in enumerate(outputs) if not runs.in_table]
    fitted: dict[int, tuple[Output, Model]] = {}
    for numbers in [together, *alone]:
        encoded = [outputs[number].encoded(number, fitter, starts[number]) for number in numbers]
        fitted |= zip(numbers, fitter.fit(encoded), strict=True)
    codecs, models = zip(*(fitted[number] for number in range(len(outputs))), strict=True)
    failures = find_failures(state.table, state.inputs, fitter.sample.x)
    design = fitter.splitter.design
    state = replace(state, outputs=codecs, models=models, design=design, failures=failures)
    runs = RunSample(fitter.sample.rows, state.inputs.decode(fitter.sample.x), fitter.scalars)
    warn_of_serious(quick_findings(state, runs))
    warn_of_poor_fits(state)
    return state
