"""Input encoders. Each knows one input's model coordinate, its values and their distribution."""

from typing import Any, NamedTuple

import numpy as np

from distgp.types import DuckArray, Floats


def varies(low: DuckArray, high: DuckArray) -> DuckArray:
    """Whether a span is more than rounding error."""
    return high - low > 8 * np.finfo(float).eps * np.maximum(np.abs(low), np.abs(high))


class LinearEncoder(NamedTuple):
    """A real number, uniform over the span of the runs."""

    low: float
    high: float
    frame: tuple[float, float]
    """The values that models see as 0 and 1. Runs that were added later may lie outside."""

    @property
    def used(self) -> bool:
        """Whether the input varies over the runs. Models see only those that do."""
        return bool(varies(*self.frame))

    def encode(self, values: Floats) -> Floats:
        return (values - self.frame[0]) / (self.frame[1] - self.frame[0])

    def decode(self, x: Floats) -> Floats:
        return self.frame[0] + x * (self.frame[1] - self.frame[0])

    def outside(self, values: DuckArray) -> DuckArray:
        # The margin passes a training run that comes back as float32.
        margin = 1e-7 * (self.high - self.low if self.used else abs(self.high))
        return (values < self.low - margin) | (values > self.high + margin)

    def quantile(self, levels: Floats) -> Floats:
        """Of the default distribution, for designs and Sobol indices."""
        return self.low + (self.high - self.low) * levels

    def distribution(self) -> Any:
        """The default distribution, frozen by ``scipy.stats``, as a prior."""
        from scipy.stats import uniform  # Slow to import.

        return uniform(self.low, self.high - self.low)


InputEncoder = LinearEncoder
