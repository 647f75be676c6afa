"""The conversion of predicted columns to labelled results in physical units."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from distgp.blocks.chunks import lazy_if_stored
from distgp.distributions import Distribution
from distgp.encoding.fields.aggregate import CellSum, cell_sum
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.inputs import Points
from distgp.encoding.outputs import Output
from distgp.encoding.schema import RESULT_NAMES, RESULT_SUFFIXES
from distgp.encoding.table import Table
from distgp.errors import DataError, OptionError, check_choice, listing
from distgp.io.ensemble import coordinates
from distgp.types import JSON


def quantile_levels(quantiles: ArrayLike | None) -> xr.Variable | None:
    if quantiles is None:
        return None
    try:
        levels = np.atleast_1d(np.asarray(quantiles, float))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    inside = ((levels > 0) & (levels < 1)).all()
    if levels.ndim != 1 or not inside or len(set(levels)) < len(levels):
        raise OptionError(
            "quantiles must be distinct numbers between 0 and 1, such as [0.05, 0.95]; not "
            f"{quantiles!r}."
        )
    return xr.Variable("quantile", levels)


def result_coords(outputs: Sequence[Output], points: Points) -> xr.Coordinates:
    """The coordinates of the points and of the cells, less any that are named like a result."""
    taken = {o.name + suffix for o in outputs for suffix in ("", *RESULT_SUFFIXES)}
    taken |= set(RESULT_NAMES)
    cells = {name: c.variable for o in outputs for name, c in o.coords.items()}
    gridded = {dim for o in outputs for dim in o.dims} | {n for n, c in cells.items() if c.dims}
    if clashes := (taken | gridded).intersection(points.dims):
        raise DataError(
            f"The points lie along {listing(clashes)}, a name that the result needs. Rename it."
        )
    point_coords = points.coords.to_dataset().drop_vars(taken | gridded, errors="ignore").coords
    skipped = taken | set(point_coords) | set(points.dims)
    extra = {name: variable for name, variable in cells.items() if name not in skipped}
    return point_coords.assign(coordinates(extra)) if extra else point_coords


def coords_by_input(
    outputs: Sequence[Output], points: Points, inputs: Sequence[str], what: str
) -> xr.Coordinates:
    """The coordinates that `result_coords` gives, for results that also lie along "input"."""
    if "input" in {*points.dims, *(name for o in outputs for name in (o.name, *o.dims))}:
        raise DataError(
            f"{what} lie along 'input', which here names an output or a dimension. Rename it."
        )
    return result_coords(outputs, points).assign(input=list(inputs))


def cell_sums(fields: Sequence[FieldOutput], dim: Any, weights: Any, how: str) -> list[CellSum]:
    check_choice("how", how, ("mean", "sum"))
    if not isinstance(weights, xr.DataArray | None):
        raise OptionError("weights are matched to cells by dimension, so they must be a DataArray.")
    dims = [dim] if isinstance(dim, str) else list(dim or ())
    # A dimension of the weights that belongs to another field marks them as meant for that one.
    gridded = {d for o in fields for d in o.dims}
    needed = set(dims) | (gridded & set(getattr(weights, "dims", ())))
    if not any(needed <= set(o.dims) for o in fields):
        grids = "; ".join(f"{o.name!r} along {listing(o.dims)}" for o in fields) or "none"
        raise OptionError(
            f"No field lies along {listing(needed) if needed else 'any cells'}. Fields: {grids}."
        )
    return [
        cell_sum(o, dims or list(o.dims), weights, how == "mean")
        for o in fields
        if needed <= set(o.dims)
    ]


def basis_dataset(field: FieldOutput, table: Table) -> xr.Dataset:
    taken = {*field.dims, *field.coords, *table.labels, table.run_dim}
    component = "basis_component" if "component" in taken else "component"
    attrs = {} if field.transform.reshapes else field.attrs
    units = {key: attrs[key] for key in ("units",) if key in attrs}
    centre = field.array("centre")
    patterns = field.scale * field.array("patterns") + 0 * centre  # NaN under the mask.
    scores = lazy_if_stored(field.scores, (table.part, -1))
    variables = {
        "center": (field.dims, centre.copy(), attrs),
        "pattern": ((component, *field.dims), patterns, units),
        "weight": ((table.run_dim, component), scores[:, : field.width].copy()),
        "explained_variance": (component, field.explained.copy()),
        "truncation_sd": (field.dims, field.scale * np.sqrt(field.array("truncation")), units),
    }
    coords = field.coords.assign(table.labels).to_dataset().drop_vars(variables, errors="ignore")
    basis = xr.Dataset(variables, coords.coords).assign_coords({component: np.arange(field.width)})
    transform = field.transform
    if transform.reshapes:
        numbers = {name: getattr(transform, name) for name in ("origin", "unit", "offset")}
        basis.attrs = {"transform": transform.kind} | numbers
    return basis


def spread_attrs(output: Output, what: str) -> JSON:
    attrs = {"long_name": f"{what} of {output.attrs.get('long_name', output.name)}"}
    return attrs | {key: output.attrs[key] for key in ("units",) if key in output.attrs}


def output_variables(
    output: Output,
    point_dims: tuple[Hashable, ...],
    predicted: Distribution,
    levels: xr.Variable | None,
) -> dict[str, xr.Variable]:
    dims = point_dims + output.dims
    attrs = spread_attrs(output, "predictive standard deviation")
    # dask.compute can lose a Dataset's variable if another one is computed from it.
    shown = predicted if levels is None else predicted.map(lambda array: 1.0 * array)
    variables = {
        output.name: xr.Variable(dims, shown.mean, output.attrs),
        f"{output.name}_sd": xr.Variable(dims, shown.sd, attrs),
    }
    if levels is not None:
        values = predicted.quantile(levels.values.reshape(-1, *(1 for _ in dims)))
        attrs = spread_attrs(output, "predictive quantile")
        variables[f"{output.name}_quantile"] = xr.Variable(("quantile", *dims), values, attrs)
    return variables


def assemble(
    variables: dict[str, xr.Variable], coords: xr.Coordinates, levels: xr.Variable | None = None
) -> xr.Dataset:
    result = xr.Dataset(variables, coords)
    return result if levels is None else result.assign_coords(quantile=levels)
