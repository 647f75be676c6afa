"""Write a field's arrays, once its rank is known."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distgp.blocks.shelf import Array, Shelf
from distgp.blocks.tasks import run, total
from distgp.data.chunks import Box, chunk_keys, sides
from distgp.data.fields.field import Field
from distgp.data.fields.modes import Modes
from distgp.data.fields.tiles import cell_box
from distgp.data.fields.truncation import SAMPLE
from distgp.kernels.jit import Floats


class Grid(NamedTuple):
    name: str
    attrs: dict[str, Any]
    dims: tuple[str, ...]
    coords: xr.Coordinates
    lost: Any = None
    """A scale and an array: the variance that an earlier basis lost of the runs."""


def _spare_count(modes: Modes, rank: int) -> int:
    """Enough for all but a millionth of the truncation error, but few where the field is large."""
    left = np.cumsum(modes.energy[rank:][::-1])[::-1]
    needed = int(np.sum(left > 1e-6 * left.max(initial=0.0)))
    return min(needed, max(4_000_000 // modes.data.tiles.cells, 32))


def _variance(covariance: Floats, patterns: Floats) -> Floats:
    own = patterns[: len(covariance)]
    found: Floats = np.einsum("ij,ij->j", covariance @ own, own)
    return found


def _write_cells(
    boxes: list[Box], modes: Modes, covariance: Floats, lost: Any, arrays: dict[str, Array]
) -> tuple[Floats]:
    rank = arrays["patterns"].shape[0]
    kept = rank + arrays["spare"].shape[0]
    lattice = modes.lattice.blank(arrays["centre"].shape)
    for box in boxes:
        mean, patterns, leftover = modes.cells(box, lattice)
        # The folds are a sample, and can miss the few runs that vary in a cell.
        fitted = np.einsum("ij,ij->j", patterns[rank:], patterns[rank:])
        truncation = np.maximum(_variance(covariance, patterns), fitted) + np.maximum(leftover, 0)
        if lost is not None:
            truncation += (lost[0] / modes.data.scale) ** 2 * lost[1][box].ravel()
        coherent = _variance(covariance[:kept, :kept], patterns)
        values = {
            "centre": mean,
            "patterns": patterns[:rank],
            "spare": patterns[rank:kept],
            "truncation": np.maximum(truncation, coherent) + 0 * mean,
            "rest": np.maximum(truncation - coherent, 0.0),
            "cell_weights": modes.data.root_weights(box) ** 2 * np.isfinite(mean),
        }
        for name, own in values.items():
            if own.size:
                arrays[name][..., *box] = own.reshape(own.shape[:-1] + sides(box))
    return (lattice,)


def _copy_columns(key: Box, source: Array, target: Array) -> None:
    target[key] = source[key]


def assemble(
    grid: Grid, modes: Modes, covariance: Floats, correlation: Floats, part: int, shelf: Shelf
) -> Field:
    """``covariance`` is that of the truncation error. ``correlation`` has a row a component."""
    tiles, rank = modes.data.tiles, len(correlation)
    runs, box, spare = tiles.shape[0], cell_box(tiles.shape), _spare_count(modes, rank)
    cells = {f"cell_{axis}": size for axis, size in enumerate(tiles.shape[1:])}
    arrays: dict[str, Any] = {n: shelf.create(n, cells, box) for n in ("centre", "truncation")}
    arrays |= {n: shelf.create(n, cells, box, np.float32) for n in ("rest", "cell_weights")}
    arrays["patterns"] = shelf.create("patterns", {"patterns_0": rank} | cells, (rank, *box))
    arrays["spare"] = shelf.create("spare", {"spare_0": spare} | cells, (spare, *box), np.float32)
    boxes = chunk_keys(tiles.shape[1:], box)
    groups = [boxes[i : i + 4] for i in range(0, len(boxes), 4)]
    (checks,) = total(
        _write_cells,
        groups,
        modes,
        covariance,
        grid.lost,
        arrays,
        name="Writing the basis",
        local=tiles.local,
    )
    columns, chunks = rank + (spare if runs <= SAMPLE else 0), (min(part, runs), 8)
    scores = shelf.create("scores", {"run": runs, "mode": columns}, chunks)
    run(_copy_columns, chunk_keys(scores.shape, chunks), modes.scores, scores, local=tiles.local)
    return Field(
        *grid[:4],
        box=box,
        scale=modes.data.scale,
        **arrays,
        residual=covariance[: rank + spare, : rank + spare],
        correlation=correlation,
        explained=modes.energy[:rank] / (modes.variance or 1.0),
        scores=scores,
        lattice=modes.lattice,
        checks=checks if modes.known is None else modes.known[1],
    )
