"""The moments that a model predicts at some points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distgp.types import Floats

MEAN, VARIANCE, NOISE, ROUGHNESS = range(4)
"""The places of the `Moments` along the second last axis of a packed array."""


class Moments(NamedTuple):
    """The predicted mean, variance, noise and roughness at some points.

    Each array is (point, column), or (point,) after `column`.
    """

    mean: Floats
    variance: Floats
    """The variance of the mean."""
    noise: Floats
    """The variance that a new run adds."""
    roughness: Floats
    """The variation of the runs near a point, over the variation that the model expects."""

    @staticmethod
    def of_rows(rows: Floats) -> Moments:
        """The moments of one column, from rows (point, 4 or more) that begin with them."""
        return Moments.unpack(rows[:, :4, None])

    @staticmethod
    def unpack(packed: Floats) -> Moments:
        return Moments(*packed.swapaxes(0, 1))

    @staticmethod
    def side_by_side(parts: Sequence[Moments]) -> Moments:
        """Join the columns of several parts, one part after another."""
        return Moments(*map(np.column_stack, zip(*parts, strict=True)))

    def pack(self) -> Floats:
        """Stack the moments into one array (point, 4, column), as a task returns them."""
        return np.stack(self, axis=1)

    def column(self, k: int) -> Moments:
        return Moments(*(array[:, k] for array in self))

    @property
    def total(self) -> Floats:
        """The variance of a new run."""
        return self.variance + self.noise
