"""From predicted columns to labelled results in physical units."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from distgp.data.inputs import Points
from distgp.data.schema import RESULT_NAMES, RESULT_SUFFIXES
from distgp.errors import DataError, OptionError, listing
from distgp.store.contents import Contents, Output


def quantile_levels(quantiles: Any) -> xr.Variable | None:
    if quantiles is None:
        return None
    try:
        levels = np.atleast_1d(np.asarray(quantiles, float))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if (
        levels.ndim != 1
        or not ((levels > 0) & (levels < 1)).all()
        or len(set(levels)) < len(levels)
    ):
        raise OptionError(
            "quantiles must be distinct numbers between 0 and 1, such as [0.05, 0.95]; not "
            f"{quantiles!r}."
        )
    return xr.Variable("quantile", levels)


def result_coords(contents: Contents, points: Points) -> xr.Coordinates:
    """The points' coordinates, less any that are named like a result."""
    taken = {o.name + suffix for o in contents.outputs for suffix in ("", *RESULT_SUFFIXES)}
    taken |= set(RESULT_NAMES)
    if clashes := taken.intersection(points.dims):
        raise DataError(
            f"The points lie along {listing(clashes)}, a name that the result needs. Rename it."
        )
    return points.coords.to_dataset().drop_vars(taken, errors="ignore").coords


def spread_attrs(output: Output, what: str) -> dict[str, Any]:
    attrs = {"long_name": f"{what} of {output.attrs.get('long_name', output.name)}"}
    return attrs | {key: output.attrs[key] for key in ("units",) if key in output.attrs}


def output_variables(
    output: Output, dims: tuple[Any, ...], mean: Any, sd: Any, levels: xr.Variable | None
) -> dict[str, xr.Variable]:
    centre = xr.Variable(dims, mean, output.attrs)
    spread = xr.Variable(dims, sd, spread_attrs(output, "predictive standard deviation"))
    variables = {output.name: centre, f"{output.name}_sd": spread}
    if levels is not None:
        values = (centre + spread * levels.copy(data=ndtri(levels.values))).transpose(
            "quantile", ...
        )
        values.attrs = spread_attrs(output, "predictive quantile")
        variables[f"{output.name}_quantile"] = values
    return variables


def assemble(
    variables: dict[str, xr.Variable], coords: xr.Coordinates, levels: xr.Variable | None = None
) -> xr.Dataset:
    result = xr.Dataset(variables, coords)
    return result if levels is None else result.assign_coords(quantile=levels)
