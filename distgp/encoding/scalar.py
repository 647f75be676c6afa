"""A scalar output: one column, or none if it is constant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from distgp.encoding.encoders import varies
from distgp.types import JSON, DuckArray, Floats
from distgp.validation.holdout import Splitter


@dataclass(frozen=True, eq=False)
class ScalarOutput:
    name: str
    attrs: JSON
    position: int
    """Among the table's scalars."""
    average: float
    centre: float
    scale: float

    dims: ClassVar[tuple[str, ...]] = ()
    shape: ClassVar[tuple[int, ...]] = ()
    coords: ClassVar[xr.Coordinates] = xr.Coordinates()

    @staticmethod
    def of(
        name: str, attrs: JSON, position: int, sample: Floats, span: Floats, centred: bool
    ) -> ScalarOutput:
        low, high = map(float, span)
        if not varies(low, high):
            return ScalarOutput(name, attrs, position, low, low, 0.0)
        unit = (sample - low) / (high - low)  # Squares of the values themselves could overflow.
        average = low + (high - low) * float(unit.mean())
        spread = (high - low) * float(unit.std() or 1)
        if centred:
            return ScalarOutput(name, attrs, position, average, average, spread)
        return ScalarOutput(name, attrs, position, average, 0.0, float(np.hypot(average, spread)))

    @property
    def width(self) -> int:
        """The number of columns, each with its own model."""
        return int(self.scale > 0)

    def mean(self, columns: DuckArray) -> DuckArray:
        """From (..., column) to the output."""
        return self.centre + self.scale * columns.sum(axis=-1)

    def sd(self, variances: DuckArray) -> DuckArray:
        return self.scale * np.sqrt(variances.sum(axis=-1))

    def held_out_mean(self, columns: DuckArray, rows: DuckArray, splitter: Splitter) -> DuckArray:
        return self.mean(columns)

    def draw(
        self, mean: Floats, sd: Floats, normals: Floats, rng: np.random.Generator
    ) -> DuckArray:
        return self.mean(mean + sd * normals)

    @property
    def explained(self) -> Floats:
        """Each column's share of the variance."""
        return np.ones(self.width)
