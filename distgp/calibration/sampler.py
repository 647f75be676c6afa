"""One chain of adaptive Metropolis (Haario et al. 2001), and the search for a mode."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_expit

from distgp.calibration.problem import Problem
from distgp.kernels import metropolis
from distgp.kernels.jit import floats
from distgp.kernels.metropolis import Chain, Window
from distgp.kernels.observations import Workspace, raw_discrepancy
from distgp.kernels.packed import predict_packed
from distgp.methods.compiled import fits_in_memory, pack
from distgp.methods.protocol import Compilable
from distgp.types import Floats

_WINDOW = 100


class Sampler:
    """The state of a chain. Its loop is compiled whole if every model has a frozen form."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        reduced = problem.reduced
        self.count = len(problem.priors.columns)
        self.outputs = len(reduced.outputs)
        frozen = [
            own for m in problem.models if isinstance(m, Compilable) and (own := m.compiled_form())
        ]
        compiled = len(frozen) == len(problem.models) and fits_in_memory(frozen)
        self.packed = pack(frozen, problem.problems) if compiled else None
        self.chain = Chain(
            np.zeros((2, self.count + self.outputs)),
            np.zeros((2, len(problem.problems), 2)),
            np.zeros((2, reduced.projector.shape[1], len(reduced.blocks), 2)),
            np.zeros((2, self.outputs + 1)),
            problem.x.copy(),
        )
        width = reduced.design.shape[1] + 1
        grid = np.empty((*reduced.log_dets.shape[1:], 2))
        self.workspace = Workspace(
            np.empty((4, width)), np.empty((width, width)), np.empty(reduced.values.shape[1:]), grid
        )

    def _predict(self) -> None:
        chain = self.chain
        points, models = self.problem.problems.T
        if self.packed:
            predict_packed(*self.packed, chain.x, chain.predicted[1])
            return
        for number, model in enumerate(self.problem.models):
            mean, variance, noise = model.predict(chain.x[points[models == number]])
            chain.predicted[1, models == number] = np.column_stack([mean, variance + noise])

    def walk(self, moves: Floats, thresholds: Floats, heat: float = 1.0) -> Window:
        results = np.empty(moves.shape), np.empty(len(moves)), np.zeros(1 + self.outputs)
        window = Window(float(heat), floats(moves), floats(thresholds), *results)
        given = self.problem.reduced, self.problem.priors, self.chain, window
        if self.packed and len(moves) > 1:
            models, plan = self.packed
            metropolis.walk(models, plan, *given, self.workspace)
            return window
        for i, move in enumerate(window.moves):
            metropolis.propose(self.problem.priors, self.chain, move)
            self._predict()
            metropolis.decide(*given, i, self.workspace)
        return window

    def go_to(self, state: Floats) -> float:
        """Move there, and return the log likelihood."""
        self.chain.state[0] = state
        forced = np.full((1, 1 + self.outputs), -np.inf)
        return float(self.walk(np.zeros((1, len(state))), forced).densities[0])

    def log_posterior(self, state: Floats) -> float:
        """As a density of the parameters themselves, and of the logs of the noises."""
        logits = state[: self.count]
        priors = self.problem.priors
        value = self.go_to(state) + self.chain.densities[0, -1]
        value += sum(
            metropolis.noise_prior(priors, i, state[i]) for i in range(self.count, len(state))
        )
        return float(value - np.sum(log_expit(logits) + log_expit(-logits)))

    def residual_weights(self, state: Floats) -> Floats:
        """(function, block): what the discrepancy's GPs are fitted to."""
        self.go_to(state)
        raw_discrepancy(self.problem.reduced, self.chain.predicted[0], self.chain.bias[1])
        return self.chain.bias[1, ..., 0].copy()

    def start(self, rng: np.random.Generator, tries: int) -> Floats:
        """The best of a few draws from the parameters' ranges."""
        low, high = self.problem.priors.ranges[self.count :].T
        noises = np.tile(
            np.clip(np.log(0.3), 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high), (tries, 1)
        )
        states = np.hstack([rng.logistic(size=(tries, self.count)).clip(-6, 6), noises])
        best: Floats = max(states, key=self.log_posterior)
        return best


class _Proposal:
    """Gaussian steps of mixed lengths, and now and then the difference of two earlier states."""

    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        self.sampler = sampler
        self.rng = rng
        self.root: Any = np.eye(sampler.count)
        self.past: Floats = np.zeros((1, sampler.count))
        self.scales = np.append(1.5 / np.sqrt(sampler.count), np.ones(sampler.outputs))

    def walk(self, steps: int, heat: float = 1.0) -> Window:
        rng = self.rng
        count = self.sampler.count
        lengths = self.scales[0] * np.exp(0.4 * rng.standard_normal((steps, 1)))
        moves = lengths * rng.standard_normal((steps, count)) @ self.root.T
        first, second = self.past[rng.integers(len(self.past), size=(2, steps))]
        jumps = (rng.random(steps) < 0.05) & (first != second).any(axis=1)
        moves[jumps] = (first - second)[jumps]
        noises = self.scales[1:] * rng.standard_normal((steps, len(self.scales) - 1))
        thresholds = -rng.exponential(size=(steps, len(self.scales)))
        return self.sampler.walk(np.hstack([moves, noises]), thresholds, heat)

    def adapt(self, window: Window, past: Floats, progress: float) -> None:
        count = self.sampler.count
        aims = np.append(0.22 + 0.2 / count, np.full(len(self.scales) - 1, 0.44))
        self.scales *= np.exp((3 - 2.5 * progress) * (window.accepted / len(window.moves) - aims))
        self.scales = self.scales.clip(1e-6, 20.0)
        self.learn(past)

    def learn(self, past: Floats) -> None:
        count = self.sampler.count
        if len(np.unique(past[:, 0])) > 3 * count + 10:
            found = np.cov(past, rowvar=False).reshape(count, count)
            root = np.linalg.cholesky(
                found + min(10 * count / len(past), 0.1) ** 2 * np.diag(np.diag(found))
            )
            # The step keeps its volume, so that its scale need not be found again.
            self.scales[0] *= np.exp(np.mean(np.log(np.diag(self.root) / np.diag(root))))
            self.root = root
            self.past = past


class Run(NamedTuple):
    states: Floats
    densities: Floats
    """The log likelihood of each."""
    acceptance: float
    root: Floats
    scales: Floats


def run_chain(
    seed: np.random.SeedSequence, problem: Problem, draws: int, burn: int, thin: int
) -> Run:
    rng = np.random.default_rng(seed)
    sampler = Sampler(problem)
    sampler.go_to(sampler.start(rng, 16))
    proposal = _Proposal(sampler, rng)
    windows = -(-burn * thin // _WINDOW)
    past = np.empty((windows * _WINDOW, sampler.count))
    for number in range(windows):
        # The likelihood comes in gradually, so that the chain is not caught in a minor mode.
        progress = (number + 1) / windows
        stop = (number + 1) * _WINDOW
        window = proposal.walk(_WINDOW, min(1000 ** (progress / 0.3 - 1), 1.0))
        past[stop - _WINDOW : stop] = window.states[:, : sampler.count]
        proposal.adapt(
            window, past[int(stop * (0.7 - 0.3 * progress)) : stop : 1 + stop // 4000], progress
        )
    return _keep(proposal, draws, thin)


def run_on(
    item: tuple[np.random.SeedSequence, Run], problem: Problem, past: Floats, thin: int
) -> Run:
    """As many draws again from where a chain stopped, with jumps between the states in ``past``."""
    seed, earlier = item
    sampler = Sampler(problem)
    sampler.go_to(earlier.states[-1])
    proposal = _Proposal(sampler, np.random.default_rng(seed.spawn(1)[0]))
    proposal.root = earlier.root
    proposal.scales = earlier.scales.copy()
    proposal.learn(past[:, : sampler.count])
    return _keep(proposal, len(earlier.states), thin)


def _keep(proposal: _Proposal, draws: int, thin: int) -> Run:
    states = []
    densities = []
    accepted = 0.0
    for size in np.diff([*range(0, draws, max(2000 // thin, 1)), draws]):
        window = proposal.walk(size * thin)
        states.append(window.states[thin - 1 :: thin].copy())
        densities.append(window.densities[thin - 1 :: thin].copy())
        accepted += window.accepted[0] / (draws * thin)
    return Run(
        np.concatenate(states), np.concatenate(densities), accepted, proposal.root, proposal.scales
    )


def find_mode(seed: np.random.SeedSequence, problem: Problem) -> tuple[float, Floats, float]:
    """From one start: the log posterior at a mode, the state there, and its log likelihood."""
    sampler = Sampler(problem)
    state = sampler.start(np.random.default_rng(seed), 8 + 2 * sampler.count)
    free = np.append(np.ones(sampler.count, bool), problem.reduced.outputs[:, 4] == 0)
    bounds = np.vstack(
        [np.tile([-12, 12], (sampler.count, 1)), problem.priors.ranges[sampler.count :]]
    )

    def loss(values: Floats) -> float:
        state[free] = values
        return -sampler.log_posterior(state)

    found = minimize(
        loss,
        state[free],
        method="L-BFGS-B",
        bounds=bounds[free],
        options={"eps": 1e-4, "maxiter": 150},
    )
    # Neighbours change as the parameters move, and the small steps that this makes defeat a
    # gradient.
    options = {"adaptive": True, "xatol": 1e-4, "fatol": 1e-4, "maxfev": 80 * int(free.sum())}
    found = minimize(loss, found.x, method="Nelder-Mead", bounds=bounds[free], options=options)
    return -loss(found.x), state, sampler.go_to(state)
