"""An emulator's contents with more runs: at the same parameters, or refitted from them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.storage import ArrayStore, MemoryArrayStore
from distgp.emulator.building import model_shelf, pass_on_warnings, provenance
from distgp.emulator.models import ColumnFitter, Target
from distgp.emulator.rank import fit_field
from distgp.emulator.storage import EmulatorState, field_folder
from distgp.encoding.fields.assembly import Grid
from distgp.encoding.fields.decomposition import Anomalies
from distgp.encoding.fields.field import CELL_ARRAYS, FieldOutput
from distgp.encoding.fields.tiles import stage_field
from distgp.encoding.fields.truncation import SAMPLE
from distgp.encoding.inputs import InputSpace, varies
from distgp.encoding.new_runs import NewRuns, longer_table, read_new_runs
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.table import ColumnSource, take_rows
from distgp.errors import DataError, listing
from distgp.io.sources import Source
from distgp.methods.protocol import ConflictError, Hints, Model
from distgp.store.arrays import ZarrArrayStore
from distgp.store.outputs import Output
from distgp.types import Floats


class RefitNeeded(DataError):
    """The new runs contradict what the parameters assume."""


def _wider_box(box: InputSpace, new: Floats, refit: bool) -> InputSpace:
    low = np.fmin(box.low, np.fmin.reduce(new, initial=np.inf))
    high = np.fmax(box.high, np.fmax.reduce(new, initial=-np.inf))
    woken = varies(low, high) & ~box.used
    if woken.any() and not refit:
        names = listing(np.array(box.names)[woken].tolist())
        raise RefitNeeded(f"The input {names} was constant, and now varies. Use refit=True.")
    outgrown = woken.any() or (
        refit and (high - low > 1.5 * np.ptp(box.frame, axis=0))[box.used].any()
    )
    return replace(box, low=low, high=high, frame=np.array([low, high]) if outgrown else box.frame)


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
    models: tuple[Model, ...],
    values: Any,
    fitter: ColumnFitter,
    home: ArrayStore,
    folder: ZarrArrayStore | None,
    warm: bool,
) -> tuple[FieldOutput, list[Model]]:
    """With few runs, the spare patterns hold nearly all of them, so the basis is found again."""
    number = old.outputs.index(field)
    scores = field.scores[...]
    scratch = home.scratch()
    patterns = np.concatenate([field.array("patterns"), field.array("spare")])[: scores.shape[1]]
    centre = field.array("centre")
    earlier = centre + field.scale * np.tensordot(scores, patterns, 1)
    tiles, _ = stage_field(np.concatenate([earlier, values + 0 * centre]), scratch)
    lost = field.scale * np.sqrt(old.table.size / fitter.table.size), field.rest
    grid = Grid(field.name, field.attrs, field.dims, field.coords, lost)
    known = fitter.rows < len(scores)

    def unchanged(k: int, sampled: Floats) -> Model | None:
        if not warm or k >= field.width:
            return None
        return models[k] if np.std(sampled[known] - scores[fitter.rows[known], k]) < 0.1 else None

    data = Anomalies(tiles, fitter.table.valid(), np.asarray(field.cell_weights[...], float))
    shelves = partial(model_shelf, folder, number)
    found = fit_field(
        grid, data, old.basis, fitter, old.seed, field_folder(home, number), shelves, unchanged
    )
    scratch.clear()
    return found


def _scalar(
    old: EmulatorState, output: ScalarOutput, new: Floats, fitter: ColumnFitter
) -> ScalarOutput:
    """The same encoding, unless the output has stopped being constant."""
    values = np.append(new[np.isfinite(new)], output.centre)
    if output.width or not varies(values.min(), values.max()):
        return output
    table = fitter.table
    position = slice(output.position, output.position + 1)
    sampled = take_rows(table.scalars, fitter.rows, table.part, position)[:, 0]
    span = values.min(), values.max()
    return ScalarOutput.of(
        output.name, output.attrs, output.position, sampled, span, old.method.centred
    )


def _refitted(
    output: Output, earlier: tuple[Model, ...], fitter: ColumnFitter, shelves: Any
) -> list[Model]:
    table = fitter.table
    targets = []
    for k in range(output.width):
        if isinstance(output, FieldOutput):
            own = ColumnSource(output.scores, k, 0.0, 1.0)
        else:
            own = ColumnSource(table.scalars, output.position, output.centre, output.scale)
        sampled = take_rows(
            own.values, fitter.rows, table.part, slice(own.position, own.position + 1)
        )
        hints = Hints(earlier[k] if earlier else None)
        targets.append(Target(repr(output.name), own, sampled[:, 0], shelves(k), hints))
    return fitter.fit(targets)


def _extended(
    output: Output, models: tuple[Model, ...], new: NewRuns, x: Floats, ids: Any, shelves: Any
) -> list[Model]:
    valid = np.isfinite(x[:, 0])
    if isinstance(output, FieldOutput):
        columns = new.scores[output.name].T
    else:
        columns = (new.scalars[None, :, output.position] - output.centre) / (output.scale or 1.0)
        if not output.width and (columns[:, valid] != 0).any():
            raise RefitNeeded(f"{output.name!r} was constant, and now varies. Use refit=True.")
    try:
        return [
            m.extended(Runs(x, columns[k], ids).take(valid), shelves(k))
            for k, m in enumerate(models)
        ]
    except ConflictError as error:
        raise RefitNeeded(
            f"{output.name!r} differs between runs with the same inputs, and the emulator assumes "
            f"no noise. Their positions: {listing(error.conflicts.second.ids)}. Use refit=True."
        ) from None


def update_state(
    old: EmulatorState, source: Source, refit: bool, folder: ZarrArrayStore | None
) -> EmulatorState:
    new = read_new_runs(old, source)
    home = folder or MemoryArrayStore()
    box = _wider_box(old.inputs, new.inputs, refit)
    table = longer_table(old.table, new, home.child("runs"))
    warm = box.frame is old.inputs.frame
    rows = table.sample_rows(old.method.sample_size() if refit else 0, old.seed)
    fitter = ColumnFitter(
        old.method, table, box, rows, box.encode(take_rows(table.inputs, rows, table.part))
    )
    outputs: list[Output] = []
    models: list[Model] = []
    for number, (output, which) in enumerate(old.columns()):
        earlier = old.models[which]
        shelves = partial(model_shelf, folder, number)
        if isinstance(output, FieldOutput) and refit and old.table.size <= SAMPLE:
            output, own = _new_basis(
                old, output, earlier, new.fields[output.name], fitter, home, folder, warm
            )
        else:
            if isinstance(output, FieldOutput):
                output = _projected(
                    output, new.scores[output.name], table.part, field_folder(home, number)
                )
            elif refit:
                output = _scalar(old, output, new.scalars[:, output.position], fitter)
            if refit:
                own = _refitted(output, earlier if warm else (), fitter, shelves)
            else:
                ids = old.table.inputs.shape[0] + np.arange(len(new.inputs))
                own = _extended(output, earlier, new, box.encode(new.inputs), ids, shelves)
        outputs.append(output)
        models += own
    made = provenance(source, table) | {
        "source": old.provenance["source"],
        "updated_with": source.name,
    }
    state = EmulatorState(
        old.method, old.basis, old.seed, box, tuple(outputs), tuple(models), table, made
    )
    if refit:
        pass_on_warnings(state)
    return state
