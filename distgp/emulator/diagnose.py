"""The faults in an emulator's runs, reported by name and label."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distgp.emulator.design_findings import design_findings
from distgp.emulator.findings import SERIOUS, WARNING, Finding, worst_first
from distgp.emulator.predict import Predictor
from distgp.emulator.state import EmulatorState
from distgp.emulator.summary import relevance
from distgp.encoding.inputs import InputSpace
from distgp.encoding.outputs import HeldOutRuns, Output
from distgp.encoding.table import Table, take_rows
from distgp.errors import listing
from distgp.io.files.missing import missing_remedy
from distgp.types import Floats, Ints
from distgp.validation.moments import MEAN
from distgp.validation.outliers import (
    Suspects,
    contradicted_runs,
    failure_marks,
    is_marker,
    isolated_errors,
    wild_values,
)

_NAMED = 12
_INPUT_RUNS = 10_000
_HELD_OUT_RUNS = 2000
_LEAST_GENERAL_MARKER = 999


class RunSample(NamedTuple):
    """Runs that did not fail, in random order and in physical units."""

    rows: Ints
    inputs: Floats
    scalars: Floats


def _read_runs(table: Table, rows: Ints) -> RunSample:
    inputs = take_rows(table.inputs, rows, table.part)
    return RunSample(rows, inputs, take_rows(table.scalars, rows, table.part))


def read_sample(state: EmulatorState) -> RunSample:
    """The runs that `fit` samples."""
    return _read_runs(state.table, state.table.sample_rows(state.method.sample_size(), state.seed))


def _with_rare_markers(table: Table, sample: RunSample) -> RunSample:
    """Add the runs that hold a usual marker beyond the span of the sample's scalars."""
    if len(sample.rows) == table.size or not sample.scalars.size:
        return sample
    low = np.fmin.reduce(sample.scalars)
    high = np.fmax.reduce(sample.scalars)
    found = []
    for rows in table.parts():
        values = table.scalars[rows]
        runs, columns = np.nonzero((values < low) | (values > high))
        found.append(rows.start + runs[is_marker(values[runs, columns])])
    if not len(marked := np.unique(np.concatenate(found))):
        return sample
    valid = np.isfinite(take_rows(table.inputs, marked, table.part)[:, 0])
    return _read_runs(table, np.concatenate([sample.rows, marked[valid]]))


def _named(table: Table, rows: Ints) -> str:
    return f"Their {table.naming}: {listing(table.names(rows[:_NAMED]), total=len(rows))}."


def _runs_text(count: int, checked: int, table: Table) -> str:
    if checked < table.size:
        return f"{count:,} of the {checked:,} runs that were checked"
    return f"{count:,} run{'s' * (count != 1)}"


def _rows_outside(table: Table, column: int, low: float, high: float) -> Ints:
    columns = ((rows.start, table.inputs[rows][:, column]) for rows in table.parts())
    return np.concatenate([start + np.flatnonzero((v < low) | (v > high)) for start, v in columns])


def _wild_inputs(
    state: EmulatorState, sample: RunSample, search: bool, earlier: InputSpace | None
) -> Iterator[Finding]:
    """Find the inputs with values far from all their others.

    The ends of an input's span join its sample, so that no wild value is missed. With ``search``, a
    stored table is read to name the runs.
    """
    table = state.table
    space = state.inputs
    for j in (j for j in space.numbers if not space.encoders[j].log):
        values = sample.inputs[:_INPUT_RUNS, j]
        if earlier:
            values = np.append(values, np.linspace(earlier.low[j], earlier.high[j], _INPUT_RUNS))
        margin = 1e-9 * (space.high[j] - space.low[j])
        ends = np.array([space.low[j], space.high[j]])
        unseen = [ends[0] < values.min() - margin, ends[1] > values.max() + margin]
        values = np.append(values, ends[unseen])
        wild = wild_values(values)
        if not wild.any():
            continue
        middle = np.median(values[~wild])
        reach = np.abs(values[wild] - middle).min() / 2
        if search or isinstance(table.inputs, np.ndarray):
            rows = _rows_outside(table, j, middle - reach, middle + reach)
        else:
            rows = np.sort(sample.rows[np.abs(sample.inputs[:, j] - middle) > reach])
        where = _named(table, rows) if len(rows) else "Emulator.diagnose() names the runs."
        far = [end for end in ends if abs(end - middle) > reach]
        shown = " and ".join(f"{end:g}" for end in far)
        message = (
            f"The input {space.names[j]!r} reaches {shown}, far from its other values, which the "
            f"model then cannot tell apart. {where} If that marks a missing value, "
            f"{missing_remedy(far)} If it is real, drop those runs, or take the input's logarithm "
            "with transforms=."
        )
        yield Finding("", "wild_input", SERIOUS, message)


def _columns(output: Output, table: Table, sample: RunSample) -> Floats:
    """The runs (run, column) as the models see them, but for a transform that would hide faults."""
    if output.transform.kind == "asinh":  # Wild runs may be why it was chosen.
        output = output.unreshaped()
    return output.columns(table, sample.rows, sample.scalars)


def _run_values(output: Output, table: Table, sample: RunSample) -> tuple[Ints, Floats]:
    """The checked runs' positions in the sample, and each one's mean output on the subgrid."""
    positions, cells = output.checked_among(table, sample.rows, sample.scalars)
    cells = cells[:, np.isfinite(cells).all(axis=0)]
    if not cells.size:
        return positions[:0], np.empty(0)
    uniform = np.ptp(cells, axis=1) == 0
    return positions, np.where(uniform, cells[:, 0], cells.mean(axis=1, dtype=float))


def _failure_value(
    output: Output, value: float, table: Table, runs: Suspects, checked: int
) -> Finding:
    meaning = (
        "That probably marks failed runs, and it was fitted as data."
        if runs.certain
        else "They lie together, so this is either a plateau beyond a jump or a mark of failure."
    )
    # A value such as 0 or -1 may be a real one of another variable.
    only_in = None if abs(value) >= _LEAST_GENERAL_MARKER else output.name
    message = (
        f"{output.name!r} is exactly {value:g} in {_runs_text(len(runs.runs), checked, table)}, "
        f"apart from its other values. {meaning} {_named(table, np.sort(runs.runs))} If they "
        f"failed, {missing_remedy([value], only_in)} Then fit again."
    )
    return Finding(output.name, "failure_value", SERIOUS if runs.certain else WARNING, message)


def _contradicted(output: Output, table: Table, runs: Suspects, checked: int) -> Finding:
    message = (
        f"In {_runs_text(len(runs.runs), checked, table)}, {output.name!r} is far from what the "
        f"neighbouring runs suggest. {_named(table, runs.runs)} Check them. If they are wrong, set "
        "them to NaN and fit again, as they spoil predictions elsewhere. If they are right, add "
        "runs near them."
    )
    return Finding(output.name, "contradicted_runs", SERIOUS if runs.certain else WARNING, message)


def _mispredicted(
    predictor: Predictor, output: Output, sample: RunSample, z: Floats, y: Floats
) -> Suspects:
    """The runs with isolated held-out errors, among the first runs of the sample."""
    shares = output.explained
    first = slice(_HELD_OUT_RUNS)
    held_out = HeldOutRuns(sample.rows[first], predictor.splitter)
    # A network cannot hold out these runs, but hardly bends to a wrong one.
    own = held_out if predictor.state.model(output).reserved is None else None
    means = predictor.moments(output, sample.inputs[first], own)[:, MEAN]
    errors = np.sqrt((y[first] - means) ** 2 @ shares)
    return isolated_errors(z[first], y[first] * np.sqrt(shares), errors)


def _wrong_outputs(
    state: EmulatorState, runs: RunSample, predictor: Predictor | None
) -> Iterator[Finding]:
    table = state.table
    encoded = state.inputs.encode(runs.inputs)
    for output, row in zip(state.outputs, relevance(state), strict=True):
        y = _columns(output, table, runs)
        present = np.isfinite(y).all(axis=1)
        if not output.width or not present.any():
            continue
        sample = RunSample(runs.rows[present], runs.inputs[present], runs.scalars[present])
        x = encoded[present]
        y = y[present]
        # Wild runs can mislead the model about which inputs matter, so none is left out.
        z = x * np.maximum(row[state.inputs.owners] / (row.max() or 1.0), 0.2)
        sound = np.ones(len(x), bool)
        positions, values = _run_values(output, table, sample)
        if len(values) and len((marks := failure_marks(z[positions], values)).runs):
            marked = positions[marks.runs]
            sound[marked] = False
            value = values[marks.runs[0]]
            marks = marks._replace(runs=sample.rows[marked])
            yield _failure_value(output, value, table, marks, len(values))
        suspects = contradicted_runs(z[sound], y[sound] * np.sqrt(output.explained))
        if (
            predictor
            and output.transform.kind != "asinh"
            and sound.all()
            and not len(suspects.runs)
        ):
            suspects = _mispredicted(predictor, output, sample, z, y)
        if len(suspects.runs):
            suspects = suspects._replace(runs=sample.rows[sound][suspects.runs])
            yield _contradicted(output, table, suspects, len(x))


def _crashes(state: EmulatorState) -> Iterator[Finding]:
    if state.failures:
        inputs = state.inputs
        relevance = np.bincount(inputs.owners, state.failures.trend.geometry.relevance())
        names = [
            inputs.names[i] for i in np.argsort(-relevance) if relevance[i] > relevance.max() / 3
        ]
        message = (
            f"Runs fail in one region, which depends mostly on {listing(names, 4)}. Predictions "
            "there are marked as extrapolated, and proposals keep out."
        )
        yield Finding("", "failure_region", WARNING, message)


def quick_findings(
    state: EmulatorState, sample: RunSample, earlier: InputSpace | None = None
) -> list[Finding]:
    """The findings that need no prediction, and no stored run beyond the sample.

    If the sample holds only new runs, ``earlier`` gives the box of the others.
    """
    return [*_wild_inputs(state, sample, False, earlier), *_wrong_outputs(state, sample, None)]


def all_findings(predictor: Predictor) -> list[Finding]:
    """All the findings about an emulator's runs and design, worst first."""
    state = predictor.state
    sample = read_sample(state)
    wild = list(_wild_inputs(state, sample, True, None))
    wrong = _wrong_outputs(state, _with_rare_markers(state.table, sample), predictor)
    design = design_findings(state, predictor.design, state.inputs.encode(sample.inputs))
    # A wild input distorts the box, so the gaps that the design seems to leave are not real.
    return worst_first([*wild, *wrong, *_crashes(state), *(design[:1] if wild else design)])
