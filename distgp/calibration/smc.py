"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), on batches of predictions.

Particles move by two Metropolis steps in turn. One is Crank–Nicolson about a Student-t that is
fitted to the particles, and mixes fast near one mode. The other adds the difference of two
particles (ter Braak 2006), which crosses between modes.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import softmax

from distgp.calibration.density import Density
from distgp.calibration.problem import Problem
from distgp.types import Floats

_DOF = 6.0
_MOST_STAGES = 200


class Population(NamedTuple):
    states: Floats
    """(draw, entry). A particle's states are consecutive."""
    densities: Floats
    acceptance: float


class _Particles:
    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self.density = density
        self.rng = rng
        self.dims = int(density.free.sum())
        self.states = density.draw_prior(min(64 + 32 * self.dims, 256), rng)
        self.likelihoods = density.log_likelihood(self.states)
        self.power = 0.0
        self.lengths = np.array([0.7, 1.7 / np.sqrt(self.dims)])
        """Of the two kinds of step."""
        self.rates: list[float] = []

    def temper(self) -> None:
        """Raise the likelihood's power until half of the particles are effective, and resample."""
        gaps = self.likelihoods - self.likelihoods.max()
        count = len(gaps)

        def excess(log_step: float) -> float:
            return float(1 / np.sum(softmax(np.exp(log_step) * gaps) ** 2) - count / 2)

        rest = np.log(1 - self.power)
        last = excess(rest) >= 0 or excess(-680.0) <= 0
        step = np.exp(rest if last else brentq(excess, -680.0, rest))
        self.power = 1.0 if last else self.power + step
        places = (np.arange(count) + self.rng.random()) / count
        chosen = np.searchsorted(np.cumsum(softmax(step * gaps)), places).clip(max=count - 1)
        self.states = self.states[chosen]
        self.likelihoods = self.likelihoods[chosen]

    def _crank_nicolson(self, values: Floats, others: Floats) -> tuple[Floats, Floats]:
        """Proposals, and the log of their Hastings ratio."""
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

    def _step(self, kind: int) -> None:
        """Each half of the particles takes its proposals from the other half."""
        density = self.density
        free = density.free
        first, second = np.array_split(self.states[:, free], 2)
        propose = (self._crank_nicolson, self._difference)[kind]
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
        self.lengths[kind] *= np.exp(1.5 * (self.rates[-1] - 0.25))
        self.lengths = self.lengths.clip(1e-4, 0.999)

    def move(self, steps: int, correlation: float = 0.0) -> None:
        """Stop early once no entry has more than this ``correlation`` with its start."""
        free = self.density.free
        start = self.states[:, free] - self.states[:, free].mean(axis=0)
        for _ in range(steps):
            self._step(len(self.rates) % 3 // 2)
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
) -> Population:
    """Without ``thin``, particles move between draws until they have largely forgotten the last."""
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
    return Population(
        by_particle[:draws], np.stack(densities, axis=1)[order].ravel()[:draws], acceptance
    )


def find_mode(seed: np.random.SeedSequence, problem: Problem) -> tuple[float, Floats, float]:
    """From one start: the log posterior at a mode, the state there, and its log likelihood."""
    density = Density(problem)
    free = density.free
    count = density.count

    def log_posterior(states: Floats) -> Floats:
        return np.maximum(density.log_likelihood(states) + density.log_prior(states, False), -1e300)

    starts = density.draw_prior(16 + 4 * count, np.random.default_rng(seed))
    state = starts[np.argmax(log_posterior(starts))]
    noises = problem.priors.ranges[count:] + np.array([1e-3, -1e-3])
    bounds = np.vstack([np.tile([-12, 12], (count, 1)), noises])[free]
    steps = 1e-4 * np.eye(len(state))[free]

    def loss(values: Floats) -> tuple[float, Floats]:
        state[free] = values
        here, ahead, behind = np.split(
            -log_posterior(np.vstack([state, state + steps, state - steps])), [1, len(steps) + 1]
        )
        return float(here[0]), (ahead - behind) / 2e-4

    for _ in range(6):
        state[free] = minimize(
            loss, state[free], jac=True, bounds=bounds, options={"maxiter": 150}
        ).x
        # A discrete parameter has no slope, and a jump of the emulator can stop the search.
        trials = np.tile(state, (count, 65, 1))
        trials[np.arange(count), 1:, np.arange(count)] = np.log(
            1 / np.linspace(0.005, 0.995, 64) - 1
        )
        values = log_posterior(trials.reshape(-1, len(state)))
        if values.max() < values[0] + 1e-3:
            break
        state[:] = trials.reshape(-1, len(state))[np.argmax(values)]
    return (
        float(log_posterior(state[None])[0]),
        state,
        float(density.log_likelihood(state[None])[0]),
    )
