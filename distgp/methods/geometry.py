"""The space in which a covariance is isotropic, and in which runs are ordered and searched."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigvalsh

from distgp.kernels.rowwise import product
from distgp.kernels.warp import warp
from distgp.types import Floats

# Far enough out to be uncorrelated with every run, and near enough for distances to stay finite.
_HORIZON = 1e20

GEOMETRIES = ("scaled", "warped", "linear", "warped_linear")


@dataclass(frozen=True, eq=False)
class Geometry:
    matrix: Floats
    """(input, coordinate)"""
    shapes: Floats = field(default_factory=lambda: np.empty((0, 2)))
    """(input, 2): the warp that each input passes first. It has no rows if there is none."""

    @staticmethod
    def scaled(relevance: Floats) -> Geometry:
        """One range for each input. An input of relevance zero gets no coordinate."""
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
        """The number of its parameters."""
        return int(np.count_nonzero(self.matrix) + np.count_nonzero(self.shapes))

    def stretched(self, factor: float) -> Geometry:
        """With every range ``factor`` times as long."""
        return Geometry(self.matrix / factor, self.shapes)

    def unit(self, x: Floats) -> Floats:
        """The warped inputs, centred."""
        x = np.clip(x, -_HORIZON, _HORIZON)
        return (warp(x, self.shapes) if self.warped else x) - 0.5

    def embed(self, x: Floats) -> Floats:
        return product(self.unit(x), self.matrix)

    def arrays(self, prefix: str = "") -> dict[str, Floats]:
        return {f"{prefix}matrix": self.matrix, f"{prefix}shapes": self.shapes}

    @staticmethod
    def restore(arrays: Mapping[str, Floats], prefix: str = "") -> Geometry:
        return Geometry(arrays[f"{prefix}matrix"], arrays[f"{prefix}shapes"])

    def relevance(self) -> Floats:
        values: Floats = np.linalg.norm(self.matrix, axis=1)
        return values

    def distortion(self, other: Geometry) -> float:
        """The log of the largest change in the proportion of two lengths, from here to there.

        Directions under a fiftieth of the longest do not pick neighbours, and hardly count.
        """
        first, second = (g.matrix @ g.matrix.T for g in (self, other))
        floor = 0.02**2 * np.eye(len(first))
        first, second = (m / np.linalg.eigvalsh(m)[-1] + floor for m in (first, second))
        bends = [g.shapes[:, 0] if g.warped else 0.0 for g in (self, other)]
        bent = np.abs(bends[0] - bends[1]) * self.relevance() / self.relevance().max()
        return float(0.5 * np.ptp(np.log(eigvalsh(first, second))) + 0.5 * bent.max())
