"""A scalar output: one column, or none if it is constant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from distgp.encoding.encoders import varies
from distgp.encoding.transforms import IDENTITY, Transform
from distgp.methods.exact.trend import ExactTrend
from distgp.types import JSON, DuckArray, Floats
from distgp.validation.holdout import Splitter


def _mean_and_sd(sample: Floats, span: Floats) -> tuple[float, float]:
    low, high = map(float, span)
    unit = (sample - low) / (high - low)  # Squares of the values themselves could overflow.
    return low + (high - low) * float(unit.mean()), (high - low) * float(unit.std() or 1)


@dataclass(frozen=True, eq=False)
class ScalarOutput:
    name: str
    attrs: JSON
    position: int
    """Among the table's scalars."""
    average: float
    centre: float
    scale: float
    transform: Transform = IDENTITY
    """`centre` and `scale` apply after it."""
    slope: float = 1.0
    """A typical one, of the output in its transform."""
    stochastic: bool = False
    """Whether its noise is known, or seen in replicates."""
    log_noise: ExactTrend | None = None
    """The log of the column's noise variance, if that varies over the inputs."""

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
    def width(self) -> int:
        """The number of columns, each with its own model."""
        return int(self.scale > 0)

    def encode(self, values: Floats) -> Floats:
        """From physical values to the column."""
        return np.asarray((self.transform.forward(values) - self.centre) / (self.scale or 1.0))

    def location(self, columns: DuckArray) -> DuckArray:
        """From (..., column) to the output's transform."""
        return self.centre + self.scale * columns.sum(axis=-1)

    def spread(self, variances: DuckArray) -> DuckArray:
        """The sd of the output's transform."""
        return self.scale * np.sqrt(variances.sum(axis=-1))

    def held_out_location(
        self, columns: DuckArray, rows: DuckArray, splitter: Splitter
    ) -> DuckArray:
        return self.location(columns)

    @property
    def explained(self) -> Floats:
        """Each column's share of the variance."""
        return np.ones(self.width)
