"""Outputs in a store. A scalar is plain JSON; a field has a group of arrays."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from distgp.data.fields.field import CELL_ARRAYS, Field
from distgp.data.fields.modes import Lattice
from distgp.data.scalar import Scalar
from distgp.store.arrays import Folder

Output = Scalar | Field

_SMALL = ("residual", "correlation", "explained")


def write_output(output: Output, folder: Folder, part: int) -> dict[str, Any]:
    if isinstance(output, Scalar):
        return asdict(output)
    cells = tuple(f"cell_{axis}" for axis in range(len(output.dims)))
    for name in CELL_ARRAYS:
        values = getattr(output, name)
        lead = values.shape[: len(values.shape) - len(cells)]
        folder.keep(name, values, (f"{name}_0",) * len(lead) + cells, lead + output.box)
    folder.keep("scores", output.scores, ("run", "mode"), (min(part, output.scores.shape[0]), 8))
    small = {name: getattr(output, name) for name in (*_SMALL, "checks")}
    for name, values in (small | {"checked_runs": output.lattice.rows}).items():
        folder.keep(name, values, tuple(f"{name}_{axis}" for axis in range(len(values.shape))))
    return {
        "name": output.name,
        "attrs": output.attrs,
        "dims": output.dims,
        "scale": output.scale,
        "strides": output.lattice.strides,
        "labels": folder.child("labels").keep_labels(output.coords),
    }


def open_arrays(entry: dict[str, Any], folder: Folder) -> dict[str, Any]:
    """The arrays that may be too large to read."""
    names = (*CELL_ARRAYS, "scores", "checks") if "dims" in entry else ()
    return {name: folder.array(name) for name in names}


def read_output(
    entry: dict[str, Any], folder: Folder, arrays: dict[str, Any], whole: bool
) -> Output:
    if "dims" not in entry:
        return Scalar(**entry)
    return Field(
        entry["name"],
        entry["attrs"],
        tuple(entry["dims"]),
        folder.child("labels").labels(entry["labels"]),
        arrays["centre"].chunks,
        entry["scale"],
        **{name: array[...] if whole else array for name, array in arrays.items()},
        **{name: folder.array(name)[...] for name in _SMALL},
        lattice=Lattice(folder.array("checked_runs")[...], tuple(entry["strides"])),
    )
