"""The writing and reading of an emulator's store. `docs/store.md` describes the format."""

import math
from dataclasses import asdict
from itertools import accumulate
from typing import Any

import numpy as np

from distgp.blocks import settings
from distgp.blocks.index import BlockIndex, CoarseLevel, Index, MemoryIndex, MultilevelIndex
from distgp.blocks.journal import digest
from distgp.blocks.partition import create_blocks, write_blocks, write_values
from distgp.blocks.tasks import run
from distgp.emulator.columns import field_storage, model_storage
from distgp.emulator.failures import FailureRegion
from distgp.emulator.migration import upgraded_manifest, upgraded_models
from distgp.emulator.state import EmulatorState
from distgp.encoding.declared import Declared
from distgp.encoding.encoders import restore_encoder
from distgp.encoding.fields.basis import Basis, recorded
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.inputs import InputSpace
from distgp.encoding.outputs import Output
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.table import Table
from distgp.errors import StoreError
from distgp.io.location import Location
from distgp.methods.exact.trend import ExactTrend
from distgp.methods.registry import METHODS, restore_model
from distgp.models.calibrated import within
from distgp.models.concatenated import concatenated
from distgp.models.model import ModelState
from distgp.store.arrays import StoredArray, ZarrArrayStore
from distgp.store.manifest import read_content
from distgp.store.root import read_manifest
from distgp.types import JSON
from distgp.validation.design import Design

_CODECS: dict[str, type[Output]] = {codec.kind: codec for codec in (ScalarOutput, FieldOutput)}


def _model_groups(group: ZarrArrayStore, output: int, widths: list[int]) -> list[ZarrArrayStore]:
    """The group of each part of an output's model, which is named after the part's first column."""
    return [model_storage(group, output, k) for k in accumulate(widths[:-1], initial=0)][
        : len(widths)
    ]


def _write_index(index: Index, group: ZarrArrayStore, with_values: bool) -> None:
    if isinstance(index, MultilevelIndex):
        for i, level in enumerate(index.levels):
            group.keep(f"coarse_{i}", level.runs.rows, (f"coarse_{i}_row", "column"))
        index = index.fine
    local = isinstance(index, MemoryIndex)
    if isinstance(index, MemoryIndex):
        size = min(settings.block_size(), index.size)
        blocks = create_blocks(group, -(-index.size // size), size, index.rows.shape[1])
        index = BlockIndex(blocks, *write_blocks(index.rows, index.dims, blocks, 0))
    else:
        group.keep("blocks", index.blocks, ("block", "row", "column"))
    group.keep("counts", index.counts, ("block",))
    group.keep("boxes", index.boxes, ("block", "bound", "coordinate"))
    if with_values and index.values is not None:
        group.keep("values", index.values, ("block", "row"))
    elif with_values:
        count, size, _ = index.blocks.shape
        values = group.create("values", {"block": count, "row": size}, (1, size))
        batches = [range(count)[start : start + 16] for start in range(0, count, 16)]
        run(write_values, batches, index, values, local=local)


def write_model(state: ModelState, group: ZarrArrayStore, prefix: str = "") -> JSON:
    """Write a model's arrays, and return its entry for the manifest.

    ``prefix`` keeps a member's dimensions apart from its parent's, as xarray needs.
    """
    if state.runs:
        _write_index(state.runs, group, state.shares_runs)
    for name, values in state.arrays.items():
        group.keep(name, values, tuple(f"{prefix}{name}_{axis}" for axis in range(values.ndim)))
    entry: JSON = {"kind": state.kind, "state": state.attrs, "arrays": list(state.arrays)}
    entry |= {"indexed": bool(state.runs), "values": state.shares_runs}
    if isinstance(state.runs, MultilevelIndex):
        entry["coarse_gaps"] = [level.gap for level in state.runs.levels]
    entry["wrapped"] = state.wrapped and write_model(state.wrapped, group, prefix)
    entry["members"] = {
        name: write_model(member, group.make().child(name), f"member_{prefix}")
        for name, member in state.members.items()
    }
    return entry


def write_state(state: EmulatorState, group: ZarrArrayStore) -> JSON:
    """Write the arrays that are not in ``group`` yet, and return the manifest."""
    table = state.table
    inputs = state.inputs
    design = state.design
    runs = group.child("runs")
    rows = min(table.part, table.inputs.shape[0])
    runs.keep("inputs", table.inputs, ("run", "input"), (rows, len(inputs.names)))
    runs.keep("scalars", table.scalars, ("run", "scalar"), (rows, 1))
    runs.keep("counts", table.counts, ("part",))
    runs.keep("crashed", table.crashed, ("crashed_run", "input"))
    failures = state.failures
    options: Any = state.method
    widths = [[part.width for part in model.parts()] for model in state.models]
    models = [
        [
            write_model(part.state(), own)
            for part, own in zip(model.parts(), _model_groups(group, i, widths[i]), strict=True)
        ]
        for i, model in enumerate(state.models)
    ]
    return {
        "method": state.method.name,
        "options": asdict(options),
        "basis": recorded(state.basis),
        "seed": state.seed,
        "provenance": state.provenance,
        "inputs": {
            "names": inputs.names,
            "low": inputs.low.tolist(),
            "high": inputs.high.tolist(),
            "frame": np.transpose([encoder.frame for encoder in inputs.encoders]).tolist(),
            "attrs": inputs.attrs,
            "holder": inputs.holder,
            "encoders": [encoder.state() for encoder in inputs.encoders],
        },
        "outputs": [
            {"kind": output.kind} | output.write(field_storage(group, i), table.part)
            for i, output in enumerate(state.outputs)
        ],
        "widths": widths,
        "runs": {
            "dimension": table.run_dim,
            "absent": [],
            "part": table.part,
            "labels": group.child("labels").keep_labels(table.labels),
        },
        "design": design
        and write_model(ModelState("design", *design.state()), group.child("design")),
        "declared": state.declared.recorded(),
        "failures": failures
        and {"threshold": failures.threshold, "crashed": failures.crashed}
        | write_model(failures.trend.state(), group.child("failures")),
        "models": models,
    }


def read_model(entry: JSON, group: ZarrArrayStore, whole: bool) -> ModelState:
    index: Index | None = None
    if entry["indexed"]:
        blocks = group.array("blocks")
        counts = group.array("counts")[...]
        values = group.array("values") if entry.get("values") else None
        index = BlockIndex(blocks, counts, group.array("boxes")[...], group.where.path, values)
        if whole:
            rows = [block[:count] for block, count in zip(blocks[...], counts, strict=True)]
            index = MemoryIndex(np.concatenate(rows), index.dims)
        levels = [
            CoarseLevel(MemoryIndex(group.array(f"coarse_{i}")[...], index.dims), gap)
            for i, gap in enumerate(entry.get("coarse_gaps", ()))
        ]
        index = MultilevelIndex(index, levels) if levels else index
    if not all(name.isidentifier() for name in entry["arrays"]):
        raise ValueError(f"{entry['arrays']!r} are no names of arrays")
    arrays = {name: group.array(name)[...] for name in entry["arrays"]}
    members = {name: read_model(m, own, whole) for name, m, own in _members(entry, group)}
    wrapped = entry["wrapped"] and read_model(entry["wrapped"], group, whole)
    return ModelState(entry["kind"], entry["state"], arrays, index, wrapped, members)


def _members(entry: JSON, group: ZarrArrayStore) -> list[tuple[str, JSON, ZarrArrayStore]]:
    if not all(name.replace("-", "_").isidentifier() for name in entry["members"]):
        raise ValueError(f"{list(entry['members'])!r} are no names of groups")
    return [(name, member, group.child(name)) for name, member in entry["members"].items()]


def _blocks(entry: JSON, group: ZarrArrayStore) -> list[StoredArray]:
    blocks = [array for _, m, own in _members(entry, group) for array in _blocks(m, own)]
    blocks += _blocks(entry["wrapped"], group) if entry["wrapped"] else []
    return [*blocks, group.array("blocks")] if entry["indexed"] else blocks


def _read_table(entry: JSON, group: ZarrArrayStore, whole: bool) -> Table:
    runs = group.child("runs")
    stored = runs.array("inputs"), runs.array("scalars")
    inputs, scalars = (array[...] if whole else array for array in stored)
    labels = group.child("labels").labels(entry["labels"])
    counts = runs.array("counts")[...]
    absent = "crashed" in entry["absent"]
    crashed = np.empty((0, inputs.shape[1])) if absent else runs.array("crashed")[...]
    return Table(inputs, scalars, entry["part"], counts, entry["dimension"], labels, crashed)


def _read_inputs(entry: JSON) -> InputSpace:
    frames = zip(*entry["frame"], strict=True)
    encoders = map(restore_encoder, entry["low"], entry["high"], frames, entry["encoders"])
    return InputSpace(
        tuple(entry["names"]), tuple(encoders), tuple(entry["attrs"]), entry["holder"]
    )


def _read_failures(entry: JSON, group: ZarrArrayStore) -> FailureRegion:
    trend = ExactTrend.restore(read_model(entry, group, True))
    return FailureRegion(trend, entry["threshold"], entry["crashed"])


def _read(stored: JSON, group: ZarrArrayStore) -> EmulatorState:
    manifest = upgraded_manifest(stored)
    codecs = [_CODECS[entry["kind"]] for entry in manifest["outputs"]]
    entries = [{k: v for k, v in entry.items() if k != "kind"} for entry in manifest["outputs"]]
    folders = [field_storage(group, i) for i in range(len(codecs))]
    large = [
        c.large_arrays(e, folder) for c, e, folder in zip(codecs, entries, folders, strict=True)
    ]
    parts = [
        list(zip(own, _model_groups(group, i, manifest["widths"][i]), strict=True))
        for i, own in enumerate(manifest["models"])
    ]
    # A small emulator is read whole: it then outlives its store, and needs no shared file system.
    arrays = [group.child("runs").array(name) for name in ("inputs", "scalars")]
    arrays += [array for own in parts for part in own for array in _blocks(*part)]
    arrays += [array for own in large for array in own.values()]
    whole = 8 * sum(math.prod(array.shape) for array in arrays) <= settings.whole_size()
    if not whole:
        group.hold()
    outputs = [
        codec.read(entry, folder, {name: a[...] if whole else a for name, a in own.items()})
        for codec, entry, folder, own in zip(codecs, entries, folders, large, strict=True)
    ]
    states = [[read_model(*part, whole) for part in own] for own in parts]
    states = upgraded_models(stored, states, lambda i, entry: read_model(entry, folders[i], True))
    design = None
    if manifest["design"]:
        design = Design.restore(*read_model(manifest["design"], group.child("design"), True)[1:3])
    return EmulatorState(
        METHODS[manifest["method"]](**manifest["options"]),
        Basis(**manifest["basis"]),
        manifest["seed"],
        _read_inputs(manifest["inputs"]),
        tuple(outputs),
        tuple(within(concatenated(list(map(restore_model, own))), design) for own in states),
        _read_table(manifest["runs"], group, whole),
        manifest["provenance"],
        design,
        Declared.of(**manifest["declared"]),
        manifest["failures"] and _read_failures(manifest["failures"], group.child("failures")),
    )


def _read_with_origin(manifest: JSON, group: ZarrArrayStore) -> EmulatorState:
    state = _read(manifest, group)
    object.__setattr__(state, "origin", digest(manifest))
    return state


def read_state(where: Location) -> EmulatorState:
    manifest = read_manifest(where)
    if str(manifest.get("method", "Vecchia")) not in METHODS:
        raise StoreError(
            f"{where} uses the method {manifest['method']!r}, which only a newer distgp knows. "
            "Upgrade."
        )
    return read_content(where, _read_with_origin)
