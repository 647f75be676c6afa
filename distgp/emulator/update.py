"""An emulator with more runs: at the same parameters, or refitted from them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.storage import ArrayStore
from distgp.emulator.contradiction import contradictions, shuffled_runs
from distgp.emulator.diagnose import RunSample, quick_findings, read_sample
from distgp.emulator.findings import Finding, warn_of_serious
from distgp.emulator.models import ColumnFitter, Target, field_storage, model_storage
from distgp.emulator.rank import fit_field
from distgp.emulator.splitting import find_design, sampled_inputs
from distgp.emulator.state import EmulatorState, provenance
from distgp.emulator.summary import warn_of_poor_fits
from distgp.encoding.encoders import varies
from distgp.encoding.fields.assembly import Grid
from distgp.encoding.fields.decomposition import Anomalies
from distgp.encoding.fields.field import CELL_ARRAYS, FieldOutput
from distgp.encoding.fields.tiles import stage_field
from distgp.encoding.fields.truncation import SAMPLE
from distgp.encoding.inputs import InputSpace
from distgp.encoding.new_runs import NewRuns, longer_table, read_new_runs
from distgp.encoding.outputs import Output
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.table import ColumnSource, Table, take_rows
from distgp.errors import DataError, listing, warn
from distgp.io.sources import Source
from distgp.methods.protocol import ConflictError, Extendable, Hints, Model, require
from distgp.types import DuckArray, Floats
from distgp.validation.design import SAMPLE as DESIGN_SAMPLE
from distgp.validation.design import Design


class RefitNeeded(DataError):
    """The new runs contradict what the parameters assume."""


def _wider_space(inputs: InputSpace, new: Floats, refit: bool) -> tuple[InputSpace, bool]:
    """Encoders that span the new runs too, and whether they still give the same coordinates."""
    low = np.fmin(inputs.low, np.fmin.reduce(new, initial=np.inf))
    high = np.fmax(inputs.high, np.fmax.reduce(new, initial=-np.inf))
    now_varying = varies(low, high) & ~inputs.used
    if now_varying.any() and not refit:
        names = listing(np.array(inputs.names)[now_varying].tolist())
        raise RefitNeeded(f"The input {names} was constant, and now varies. Use refit=True.")
    frames = [encoder.frame for encoder in inputs.encoders]
    outgrown = refit and (high - low > 1.5 * np.ptp(frames, axis=1))[inputs.used].any()
    unchanged = not (outgrown or now_varying.any())
    encoders = tuple(
        encoder._replace(low=a, high=b, frame=encoder.frame if unchanged else (a, b))
        for encoder, a, b in zip(inputs.encoders, low.tolist(), high.tolist(), strict=True)
    )
    return replace(inputs, encoders=encoders), unchanged


def _projected(field: FieldOutput, scores: Floats, part: int, storage: ArrayStore) -> FieldOutput:
    """With the new runs' weights on the same basis."""
    arrays: dict[str, Any] = {}
    cells = tuple(f"cell_{axis}" for axis in range(len(field.dims)))
    for name in CELL_ARRAYS:
        old = getattr(field, name)
        lead = old.shape[: len(old.shape) - len(cells)]
        dims = (f"{name}_0",) * len(lead) + cells
        nothing = np.empty((0, *old.shape[1:]))
        arrays[name] = storage.extend(name, dims, old, nothing, lead + field.box)
    chunks = min(part, field.scores.shape[0] + len(scores)), 8
    arrays["scores"] = storage.extend("scores", ("run", "mode"), field.scores, scores, chunks)
    return replace(field, checks=field.checks[...], **arrays)


def _new_basis(
    old: EmulatorState,
    field: FieldOutput,
    previous: Sequence[Model],
    values: DuckArray,
    fitter: ColumnFitter,
) -> tuple[FieldOutput, list[Model]]:
    """With few runs, the stored patterns hold nearly all of them, so the basis is found again."""
    scores = field.scores[...]
    scratch = fitter.storage.scratch()
    patterns = np.concatenate([field.array("patterns"), field.array("spare")])[: scores.shape[1]]
    centre = field.array("centre")
    old_runs = centre + field.scale * np.tensordot(scores, patterns, 1)
    tiles, _ = stage_field(np.concatenate([old_runs, values + 0 * centre]), scratch)
    lost = field.scale * np.sqrt(old.table.size / fitter.table.size), field.rest
    grid = Grid(field.name, field.attrs, field.dims, field.coords, lost)
    known = fitter.rows < len(scores)

    def unchanged(k: int, sampled: Floats) -> Model | None:
        same = k < len(previous) and np.std(sampled[known] - scores[fitter.rows[known], k]) < 0.1
        return previous[k] if same else None

    anomalies = Anomalies(tiles, fitter.table.valid(), np.asarray(field.cell_weights[...], float))
    fitted = fit_field(old.outputs.index(field), grid, anomalies, old.basis, fitter, unchanged)
    scratch.clear()
    return fitted


def _scalar(output: ScalarOutput, new: Floats, fitter: ColumnFitter) -> ScalarOutput:
    """The same encoding, unless the output has stopped being constant."""
    values = np.append(new[np.isfinite(new)], output.centre)
    span = np.array([values.min(), values.max()])
    if output.width or not varies(*span):
        return output
    sampled = take_rows(fitter.table.scalars, fitter.rows, fitter.table.part)[:, output.position]
    centred = fitter.method.centred
    return ScalarOutput.of(output.name, output.attrs, output.position, sampled, span, centred)


def _refitted(
    number: int, output: Output, previous: Sequence[Model], scalars: Floats, fitter: ColumnFitter
) -> list[Model]:
    """``scalars`` are those of the fitter's sample."""
    table = fitter.table
    targets = []
    for k in range(output.width):
        if isinstance(output, FieldOutput):
            source = ColumnSource(output.scores, k, 0.0, 1.0)
            sampled = take_rows(output.scores, fitter.rows, table.part, slice(k, k + 1))[:, 0]
        else:
            source = ColumnSource(table.scalars, output.position, output.centre, output.scale)
            sampled = scalars[:, output.position]
        hints = Hints(previous[k] if previous else None)
        targets.append(Target(repr(output.name), (number, k), source, sampled, hints))
    return fitter.fit(targets)


def _extended(old: EmulatorState, number: int, new: NewRuns, storage: ArrayStore) -> list[Model]:
    output, columns = old.columns()[number]
    x = old.inputs.encode(new.inputs)
    valid = np.isfinite(x[:, 0])
    ids = old.table.inputs.shape[0] + np.arange(len(x))
    if isinstance(output, FieldOutput):
        values = new.scores[output.name].T
    else:
        values = (new.scalars[None, :, output.position] - output.centre) / (output.scale or 1.0)
        if not output.width and (values[:, valid] != 0).any():
            raise RefitNeeded(f"{output.name!r} was constant, and now varies. Use refit=True.")
    models = []
    for k, model in enumerate(old.models[columns]):
        extendable = require(model, Extendable, "way to add runs to a fit", "Use refit=True.")
        blocks = model_storage(storage, number, k) if storage.shared else None
        try:
            models.append(extendable.extended(Runs(x, values[k], ids).take(valid), blocks))
        except ConflictError as error:
            raise RefitNeeded(
                f"{output.name!r} differs between runs with the same inputs, and the emulator "
                f"assumes no noise. Their positions: {listing(error.conflicts.second.ids)}. Use "
                "refit=True."
            ) from None
    return models


def _extended_design(
    old: EmulatorState, table: Table, inputs: InputSpace, new: Floats
) -> Design | None:
    """A large archive keeps its design, so that appending need not read it."""
    if table.size <= DESIGN_SAMPLE:
        return find_design(sampled_inputs(table, inputs, old.seed), inputs)
    x = inputs.encode(new[np.isfinite(new[:, 0])])
    design = old.design
    return design and replace(design, supports=tuple(s.including(x) for s in design.supports))


def _appended_findings(old: EmulatorState, state: EmulatorState, new: NewRuns) -> list[Finding]:
    """Of a large archive only the new runs are checked, so that appending need not read it."""
    if state.table.size <= DESIGN_SAMPLE:
        return quick_findings(state, read_sample(state))
    rows = shuffled_runs(new, old.seed)[:DESIGN_SAMPLE]
    sample = RunSample(old.table.inputs.shape[0] + rows, new.inputs[rows], new.scalars[rows])
    return quick_findings(state, sample, old.inputs)


def update_state(
    old: EmulatorState,
    source: Source,
    refit: bool,
    storage: ArrayStore,
    on_contradiction: Callable[[str], None] = warn,
) -> EmulatorState:
    """Without ``refit``, ``on_contradiction`` hears of outputs that the new runs contradict."""
    new = read_new_runs(source, old.inputs, old.outputs, old.table.run_dim, old.basis.gaps)
    inputs, same_coordinates = _wider_space(old.inputs, new.inputs, refit)
    table = longer_table(old.table, new, storage.child("runs"))
    fitter = ColumnFitter(old.method, table, inputs, old.seed, storage) if refit else None
    scalars = take_rows(table.scalars, fitter.rows, table.part) if fitter else np.empty(0)
    outputs: list[Output] = []
    models: list[Model] = []
    for number, (output, columns) in enumerate(old.columns()):
        previous = old.models[columns] if same_coordinates else ()
        if isinstance(output, FieldOutput) and fitter and old.table.size <= SAMPLE:
            output, fitted = _new_basis(old, output, previous, new.fields[output.name], fitter)
        else:
            if isinstance(output, FieldOutput):
                arrays = field_storage(storage, number)
                output = _projected(output, new.scores[output.name], table.part, arrays)
            elif fitter:
                output = _scalar(output, new.scalars[:, output.position], fitter)
            if fitter:
                fitted = _refitted(number, output, previous, scalars, fitter)
            else:
                fitted = _extended(old, number, new, storage)
        outputs.append(output)
        models += fitted
    record = provenance(old.provenance["source"], table) | {"updated_with": source.name}
    state = replace(
        old,
        inputs=inputs,
        outputs=tuple(outputs),
        models=tuple(models),
        table=table,
        provenance=record,
        design=fitter.splitter.design
        if fitter
        else _extended_design(old, table, inputs, new.inputs),
    )
    if fitter:
        sample = RunSample(fitter.rows, inputs.decode(fitter.x), scalars)
        warn_of_serious(quick_findings(state, sample))
        warn_of_poor_fits(state)
    else:
        for message in contradictions(old, new):
            on_contradiction(message)
        warn_of_serious(_appended_findings(old, state, new))
    return state
