"""Joint predictions of a mixture over draws, each of which ends in a stationary output layer."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distgp.models.error_covariance import (
    MOST_POINTS,
    dense_covariance,
    error_covariance,
    standard_normal_draws,
)
from distgp.models.joint import draw_joint_errors
from distgp.models.model import StationaryGP
from distgp.types import Floats, Ints

_SEQUENTIAL_NEIGHBOURS = 100


class OutputLayer(NamedTuple):
    """The output layer of one draw, with some points that have passed its latent layers."""

    gp: StationaryGP
    runs: Floats
    points: Floats
    sets: Ints | None
    """Each point's neighbours among ``runs``, or None for all."""
    shift: Floats
    """This draw's mean, less the mixture's."""

    def covariance(self) -> Floats:
        gp = self.gp
        if self.sets is None:
            return gp.variance * dense_covariance(self.points, self.runs, gp.curve, gp.nugget)
        rows = np.column_stack([self.runs, np.arange(len(self.runs))])
        batches = [(np.arange(len(self.points)), rows, self.sets)]
        count = self.sets.shape[1]
        unit = error_covariance(self.points, batches, gp.runs, count, gp.curve, gp.nugget)
        return gp.variance * unit

    def errors(self, draws: int, rng: np.random.Generator) -> Floats:
        """Draw joint errors (point, draw) about the mixture's mean."""
        if len(self.points) <= MOST_POINTS:
            covariance = self.covariance()
            sd = np.sqrt(covariance.diagonal().clip(0))[:, None]
            return np.asarray(
                self.shift[:, None] + sd * standard_normal_draws(covariance, draws, rng)
            )
        gp = self.gp
        count = _SEQUENTIAL_NEIGHBOURS if self.sets is None else self.sets.shape[1]
        normals = rng.standard_normal((len(self.points), draws))
        unit = draw_joint_errors(self.points, gp.runs, count, gp.curve, gp.nugget, normals)
        return np.asarray(self.shift[:, None] + np.sqrt(gp.variance) * unit)


def summed_covariance(layers: Iterable[OutputLayer]) -> Floats:
    """The mixture's covariance, by the law of total covariance, times the number of layers."""
    return np.asarray(
        sum(layer.covariance() + np.outer(layer.shift, layer.shift) for layer in layers)
    )
