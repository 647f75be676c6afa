"""Write a field's arrays, once its rank is known."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distgp.blocks.chunks import Box, chunk_keys, sides
from distgp.blocks.storage import Array, ArrayStore
from distgp.blocks.tasks import run, total
from distgp.encoding.fields.basis import Basis, cell_weights, find_weights
from distgp.encoding.fields.decomposition import Anomalies, Modes, centred
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.fields.subgrid import read_subgrid
from distgp.encoding.fields.tiles import Tiles, cell_box
from distgp.encoding.fields.truncation import SAMPLE
from distgp.encoding.schema import Schema
from distgp.encoding.transforms import IDENTITY, Transform
from distgp.errors import OptionError, listing, suggestion
from distgp.io.ensemble import coordinates_along
from distgp.io.sources import Source
from distgp.types import JSON, Bools, Floats


class Grid(NamedTuple):
    name: str
    attrs: JSON
    dims: tuple[str, ...]
    coords: xr.Coordinates
    lost: tuple[float, Array] | None = None
    """A scale, and the variance that the runs lost in each cell.

    It is set if runs were filled, or rebuilt from an earlier basis.
    """
    transform: Transform = IDENTITY
    scaled_along: tuple[str, ...] = ()
    filled: Floats = np.empty((0, 2))
    physical: Tiles | None = None
    """The runs as they came, if they were transformed or filled."""


def _spare_count(modes: Modes, rank: int) -> int:
    """The number of spare patterns.

    They hold all but a millionth of the truncation error, or less in a large field.
    """
    remaining = np.cumsum(modes.energy[rank:][::-1])[::-1]
    needed = int(np.sum(remaining > 1e-6 * remaining.max(initial=0.0)))
    return min(needed, max(4_000_000 // modes.data.tiles.cells, 32))


def _variance(covariance: Floats, patterns: Floats) -> Floats:
    """The variance in each cell, from the covariance of the leading patterns' weights."""
    leading = patterns[: len(covariance)]
    return np.einsum("ij,ij->j", covariance @ leading, leading)


def _write_cells(
    boxes: list[Box],
    modes: Modes,
    covariance: Floats,
    earlier_loss: tuple[float, Array] | None,
    arrays: dict[str, Array],
) -> tuple[Floats]:
    rank = arrays["patterns"].shape[0]
    kept = rank + arrays["spare"].shape[0]
    subgrid = modes.subgrid.blank(arrays["centre"].shape)
    for box in boxes:
        mean, patterns, leftover = modes.cells(box, subgrid)
        # The folds are a sample, and can miss the few runs that vary in a cell.
        fitted = np.einsum("ij,ij->j", patterns[rank:], patterns[rank:])
        truncation = np.maximum(_variance(covariance, patterns), fitted) + np.maximum(leftover, 0)
        if earlier_loss is not None:
            scale, variance = earlier_loss
            truncation += (scale / modes.data.scale) ** 2 * variance[box].ravel()
        coherent = _variance(covariance[:kept, :kept], patterns)
        values = {
            "centre": mean,
            "patterns": patterns[:rank],
            "spare": patterns[rank:kept],
            "truncation": np.maximum(truncation, coherent) + 0 * mean,
            "rest": np.maximum(truncation - coherent, 0.0),
            "cell_weights": modes.data.root_weights(box) ** 2 * np.isfinite(mean),
        }
        for name, flat in values.items():
            if flat.size:
                arrays[name][..., *box] = flat.reshape(flat.shape[:-1] + sides(box))
    return (subgrid,)


def _write_mean(box: Box, tiles: Tiles, valid: Bools, target: Array) -> None:
    values = tiles.read((slice(0, tiles.shape[0]), *box))[valid]
    target[:, *box] = values.mean(axis=0).reshape(1, *sides(box))


def _physical_mean(data: Anomalies, transform: Transform, boxes: list[Box], target: Array) -> None:
    tiles = data.tiles.changed(transform.inverse, np.array(data.tiles.span))
    if tiles.wide:
        run(_write_mean, boxes, tiles, data.valid, target, local=tiles.local)
    elif centre := centred(Anomalies(tiles, data.valid, None)).centre:
        target[...] = centre.mean.reshape(target.shape)


def _copy_columns(key: Box, source: Array, target: Array) -> None:
    target[key] = source[key]


def assemble(
    grid: Grid,
    modes: Modes,
    covariance: Floats,
    correlation: Floats,
    part: int,
    storage: ArrayStore,
) -> FieldOutput:
    """Write a field's arrays, and return its output.

    ``covariance`` is that of the truncation error. ``correlation`` is between components.
    """
    tiles = modes.data.tiles
    rank = len(correlation)
    runs = tiles.shape[0]
    box = cell_box(tiles.shape)
    spare = _spare_count(modes, rank)
    cells = {f"cell_{axis}": size for axis, size in enumerate(tiles.shape[1:])}
    arrays: dict[str, Any] = {n: storage.create(n, cells, box) for n in ("centre", "truncation")}
    arrays |= {n: storage.create(n, cells, box, np.float32) for n in ("rest", "cell_weights")}
    arrays["patterns"] = storage.create("patterns", {"patterns_0": rank} | cells, (rank, *box))
    arrays["spare"] = storage.create("spare", {"spare_0": spare} | cells, (spare, *box), np.float32)
    boxes = chunk_keys(tiles.shape[1:], box)
    groups = [boxes[i : i + 4] for i in range(0, len(boxes), 4)]
    common = modes, covariance, grid.lost, arrays
    (checks,) = total(_write_cells, groups, *common, name="Writing the basis", local=tiles.local)
    count = int(grid.transform.reshapes)
    arrays["physical_mean"] = storage.create(
        "physical_mean", {"physical_mean_0": count} | cells, (count, *box)
    )
    if count:
        _physical_mean(modes.data, grid.transform, boxes, arrays["physical_mean"])
    if grid.physical:
        checks = read_subgrid(grid.physical, modes.subgrid)
    elif modes.projected:
        checks = modes.projected[1]
    columns = rank + (spare if runs <= SAMPLE else 0)
    chunks = (min(part, runs), 8)
    scores = storage.create("scores", {"run": runs, "mode": columns}, chunks)
    run(_copy_columns, chunk_keys(scores.shape, chunks), modes.scores, scores, local=tiles.local)
    return FieldOutput(
        *grid[:4],
        box=box,
        scale=modes.data.scale,
        **arrays,
        residual=covariance[: rank + spare, : rank + spare],
        correlation=correlation,
        explained=modes.energy[:rank] / (modes.variance or 1.0),
        scores=scores,
        subgrid=modes.subgrid,
        checks=checks,
        filled=grid.filled,
        transform=grid.transform,
        scaled_along=grid.scaled_along,
    )


def field_grids(
    source: Source, schema: Schema, basis: Basis
) -> dict[str, tuple[Grid, Floats | None]]:
    """Each field's grid and cell weights, checked before any run is read."""
    weights = find_weights(basis, source)
    grids = {}
    for name, variable in schema.outputs.items():
        if variable.ndim > 1:
            sizes = {str(dim): size for dim, size in list(variable.sizes.items())[1:]}
            coords = coordinates_along(source.data, sizes, scalars=True)
            on_grid = None if weights is None else cell_weights(weights, coords, sizes)
            grids[name] = Grid(name, variable.attrs, tuple(sizes), coords), on_grid
    if weights is not None and all(on_grid is None for _, on_grid in grids.values()):
        raise OptionError(
            f"The weights lie along {listing(weights.dims)}, and no output has those dimensions "
            "beside its runs."
        )
    for name in basis.rank if isinstance(basis.rank, Mapping) else ():
        if name not in grids:
            raise OptionError(
                f"rank names {name!r}, which is no field among the outputs."
                f"{suggestion(name, grids)} Fields: {listing(grids)}."
            )
    return grids
