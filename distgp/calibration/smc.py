"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), on batches of predictions.

It needs no smoothness, and serves discrete parameters and likelihoods that no surrogate can follow.
Particles move by three Metropolis steps in turn. Crank–Nicolson, about a Student-t that is fitted
to the particles, mixes fast near one mode. The difference of two particles (ter Braak 2006) follows
ridges. A draw from a mixture crosses between modes.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from distgp.calibration.density import Density
from distgp.calibration.mixture import Mixture
from distgp.calibration.problem import Problem
from distgp.types import Floats, Ints

_DOF = 6.0
_MOST_STAGES = 200
_KINDS = 0, 1, 0, 2, 0, 1, 0
"""The cycle of steps."""


class Chain(NamedTuple):
    states: Floats
    """The draws, as (draw, entry). A particle's states are consecutive."""
    densities: Floats
    acceptance: float


def effective_share(log_weights: Floats) -> float:
    """Kish's effective sample size, as a share of the sample."""
    return float(1 / np.sum(softmax(log_weights) ** 2) / len(log_weights))


def largest_step(log_likelihoods: Floats, most: float, share: float) -> float:
    """The power of the likelihoods, up to ``most``, at which ``share`` of them stay effective."""
    gaps = log_likelihoods - log_likelihoods.max()

    def excess(log_step: float) -> float:
        return effective_share(np.exp(log_step) * gaps) - share

    if most == 0 or excess(np.log(most)) >= 0 or excess(-680.0) <= 0:
        return most
    return float(np.exp(brentq(excess, -680.0, np.log(most))))


def resample(log_weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Choose positions by systematic resampling, in ascending order."""
    places = (np.arange(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(softmax(log_weights)), places).clip(max=len(log_weights) - 1)


class _Particles:
    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self.density = density
        self.rng = rng
        self.dims = int(density.free.sum())
        self.states = density.draw_prior(min(64 + 32 * self.dims, 256), rng)
        self.likelihoods = density.log_likelihood(self.states)
        self.power = 0.0
        self.lengths = np.array([0.7, 1.7 / np.sqrt(self.dims)])
        """The step lengths of the first two kinds of step."""
        self.rates: list[float] = []

    def temper(self) -> None:
        """Raise the likelihood's power until half of the particles are effective, and resample."""
        rest = 1 - self.power
        step = largest_step(self.likelihoods, rest, 0.5)
        self.power = 1.0 if step == rest else self.power + step
        chosen = resample(step * self.likelihoods, len(self.states), self.rng)
        self.states = self.states[chosen]
        self.likelihoods = self.likelihoods[chosen]

    def _crank_nicolson(self, values: Floats, others: Floats) -> tuple[Floats, Floats]:
        """Crank–Nicolson proposals, and the log of their Hastings ratio."""
        rng = self.rng
        centre = others.mean(axis=0)
        covariance = np.atleast_2d(np.cov(others, rowvar=False))
        root = np.linalg.cholesky(covariance + np.diag(1e-6 * covariance.diagonal() + 1e-24))
        white = np.linalg.solve(root, (values - centre).T).T
        before = _DOF + np.sum(white**2, axis=1)
        spread = np.sqrt(before / rng.chisquare(_DOF + self.dims, len(values)))[:, None]
        length = self.lengths[0]
        white = np.sqrt(1 - length**2) * white + length * spread * rng.standard_normal(white.shape)
        ratio = (_DOF + self.dims) / 2 * np.log((_DOF + np.sum(white**2, axis=1)) / before)
        return centre + white @ root.T, ratio

    def _difference(self, values: Floats, others: Floats) -> tuple[Floats, Floats]:
        rng = self.rng
        first, second = others[rng.integers(len(others), size=(2, len(values)))]
        lengths = self.lengths[1] * np.exp(rng.normal(0, 0.7, len(values)))
        lengths[rng.random(len(values)) < 0.15] = 1.0
        return values + lengths[:, None] * (first - second), np.zeros(len(values))

    def _jump(self, values: Floats, others: Floats) -> tuple[Floats, Floats]:
        return Mixture.of(others, self.rng).propose(values, self.rng)

    def _step(self, kind: int) -> None:
        """Take a Metropolis step.

        Each half of the particles takes its proposals from the other half.
        """
        density = self.density
        free = density.free
        first, second = np.array_split(self.states[:, free], 2)
        propose = (self._crank_nicolson, self._difference, self._jump)[kind]
        moved, ratios = zip(propose(first, second), propose(second, first), strict=True)
        proposals = self.states.copy()
        proposals[:, free] = np.concatenate(moved)
        likelihoods = density.log_likelihood(proposals)
        log_ratio = density.log_prior(proposals) - density.log_prior(self.states)
        log_ratio += self.power * (likelihoods - self.likelihoods) + np.concatenate(ratios)
        accepted = log_ratio > -self.rng.exponential(size=len(proposals))
        self.states[accepted] = proposals[accepted]
        self.likelihoods[accepted] = likelihoods[accepted]
        self.rates.append(float(accepted.mean()))
        self.lengths[kind : kind + 1] *= np.exp(1.5 * (self.rates[-1] - 0.25))
        self.lengths = self.lengths.clip(1e-4, 0.999)

    def move(self, steps: int, correlation: float = 0.0) -> None:
        """Move the particles by Metropolis steps.

        Stop early once no entry has more than this ``correlation`` with its start.
        """
        free = self.density.free
        start = self.states[:, free] - self.states[:, free].mean(axis=0)
        for _ in range(steps):
            self._step(_KINDS[len(self.rates) % len(_KINDS)])
            now = self.states[:, free] - self.states[:, free].mean(axis=0)
            norms = np.linalg.norm(start, axis=0) * np.linalg.norm(now, axis=0)
            if correlation and (np.sum(start * now, axis=0) < correlation * norms).all():
                break

    def reach_posterior(self, steps: int) -> None:
        for _ in range(_MOST_STAGES):
            self.temper()
            self.move(steps, 0.75)
            if self.power == 1:
                return
        self.power = 1.0


def run_population(
    seed: np.random.SeedSequence, problem: Problem, draws: int, burn: int, thin: int | None
) -> Chain:
    """Draw a chain from one population of particles.

    Without ``thin``, particles move between draws until they have largely forgotten the last.
    """
    particles = _Particles(Density(problem), np.random.default_rng(seed))
    count = len(particles.states)
    steps = 2 * particles.dims + 3
    particles.reach_posterior(max(steps, thin or 0))
    particles.move(thin or steps, 0.0 if thin else 0.5)
    particles.move(burn // count)
    tuned = len(particles.rates)
    states = []
    densities = []
    for _ in range(-(-draws // count)):
        particles.move(thin or steps, 0.0 if thin else 0.6)
        states.append(particles.states.copy())
        densities.append(particles.likelihoods.copy())
    order = particles.rng.permutation(count)
    by_particle = np.stack(states, axis=1)[order].reshape(-1, particles.states.shape[1])
    acceptance = float(np.mean(particles.rates[tuned:]))
    return Chain(
        by_particle[:draws], np.stack(densities, axis=1)[order].ravel()[:draws], acceptance
    )
