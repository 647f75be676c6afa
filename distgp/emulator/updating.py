"""An emulator's contents with more runs: at the same parameters, or refitted from them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.shelf import MemoryShelf, Shelf
from distgp.data.fields.assembly import Grid
from distgp.data.fields.field import CELL_ARRAYS, Field
from distgp.data.fields.modes import Anomalies
from distgp.data.fields.tiles import stage_field
from distgp.data.fields.truncation import SAMPLE
from distgp.data.inputs import Inputs, varies
from distgp.data.scalar import Scalar
from distgp.data.sources import Source
from distgp.data.table import Encoding, take_rows
from distgp.emulator.building import model_shelf, pass_on_warnings, provenance
from distgp.emulator.components import fit_field
from distgp.emulator.modelling import Modeller, Target
from distgp.emulator.newcomers import Newcomers, longer_table, read_newcomers
from distgp.errors import DataError, listing
from distgp.kernels.jit import Floats
from distgp.methods.protocol import ConflictError, Hints, Model
from distgp.store.arrays import Folder
from distgp.store.contents import Contents, field_folder
from distgp.store.outputs import Output


class RefitNeeded(DataError):
    """The new runs contradict what the parameters assume."""


def _wider_box(box: Inputs, new: Floats, refit: bool) -> Inputs:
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


def _projected(field: Field, scores: Floats, part: int, shelf: Shelf) -> Field:
    """With the new runs' weights on the same basis."""
    arrays: dict[str, Any] = {}
    cells = tuple(f"cell_{axis}" for axis in range(len(field.dims)))
    for name in CELL_ARRAYS:
        old = getattr(field, name)
        lead = old.shape[: len(old.shape) - len(cells)]
        dims, nothing = (f"{name}_0",) * len(lead) + cells, np.empty((0, *old.shape[1:]))
        arrays[name] = shelf.extend(name, dims, old, nothing, lead + field.box)
    chunks = min(part, field.scores.shape[0] + len(scores)), 8
    arrays["scores"] = shelf.extend("scores", ("run", "mode"), field.scores, scores, chunks)
    return replace(field, checks=field.checks[...], **arrays)


def _new_basis(
    old: Contents,
    field: Field,
    models: tuple[Model, ...],
    values: Any,
    modeller: Modeller,
    home: Shelf,
    folder: Folder | None,
    warm: bool,
) -> tuple[Field, list[Model]]:
    """With few runs, the spare patterns hold nearly all of them, so the basis is found again."""
    number, scores, scratch = old.outputs.index(field), field.scores[...], home.scratch()
    patterns = np.concatenate([field.array("patterns"), field.array("spare")])[: scores.shape[1]]
    centre = field.array("centre")
    earlier = centre + field.scale * np.tensordot(scores, patterns, 1)
    tiles, _ = stage_field(np.concatenate([earlier, values + 0 * centre]), scratch)
    lost = field.scale * np.sqrt(old.table.size / modeller.table.size), field.rest
    grid, known = (
        Grid(field.name, field.attrs, field.dims, field.coords, lost),
        modeller.rows < len(scores),
    )

    def unchanged(k: int, sampled: Floats) -> Model | None:
        if not warm or k >= field.width:
            return None
        return models[k] if np.std(sampled[known] - scores[modeller.rows[known], k]) < 0.1 else None

    data = Anomalies(tiles, modeller.table.valid(), np.asarray(field.cell_weights[...], float))
    shelves = partial(model_shelf, folder, number)
    found = fit_field(
        grid, data, old.basis, modeller, old.seed, field_folder(home, number), shelves, unchanged
    )
    scratch.clear()
    return found


def _scalar(old: Contents, output: Scalar, new: Floats, modeller: Modeller) -> Scalar:
    """The same encoding, unless the output has stopped being constant."""
    values = np.append(new[np.isfinite(new)], output.centre)
    if output.width or not varies(values.min(), values.max()):
        return output
    table, position = modeller.table, slice(output.position, output.position + 1)
    sampled = take_rows(table.scalars, modeller.rows, table.part, position)[:, 0]
    span = values.min(), values.max()
    return Scalar.of(output.name, output.attrs, output.position, sampled, span, old.method.centred)


def _refitted(
    output: Output, earlier: tuple[Model, ...], modeller: Modeller, shelves: Any
) -> list[Model]:
    table, targets = modeller.table, []
    for k in range(output.width):
        if isinstance(output, Field):
            own = Encoding(output.scores, k, 0.0, 1.0)
        else:
            own = Encoding(table.scalars, output.position, output.centre, output.scale)
        sampled = take_rows(
            own.values, modeller.rows, table.part, slice(own.position, own.position + 1)
        )
        hints = Hints(earlier[k] if earlier else None)
        targets.append(Target(repr(output.name), own, sampled[:, 0], shelves(k), hints))
    return modeller.fit(targets)


def _extended(
    output: Output, models: tuple[Model, ...], new: Newcomers, x: Floats, ids: Any, shelves: Any
) -> list[Model]:
    valid = np.isfinite(x[:, 0])
    if isinstance(output, Field):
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


def update_contents(old: Contents, source: Source, refit: bool, folder: Folder | None) -> Contents:
    new, home = read_newcomers(old, source), folder or MemoryShelf()
    box = _wider_box(old.inputs, new.inputs, refit)
    table, warm = longer_table(old.table, new, home.child("runs")), box.frame is old.inputs.frame
    rows = table.sample_rows(old.method.sample_size() if refit else 0, old.seed)
    modeller = Modeller(
        old.method, table, box, rows, box.encode(take_rows(table.inputs, rows, table.part))
    )
    outputs: list[Output] = []
    models: list[Model] = []
    for number, (output, which) in enumerate(old.columns()):
        earlier, shelves = old.models[which], partial(model_shelf, folder, number)
        if isinstance(output, Field) and refit and old.table.size <= SAMPLE:
            output, own = _new_basis(
                old, output, earlier, new.fields[output.name], modeller, home, folder, warm
            )
        else:
            if isinstance(output, Field):
                output = _projected(
                    output, new.scores[output.name], table.part, field_folder(home, number)
                )
            elif refit:
                output = _scalar(old, output, new.scalars[:, output.position], modeller)
            if refit:
                own = _refitted(output, earlier if warm else (), modeller, shelves)
            else:
                ids = old.table.inputs.shape[0] + np.arange(len(new.inputs))
                own = _extended(output, earlier, new, box.encode(new.inputs), ids, shelves)
        outputs.append(output)
        models += own
    made = provenance(source, table) | {
        "source": old.provenance["source"],
        "updated_with": source.name,
    }
    contents = Contents(
        old.method, old.basis, old.seed, box, tuple(outputs), tuple(models), table, made
    )
    if refit:
        pass_on_warnings(contents)
    return contents
