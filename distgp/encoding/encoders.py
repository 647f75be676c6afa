"""Input encoders. Each knows one input's model coordinates, its values and their distribution.

In tables and points an input is one float. For a category, that is the number of its level.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from distgp.encoding.categories import Level, level_numbers
from distgp.errors import OptionError, listing
from distgp.types import JSON, DuckArray, Floats

BOUNDS = "bounds must map each name to (low, high) or to one value, such as {'a': (0, 1)}"


def varies(low: DuckArray, high: DuckArray, roundings: int = 8) -> DuckArray:
    """Whether a span is more than so many rounding errors."""
    return high - low > roundings * np.finfo(float).eps * np.maximum(np.abs(low), np.abs(high))


def checked_span(name: str, span: Any) -> tuple[float, float]:
    try:
        low, high = np.broadcast_to(np.asarray(span, float), 2).tolist()
    except (TypeError, ValueError):
        low = high = math.nan
    if not (math.isfinite(low + high) and low <= high):
        raise OptionError(f"{BOUNDS}; not {name!r} to {span!r}.")
    return low, high


def spans_decades(sample: Floats) -> bool:
    """Whether positive values are spread far more evenly in their logarithms."""
    values = np.unique(sample[:10_000])
    trimmed = len(values) // 50
    values = values[trimmed : len(values) - trimmed]
    if len(values) < 3 or not 0 < 30 * values[0] < values[-1]:
        return False
    even = np.linspace(0, 1, len(values))
    linear, log = (np.mean(np.abs((v - v[0]) / np.ptp(v) - even)) for v in (values, np.log(values)))
    return bool(log < 0.5 * linear)


@dataclass(frozen=True)
class NumberEncoder:
    """A number, by default uniform over the span of the runs, or of their logarithms."""

    low: float
    high: float
    frame: tuple[float, float]
    """The values that models see as 0 and 1. Runs that were added later may lie outside."""
    log: bool = False
    kind: str = "real"
    """The kind of number: ``"real"``, ``"integer"`` or ``"boolean"``."""

    @property
    def used(self) -> bool:
        """Whether the input varies over the runs. Models see only those that do."""
        return bool(varies(*self.frame))

    @property
    def width(self) -> int:
        return int(self.used)

    @property
    def discrete(self) -> bool:
        return self.kind != "real"

    def encode(self, values: Floats) -> Floats:
        """The model coordinate of each value, as (..., coordinate)."""
        first, last = self.frame
        if self.log:  # Zero and below lie far outside, but not infinitely far.
            values = np.log(np.maximum(values, first * (first / last) ** 3 + 1e-300))
            first, last = np.log(self.frame)
        return ((values - first) / (last - first))[..., None]

    def slope(self, values: Floats) -> Floats:
        """The derivative of `encode`."""
        first, last = self.frame
        if not self.log:
            return np.full(values.shape, 1 / (last - first))
        return np.asarray(1 / (np.where(values > 0, values, np.nan) * math.log(last / first)))

    def decode(self, x: Floats) -> Floats:
        first, last = self.frame
        return (
            first * (last / first) ** x[..., 0] if self.log else first + x[..., 0] * (last - first)
        )

    def outside(self, values: DuckArray) -> DuckArray:
        # The margin passes a training run that comes back as float32.
        margin = 1e-7 * (self.high - self.low if self.used else abs(self.high))
        below = 1e-7 * self.low if self.log else margin
        return (values < self.low - below) | (values > self.high + margin)

    @property
    def span(self) -> tuple[float, float]:
        """The span of the real numbers that `nearest` takes to this input's values."""
        margin = 0.5 * (self.discrete and self.low < self.high)
        return self.low - margin, self.high + margin

    def nearest(self, values: DuckArray) -> DuckArray:
        """The nearest values that can occur."""
        return np.round(values) if self.discrete else values

    def quantile(self, levels: Floats) -> Floats:
        """The quantiles of the default distribution, for designs and Sobol indices."""
        low, high = self.span
        values = low * (high / low) ** levels if self.log else low + (high - low) * levels
        return np.clip(self.nearest(values), self.low, self.high)

    def distribution(self) -> Any:
        """The default distribution over `span`, frozen by ``scipy.stats``, as a prior."""
        from scipy.stats import loguniform, uniform  # Slow to import.

        low, high = self.span
        return loguniform(low, high) if self.log else uniform(low, high - low)

    def restricted(self, name: str, span: Any) -> NumberEncoder:
        low, high = checked_span(name, span)
        if self.log and low <= 0:
            raise OptionError(
                f"{name!r} is modelled by its logarithm, so its bounds must be positive. To go "
                f"down to {low:g}, fit with transforms={{{name!r}: 'none'}}."
            )
        if self.discrete and math.ceil(low) <= high:
            return replace(self, low=float(math.ceil(low)), high=float(math.floor(high)))
        if self.discrete and low < high:
            raise OptionError(
                f"{name!r} is a whole number, and none lies from {low:g} to {high:g}."
            )
        return replace(self, low=low, high=high, kind="real")

    def labels(self, values: Floats) -> NDArray:
        """The values in the type that the runs had."""
        whole = self.discrete and np.array_equal(values, np.round(values))
        return values.astype(bool if self.kind == "boolean" else np.int64) if whole else values

    def summary(self) -> str:
        if self.kind == "boolean":
            return "false or true" if self.used else str(bool(self.low)).lower()
        return f"{self.low:.6g} to {self.high:.6g}"

    def state(self) -> JSON:
        return {"kind": self.kind, "log": self.log}


@dataclass(frozen=True, eq=False)
class CategoryEncoder:
    """One of some levels, by default all equally likely. Similar levels have nearby coordinates."""

    levels: tuple[Level, ...]
    coordinates: Floats
    """The place of each level, as (level, coordinate), in the unit box."""
    allowed: tuple[int, ...] = ()
    """The numbers of the levels that may be drawn, if not all."""

    kind: ClassVar[str] = "category"
    low: ClassVar[float] = 0.0
    log: ClassVar[bool] = False
    discrete: ClassVar[bool] = True

    @staticmethod
    def unlearnt(levels: tuple[Level, ...]) -> CategoryEncoder:
        """An encoder with the levels evenly spaced along one coordinate."""
        return CategoryEncoder(levels, np.linspace(0, 1, len(levels))[:, None])

    @property
    def high(self) -> float:
        return len(self.levels) - 1.0

    @property
    def frame(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def used(self) -> bool:
        return len(self.levels) > 1

    @property
    def width(self) -> int:
        return self.coordinates.shape[1] * self.used

    def encode(self, values: Floats) -> Floats:
        known = np.isfinite(values)
        numbers = np.where(known, values, 0).clip(0, self.high).astype(np.int64)
        return np.where(known[..., None], self.coordinates[numbers], np.nan)

    def decode(self, x: Floats) -> Floats:
        from scipy.spatial import KDTree

        return np.asarray(KDTree(self.coordinates).query(x)[1], float)

    def outside(self, values: DuckArray) -> DuckArray:
        return values > self.high

    @property
    def span(self) -> tuple[float, float]:
        return -0.5, self.high + 0.5

    def nearest(self, values: DuckArray) -> DuckArray:
        return np.clip(np.round(values), 0, self.high)

    def quantile(self, levels: Floats) -> Floats:
        numbers = np.array(self.allowed or range(len(self.levels)), float)
        return numbers[np.minimum(levels * len(numbers), len(numbers) - 1).astype(np.int64)]

    def distribution(self) -> Any:
        from scipy.stats import uniform  # Slow to import.

        return uniform(-0.5, len(self.levels))

    def restricted(self, name: str, levels: Any) -> CategoryEncoder:
        """A copy that may draw only one level, or a list of them."""
        numbers = level_numbers(np.ravel(np.array(levels, object)), self.levels, name, "bounds")
        if not len(numbers) or np.isnan(numbers).any():
            raise OptionError(f"bounds must give {name!r} some of {listing(self.levels, 20)}.")
        return replace(self, allowed=tuple(np.unique(numbers).astype(int).tolist()))

    def labels(self, values: Floats) -> NDArray:
        return np.array(self.levels)[values.astype(np.int64)]

    def summary(self) -> str:
        return f"{len(self.levels):,} level{'s' * self.used}: {listing(self.levels, 5)}"

    def state(self) -> JSON:
        return {"kind": self.kind, "levels": self.levels, "coordinates": self.coordinates.tolist()}


InputEncoder = NumberEncoder | CategoryEncoder


def restore_encoder(
    low: float, high: float, frame: tuple[float, float], entry: JSON
) -> InputEncoder:
    if entry.get("kind") == CategoryEncoder.kind:
        return CategoryEncoder(tuple(entry["levels"]), np.array(entry["coordinates"], float))
    return NumberEncoder(low, high, frame, **entry)
