"""An emulator's way into and out of a store. `docs/store.md` describes the format."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from distgp.blocks import settings
from distgp.blocks.index import BlockIndex, CoarseLevel, Index, MemoryIndex, MultilevelIndex
from distgp.blocks.journal import digest
from distgp.blocks.partition import create_blocks, write_blocks, write_values
from distgp.blocks.tasks import run
from distgp.emulator.failures import FailureRegion
from distgp.emulator.models import field_storage, model_storage
from distgp.emulator.state import EmulatorState
from distgp.encoding.declared import Declared
from distgp.encoding.encoders import restore_encoder
from distgp.encoding.fields.basis import Basis, recorded
from distgp.encoding.fields.field import CELL_ARRAYS, FieldOutput
from distgp.encoding.fields.subgrid import Subgrid
from distgp.encoding.inputs import InputSpace
from distgp.encoding.outputs import Output
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.table import Table
from distgp.encoding.transforms import Transform
from distgp.errors import StoreError
from distgp.io.location import Location
from distgp.methods.exact.trend import ExactTrend
from distgp.methods.protocol import ModelState, Storable, require
from distgp.methods.registry import METHODS
from distgp.store.arrays import StoredArray, ZarrArrayStore
from distgp.store.manifest import read_content
from distgp.store.root import read_manifest
from distgp.types import JSON
from distgp.validation.design import Design

_SMALL = ("residual", "correlation", "explained")


def _model_groups(group: ZarrArrayStore, widths: list[int]) -> list[ZarrArrayStore]:
    return [model_storage(group, i, k) for i, width in enumerate(widths) for k in range(width)]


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
    """``prefix`` keeps a member's dimensions apart from its parent's, as xarray needs."""
    if state.runs:
        _write_index(state.runs, group, state.shares_runs)
    for name, values in state.arrays.items():
        group.keep(name, values, tuple(f"{prefix}{name}_{axis}" for axis in range(values.ndim)))
    entry = {"state": state.attrs, "arrays": list(state.arrays), "indexed": bool(state.runs)}
    if state.shares_runs:
        entry["values"] = True
    if isinstance(state.runs, MultilevelIndex):
        entry["coarse_gaps"] = [level.gap for level in state.runs.levels]
    members = [
        write_model(m, group.make().child(f"member-{i}"), f"member_{prefix}")
        for i, m in enumerate(state.members)
    ]
    return entry | {"members": members} if members else entry


def _write_trend(trend: ExactTrend, group: ZarrArrayStore) -> JSON:
    return write_model(ModelState(*trend.state()), group)


def _read_trend(entry: JSON, group: ZarrArrayStore) -> ExactTrend:
    return ExactTrend.restore(*read_model(entry, group, True)[:2])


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
    models = [
        require(m, Storable, "state to save", "Keep it in memory.").state() for m in state.models
    ]
    groups = _model_groups(group, [output.width for output in state.outputs])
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
            _write_output(output, field_storage(group, i), table.part)
            for i, output in enumerate(state.outputs)
        ],
        "widths": [output.width for output in state.outputs],
        "runs": {
            "dimension": table.run_dim,
            "part": table.part,
            "labels": group.child("labels").keep_labels(table.labels),
        },
        "design": design and write_model(ModelState(*design.state()), group.child("design")),
        "declared": state.declared.recorded(),
        "failures": failures
        and {"threshold": failures.threshold, "crashed": failures.crashed}
        | _write_trend(failures.trend, group.child("failures")),
        "models": list(map(write_model, models, groups)),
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
    members = [read_model(m, group, whole) for m, group in _members(entry, group)]
    return ModelState(entry["state"], arrays, index, members)


def _members(entry: JSON, group: ZarrArrayStore) -> list[tuple[JSON, ZarrArrayStore]]:
    return [(m, group.child(f"member-{i}")) for i, m in enumerate(entry.get("members", ()))]


def _blocks(entry: JSON, group: ZarrArrayStore) -> list[StoredArray]:
    blocks = [array for member in _members(entry, group) for array in _blocks(*member)]
    return [*blocks, group.array("blocks")] if entry["indexed"] else blocks


def _read(manifest: JSON, group: ZarrArrayStore) -> EmulatorState:
    method = METHODS[manifest["method"]](**manifest["options"])
    runs = group.child("runs")
    models = list(zip(manifest["models"], _model_groups(group, manifest["widths"]), strict=True))
    outputs = [(entry, field_storage(group, i)) for i, entry in enumerate(manifest["outputs"])]
    cells = [_open_arrays(*output) for output in outputs]
    stored = [runs.array("inputs"), runs.array("scalars")]
    # A small emulator is read whole: it then outlives its store, and needs no shared file system.
    arrays = stored + [array for model in models for array in _blocks(*model)]
    arrays += [array for field in cells for array in field.values()]
    whole = 8 * sum(math.prod(array.shape) for array in arrays) <= settings.whole_size()
    if not whole:
        group.hold()
    inputs, scalars = (array[...] if whole else array for array in stored)
    entry = manifest["runs"]
    labels = group.child("labels").labels(entry["labels"])
    counts = runs.array("counts")[...]
    version_1 = "declared" not in manifest
    crashed = np.empty((0, inputs.shape[1])) if version_1 else runs.array("crashed")[...]
    table = Table(inputs, scalars, entry["part"], counts, entry["dimension"], labels, crashed)
    entry = manifest["inputs"]
    kinds = [{}] * len(entry["names"]) if version_1 else entry["encoders"]
    frames = zip(*entry["frame"], strict=True)
    encoders = map(restore_encoder, entry["low"], entry["high"], frames, kinds)
    failed = manifest.get("failures")
    design = manifest.get("design") and read_model(manifest["design"], group.child("design"), True)
    return EmulatorState(
        method,
        Basis(**manifest["basis"]),
        manifest["seed"],
        InputSpace(tuple(entry["names"]), tuple(encoders), tuple(entry["attrs"]), entry["holder"]),
        tuple(_read_output(*o, field, whole) for o, field in zip(outputs, cells, strict=True)),
        tuple(method.restore(read_model(*model, whole)) for model in models),
        table,
        manifest["provenance"],
        design and Design.restore(design.attrs, design.arrays),
        Declared.of("none") if version_1 else Declared.of(**manifest["declared"]),
        failed
        and FailureRegion(
            _read_trend(failed, group.child("failures")), failed["threshold"], failed["crashed"]
        ),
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


def _write_output(output: Output, group: ZarrArrayStore, part: int) -> JSON:
    if isinstance(output, ScalarOutput):
        noise = output.log_noise and _write_trend(output.log_noise, group)
        return vars(output) | {"transform": output.transform.state(), "log_noise": noise}
    cells = tuple(f"cell_{axis}" for axis in range(len(output.dims)))
    for name in CELL_ARRAYS:
        values = getattr(output, name)
        lead = values.shape[: len(values.shape) - len(cells)]
        group.keep(name, values, (f"{name}_0",) * len(lead) + cells, lead + output.box)
    group.keep("scores", output.scores, ("run", "mode"), (min(part, output.scores.shape[0]), 8))
    small = {name: getattr(output, name) for name in (*_SMALL, "checks", "filled")}
    for name, values in (small | {"checked_runs": output.subgrid.rows}).items():
        group.keep(name, values, tuple(f"{name}_{axis}" for axis in range(len(values.shape))))
    return {
        "name": output.name,
        "attrs": output.attrs,
        "dims": output.dims,
        "scale": output.scale,
        "transform": output.transform.state(),
        "scaled_along": output.scaled_along,
        "strides": output.subgrid.strides,
        "labels": group.child("labels").keep_labels(output.coords),
    }


def _open_arrays(entry: JSON, group: ZarrArrayStore) -> JSON:
    """The arrays that may be too large to read."""
    names = (*CELL_ARRAYS, "scores", "checks") if "dims" in entry else ()
    # Version 1 has no transforms.
    return {
        name: group.array(name) for name in names if name != "physical_mean" or "transform" in entry
    }


def _read_output(entry: JSON, group: ZarrArrayStore, arrays: JSON, whole: bool) -> Output:
    transform = Transform(**entry.get("transform", {}))
    if "dims" not in entry:
        noise = entry.get("log_noise") and _read_trend(entry["log_noise"], group)
        restored: JSON = {"transform": transform, "log_noise": noise}
        return ScalarOutput(**entry | restored)
    arrays = {"physical_mean": np.empty((0, *arrays["centre"].shape))} | arrays
    return FieldOutput(
        entry["name"],
        entry["attrs"],
        tuple(entry["dims"]),
        group.child("labels").labels(entry["labels"]),
        arrays["centre"].chunks,
        entry["scale"],
        **{name: array[...] if whole else array for name, array in arrays.items()},
        **{name: group.array(name)[...] for name in _SMALL},
        subgrid=Subgrid(group.array("checked_runs")[...], tuple(entry["strides"])),
        transform=transform,
        filled=group.array("filled")[...] if "transform" in entry else np.empty((0, 2)),
        scaled_along=tuple(entry.get("scaled_along", ())),
    )
