"""What an emulator consists of, and its way into and out of a store."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from distgp.blocks import settings
from distgp.blocks.index import BlockIndex, Index, MemoryIndex
from distgp.blocks.partition import create_blocks, write_blocks
from distgp.blocks.storage import Array
from distgp.encoding.fields.basis import Basis, recorded
from distgp.encoding.inputs import InputSpace
from distgp.encoding.table import Table
from distgp.errors import StoreError
from distgp.io.location import Location
from distgp.methods.protocol import Method, Model, ModelState
from distgp.methods.registry import METHODS
from distgp.store.arrays import StoredArray, ZarrArrayStore, damaged
from distgp.store.manifest import read_manifest
from distgp.store.outputs import Output, open_arrays, read_output, write_output


@dataclass(frozen=True, eq=False)
class EmulatorState:
    method: Method
    basis: Basis
    seed: int
    inputs: InputSpace
    outputs: tuple[Output, ...]
    models: tuple[Model, ...]
    """One for each column, in the order of the outputs."""
    table: Table
    provenance: dict[str, Any]

    def columns(self) -> list[tuple[Output, slice]]:
        """Each output, with its share of the models."""
        ends = np.cumsum([output.width for output in self.outputs]).tolist()
        return [(o, slice(end - o.width, end)) for o, end in zip(self.outputs, ends, strict=True)]


def model_folder(folder: ZarrArrayStore, output: int, column: int) -> ZarrArrayStore:
    return folder.child(f"model-{output}-{column}")


def field_folder(folder: Any, output: int) -> Any:
    return folder.child(f"field-{output}")


def _model_folders(folder: ZarrArrayStore, widths: list[int]) -> list[ZarrArrayStore]:
    return [model_folder(folder, i, k) for i, width in enumerate(widths) for k in range(width)]


def _write_index(index: Index, folder: ZarrArrayStore) -> None:
    if isinstance(index, MemoryIndex):
        size = min(settings.block_size(), index.size)
        blocks = create_blocks(folder, -(-index.size // size), size, index.rows.shape[1])
        counts, boxes = write_blocks(index.rows, index.dims, blocks, 0)
    else:
        folder.keep("blocks", index.blocks, ("block", "row", "column"))
        counts = index.counts
        boxes = index.boxes
    folder.keep("counts", counts, ("block",))
    folder.keep("boxes", boxes, ("block", "bound", "coordinate"))


def _write_model(model: Model, folder: ZarrArrayStore) -> dict[str, Any]:
    state = model.state()
    attrs = state.attrs
    arrays = state.arrays
    if state.index:
        _write_index(state.index, folder)
    for name, values in arrays.items():
        folder.keep(name, values, tuple(f"{name}_{axis}" for axis in range(values.ndim)))
    return {"state": attrs, "arrays": list(arrays), "indexed": bool(state.index)}


def write_state(state: EmulatorState, folder: ZarrArrayStore) -> dict[str, Any]:
    """Write the arrays that are not in ``folder`` yet, and return the manifest."""
    table = state.table
    inputs = state.inputs
    runs = folder.child("runs")
    rows = min(table.part, table.inputs.shape[0])
    runs.keep("inputs", table.inputs, ("run", "input"), (rows, len(inputs.names)))
    runs.keep("scalars", table.scalars, ("run", "scalar"), (rows, 1))
    runs.keep("counts", table.counts, ("part",))
    options: Any = state.method
    folders = _model_folders(folder, [output.width for output in state.outputs])
    return {
        "method": state.method.name,
        "options": asdict(options),
        "basis": recorded(state.basis),
        "seed": state.seed,
        "provenance": state.provenance,
        "inputs": asdict(inputs)
        | {
            "low": inputs.low.tolist(),
            "high": inputs.high.tolist(),
            "frame": inputs.frame.tolist(),
        },
        "outputs": [
            write_output(output, field_folder(folder, i), table.part)
            for i, output in enumerate(state.outputs)
        ],
        "widths": [output.width for output in state.outputs],
        "runs": {
            "dimension": table.run_dim,
            "part": table.part,
            "labels": folder.child("labels").keep_labels(table.labels),
        },
        "models": [_write_model(*pair) for pair in zip(state.models, folders, strict=True)],
    }


def _read_model(
    method: Method,
    entry: dict[str, Any],
    folder: ZarrArrayStore,
    blocks: StoredArray | None,
    whole: bool,
) -> Model:
    index: Index | None = None
    if blocks is not None:
        counts = folder.array("counts")[...]
        boxes = folder.array("boxes")[...]
        index = BlockIndex(blocks, counts, boxes, token=folder.where.path)
        if whole:
            rows = [block[:count] for block, count in zip(blocks[...], counts, strict=True)]
            index = MemoryIndex(np.concatenate(rows), index.dims)
    arrays = {name: folder.array(_plain_name(name))[...] for name in entry["arrays"]}
    return method.restore(ModelState(entry["state"], arrays, index))


def _plain_name(name: str) -> str:
    if not name.isidentifier():
        raise ValueError(f"{name!r} is no name of an array")
    return name


def _read(manifest: dict[str, Any], folder: ZarrArrayStore) -> EmulatorState:
    method = METHODS[manifest["method"]](**manifest["options"])
    runs = folder.child("runs")
    folders = _model_folders(folder, manifest["widths"])
    outputs = [(entry, field_folder(folder, i)) for i, entry in enumerate(manifest["outputs"])]
    cells = [open_arrays(*output) for output in outputs]
    stored = [runs.array("inputs"), runs.array("scalars")]
    entries = zip(manifest["models"], folders, strict=True)
    indexed = [own.array("blocks") if entry["indexed"] else None for entry, own in entries]
    # A small emulator is read whole: it then outlives its store, and needs no shared file system.
    every = [*stored, *filter(None, indexed), *(array for own in cells for array in own.values())]
    whole = 8 * sum(math.prod(array.shape) for array in every) <= settings.cache_size() / 4
    values: list[Array] = [array[...] if whole else array for array in stored]
    about = manifest["runs"]
    box = manifest["inputs"]
    labels = folder.child("labels").labels(about["labels"])
    return EmulatorState(
        method,
        Basis(**manifest["basis"]),
        manifest["seed"],
        InputSpace(
            tuple(box["names"]),
            np.array(box["low"]),
            np.array(box["high"]),
            np.array(box["frame"]),
            tuple(box["attrs"]),
            box["holder"],
        ),
        tuple(read_output(*o, own, whole) for o, own in zip(outputs, cells, strict=True)),
        tuple(
            _read_model(method, entry, own, blocks, whole)
            for entry, own, blocks in zip(manifest["models"], folders, indexed, strict=True)
        ),
        Table(
            values[0],
            values[1],
            about["part"],
            runs.array("counts")[...],
            about["dimension"],
            labels,
        ),
        manifest["provenance"],
    )


def read_state(where: Location) -> EmulatorState:
    manifest = read_manifest(where)
    if str(manifest.get("method", "Vecchia")) not in METHODS:
        raise StoreError(
            f"{where} uses the method {manifest['method']!r}, which only a newer distgp knows. "
            "Upgrade."
        )
    try:
        return _read(manifest, ZarrArrayStore(where / manifest["content"]))
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise damaged(where, f"its description does not hold together ({error!r})") from None
