"""Outputs in a store. A scalar is plain JSON; a field has a group of arrays."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from distgp.encoding.fields.decomposition import Subgrid
from distgp.encoding.fields.field import CELL_ARRAYS, FieldOutput
from distgp.encoding.scalar import ScalarOutput
from distgp.store.arrays import ZarrArrayStore

Output = ScalarOutput | FieldOutput

_SMALL = ("residual", "correlation", "explained")


def write_output(output: Output, folder: ZarrArrayStore, part: int) -> dict[str, Any]:
    if isinstance(output, ScalarOutput):
        return asdict(output)
    cells = tuple(f"cell_{axis}" for axis in range(len(output.dims)))
    for name in CELL_ARRAYS:
        values = getattr(output, name)
        lead = values.shape[: len(values.shape) - len(cells)]
        folder.keep(name, values, (f"{name}_0",) * len(lead) + cells, lead + output.box)
    folder.keep("scores", output.scores, ("run", "mode"), (min(part, output.scores.shape[0]), 8))
    small = {name: getattr(output, name) for name in (*_SMALL, "checks")}
    for name, values in (small | {"checked_runs": output.subgrid.rows}).items():
        folder.keep(name, values, tuple(f"{name}_{axis}" for axis in range(len(values.shape))))
    return {
        "name": output.name,
        "attrs": output.attrs,
        "dims": output.dims,
        "scale": output.scale,
        "strides": output.subgrid.strides,
        "labels": folder.child("labels").keep_labels(output.coords),
    }


def open_arrays(entry: dict[str, Any], folder: ZarrArrayStore) -> dict[str, Any]:
    """The arrays that may be too large to read."""
    names = (*CELL_ARRAYS, "scores", "checks") if "dims" in entry else ()
    return {name: folder.array(name) for name in names}


def read_output(
    entry: dict[str, Any], folder: ZarrArrayStore, arrays: dict[str, Any], whole: bool
) -> Output:
    if "dims" not in entry:
        return ScalarOutput(**entry)
    return FieldOutput(
        entry["name"],
        entry["attrs"],
        tuple(entry["dims"]),
        folder.child("labels").labels(entry["labels"]),
        arrays["centre"].chunks,
        entry["scale"],
        **{name: array[...] if whole else array for name, array in arrays.items()},
        **{name: folder.array(name)[...] for name in _SMALL},
        subgrid=Subgrid(folder.array("checked_runs")[...], tuple(entry["strides"])),
    )
