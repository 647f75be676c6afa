"""The inputs of an emulator: their training box, and the way from labelled points to rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks.column import CACHED_ROWS
from distgp.encoding.categories import Level
from distgp.encoding.encoders import BOUNDS, CategoryEncoder, InputEncoder, NumberEncoder
from distgp.encoding.schema import check_units, find_input, input_numbers, parameter_columns
from distgp.errors import OptionError, listing, suggestion, warn
from distgp.io.ensemble import coordinates
from distgp.io.sources import Source, open_source
from distgp.types import JSON, Bools, Bounds, DuckArray, Floats, Ints

Region = Callable[[Floats], Bools]
"""A function that says which points, in the unit box, lie in a region."""


class Points(NamedTuple):
    values: Any
    """The points, as a numpy or Dask array (*dims, input), in physical units."""
    dims: tuple[Any, ...]
    coords: xr.Coordinates


@dataclass(frozen=True, eq=False)
class InputSpace:
    names: tuple[str, ...]
    encoders: tuple[InputEncoder, ...]
    attrs: tuple[JSON, ...]
    holder: str | None = None
    """The (run, parameter) variable that the inputs came from, if any."""

    @cached_property
    def low(self) -> Floats:
        return np.array([encoder.low for encoder in self.encoders])

    @cached_property
    def high(self) -> Floats:
        return np.array([encoder.high for encoder in self.encoders])

    @cached_property
    def levels(self) -> list[tuple[Level, ...]]:
        """The levels of each input. A number has none."""
        return [e.levels if isinstance(e, CategoryEncoder) else () for e in self.encoders]

    @cached_property
    def used(self) -> Bools:
        return np.array([encoder.used for encoder in self.encoders])

    @cached_property
    def owners(self) -> Ints:
        """The input to which each model coordinate belongs. Numbers come before categories."""
        order = np.argsort([isinstance(e, CategoryEncoder) for e in self.encoders], kind="stable")
        return np.repeat(order, [self.encoders[i].width for i in order])

    @property
    def categories(self) -> dict[int, CategoryEncoder]:
        """The encoders of the categories that vary, by position among the inputs."""
        pairs = enumerate(self.encoders)
        return {i: e for i, e in pairs if isinstance(e, CategoryEncoder) and e.used}

    @property
    def numbers(self) -> list[int]:
        """The positions of the inputs that are numbers and vary. Each has one coordinate."""
        return [i for i in self.owners.tolist() if isinstance(self.encoders[i], NumberEncoder)]

    @property
    def coordinate_names(self) -> list[str]:
        return [self.names[i] for i in self.owners]

    def number_columns(self, names: Sequence[str], option: str) -> list[int]:
        """The model coordinates of the inputs that an option names. Each must be a number."""
        numbers = [self.names[i] for i in self.numbers]
        for name in names:
            if name not in numbers:
                fault = "is a category or a constant" if name in self.names else "is not in inputs"
                raise OptionError(
                    f"{option} names {name!r}, which {fault}.{suggestion(name, numbers)} It can "
                    f"name any input that is a varying number: {listing(numbers, 20)}."
                )
        return [numbers.index(name) for name in names]

    def with_encoders(self, changed: Mapping[int, InputEncoder]) -> InputSpace:
        return replace(self, encoders=tuple(changed.get(i, e) for i, e in enumerate(self.encoders)))

    @cached_property
    def _coordinates(self) -> list[tuple[int, slice]]:
        inputs, starts, widths = np.unique(self.owners, return_index=True, return_counts=True)
        return [(i, slice(a, a + n)) for i, a, n in zip(inputs, starts, widths, strict=True)]

    def decode(self, x: Floats) -> Floats:
        """The inverse of `encode`, for (point, coordinate)."""
        values = np.tile(self.low, (len(x), 1))
        for i, columns in self._coordinates:
            values[:, i] = self.encoders[i].decode(x[:, columns])
        return values

    def encode(self, values: Floats) -> Floats:
        """Map (..., input) in physical units to (..., coordinate) in the unit box."""
        x = np.empty((*values.shape[:-1], len(self.owners)))
        if values.ndim == 2 and len(values) > CACHED_ROWS:
            for start in range(0, len(values), CACHED_ROWS):
                x[start : start + CACHED_ROWS] = self.encode(values[start : start + CACHED_ROWS])
            return x
        for i, columns in self._coordinates:
            x[..., columns] = self.encoders[i].encode(values[..., i])
        return x

    def gradient(self, values: Floats, by_coordinate: Floats) -> Floats:
        """Convert a gradient (..., coordinate, column) at ``values`` to (..., input, column).

        A category has no derivative, and nothing is known of a constant's. Both get NaN.
        """
        out = np.full((*values.shape, by_coordinate.shape[-1]), np.nan)
        for i, columns in self._coordinates:
            if isinstance(encoder := self.encoders[i], NumberEncoder):
                slope = encoder.slope(values[..., i, None])
                out[..., i, :] = slope * by_coordinate[..., columns.start, :]
        return out

    def nearest(self, values: DuckArray) -> DuckArray:
        """The nearest points that can occur."""
        return np.stack([e.nearest(values[..., i]) for i, e in enumerate(self.encoders)], axis=-1)

    def variables(self, dims: Any, values: Floats) -> dict[str, xr.Variable]:
        """Convert (*dims, input) to variables as the runs had them, with categories by name."""
        inputs = enumerate(zip(self.names, self.encoders, self.attrs, strict=True))
        return {n: xr.Variable(dims, e.labels(values[..., i]), a) for i, (n, e, a) in inputs}

    def outside(self, values: DuckArray, excluded: Sequence[Region] = ()) -> DuckArray:
        """Flag the points that lie outside the box of the runs, or in its ``excluded`` regions."""
        if isinstance(values, da.Array):
            whole = values.rechunk({values.ndim - 1: -1})
            outside = partial(self.outside, excluded=excluded)
            return whole.map_blocks(outside, drop_axis=values.ndim - 1, dtype=bool)
        flags = [e.outside(values[..., i]) for i, e in enumerate(self.encoders)]
        if excluded:
            x = self.encode(values.reshape(-1, values.shape[-1]))
            flags += [contains(x).reshape(values.shape[:-1]) for contains in excluded]
        return np.any(flags, axis=0)

    def quantiles(self, levels: Floats) -> Floats:
        """Map uniform numbers (..., input) to points drawn from the inputs' distributions."""
        return np.stack([e.quantile(levels[..., i]) for i, e in enumerate(self.encoders)], axis=-1)

    def restricted(self, bounds: Bounds | None) -> InputSpace:
        """A copy of the space with other spans, levels, or one value, for some inputs."""
        encoders = dict(zip(self.names, self.encoders, strict=True))
        for name, span in checked_bounds(bounds or {}).items():
            if name not in encoders:
                raise OptionError(
                    f"bounds names {name!r}, which is no input.{suggestion(name, self.names)} "
                    f"Inputs: {listing(self.names, 20)}."
                )
            encoders[name] = encoders[name].restricted(name, span)
        return replace(self, encoders=tuple(encoders.values()))

    def locate(self, points: Any) -> Points:
        """Find the inputs, as `points` does, in anything that `open_source` takes."""
        if isinstance(points, dict) and set(points) == set(self.names) and not any(self.levels):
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
        inputs = zip(self.names, self.used, self.low, self.levels, self.attrs, strict=True)
        for name, used, value, levels, attrs in inputs:
            if not used and name not in present:
                variables.append(xr.Variable((), value))
                continue
            variable = input_numbers(
                find_input(source, name, self.holder)[0], levels, name, source.name
            )
            check_units(name, variable.attrs, attrs, source.name)
            variables.append(variable)
        sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
        chunks = {dim: c for v in reversed(variables) for dim, c in v.chunksizes.items()}
        if lazy or chunks or np.prod(list(sizes.values()), dtype=float) * len(variables) > 250e6:
            variables = [v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in variables]
            spread = [_broadcast(variable, sizes, chunks) for variable in variables]
            values = da.stack(spread, axis=-1).rechunk({len(sizes): -1})
        else:
            # Each input stays contiguous, as it is read by itself.
            values = np.moveaxis(np.stack([v.set_dims(sizes).values for v in variables]), 0, -1)
        kept = {name: c.variable for name, c in data.coords.items() if set(c.dims) <= set(sizes)}
        return Points(values, tuple(sizes), coordinates(kept))


def _broadcast(variable: xr.Variable, sizes: dict[Any, int], chunks: dict[Any, Any]) -> Any:
    """A lazy variable on all the dimensions, in chunks of a bounded number of points."""
    wanted = tuple(chunks.get(dim, "auto") for dim in sizes)
    layout = da.core.normalize_chunks(wanted, tuple(sizes.values()), limit=8_000_000, dtype=float)
    narrow = variable.set_dims(list(sizes)).data
    axes = {axis: layout[axis] for axis, dim in enumerate(sizes) if dim in variable.dims}
    return da.broadcast_to(da.asarray(narrow).rechunk(axes), tuple(sizes.values()), layout)


def checked_bounds(bounds: Any) -> dict[str, Any]:
    if not isinstance(bounds, Mapping):
        raise OptionError(f"{BOUNDS}; not {bounds!r}.")
    return {str(name): span for name, span in bounds.items()}


def possible_points(space: InputSpace, values: DuckArray) -> DuckArray:
    """Round the candidates' whole-number inputs. Candidates in memory warn if that changes them."""
    if not any(encoder.kind in ("integer", "boolean") for encoder in space.encoders):
        return values
    rounded = space.nearest(values)
    if isinstance(values, np.ndarray):
        changed = (np.abs(rounded - values) > 1e-6).reshape(-1, len(space.names)).any(axis=0)
        if changed.any():
            warn(
                f"Rounded the candidates' {listing(np.array(space.names)[changed].tolist())}, "
                "which the runs have only as whole numbers. If other values can occur, give the "
                "input 'none' in the transforms of the fit."
            )
    return rounded
