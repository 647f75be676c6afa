"""A field's arrays at the places where it was measured, by linear interpolation."""

import re
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from distgp.blocks.tasks import compute
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.outputs import Output
from distgp.encoding.scalar import ScalarOutput
from distgp.errors import DataError
from distgp.types import DuckArray, Floats, Ints


class Bracket(NamedTuple):
    """The cells on either side along one dimension. The weight is NaN outside the grid."""

    cells: Ints
    """The cells below and above each place, as (2, place)."""
    weight: Floats
    """The interpolation weight of the second cell."""


def _in_calendar(text: str, like: Any) -> Any:
    """An ISO date, in the calendar of a cftime date. Pandas would refuse 30 February."""
    match = re.fullmatch(r"(\d+)-(\d\d)-(\d\d)(?:[ T](\d\d):(\d\d)(?::(\d\d))?)?", str(text))
    if not match:
        raise ValueError
    parts = ("year", "month", "day", "hour", "minute", "second")
    return like.replace(**dict(zip(parts, map(int, match.groups(0)), strict=True)), microsecond=0)


def as_numbers(axis: NDArray, values: NDArray, name: str) -> tuple[Floats, Floats] | None:
    """An axis and some places on one numeric scale, unless they are labels."""
    dated = axis.dtype.kind in "Mm" or hasattr(axis[0], "calendar")
    if not dated and axis.dtype.kind not in "iuf":
        return None
    try:
        if not dated:
            if values.dtype.kind in "Mm":
                raise TypeError
            return axis.astype(float), values.astype(float)
        if axis.dtype.kind == "M" and values.dtype.kind in "OUT":
            values = pd.to_datetime(values, format="ISO8601").to_numpy()
        elif axis.dtype.kind == "O" and isinstance(values[0], str):
            values = np.array([_in_calendar(text, axis[0]) for text in values])
        elif values.dtype.kind in "iuf":
            raise TypeError
        first, second = (
            pd.to_timedelta(times - axis[0]).total_seconds() for times in (axis, values)
        )
        return first.to_numpy(), second.to_numpy()
    except (TypeError, ValueError):
        raise DataError(
            f"The observed {name!r}, such as {values[0]!r}, cannot be compared with the simulated "
            f"one, such as {axis[0]!r}. Convert it to the same type and calendar."
        ) from None


def bracket(axis: NDArray, places: NDArray, name: str, longitude: bool) -> Bracket:
    numeric = as_numbers(axis, places, name)
    if len(pd.unique(axis)) < len(axis):
        raise DataError(f"The simulated {name!r} repeats values, so no observation has one place.")
    if numeric is None:
        index = pd.Index(axis.astype(str)).get_indexer(pd.Index(places.astype(str)))
        return Bracket(np.maximum([index, index], 0), np.where(index < 0, np.nan, 0.0))
    order = np.argsort(numeric[0])
    targets = numeric[1]
    grid = numeric[0][order]
    slack = 1e-6 * (np.ptp(numeric[0]) or abs(numeric[0][0]))
    if longitude:
        targets = (targets - grid[0] + slack) % 360 + grid[0] - slack
        # A grid that circles the globe also covers the gap between its last and first cells.
        if 0 < grid[0] + 360 - grid[-1] < 1.5 * np.diff(grid).max(initial=0):
            grid = np.append(grid, grid[0] + 360)
            order = np.append(order, order[0])
    position = np.interp(targets, grid, np.arange(len(grid)))
    # A place on a cell, up to rounding, must give no weight to a masked neighbour.
    position = np.where(np.abs(position - position.round()) < 1e-4, position.round(), position)
    inside = (targets >= grid[0] - slack) & (targets <= grid[-1] + slack)
    position = np.where(inside, position, 0.0)
    cells = order[np.array([np.floor(position), np.ceil(position)], np.int64)]
    return Bracket(cells, np.where(inside, position % 1, np.nan))


def interpolate(values: DuckArray, brackets: list[Bracket]) -> Floats:
    """Interpolate values linearly, from (..., *cells) to (..., place)."""
    lead = values.shape[: values.ndim - len(brackets)]
    terms = []
    if 0 in lead:
        return np.empty((*lead, len(brackets[0].weight)))
    for corner in product((0, 1), repeat=len(brackets)):
        pairs = list(zip(brackets, corner, strict=True))
        weight = np.prod([b.weight if side else 1 - b.weight for b, side in pairs], axis=0)
        if not weight.any():
            continue
        key = (*(slice(None) for _ in lead), *(b.cells[side] for b, side in pairs))
        # Dask puts the axis of the places first.
        at_corner = values.vindex[key].T if isinstance(values, da.Array) else values[key]
        terms.append(at_corner * weight)
    return np.sum(compute(*terms), axis=0)


def at_places(output: Output, brackets: list[Bracket], count: int) -> FieldOutput:
    """An output as a field with one cell for each measurement, and NaN where it has none."""
    if isinstance(output, ScalarOutput):
        return _as_field(output, count)
    assert isinstance(output, FieldOutput)
    names = "centre", "patterns", "spare", "rest"
    centre, patterns, spare, rest = (interpolate(output.array(name), brackets) for name in names)
    both = np.concatenate([patterns, spare])
    return replace(
        output,
        dims=("place",),
        coords=xr.Coordinates(),
        box=(count,),
        centre=centre,
        patterns=patterns,
        spare=spare,
        rest=rest,
        truncation=np.einsum("ij,ij->j", output.residual @ both, both) + rest,
    )


def _as_field(scalar: ScalarOutput, count: int) -> FieldOutput:
    zeros = np.zeros(count)
    width = scalar.width
    unused: Any = None
    return FieldOutput(
        scalar.name,
        scalar.attrs,
        ("place",),
        xr.Coordinates(),
        (count,),
        scalar.scale or 1.0,
        centre=zeros + scalar.centre,
        patterns=np.ones((width, count)),
        spare=np.empty((0, count)),
        truncation=zeros,
        rest=zeros,
        cell_weights=zeros + 1,
        physical_mean=unused,
        residual=np.zeros((width, width)),
        correlation=np.eye(width),
        explained=scalar.explained,
        scores=unused,
        subgrid=unused,
        checks=unused,
        filled=unused,
        transform=scalar.transform,
    )
