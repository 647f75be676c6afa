"""Weighted sums over cells. They are linear, so the sum of a field is again a field."""

from dataclasses import replace

import numpy as np
import xarray as xr

from distgp.blocks.tasks import compute
from distgp.encoding.fields.cells import on_cells
from distgp.encoding.fields.field import FieldOutput
from distgp.errors import DataError
from distgp.types import DuckArray


def aggregated(
    field: FieldOutput, dims: list[str], weights: xr.DataArray | None, mean: bool
) -> FieldOutput:
    """The sum or mean over ``dims`` of the cells outside the mask."""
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
    centre = xr.Variable(field.dims, field.array("centre"))
    factor = centre.notnull() * factor
    kept = [dim for dim in factor.dims if dim not in dims]

    def summed(values: xr.Variable, power: int = 1) -> DuckArray:
        product = xr.dot(values.fillna(0.0), factor**power, dim=dims)
        return product.transpose(..., *kept).data

    def on_basis(name: str) -> DuckArray:
        return summed(xr.Variable(("distgp mode", *field.dims), field.array(name)))

    sums = compute(
        summed(centre),
        on_basis("patterns"),
        on_basis("spare"),
        summed(xr.Variable(field.dims, field.array("rest")), 2),
        factor.sum(dims).data,
        abs(factor).sum(dims).data,
    )
    total, patterns, spare, rest, weight, cells = (np.asarray(a, float) for a in sums)
    with np.errstate(divide="ignore"):
        scale = np.where((weight != 0) if mean else (cells > 0), 1 / weight if mean else 1, np.nan)
    patterns = patterns * scale
    spare = spare * scale
    rest = rest * scale**2
    both = np.concatenate([patterns, spare])
    truncation = np.einsum("i...,i...->...", np.tensordot(field.residual, both, 1), both) + rest
    valid_for_sum = ("long_name", "units") if weights is None else ("long_name",)
    attrs = field.attrs if mean else {k: v for k, v in field.attrs.items() if k in valid_for_sum}
    return replace(
        field,
        attrs=attrs,
        dims=tuple(map(str, kept)),
        coords=coords,
        box=total.shape,
        centre=np.asarray(total * scale),
        patterns=patterns,
        spare=spare,
        truncation=np.asarray(truncation),
        rest=np.asarray(rest),
    )
