"""Chains under a surrogate of the likelihood, corrected by exact importance weights.

Each chain's states are weighted by the exact likelihood over the surrogate's, and resampled
(Vihola, Helske and Franks 2020). So the draws follow the emulator's own posterior, with any jumps
that it has where neighbours change.
"""

import copy
import logging
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from distgp.blocks.tasks import run
from distgp.calibration.density import Density
from distgp.calibration.hamiltonian import Hamiltonian
from distgp.calibration.problem import Problem
from distgp.calibration.rounds import PARTICLES, Rounds, evaluate_states
from distgp.calibration.smc import Chain, resample
from distgp.calibration.surrogate import Evaluations
from distgp.mixing import effective_size, r_hat
from distgp.types import Floats

log = logging.getLogger("distgp")
_LEAST_EFFICIENCY = 0.01
_MOST_PER_DRAW = 100
_TRAINING_SWEEPS = 16
_ATTEMPTS = 3


class _Path(NamedTuple):
    """One chain's particles, where they are now."""

    shares: Floats
    rng: np.random.Generator
    acceptance: float = 0.0


def _extend(
    path: _Path, problem: Problem, kernel: Hamiltonian, burn: int, sweeps: int
) -> tuple[_Path, list[Evaluations]]:
    """The moved particles, and the states that they visited in each sweep."""
    rng = copy.deepcopy(path.rng)  # A task may be run again.
    shares = path.shares.copy()
    for _ in range(burn):
        kernel.move(shares, 1.0, rng)
    visited = []
    rates = []
    for sweep in range(sweeps):
        rates += [kernel.move(shares, 1.0, rng) for _ in range(2)]
        found = evaluate_states(shares.copy(), problem, kernel.surrogate)
        # Only a further surrogate would need the residuals, and they may be large.
        visited.append(found if sweep < _TRAINING_SWEEPS else found._replace(residuals=np.empty(0)))
    return _Path(shares, rng, float(np.mean(rates))), visited


def _largest_log_weight(log_weights: Floats) -> float:
    """The log of the level at which the importance weights are truncated.

    Weights are cut at √n times their mean (Ionides 2008), whose bias vanishes faster than the noise
    that it removes. If that would cut much, none is cut, and the diagnostics show it.
    """
    weights = softmax(log_weights)
    most = len(weights) ** -0.5
    if np.minimum(weights, most).sum() < 0.95:
        return math.inf
    return float(logsumexp(log_weights) + np.log(most))


def _resampled(
    path: _Path, sweeps: list[Evaluations], most: float, draws: int, density: Density
) -> Chain:
    """Resample a chain's states by their importance weights.

    A particle's states stay consecutive, so that diagnostics see repeats and slow moves.
    """

    def by_particle(name: str) -> Floats:
        return np.concatenate(np.stack([getattr(sweep, name) for sweep in sweeps], axis=1))

    chosen = resample(by_particle("log_weights").clip(max=most), draws, copy.deepcopy(path.rng))
    states = density.states(by_particle("shares")[chosen])
    return Chain(states, by_particle("log_likelihoods")[chosen], path.acceptance)


def _shortfall(chains: list[Chain]) -> float:
    """The factor by which the chains have too few states for an effective size of 40% of their
    draws, and an R-hat of 1.01 at the default number of draws."""
    states = np.array([chain.states for chain in chains])
    total = states[..., 0].size
    entries = [x for x in np.moveaxis(states, -1, 0) if np.ptp(x)]
    size = min((effective_size(x) for x in entries), default=1.0)
    excess = max((r_hat(x) - 1 for x in entries), default=1.0)
    return max(0.4 * total / size, excess * total / 32)


class _Chains:
    """Chains under the latest surrogate of the ``rounds``. A sweep adds a state a particle."""

    def __init__(self, rounds: Rounds, seeds: list[np.random.SeedSequence], burn: int) -> None:
        order = np.resize(rounds.rng.permutation(len(rounds.shares)), (len(seeds), PARTICLES))
        rngs = (np.random.default_rng(seed.spawn(1)[0]) for seed in seeds)
        self.rounds = rounds
        self.paths = [_Path(rounds.shares[own], rng) for own, rng in zip(order, rngs, strict=True)]
        self.sweeps: list[list[Evaluations]] = [[] for _ in seeds]
        self.burn = math.ceil(burn / PARTICLES)

    @property
    def length(self) -> int:
        return len(self.sweeps[0])

    def extend(self, sweeps: int) -> None:
        arguments = self.rounds.problem, self.rounds.kernel, 0 if self.length else self.burn, sweeps
        results = run(_extend, self.paths, *arguments, name="Sampling")
        self.paths = [path for path, _ in results]
        for own, (_, visited) in zip(self.sweeps, results, strict=True):
            own += visited

    def draws(self, count: int, density: Density) -> list[Chain]:
        most = _largest_log_weight(
            np.concatenate([s.log_weights for own in self.sweeps for s in own])
        )
        pairs = zip(self.paths, self.sweeps, strict=True)
        return [_resampled(path, sweeps, most, count, density) for path, sweeps in pairs]

    def evaluations(self) -> Evaluations:
        return Evaluations.join([s for own in self.sweeps for s in own if s.residuals.size])


def sample(
    problem: Problem, seeds: list[np.random.SeedSequence], draws: int, burn: int, thin: int | None
) -> list[Chain] | None:
    """Draw chains from the posterior, or return None if no surrogate comes close enough.

    ``thin`` is the number of states for each draw.
    """
    rounds = Rounds(problem, np.random.default_rng(seeds[0].spawn(1)[0]))
    efficiency = rounds.reach_posterior()
    if efficiency < _LEAST_EFFICIENCY:
        return None
    density = Density(problem)
    first = math.ceil((thin or np.clip(1.1 / efficiency, 1.5, 4)) * draws / PARTICLES)
    most = math.ceil(_MOST_PER_DRAW * draws / PARTICLES)
    chains = _Chains(rounds, seeds, burn)
    attempts = 1
    more = first
    while True:
        chains.extend(more)
        drawn = chains.draws(draws, density)
        shortfall = _shortfall(drawn)
        log.debug("After %d sweeps, the chains need %.2g times as many.", chains.length, shortfall)
        if thin or shortfall <= 1 or chains.length >= most:
            return drawn
        more = min(math.ceil(chains.length * min(1.3 * shortfall - 1, 2)), most - chains.length)
        if more > 2 * first and attempts < _ATTEMPTS:
            # The chains start afresh: a surrogate would flatter the states that it was fitted to.
            rounds.known.append(chains.evaluations())
            rounds.refit()
            chains = _Chains(rounds, seeds, burn)
            attempts += 1
            more = first
