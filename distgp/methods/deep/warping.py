"""A deep GP's latent layers as one smooth map.

The layers themselves interpolate from nearest neighbours, and so have small jumps, which a million
runs would resolve. A sum of Gaussian radial functions has none, and costs far less.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from distgp.blocks.column import Runs
from distgp.kernels.gradient import radial_gradients
from distgp.kernels.jit import floats
from distgp.kernels.maximin import maximin_order
from distgp.kernels.radial import features
from distgp.kernels.rowwise import product
from distgp.methods.covariances import covariance
from distgp.methods.geometry import Geometry
from distgp.types import Floats

_CENTRES = 256
_WIDTHS = (1.5, 2.5, 4.0, 7.0)
"""The widths to try for the radial functions, over the gap between their centres."""
_RIDGE = 1e-6
_BATCH = 4096


@dataclass(frozen=True, eq=False)
class Warping:
    geometry: Geometry
    """The geometry in which the functions are radial."""
    centres: Floats
    weights: Floats
    """The weights of the functions, the coordinates and a constant, as (term, node)."""

    def _terms(self, x: Floats) -> Floats:
        z = self.geometry.embed(x)
        return np.column_stack([features(z, self.centres).T, z, np.ones(len(z))])

    def widened(self, x: Floats) -> Floats:
        """Append the nodes to the inputs.

        With the inputs kept, no two points map to the same one.
        """
        nodes = np.empty((len(x), self.weights.shape[1]))
        for start in range(0, len(x), _BATCH):
            batch = slice(start, start + _BATCH)
            nodes[batch] = product(self._terms(x[batch]), self.weights)
        return np.hstack([x, nodes])

    def widened_runs(self, runs: Runs) -> Runs:
        return runs._replace(x=self.widened(runs.x))

    def input_gradient(self, x: Floats, by_widened: Floats) -> Floats:
        """Convert a gradient in the columns of `widened` to one in the inputs."""
        z = self.geometry.embed(x)
        by_input, by_node = np.hsplit(by_widened, [x.shape[1]])
        by_z = np.zeros(z.shape)
        for factor, weights in zip(by_node.T, self.weights.T, strict=True):
            radial, linear = np.split(weights[:-1], [len(self.centres)])
            slopes = radial_gradients(self.centres, z, covariance(np.inf).slope, floats(radial))
            by_z += factor[:, None] * (slopes + linear)
        return np.asarray(by_input + self.geometry.input_gradient(x, by_z))

    def arrays(self) -> dict[str, Floats]:
        own = {"warping_centres": self.centres, "warping_weights": self.weights}
        return self.geometry.arrays("warping_") | own

    @staticmethod
    def restore(arrays: Mapping[str, Floats]) -> Warping:
        centres = floats(arrays["warping_centres"])
        return Warping(Geometry.restore(arrays, "warping_"), centres, arrays["warping_weights"])


def _ridge_weights(terms: Floats, nodes: Floats) -> tuple[Floats, float]:
    """The weights of a ridge regression, and their mean squared leave-one-out error."""
    left, values, right = np.linalg.svd(terms, full_matrices=False)
    shares = values**2 / (values**2 + _RIDGE)
    projected = left.T @ nodes
    residual = nodes - left @ (shares[:, None] * projected)
    errors = residual / np.maximum(1 - left**2 @ shares, 1e-6)[:, None]
    weights = right.T @ ((values / (values**2 + _RIDGE))[:, None] * projected)
    return weights, float(np.mean(errors**2))


def fit_warping(x: Floats, nodes: Floats, geometry: Geometry) -> Warping:
    """Fit a warping to the latent ``nodes`` (run, node) of some runs, scaled to the unit box."""
    nodes = (nodes - nodes.min(axis=0)) / np.maximum(np.ptp(nodes, axis=0), 1e-300)
    z = geometry.embed(x)
    centres = z[maximin_order(z)[0][: max(min(_CENTRES, len(z) // 3), 2)]]
    gap = max(float(np.linalg.norm(centres[:-1] - centres[-1], axis=1).min()), 1e-6)
    fits = []
    for width in _WIDTHS:
        scaled = geometry.stretched(width * gap)
        unweighted = Warping(scaled, floats(centres / (width * gap)), np.empty((0, 0)))
        weights, error = _ridge_weights(unweighted._terms(x), nodes)
        fits.append((error, Warping(scaled, unweighted.centres, weights)))
    return min(fits, key=lambda fit: fit[0])[1]
