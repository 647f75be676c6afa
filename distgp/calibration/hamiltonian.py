"""Particles under a surrogate of the likelihood, moved by Hamiltonian Monte Carlo.

Trajectories run in the parameters' shares of their ranges, where the posterior bends least, with a
dense mass matrix. Jumps that may land in another mode come before each.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distgp.calibration.mixture import Mixture, covariances
from distgp.calibration.priors import Priors
from distgp.calibration.surrogate import Surrogate
from distgp.kernels.jit import floats
from distgp.kernels.reflection import drift
from distgp.types import Floats

_DURATION = 4.0
"""The duration of a trajectory. A particle moves about one standard deviation in unit time."""
_MOST_LEAPS = 64


@dataclass
class Hamiltonian:
    """A Markov kernel for the prior times ``surrogate`` to some ``power``."""

    priors: Priors
    surrogate: Surrogate
    mixture: Mixture
    covariance: Floats
    step: float = 0.2

    @staticmethod
    def of(
        priors: Priors, surrogate: Surrogate, shares: Floats, rng: np.random.Generator
    ) -> Hamiltonian:
        mixture = Mixture.of(shares, rng)
        return Hamiltonian(priors, surrogate, mixture, _within_clusters(shares, mixture))

    def _log_density(self, shares: Floats, power: float) -> tuple[Floats, Floats]:
        values, gradient = self.surrogate.value_and_gradient(shares)
        prior, prior_gradient = self.priors.log_density(shares)
        return power * values + prior, power * gradient + prior_gradient

    def _trajectory(self, shares: Floats, power: float, rng: np.random.Generator) -> float:
        root = np.linalg.cholesky(self.covariance)
        white = rng.standard_normal(shares.shape)
        velocities = white @ root.T
        positions = floats(shares.copy())
        # Short steps now and then let a particle leave a place that is stiffer than most.
        steps = self.step * np.exp(rng.uniform(-1.0, 0.3, len(shares)))
        start, gradient = self._log_density(positions, power)
        for leap in range(min(int(_DURATION / self.step) + 1, _MOST_LEAPS)):
            velocities += (
                (steps[:, None] if leap else steps[:, None] / 2) * gradient @ self.covariance
            )
            drift(positions, velocities, self.covariance, steps)
            end, gradient = self._log_density(positions, power)
        velocities += steps[:, None] / 2 * gradient @ self.covariance
        last = velocities @ np.linalg.inv(root).T
        gain = end - start - 0.5 * (np.sum(last**2, axis=1) - np.sum(white**2, axis=1))
        accepted = gain > -rng.exponential(size=len(shares))
        shares[accepted] = positions[accepted]
        return float(accepted.mean())

    def _jump(self, shares: Floats, power: float, rng: np.random.Generator) -> None:
        drawn, ratio = self.mixture.propose(shares, rng)
        inside = np.flatnonzero(((drawn > 0) & (drawn < 1)).all(axis=1))
        after, before = (self._log_density(x[inside], power)[0] for x in (drawn, shares))
        accepted = inside[ratio[inside] + after - before > -rng.exponential(size=len(inside))]
        shares[accepted] = drawn[accepted]

    def move(self, shares: Floats, power: float, rng: np.random.Generator) -> float:
        """Move the particles in place, and return the share of trajectories that were accepted."""
        with np.errstate(over="ignore", invalid="ignore"):  # Such a trajectory is rejected.
            for _ in range(2):
                self._jump(shares, power, rng)
            return self._trajectory(shares, power, rng)

    def adapt(self, shares: Floats, power: float, rng: np.random.Generator, moves: int) -> None:
        """Fit the proposals to the particles, and tune the step while they move."""
        self.mixture = Mixture.of(shares, rng)
        self.covariance = _within_clusters(shares, self.mixture)
        for _ in range(moves):
            rate = self.move(shares, power, rng)
            self.step = float(np.clip(self.step * np.exp(1.5 * (rate - 0.75)), 1e-4, 0.8))


def _within_clusters(shares: Floats, mixture: Mixture) -> Floats:
    members = mixture.memberships(shares)
    return floats(np.tensordot(members.mean(axis=1), covariances(shares, members)[1], 1))
