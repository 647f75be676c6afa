"""The inputs of an emulator: their training box, and the way from labelled points to rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from distgp.encoding.encoders import InputEncoder
from distgp.encoding.schema import check_units, find_input, numbers, parameter_columns
from distgp.errors import OptionError, listing, suggestion
from distgp.io.ensemble import coordinates
from distgp.io.sources import Source, open_source
from distgp.types import JSON, Bools, Bounds, DuckArray, Floats
from distgp.validation.design import Design


class Points(NamedTuple):
    values: Any
    """A numpy or Dask array (*dims, input), in physical units."""
    dims: tuple[Any, ...]
    coords: xr.Coordinates


@dataclass(frozen=True, eq=False)
class InputSpace:
    names: tuple[str, ...]
    encoders: tuple[InputEncoder, ...]
    attrs: tuple[JSON, ...]
    holder: str | None = None
    """The (run, parameter) variable that they came from, if any."""

    @cached_property
    def low(self) -> Floats:
        return np.array([encoder.low for encoder in self.encoders])

    @cached_property
    def high(self) -> Floats:
        return np.array([encoder.high for encoder in self.encoders])

    @cached_property
    def used(self) -> Bools:
        return np.array([encoder.used for encoder in self.encoders])

    @property
    def used_names(self) -> list[str]:
        return [name for name, used in zip(self.names, self.used, strict=True) if used]

    def decode(self, x: Floats) -> Floats:
        """The inverse of `encode`, for (point, used input)."""
        values = np.tile(self.low, (len(x), 1))
        for column, i in enumerate(np.flatnonzero(self.used)):
            values[:, i] = self.encoders[i].decode(x[:, column])
        return values

    def encode(self, values: Floats) -> Floats:
        """From (..., input) in physical units to (..., used input) in the unit box."""
        x = np.empty((*values.shape[:-1], self.used.sum()))
        for column, i in enumerate(np.flatnonzero(self.used)):
            x[..., column] = self.encoders[i].encode(values[..., i])
        return x

    def outside(self, values: DuckArray, design: Design | None = None) -> DuckArray:
        """Which points lie outside the box of the runs, or off the part that a design keeps to."""
        if isinstance(values, da.Array):
            whole = values.rechunk({values.ndim - 1: -1})
            outside = partial(self.outside, design=design)
            return whole.map_blocks(outside, drop_axis=values.ndim - 1, dtype=bool)
        flags = [e.outside(values[..., i]) for i, e in enumerate(self.encoders)]
        if design and design.supports:
            x = self.encode(values.reshape(-1, values.shape[-1]))
            flags.append(design.excludes(x).reshape(values.shape[:-1]))
        return np.any(flags, axis=0)

    def quantiles(self, levels: Floats) -> Floats:
        """From uniform numbers (..., input) to points drawn from the inputs' distributions."""
        return np.stack([e.quantile(levels[..., i]) for i, e in enumerate(self.encoders)], axis=-1)

    def restricted(self, bounds: Bounds | None) -> InputSpace:
        """With other spans, or one value, for some inputs."""
        encoders = dict(zip(self.names, self.encoders, strict=True))
        for name, (low, high) in checked_bounds(bounds or {}).items():
            if name not in encoders:
                raise OptionError(
                    f"bounds names {name!r}, which is no input.{suggestion(name, self.names)} "
                    f"Inputs: {listing(self.names, 20)}."
                )
            encoders[name] = encoders[name]._replace(low=low, high=high)
        return replace(self, encoders=tuple(encoders.values()))

    def locate(self, points: Any) -> Points:
        """`points` in anything that `open_source` takes."""
        if isinstance(points, dict) and set(points) == set(self.names):
            # One point by name, as an optimiser asks for. A Dataset would cost more than the GP.
            values = [points[name] for name in self.names]
            if all(isinstance(value, float | int) and abs(value) < 1e36 for value in values):
                return Points(np.array(values, float), (), xr.Coordinates())
        return self.points(open_source(points))

    def points(self, source: Source, *, lazy: bool = False) -> Points:
        """The inputs in a source, matched by name and broadcast against each other."""
        data = source.data
        variables = []
        present = {*data.variables, *parameter_columns(data)}
        for name, used, value, attrs in zip(
            self.names, self.used, self.low, self.attrs, strict=True
        ):
            if not used and name not in present:
                variables.append(xr.Variable((), value))
                continue
            variable = numbers(find_input(source, name, self.holder)[0], name, "Input", source.name)
            check_units(name, variable.attrs, attrs, source.name)
            variables.append(variable)
        sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
        chunks = {dim: c for v in reversed(variables) for dim, c in v.chunksizes.items()}
        if lazy or chunks or np.prod(list(sizes.values()), dtype=float) * len(variables) > 250e6:
            variables = [v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in variables]
            spread = [_broadcast(variable, sizes, chunks) for variable in variables]
            values = da.stack(spread, axis=-1).rechunk({len(sizes): -1})
        else:
            values = np.stack([v.set_dims(sizes).values for v in variables], axis=-1)
        kept = {name: c.variable for name, c in data.coords.items() if set(c.dims) <= set(sizes)}
        return Points(values, tuple(sizes), coordinates(kept))


def _broadcast(variable: xr.Variable, sizes: dict[Any, int], chunks: dict[Any, Any]) -> Any:
    """A lazy variable on all the dimensions, in chunks of a bounded number of points."""
    wanted = tuple(chunks.get(dim, "auto") for dim in sizes)
    layout = da.core.normalize_chunks(wanted, tuple(sizes.values()), limit=8_000_000, dtype=float)
    narrow = variable.set_dims(list(sizes)).data
    axes = {axis: layout[axis] for axis, dim in enumerate(sizes) if dim in variable.dims}
    return da.broadcast_to(da.asarray(narrow).rechunk(axes), tuple(sizes.values()), layout)


def checked_bounds(bounds: Any) -> dict[str, Floats]:
    remedy = "bounds must map each name to (low, high) or to one value, such as {'a': (0, 1)}"
    if not isinstance(bounds, Mapping):
        raise OptionError(f"{remedy}; not {bounds!r}.")
    checked = {}
    for name, span in bounds.items():
        try:
            checked[str(name)] = ends = np.broadcast_to(np.asarray(span, float), 2)
        except (TypeError, ValueError):
            ends = np.full(2, np.nan)
        if not (np.isfinite(ends).all() and ends[0] <= ends[1]):
            raise OptionError(f"{remedy}; not {name!r} to {span!r}.")
    return checked
