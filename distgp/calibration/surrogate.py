"""A smooth and cheap stand-in for the log likelihood, in the region that a sample has reached.

The log likelihood is ``remainder - |scores|² / 2``. The scores are the leading principal components
of the whitened residuals. They and the remainder vary gently even where the posterior is a thin,
curved sheet, so a small network can learn them. Its errors in the scores widen that sheet.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from distgp.networks.perceptron import Network, Reals
from distgp.networks.soap import Schedule, Soap
from distgp.types import Floats

_MOST_SCORES = 24
_FLATTENING = 0.85
"""The factor on the surrogate's log likelihood that widens its tails.

Tails that are too wide waste a few states. Tails that are too narrow give huge weights.
"""
_LINEAR_RANGE = 5.0
"""The size beyond which targets are learnt on a logarithmic scale.

It is enough to know that they are large.
"""


class Evaluations(NamedTuple):
    """The exact likelihood at some states."""

    shares: Floats
    """The position of each entry within its range, as (state, estimated entry)."""
    log_likelihoods: Floats
    residuals: Floats
    log_weights: Floats
    """The log of the tempered likelihood over the one under which each state was drawn."""

    @staticmethod
    def join(parts: list[Evaluations]) -> Evaluations:
        return Evaluations(*map(np.concatenate, zip(*parts, strict=True)))


def _expanded(outputs: Reals) -> tuple[Reals, Reals]:
    """The inverse of the targets' compression, and its derivative."""
    rising = np.exp(np.clip(outputs / _LINEAR_RANGE, -12, 12))
    falling = 1 / rising
    return _LINEAR_RANGE / 2 * (rising - falling), (rising + falling) / 2


@dataclass(frozen=True, eq=False)
class Surrogate:
    network: Network
    centre: Floats
    whitener: Floats
    radius: float
    """The radius of the whitened sample. The network is not trusted beyond it."""
    fitted_power: float
    errors: Floats
    """The mean square error of each score, then of the remainder, on states that were held out."""
    power: float
    """The power of the likelihood that the surrogate stands for."""

    @property
    def highest_power(self) -> float:
        """The power at which the remainder's error is of order one."""
        return float(1.2 * self.fitted_power / np.sqrt(self.errors[-1] + 1e-6))

    def value_and_gradient(self, shares: Floats) -> tuple[Floats, Floats]:
        ratio = _FLATTENING * self.power / self.fitted_power
        # Twice the error gives the root mean square of the likelihood, which is the best proposal.
        precisions = (ratio / (1 + 2 * ratio * self.errors[:-1])).astype(np.float32)
        x = (shares - self.centre) @ self.whitener
        outputs, pull_back = self.network.linearise(x.T)
        targets, slopes = _expanded(outputs.T)
        scores = targets[:, :-1]
        # A score's errors have long tails, so beyond a few of them its square goes on as a line.
        bends = np.clip(ratio * self.errors[:-1], 0.01, 0.15).astype(np.float32)
        roots = np.sqrt(1 + bends * precisions * scores * scores)
        values = ratio * targets[:, -1] - (roots - 1) @ (1 / bends)
        slopes[:, :-1] *= -precisions * scores / roots
        slopes[:, -1] *= ratio
        radii = np.sqrt(np.einsum("ij,ij->i", x, x))
        beyond = np.maximum(radii - self.radius, 0.0)
        gradient = pull_back(slopes.T).T - (ratio * beyond / (radii + 1e-300))[:, None] * x
        return values - 0.5 * ratio * beyond**2, gradient @ self.whitener.T


def _whitener(shares: Floats) -> Floats:
    sd = shares.std(axis=0) + 1e-12
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(shares / sd, rowvar=False)))
    return np.asarray((vectors / np.sqrt(np.maximum(values, 1e-8))) @ vectors.T / sd[:, None])


def _trained(
    x: Floats, y: Floats, weights: Floats, steps: int, rng: np.random.Generator
) -> Network:
    """A small network, trained by Huber's loss. It only guides draws that are weighted exactly."""
    widths = [24 if x.shape[1] < 6 else 32] * 2
    soap = Soap(Network.random(x.shape[1], widths, y.shape[1], rng), Schedule(steps, 1e-2, 1.0))
    targets = y.astype(np.float32)
    for rows in rng.choice(len(x), (steps, 192), p=weights / weights.sum()):
        huber = partial(_clipped_errors, targets[rows].T)
        soap.step(soap.network.weight_gradients(x[rows].T, huber))
    return soap.network


def _clipped_errors(targets: Reals, outputs: Reals) -> Reals:
    return np.asarray(np.clip(outputs - targets, -1, 1))


def fit_surrogate(rounds: list[Evaluations], power: float, rng: np.random.Generator) -> Surrogate:
    """Fit a surrogate near the posterior at ``power``, which the last of ``rounds`` about reached.

    States that fit much worse count little, and keep the surrogate low there. States that an
    earlier surrogate underrated count most.
    """
    known = Evaluations.join(rounds)
    typical = np.median(rounds[-1].log_likelihoods)
    importance = np.concatenate([len(r.shares) * softmax(r.log_weights) for r in rounds])
    dims = known.shares.shape[1]
    gaps = (power * (typical - known.log_likelihoods)).clip(0, 1e6) / (3 + 2 * np.sqrt(dims))
    near = gaps < 1
    residuals = np.sqrt(power) * (known.residuals - known.residuals[near].mean(axis=0))
    variances, directions = np.linalg.eigh(residuals[near].T @ residuals[near] / near.sum())
    count = min(np.count_nonzero(variances > 0.03), _MOST_SCORES)
    scores = residuals @ directions[:, ::-1][:, :count]
    remainder = power * known.log_likelihoods + 0.5 * np.sum(scores**2, axis=1)
    # A remainder that is nearly linear in the scores says that the likelihood peaks off their
    # centre. Measuring them from the peak leaves the network no large terms that must cancel.
    peak = np.linalg.lstsq(scores[near], remainder[near] - remainder[near].mean())[0]
    if np.std((remainder - scores @ peak)[near]) < 0.4 * np.std(remainder[near]):
        remainder -= scores @ peak
        scores -= peak
    remainder = np.minimum(remainder, remainder[near].max()) - np.median(remainder[near])
    targets = np.column_stack([scores, remainder]).clip(-1e4, 1e4)
    centre = known.shares[near].mean(axis=0)
    whitener = _whitener(known.shares[near])
    x = (known.shares - centre) @ whitener
    radii = np.linalg.norm(x, axis=1)
    radius = float(1.25 * radii[near].max())
    held_out = near & (np.cumsum(near) % 8 == 0)
    weights = np.maximum(1 / (1 + gaps**2), 0.02) * ~held_out * (radii < 2 * radius)
    weights *= 1 + np.minimum(importance, 30.0)
    compressed = _LINEAR_RANGE * np.arcsinh(targets / _LINEAR_RANGE)
    steps = int(np.clip(near.sum() * (0.5 if power == 1 else 0.35), 200, 3000))
    network = _trained(x, compressed, weights, steps, rng)
    errors = np.mean((_expanded(network(x[held_out].T).T)[0] - targets[held_out]) ** 2, axis=0)
    return Surrogate(network, centre, whitener, radius, power, errors, power)
