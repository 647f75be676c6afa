"""A scalar output: one column, or none if it is constant."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import xarray as xr

from distgp.encoding.encoders import varies
from distgp.encoding.outputs import Output, Projection, span_of
from distgp.encoding.table import ColumnSource, Table
from distgp.encoding.transforms import IDENTITY, Transform, Transformed
from distgp.types import JSON, DuckArray, Floats, Ints
from distgp.validation.moments import MEAN, NOISE

if TYPE_CHECKING:
    from distgp.store.arrays import ZarrArrayStore


def _mean_and_sd(sample: Floats, span: Floats) -> tuple[float, float]:
    low, high = map(float, span)
    unit = (sample - low) / (high - low)  # Squares of the values themselves could overflow.
    return low + (high - low) * float(unit.mean()), (high - low) * float(unit.std() or 1)


@dataclass(frozen=True, eq=False)
class ScalarOutput(Output):
    name: str
    attrs: JSON
    position: int
    """The output's position among the table's scalars."""
    average: float
    centre: float
    scale: float
    transform: Transform = IDENTITY
    """The output's transform, after which `centre` and `scale` apply."""
    slope: float = 1.0
    """A typical slope of the output in its transform."""
    stochastic: bool = False
    """Whether the output's noise is known, or seen in replicates."""

    kind = "scalar"
    dims: ClassVar[tuple[str, ...]] = ()
    shape: ClassVar[tuple[int, ...]] = ()
    coords: ClassVar[xr.Coordinates] = xr.Coordinates()

    @staticmethod
    def of(
        name: str,
        attrs: JSON,
        position: int,
        sample: Floats,
        span: Floats,
        centred: bool,
        transform: Transform,
    ) -> ScalarOutput:
        if not varies(*span):
            return ScalarOutput(name, attrs, position, float(span[0]), float(span[0]), 0.0)
        average, _ = _mean_and_sd(sample, span)
        z = transform.forward(sample)
        centre, scale = _mean_and_sd(z, transform.forward(span))
        if not centred:
            scale = float(np.hypot(centre, scale))
            centre = 0.0
        slopes = transform.slope(z)
        slope = float(slopes.max() * np.sqrt(np.mean((slopes / slopes.max()) ** 2)))
        return ScalarOutput(name, attrs, position, average, centre, scale, transform, slope)

    @property
    def explained(self) -> Floats:
        return np.ones(int(self.scale > 0))

    @property
    def correlation(self) -> Floats:
        return np.eye(self.width)

    def encode(self, values: DuckArray) -> DuckArray:
        """Convert physical values to the column."""
        return (self.transform.forward(values) - self.centre) / (self.scale or 1.0)

    def source(self, table: Table, k: int) -> ColumnSource:
        return ColumnSource(table.scalars, self.position, self.centre, self.scale, self.transform)

    def columns(self, table: Table, rows: Ints, scalars: Floats) -> Floats:
        return np.asarray(self.encode(scalars[:, [self.position] * self.width]))

    def project(self, values: DuckArray) -> Projection:
        finite = np.isfinite(values)
        columns = np.where(finite, self.encode(values), np.nan)[:, None]
        return Projection(columns, finite.astype(int), 1, span_of(values, finite))

    def location(self, columns: DuckArray) -> DuckArray:
        return self.centre + self.location_change(columns)

    def spread(self, variances: DuckArray) -> DuckArray:
        return self.scale * np.sqrt(variances.sum(axis=-1))

    def location_change(self, changes: DuckArray) -> DuckArray:
        return self.scale * changes.sum(axis=-1)

    def variance_change(self, variances: DuckArray, changes: DuckArray) -> DuckArray:
        return self.scale**2 * changes.sum(axis=-1)

    @property
    def mean_has_noise(self) -> bool:
        return self.transform.reshapes or not self.stochastic

    def noise_sd(self, moments: DuckArray) -> DuckArray | None:
        if not self.stochastic:
            return None
        sd = self.spread(moments[..., NOISE, :])
        if not self.transform.reshapes:
            return sd + 0 * moments[..., MEAN, 0]
        return self.transform.moments(self.location(moments[..., MEAN, :]), sd)[1]

    def draw(
        self, moments: Floats, noise: bool, standard: Floats, rng: np.random.Generator
    ) -> Floats:
        predicted = self.distribution(moments, noise)
        errors = standard.sum(axis=-1)
        if not isinstance(predicted, Transformed):
            return np.asarray(predicted.mean + predicted.sd * errors)
        return np.asarray(
            predicted.transform.inverse(predicted.location + predicted.scale * errors)
        )

    def checked_rows(self, rows: Ints | None) -> Ints | None:
        return rows

    def checked_values(self, table: Table, rows: Ints | None) -> DuckArray:
        return table.select(table.scalars, rows)[0][:, self.position]

    def checked_among(self, table: Table, rows: Ints, scalars: Floats) -> tuple[Ints, Floats]:
        return np.arange(len(rows)), scalars[:, [self.position]]

    def unreshaped(self) -> ScalarOutput:
        transform = self.transform
        return replace(self, centre=transform.origin, scale=transform.unit, transform=IDENTITY)

    def describe_columns(self, entries: list[JSON]) -> list[JSON]:
        """The models' descriptions in the output's units, at a typical slope of its transform."""
        unit = self.scale * self.slope
        for entry in entries:
            entry["noise_sd"] *= unit
            entry["held_out_rmse"] *= entry.pop("error_unit", unit)
            entry["candidates"] = [
                candidate | {key: candidate[key] * unit for key in ("crps", "rmse")}
                for candidate in entry.get("candidates", [])
            ]
        return entries

    def write(self, group: ZarrArrayStore, part: int) -> JSON:
        return vars(self) | {"transform": self.transform.state()}

    @staticmethod
    def read(entry: JSON, group: ZarrArrayStore, large: JSON) -> ScalarOutput:
        transform: JSON = {"transform": Transform(**entry["transform"])}
        return ScalarOutput(**entry | transform)
