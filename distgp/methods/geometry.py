"""The space in which a covariance is isotropic, and in which runs are ordered and searched."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigvalsh

from distgp.kernels.rowwise import CENTRE, embed, product
from distgp.kernels.warp import warp, warp_derivative
from distgp.methods.covariances import SMOOTHNESS, half_distance
from distgp.types import Floats

GEOMETRIES = ("scaled", "warped", "linear", "warped_linear")
_ROWS_AT_ONCE = 16_384
"""The most rows that are embedded at once, since that takes scratch of the size of its input."""


@dataclass(frozen=True, eq=False)
class Geometry:
    matrix: Floats
    """The linear map from the warped inputs to the coordinates, as (input, coordinate)."""
    shapes: Floats = field(default_factory=lambda: np.empty((0, 2)))
    """Each input's warp (input, 2 or 3), applied before the matrix. No rows means no warp."""

    @staticmethod
    def scaled(relevance: Floats) -> Geometry:
        """A geometry with one range for each input.

        An input of relevance zero has no coordinate.
        """
        return Geometry(np.diag(relevance)[:, relevance > 0])

    @property
    def warped(self) -> bool:
        return len(self.shapes) > 0

    @property
    def linear(self) -> bool:
        return bool((np.count_nonzero(self.matrix, axis=0) > 1).any())

    @property
    def name(self) -> str:
        return GEOMETRIES[self.warped + 2 * self.linear]

    @property
    def parameter_count(self) -> int:
        return int(np.count_nonzero(self.matrix) + np.count_nonzero(self.shapes[:, :2]))

    def stretched(self, factor: float) -> Geometry:
        """A copy of the geometry with every range ``factor`` times as long."""
        return Geometry(self.matrix / factor, self.shapes)

    def unit(self, x: Floats) -> Floats:
        """The warped inputs, centred."""
        return warp(x, self.shapes, CENTRE)

    def embed(self, x: Floats) -> Floats:
        if len(x) <= _ROWS_AT_ONCE:
            return embed(x, self.shapes, self.matrix)
        z = np.empty((len(x), self.matrix.shape[1]))
        for start in range(0, len(x), _ROWS_AT_ONCE):
            z[start : start + _ROWS_AT_ONCE] = self.embed(x[start : start + _ROWS_AT_ONCE])
        return z

    def input_gradient(self, x: Floats, by_coordinate: Floats) -> Floats:
        """Convert a gradient in the coordinates of `embed` to one in the inputs."""
        return product(by_coordinate, self.matrix.T) * warp_derivative(x, self.shapes)

    def arrays(self, prefix: str = "") -> dict[str, Floats]:
        return {f"{prefix}matrix": self.matrix, f"{prefix}shapes": self.shapes}

    @staticmethod
    def restore(arrays: Mapping[str, Floats], prefix: str = "") -> Geometry:
        return Geometry(arrays[f"{prefix}matrix"], arrays[f"{prefix}shapes"])

    def relevance(self) -> Floats:
        values: Floats = np.linalg.norm(self.matrix, axis=1)
        return values

    def distortion(self, other: Geometry) -> float:
        """The log of the largest change in the ratio of two lengths, between the geometries.

        Directions under a fiftieth of the longest hardly affect neighbours, and count little.
        """
        first, second = (g.matrix @ g.matrix.T for g in (self, other))
        floor = 0.02**2 * np.eye(len(first))
        first, second = (m / np.linalg.eigvalsh(m)[-1] + floor for m in (first, second))
        warps = [g.shapes[:, 0] if g.warped else 0.0 for g in (self, other)]
        warp_change = np.abs(warps[0] - warps[1]) * self.relevance() / self.relevance().max()
        return float(0.5 * np.ptp(np.log(eigvalsh(first, second))) + 0.5 * warp_change.max())


class KernelLadder:
    """The moves to the next smoother and the next rougher kernel. None is tried twice."""

    def __init__(self) -> None:
        self._seen: set[float] = set()

    def step(self, geometry: Geometry, smoothness: float, by: int) -> tuple[Geometry, float] | None:
        """The next smoothness, with ranges at which the correlation falls as fast as it did."""
        self._seen.add(smoothness)
        ladder = sorted(SMOOTHNESS.values())
        position = ladder.index(smoothness) + by
        if not 0 <= position < len(ladder) or ladder[position] in self._seen:
            return None
        stretch = half_distance(smoothness) / half_distance(ladder[position])
        return geometry.stretched(stretch), ladder[position]
