"""A mixture of Student-t distributions, fitted to particles, for jumps between separate modes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq
from scipy.special import logsumexp, softmax

from distgp.types import Floats

_DOF = 8.0
_MOST_COMPONENTS = 6


def _clusters(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """The k-means memberships, as (cluster, point), from centres that are drawn far apart."""
    points = points / (points.std(axis=0) + 1e-300)
    centres = points[rng.integers(len(points), size=1)]
    for _ in range(count - 1):
        chances = vq(points, centres)[1] ** 2 + 1e-300
        centres = np.vstack([centres, rng.choice(points, p=chances / chances.sum())])
    for _ in range(8):
        members = 1.0 * (vq(points, centres)[0] == np.arange(count)[:, None])
        centres = members @ points / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return np.asarray(members)


def covariances(points: Floats, members: Floats) -> tuple[Floats, Floats]:
    """Each cluster's mean and covariance. A small cluster borrows the shape of the others."""
    counts = members.sum(axis=1)[:, None] + 1e-9
    means = members @ points / counts
    gaps = points - means[:, None]
    sums = (gaps * members[..., None]).swapaxes(1, 2) @ gaps
    pooled = sums.sum(axis=0) / len(points)
    pooled += np.diag(1e-6 * pooled.diagonal() + 1e-24)
    return means, (sums + len(pooled) * pooled) / (counts[..., None] + len(pooled))


class Mixture(NamedTuple):
    weights: Floats
    means: Floats
    roots: Floats

    @staticmethod
    def of(points: Floats, rng: np.random.Generator) -> Mixture:
        count = int(np.clip(len(points) // (12 * points.shape[1]), 1, _MOST_COMPONENTS))
        members = _clusters(points, count, rng)
        for _ in range(3):
            members = members[members.sum(axis=1) >= 1]
            means, matrices = covariances(points, members)
            # Even a mode that has few particles is proposed often enough to regain them.
            weights = 0.8 * members.sum(axis=1) / members.sum() + 0.2 / len(members)
            mixture = Mixture(weights, means, np.asarray(np.linalg.cholesky(matrices), float))
            members = mixture.memberships(points)
        return mixture

    def _terms(self, points: Floats) -> Floats:
        white = (points - self.means[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        scales = np.log(self.weights) - np.log(self.roots.diagonal(0, 1, 2)).sum(axis=1)
        tails = (_DOF + points.shape[1]) / 2 * np.log1p(np.sum(white**2, axis=2) / _DOF)
        return np.asarray(scales[:, None] - tails)

    def memberships(self, points: Floats) -> Floats:
        return np.asarray(softmax(self._terms(points), axis=0))

    def propose(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Independent draws in place of ``points``, and the logs of their Hastings ratios."""
        chosen = rng.choice(len(self.weights), len(points), p=self.weights)
        white = rng.standard_normal(points.shape)
        white *= np.sqrt(_DOF / rng.chisquare(_DOF, len(points)))[:, None]
        drawn = self.means[chosen] + (self.roots[chosen] @ white[..., None])[..., 0]
        return drawn, logsumexp(self._terms(points), 0) - logsumexp(self._terms(drawn), 0)
