"""The space in which a covariance is isotropic, and in which runs are ordered and searched."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh

from distgp.kernels.jit import Floats
from distgp.kernels.rowwise import product

# Far enough out to be uncorrelated with every run, and near enough for distances to stay finite.
_HORIZON = 1e30


@dataclass(frozen=True, eq=False)
class Geometry:
    matrix: Floats
    """(input, coordinate)"""

    @staticmethod
    def scaled(relevance: Floats) -> Geometry:
        """One range for each input. An input of relevance zero gets no coordinate."""
        return Geometry(np.diag(relevance)[:, relevance > 0])

    def embed(self, x: Floats) -> Floats:
        return product(np.clip(x, -_HORIZON, _HORIZON) - 0.5, self.matrix)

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
        return float(0.5 * np.ptp(np.log(eigvalsh(first, second))))
