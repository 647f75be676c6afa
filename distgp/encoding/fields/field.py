"""A field output, and the way from its components' weights back to its cells.

A run, after its transform, is ``centre + scale * (weights @ patterns + truncation error)``. The
errors of the predicted weights are correlated. The truncation error has a covariance on the
patterns and some spare ones, and a rest that is independent from cell to cell.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.chunks import as_dask, bounded_chunks, lazy_if_stored
from distgp.blocks.column import Units
from distgp.blocks.storage import Array, ArrayStore
from distgp.blocks.tasks import as_task, compute
from distgp.encoding.fields.subgrid import Subgrid
from distgp.encoding.outputs import HeldOutRuns, Output, Projection, span_of
from distgp.encoding.table import ColumnSource, Table, field_units, take_rows
from distgp.encoding.transforms import IDENTITY, Transform
from distgp.types import JSON, DuckArray, Floats, Ints
from distgp.validation.moments import MEAN, NOISE, VARIANCE

if TYPE_CHECKING:
    from distgp.store.arrays import StoredArray, ZarrArrayStore

CELL_ARRAYS = ("centre", "patterns", "spare", "truncation", "rest", "cell_weights", "physical_mean")
_SMALL_ARRAYS = ("residual", "correlation", "explained", "filled")
_MAX_EAGER_VALUES = 16_000_000
"""The most values in a result that is computed at once. A larger result is lazy."""


def _flat(values: DuckArray, cells: int) -> Floats:
    return np.asarray(values, float).reshape(-1, cells)


def _rows(columns: Floats) -> Floats:
    return columns.reshape(math.prod(columns.shape[:-1]), columns.shape[-1])


def _combine(scale: float, columns: Floats, patterns: Floats, centre: Floats) -> Floats:
    out = (scale * _rows(columns)) @ _flat(patterns, centre.size)
    out += centre.ravel()
    return out.reshape(columns.shape[:-1] + centre.shape)


def _standard_deviation(
    scale: float, correlation: Floats, variances: Floats, patterns: Floats, truncation: Floats
) -> Floats:
    """The sd of each cell. Points whose variances are in one proportion share most of the work.

    A network's are, and it may have a hundred components, whose pairs would cost far more.
    """
    rows = _rows(variances)
    flat = _flat(patterns, truncation.size)
    sizes = rows.sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = rows / sizes
        usual = np.median(np.nan_to_num(shares[:99]), axis=0) if len(rows) else rows.sum(axis=0)
        alike = (np.abs(shares - usual) <= 1e-12 * usual).all(axis=1)
    if len(flat) < 2 or 2 * alike.sum() <= max(len(rows), 2):
        out = _sd_by_pairs(scale, correlation, np.sqrt(rows), flat, truncation)
    else:
        scaled = np.sqrt(usual)[:, None] * flat
        profile = np.einsum("ij,ij->j", correlation @ scaled, scaled).clip(0)
        out = sizes * profile
        out += truncation.ravel()
        np.sqrt(out, out=out)
        out *= scale
        out[~alike] = _sd_by_pairs(scale, correlation, np.sqrt(rows[~alike]), flat, truncation)
    return out.reshape(variances.shape[:-1] + truncation.shape)


def _sd_by_pairs(
    scale: float, correlation: Floats, sd: Floats, flat: Floats, truncation: Floats
) -> Floats:
    i, j = np.triu_indices(len(flat))
    factors = np.where(i == j, 1.0, 2.0) * correlation[i, j]
    out = np.empty((len(sd), truncation.size))
    step = max(400_000 // max(len(i), 1), 64)
    for cells in (slice(start, start + step) for start in range(0, truncation.size, step)):
        products = flat[i, cells] * flat[j, cells]
        rest = truncation.ravel()[cells]
        height = max(50_000 // len(rest), 32)  # A piece stays in the cache through every step.
        for rows in (slice(start, start + height) for start in range(0, len(sd), height)):
            piece = (sd[rows, i] * sd[rows, j] * factors) @ products
            np.maximum(piece, 0.0, out=piece)
            piece += rest
            np.multiply(np.sqrt(piece, out=piece), scale, out=out[rows, cells])
    return out


def _variance_change(scale: float, correlation: Floats, sds: Floats, patterns: Floats) -> Floats:
    """The derivative of each cell's variance.

    ``sds`` holds the components' standard deviations, and then their derivatives.
    """
    sd, change = np.split(scale * sds, 2, axis=-1)
    out = np.zeros(sd.shape[:-1] + patterns.shape[1:])
    for k, pattern in enumerate(patterns):
        out += pattern * np.tensordot(2 * change[..., k, None] * sd * correlation[k], patterns, 1)
    return out


def matrix_root(matrix: Floats) -> Floats:
    """The symmetric square root. It is unique, so draws do not depend on rounding."""
    values, vectors = np.linalg.eigh(matrix)
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return root


@dataclass(frozen=True, eq=False)
class FieldOutput(Output):
    name: str
    attrs: JSON
    dims: tuple[str, ...]
    coords: xr.Coordinates
    box: tuple[int, ...]
    scale: float
    centre: Array
    """The mean of the runs after their transform, as (*cells). NaN is the mask."""
    patterns: Array
    """The pattern of each component, as (component, *cells)."""
    spare: Array
    truncation: Array
    """The variance of the truncation error, as (*cells). It is NaN under the mask."""
    rest: Array
    cell_weights: Array
    physical_mean: Array
    """The mean of the runs, as (1, *cells), if the transform reshapes them. Else (0, *cells)."""
    residual: Floats
    """The covariance of the truncation error on the patterns, then the spare ones."""
    correlation: Floats
    explained: Floats
    """Each component's share of the variance."""
    scores: Array
    """The runs' weights, as (run, component).

    Where runs are few, the weights of the spare patterns follow.
    """
    subgrid: Subgrid
    checks: Array
    """The runs' physical values on the subgrid."""
    filled: Floats
    """The `Filled.runs` of any gaps."""
    transform: Transform = IDENTITY
    scaled_along: tuple[str, ...] = ()
    """The dimensions along which quantities differ in size, which the cell weights even out."""

    kind = "field"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.centre.shape)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def average(self) -> DuckArray:
        return self.array("physical_mean")[0] if self.transform.reshapes else self.array("centre")

    def array(self, name: str) -> DuckArray:
        """One of `CELL_ARRAYS`, as a numpy array if in memory, or else lazy in chunks of `box`."""
        values = getattr(self, name)
        return lazy_if_stored(values, (-1,) * (len(values.shape) - len(self.box)) + self.box)

    def over_cells(
        self,
        function: Callable[..., Floats],
        columns: DuckArray,
        *arrays: Array,
        whole: bool = False,
    ) -> DuckArray:
        """Call ``function(columns, *arrays)``, lazily unless all is in memory and the result small.

        With ``whole``, every call gets all the columns.
        """
        points = columns.shape[:-1]
        in_memory = all(isinstance(array, np.ndarray) for array in (columns, *arrays))
        if in_memory and math.prod(points + self.shape) <= _MAX_EAGER_VALUES:
            return as_task(function, columns, *arrays)
        columns = columns if isinstance(columns, da.Array) else as_dask(columns, -1)
        size = max(settings.tile_size() // math.prod(self.box), 1)
        if not whole:
            columns = columns.rechunk((*bounded_chunks(columns.chunks[:-1], size, True), -1))
        point_axes = tuple(range(len(points)))
        cells = tuple(range(len(points), len(points) + len(self.box)))
        arguments: list[Any] = [columns, (*point_axes, -1)]
        for array in arrays:
            lead = (-1,) * (len(array.shape) - len(cells))
            arguments += [as_dask(array, lead + self.box), lead + cells]
        axes = point_axes + cells
        meta = np.empty((0,) * len(axes))
        options: dict[str, Any] = {"concatenate": True, "align_arrays": False, "token": self.name}
        return da.blockwise(partial(as_task, function), axes, *arguments, meta=meta, **options)

    def modes(self) -> DuckArray:
        """The patterns on which the runs have `scores`."""
        return np.concatenate([self.array("patterns"), self.array("spare")])[: self.scores.shape[1]]

    def source(self, table: Table, k: int) -> ColumnSource:
        return ColumnSource(self.scores, k, 0.0, 1.0)

    def units(self, table: Table) -> Units | None:
        columns = take_rows(self.scores, self.subgrid.rows, table.part, slice(self.width))
        return field_units(self.transform, columns, self.transform.forward(self.checks[...]))

    def columns(self, table: Table, rows: Ints, scalars: Floats) -> Floats:
        return take_rows(self.scores, rows, table.part, slice(self.width))

    def project(self, values: DuckArray) -> Projection:
        centre = self.array("centre")
        axes = tuple(range(1, values.ndim))
        patterns = self.modes()
        dual = patterns * self.array("cell_weights")
        finite = np.isfinite(values) & np.isfinite(centre)
        z = self.transform.forward(values)
        anomalies = np.where(finite & np.isfinite(z), (z - centre) / self.scale, 0.0)
        weights = np.tensordot(anomalies, dual, (axes, axes)) / (dual * patterns).sum(axes)
        most = np.isfinite(centre).sum()
        return Projection(weights, finite.sum(axes), most, span_of(values, finite))

    def _cell_dims(self, name: str) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """The stored dimensions and chunks of one of `CELL_ARRAYS`."""
        lead = getattr(self, name).shape[: -len(self.box)]
        cells = tuple(f"cell_{axis}" for axis in range(len(self.box)))
        return (f"{name}_0",) * len(lead) + cells, lead + self.box

    def appended(self, columns: Floats, table: Table, storage: ArrayStore) -> FieldOutput:
        """A copy of the field with the new runs' weights on the same basis."""
        arrays: dict[str, Any] = {}
        for name in CELL_ARRAYS:
            old = getattr(self, name)
            dims, chunks = self._cell_dims(name)
            arrays[name] = storage.extend(name, dims, old, np.empty((0, *old.shape[1:])), chunks)
        chunks = min(table.part, self.scores.shape[0] + len(columns)), 8
        arrays["scores"] = storage.extend("scores", ("run", "mode"), self.scores, columns, chunks)
        return replace(self, checks=self.checks[...], **arrays)

    def location(self, columns: DuckArray) -> DuckArray:
        """Combine weights (..., component) into (..., *cells), on the scale of the transform."""
        return self.over_cells(partial(_combine, self.scale), columns, self.patterns, self.centre)

    def change(self, weights: DuckArray, patterns: Array) -> DuckArray:
        """The change that ``weights`` on some patterns make to `location`.

        It is NaN under the mask.
        """
        zero = self.array("centre") * 0
        return self.over_cells(partial(_combine, self.scale), weights, patterns, zero)

    def spread(self, variances: DuckArray) -> DuckArray:
        spread = partial(_standard_deviation, self.scale, self.correlation)
        return self.over_cells(spread, variances, self.patterns, self.truncation)

    def location_change(self, changes: DuckArray) -> DuckArray:
        return self.change(changes, self.patterns)

    def variance_change(self, variances: DuckArray, changes: DuckArray) -> DuckArray:
        sd = np.sqrt(variances + 1e-300)
        sds = np.concatenate([sd + 0 * changes, changes / (2 * sd)], axis=-1)
        change = partial(_variance_change, self.scale, self.correlation)
        return self.over_cells(change, sds, self.patterns)

    def held_out_location(self, columns: DuckArray, held_out: HeldOutRuns) -> DuckArray:
        """The `location` at held-out runs, which are left out of the patterns' regression."""
        rows, splitter = held_out
        if self.scores.shape[1] == self.width:
            return self.location(columns)
        scores = self.scores[...]
        valid = np.isfinite(scores[:, 0])
        regressors = np.column_stack([valid, scores[:, : self.width]])
        predicted = np.column_stack([np.ones(len(rows)), np.asarray(columns)])
        removed = np.empty((len(rows), scores.shape[1] - self.width))
        for i, row in enumerate(np.asarray(rows)):
            # The regressors are orthonormal, so this is the share of the held-out runs' residuals
            # that the prediction holds.
            left_out = splitter.left_out(row, len(scores)) & valid
            left, singular, right = np.linalg.svd(regressors[left_out], full_matrices=False)
            gain = singular / np.maximum(valid.sum() - singular**2, 0.05 * valid.sum())
            removed[i] = -(left @ (gain * (right @ predicted[i]))) @ scores[left_out, self.width :]
        return self.location(columns) + self.change(removed, self.spare)

    def draw_bytes(self, count: int) -> float:
        cells = math.prod(self.shape)
        return 16.0 * (count * (cells + len(self.residual)) + len(self.residual) * cells)

    def draw(
        self, moments: Floats, noise: bool, standard: Floats, rng: np.random.Generator
    ) -> Floats:
        sd = np.sqrt(moments[:, VARIANCE] + noise * moments[:, NOISE])
        names = "centre", "patterns", "spare", "rest"
        centre, patterns, spare, rest = compute(*(self.array(name) for name in names))
        weights = rng.standard_normal((*standard.shape[:2], len(self.residual)))
        weights = weights @ matrix_root(self.residual)
        weights[..., : self.width] += moments[:, MEAN] + sd * (
            standard @ matrix_root(self.correlation)
        )
        out = _combine(self.scale, weights, np.concatenate([patterns, spare]), centre)
        if rest.any():
            for sample in out:
                sample += self.scale * np.sqrt(rest) * rng.standard_normal(sample.shape)
        return np.asarray(self.transform.inverse(out))

    def on_subgrid(self) -> FieldOutput:
        cells = self.subgrid.cells()
        arrays = compute(*(self.array(name)[..., *cells] for name in CELL_ARRAYS))
        selection = dict(zip(self.dims, cells, strict=True))
        coords = self.coords.to_dataset().isel(selection, missing_dims="ignore").coords
        changes: dict[str, Any] = dict(zip(CELL_ARRAYS, arrays, strict=True))
        return replace(self, coords=coords, box=arrays[0].shape, **changes)

    def at_subgrid(self, values: DuckArray) -> DuckArray:
        return values[..., *self.subgrid.cells()]

    def checked_rows(self, rows: Ints | None) -> Ints:
        return self.subgrid.rows

    def checked_values(self, table: Table, rows: Ints | None) -> Floats:
        assert rows is not None
        return np.asarray(self.checks[...][np.searchsorted(self.subgrid.rows, rows)])

    def checked_among(self, table: Table, rows: Ints, scalars: Floats) -> tuple[Ints, Floats]:
        _, positions, checked = np.intersect1d(rows, self.subgrid.rows, return_indices=True)
        return positions, self.checks[...].reshape(len(self.subgrid.rows), -1)[checked]

    def describe(self) -> JSON:
        return super().describe() | {"scaled_along": list(self.scaled_along)}

    def write(self, group: ZarrArrayStore, part: int) -> JSON:
        for name in CELL_ARRAYS:
            group.keep(name, getattr(self, name), *self._cell_dims(name))
        group.keep("scores", self.scores, ("run", "mode"), (min(part, self.scores.shape[0]), 8))
        small = {name: getattr(self, name) for name in (*_SMALL_ARRAYS, "checks")}
        for name, values in (small | {"checked_runs": self.subgrid.rows}).items():
            group.keep(name, values, tuple(f"{name}_{axis}" for axis in range(len(values.shape))))
        plain = {
            name: getattr(self, name) for name in ("name", "attrs", "dims", "scale", "scaled_along")
        }
        return plain | {
            "transform": self.transform.state(),
            "strides": self.subgrid.strides,
            "labels": group.child("labels").keep_labels(self.coords),
            "absent": [],
        }

    @staticmethod
    def large_arrays(entry: JSON, group: ZarrArrayStore) -> dict[str, StoredArray]:
        names = (*CELL_ARRAYS, "scores", "checks")
        return {name: group.array(name) for name in names if name not in entry["absent"]}

    @staticmethod
    def read(entry: JSON, group: ZarrArrayStore, large: JSON) -> FieldOutput:
        """Read a stored field.

        The arrays that an early format lacks are ``absent``, and are then empty.
        """
        empty = {"physical_mean": np.empty((0, *large["centre"].shape)), "filled": np.empty((0, 2))}
        small = {n: group.array(n)[...] for n in _SMALL_ARRAYS if n not in entry["absent"]}
        return FieldOutput(
            entry["name"],
            entry["attrs"],
            tuple(entry["dims"]),
            group.child("labels").labels(entry["labels"]),
            group.array("centre").chunks,
            entry["scale"],
            **empty | large | small,
            subgrid=Subgrid(group.array("checked_runs")[...], tuple(entry["strides"])),
            transform=Transform(**entry["transform"]),
            scaled_along=tuple(entry["scaled_along"]),
        )
