"""What every kind of output has: the way from its values to columns, and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from distgp.blocks.column import Units
from distgp.blocks.storage import ArrayStore
from distgp.distributions import Distribution, Normal
from distgp.encoding.cells import on_cells
from distgp.encoding.encoders import varies
from distgp.encoding.schema import check_units, numbers
from distgp.encoding.table import ColumnSource, Table
from distgp.encoding.transforms import Transform, Transformed
from distgp.errors import DataError, listing, suggestion
from distgp.io.sources import Source
from distgp.types import JSON, DuckArray, Floats, Ints
from distgp.validation.holdout import Splitter
from distgp.validation.moments import MEAN, NOISE, VARIANCE

if TYPE_CHECKING:
    from distgp.store.arrays import StoredArray, ZarrArrayStore


class HeldOutRuns(NamedTuple):
    """A statement that the points to predict are these training runs."""

    rows: DuckArray
    splitter: Splitter


class Projection(NamedTuple):
    """New runs in an output's present encoding. The arrays are lazy if the runs are."""

    columns: DuckArray
    """The runs' columns, as (run, column), with any spare columns after the modelled ones."""
    cells: DuckArray
    """The number of the output's cells that each run has."""
    most_cells: DuckArray
    span: tuple[DuckArray, DuckArray]


def span_of(values: DuckArray, finite: DuckArray) -> tuple[DuckArray, DuckArray]:
    """The least and the greatest of the ``finite`` values. Neither is finite if there are none."""
    if not values.size:
        return np.nan, np.nan
    return np.where(finite, values, np.inf).min(), np.where(finite, values, -np.inf).max()


class Output(ABC):
    """A codec: one output's values as columns, and the columns' distributions as values.

    The ``moments`` that its methods take are packed, as (..., moment, column). ``z`` is the output
    after its `transform`, and is linear in the columns.
    """

    kind: ClassVar[str]
    """The name of this kind of output in a store."""

    name: str
    attrs: JSON
    transform: Transform
    scale: float
    """The size of ``z``."""

    # Each is a field or a property of a subclass.
    if TYPE_CHECKING:

        @property
        def dims(self) -> tuple[str, ...]:
            """The dimensions of one run's values."""

        @property
        def shape(self) -> tuple[int, ...]: ...
        @property
        def coords(self) -> xr.Coordinates: ...
        @property
        def average(self) -> DuckArray:
            """The mean of the runs, in physical units."""

        @property
        def explained(self) -> Floats:
            """Each column's share of the variance."""

        @property
        def correlation(self) -> Floats:
            """The correlation between the columns' errors."""

    @property
    def width(self) -> int:
        """The number of columns. A constant has none."""
        return len(self.explained)

    # From values to columns.

    @abstractmethod
    def source(self, table: Table, k: int) -> ColumnSource:
        """The place where column ``k`` of all the runs is kept."""

    def units(self, table: Table) -> Units | None:
        """The way from errors in the columns to those in the output, if they differ."""
        return self.source(table, 0).units()

    @abstractmethod
    def columns(self, table: Table, rows: Ints, scalars: Floats) -> Floats:
        """The columns of some runs, as (run, column). ``scalars`` are their rows of the table."""

    @abstractmethod
    def project(self, values: DuckArray) -> Projection:
        """Encode new runs (run, *cells) as columns."""

    def appended(self, columns: Floats, table: Table, storage: ArrayStore) -> Self:
        """The output with the columns of new runs, which the ``table`` has already."""
        return self

    # From columns to values.

    @abstractmethod
    def location(self, columns: DuckArray) -> DuckArray:
        """The mean of ``z`` (..., *cells), from the columns' means (..., column)."""

    @abstractmethod
    def spread(self, variances: DuckArray) -> DuckArray:
        """The sd of ``z``, from the columns' variances."""

    @abstractmethod
    def location_change(self, changes: DuckArray) -> DuckArray:
        """The change in `location` that follows from changes of the columns' means."""

    @abstractmethod
    def variance_change(self, variances: DuckArray, changes: DuckArray) -> DuckArray:
        """The change in the square of `spread` that follows from small changes of the variances."""

    def held_out_location(self, columns: DuckArray, held_out: HeldOutRuns) -> DuckArray:
        """The `location` at training runs, without what the encoding itself learnt from them."""
        return self.location(columns)

    @property
    def mean_has_noise(self) -> bool:
        """Whether the spread from which the mean is found includes the noise."""
        return True

    def distribution(
        self,
        moments: DuckArray,
        noise: bool = True,
        dof: float = np.inf,
        held_out: HeldOutRuns | None = None,
    ) -> Distribution:
        """The predictive distribution in physical units.

        The mean is the same without the ``noise``.
        """
        means = moments[..., MEAN, :]
        variances = moments[..., VARIANCE, :]
        location = self.held_out_location(means, held_out) if held_out else self.location(means)
        transform = self.transform
        if not self.width:
            return Normal(transform.inverse(location), self.spread(variances))
        if not self.mean_has_noise:
            # The model's mean is that of the noisy runs already, so only its own error is clipped.
            expected = transform.distribution(location, self.spread(variances), dof)
            sd = np.hypot(expected.sd, self.spread(moments[..., NOISE, :]))
            return transform.matching(expected.mean, sd, dof) if noise else expected
        if transform.is_identity and not noise:
            return transform.distribution(location, self.spread(variances), dof)
        noisy = transform.distribution(
            location, self.spread(variances + moments[..., NOISE, :]), dof
        )
        if noise or not isinstance(noisy, Transformed):
            return noisy
        return transform.without_noise(noisy, self.spread(variances))

    def noise_sd(self, moments: DuckArray) -> DuckArray | None:
        """The sd of the noise alone, if results show it."""
        return None

    @abstractmethod
    def draw(
        self, moments: Floats, noise: bool, standard: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw (draw, point, *cells) from the columns' errors (draw, point, column) in sds."""

    def draw_bytes(self, count: int) -> float:
        """The memory that `draw` takes for so many values of the whole output."""
        return 16.0 * count

    # The runs on which it is checked.

    def on_subgrid(self) -> Self:
        """The output at the cells on which runs are checked: only some, for a large field."""
        return self

    def at_subgrid(self, values: DuckArray) -> DuckArray:
        """Select from some values (..., *cells) the cells on which runs are checked."""
        return values

    @abstractmethod
    def checked_rows(self, rows: Ints | None) -> Ints | None:
        """The runs that can be checked, if ``rows`` are asked for. None stands for all."""

    @abstractmethod
    def checked_values(self, table: Table, rows: Ints | None) -> DuckArray:
        """The true values of some `checked_rows`, on the subgrid."""

    @abstractmethod
    def checked_among(self, table: Table, rows: Ints, scalars: Floats) -> tuple[Ints, Floats]:
        """The positions in a sample of the runs that can be checked, and their (run, cell)."""

    def unreshaped(self) -> Self:
        """The output with `columns` that are linear in its values, if the runs allow that."""
        return self

    def without_rounding(self, values: DuckArray) -> DuckArray:
        """Set to a constant output's value the true values that differ from it only by rounding."""
        if self.width:
            return values
        constant = self.average
        with np.errstate(invalid="ignore"):
            differ = varies(np.minimum(values, constant), np.maximum(values, constant), 64)
        return np.where(differ | ~np.isfinite(values), values, constant)

    # What it says of itself, and its state.

    def describe(self) -> JSON:
        return {
            "units": self.attrs.get("units"),
            "sizes": dict(zip(self.dims, self.shape, strict=True)),
            "transform": self.transform.summary(),
            "scaled_along": [],
            "explained_variance": self.explained.tolist(),
        }

    def describe_columns(self, entries: list[JSON]) -> list[JSON]:
        """The models' descriptions of the output's columns, in the units that a reader expects."""
        return entries

    @abstractmethod
    def write(self, group: ZarrArrayStore, part: int) -> JSON:
        """Keep the output's arrays in ``group``, and return the rest.

        ``part`` is that of the table.
        """

    @staticmethod
    def large_arrays(entry: JSON, group: ZarrArrayStore) -> dict[str, StoredArray]:
        """The arrays of a stored output that may be too large to read."""
        return {}

    @staticmethod
    @abstractmethod
    def read(entry: JSON, group: ZarrArrayStore, large: JSON) -> Output:
        """The inverse of `write`, given its `large_arrays`, read or not."""


def true_values(source: Source, output: Output, point_dims: tuple[Hashable, ...]) -> DuckArray:
    name = output.name
    dims = point_dims + output.dims
    if name not in source.data.variables:
        known = list(source.data.data_vars)
        raise DataError(
            f"Output {name!r} is not in {source.name}.{suggestion(name, known)} "
            f"It has: {listing(known, 20)}."
        )
    variable = numbers(source.data.variables[name], name, "Output", source.name)
    check_units(name, variable.attrs, output.attrs, source.name)
    if set(variable.dims) != set(dims):
        raise DataError(
            f"Output {name!r} in {source.name} lies along {listing(variable.dims)}, and its "
            f"prediction along {listing(dims)}. Give them the same dimensions."
        )
    labels = {dim: source.data[dim].variable for dim in output.dims if dim in source.data.coords}
    sizes = dict(zip(output.dims, output.shape, strict=True))
    array = on_cells(
        xr.DataArray(variable, labels), output.coords, sizes, f"{name!r} in {source.name}"
    )
    return array.transpose(*dims).data
