"""Weighted sums over cells, whose sd allows for the correlation between the cells."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from distgp.blocks.tasks import compute
from distgp.distributions import Distribution
from distgp.encoding.cells import on_cells
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.transforms import IDENTITY, Transform, Transformed
from distgp.errors import DataError
from distgp.types import JSON, DuckArray

_MODE = "distgp mode"


class CellSum(NamedTuple):
    """A weighted sum or mean over some dimensions, of the cells outside the mask."""

    field: FieldOutput
    dims: list[str]
    factor: xr.Variable
    """The weight of each cell in the sum. It is NaN where the result has no cell."""
    kept: tuple[str, ...]
    """The dimensions of the result."""
    coords: xr.Coordinates
    attrs: JSON

    def __call__(self, values: xr.Variable, power: int = 1) -> xr.Variable:
        product = xr.dot(values.fillna(0.0), self.factor**power, dim=self.dims)
        return product.transpose(..., *self.kept)

    def modes(self, name: str) -> xr.Variable:
        return xr.Variable((_MODE, *self.field.dims), self.field.array(name))

    def cells(self, name: str) -> xr.Variable:
        return xr.Variable(self.field.dims, self.field.array(name))


def cell_sum(
    field: FieldOutput, dims: list[str], weights: xr.DataArray | None, mean: bool
) -> CellSum:
    coords = field.coords.to_dataset().drop_dims(dims, errors="ignore").coords
    factor = xr.Variable((), 1.0)
    if weights is not None:
        if weights.dtype.kind not in "biuf" or bool(np.isinf(weights).any()):
            raise DataError("The weights must be finite numbers, or NaN for cells to leave out.")
        weights = on_cells(weights, field.coords, field.sizes, "The array of weights")
        extra = {n: c.variable for n, c in weights.coords.items() if c.dims}
        extra = {n: c for n, c in extra.items() if set(c.dims).isdisjoint(field.dims)}
        factor = weights.variable.fillna(0.0).astype(float)
        coords = coords.assign(extra)
    factor = xr.Variable(field.dims, field.array("centre")).notnull() * factor
    kept = tuple(str(dim) for dim in factor.dims if dim not in dims)
    totals = (factor if mean else abs(factor)).sum(dims).compute()
    totals = totals.where(totals != 0)
    valid_for_sum = ("long_name", "units") if weights is None else ("long_name",)
    attrs = field.attrs if mean else {k: v for k, v in field.attrs.items() if k in valid_for_sum}
    return CellSum(field, dims, factor / (totals if mean else 1 + 0 * totals), kept, coords, attrs)


def summed_field(total: CellSum) -> FieldOutput:
    """The sum on the scale of the transform, which is again a field."""
    field = total.field
    sums = compute(
        total(total.cells("centre")).data,
        total(total.modes("patterns")).data,
        total(total.modes("spare")).data,
        total(total.cells("rest"), 2).data,
    )
    centre, patterns, spare, rest = (np.asarray(a, float) for a in sums)
    both = np.concatenate([patterns, spare])
    truncation = np.einsum("i...,i...->...", np.tensordot(field.residual, both, 1), both) + rest
    return replace(
        field,
        attrs=total.attrs,
        dims=total.kept,
        coords=total.coords,
        box=centre.shape,
        centre=centre,
        patterns=patterns,
        spare=spare,
        truncation=np.asarray(truncation),
        rest=rest,
        transform=IDENTITY,
    )


def _bounds(total: CellSum, mean: bool) -> Transform:
    """The transform with those bounds of a cell that hold for the sum too."""
    transform = total.field.transform
    if bool((total.factor < 0).any()):
        return IDENTITY
    if mean:
        return transform
    return replace(transform, low=0.0 if transform.low >= 0 else -np.inf, high=np.inf)


def summed_distribution(
    total: CellSum, mean: bool, cells: Transformed, variances: DuckArray
) -> Distribution:
    """The distribution of a transformed field's sum.

    ``variances`` (..., component) are those behind ``cells``.

    The mean is the sum of the cells' means. For the sd, each cell is taken as linear in its
    transform, with the slope that gives its own sd.
    """
    field = total.field
    points = tuple(f"distgp point {axis}" for axis in range(variances.ndim - 1))
    dims = points + field.dims
    slopes = xr.Variable(dims, cells.sd / np.where(cells.scale > 0, cells.scale, 1.0))
    weighted = slopes.fillna(0.0) * total.factor
    patterns, spare = (
        xr.dot(weighted, total.modes(name).fillna(0.0), dim=total.dims)
        .transpose(*points, *total.kept, _MODE)
        .data
        for name in ("patterns", "spare")
    )
    errors = patterns * np.sqrt(variances)[..., *(None for _ in total.kept), :]
    both = np.concatenate([patterns, spare], axis=-1)
    variance = np.sum((errors @ field.correlation) * errors, axis=-1)
    variance = variance + np.sum((both @ field.residual) * both, axis=-1)
    variance = variance + total(slopes**2 * total.cells("rest"), 2).data
    sd = field.scale * np.sqrt(np.maximum(variance, 0.0))
    # A NaN point has a NaN sd, which its mean then takes on.
    return _bounds(total, mean).matching(total(xr.Variable(dims, cells.mean)).data + 0 * sd, sd)
