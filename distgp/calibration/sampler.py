"""One chain of adaptive Metropolis (Haario et al. 2001), and the search for a mode."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_expit

from distgp.calibration.density import new_workspace
from distgp.calibration.problem import Problem
from distgp.kernels import metropolis
from distgp.kernels.jit import floats
from distgp.kernels.metropolis import CURRENT, Chain, Window
from distgp.kernels.observations import NOISE_KNOWN
from distgp.methods.compiled import CompiledForm, can_pack, pack
from distgp.methods.protocol import Compilable
from distgp.types import Floats

_WINDOW = 100


def compiled_forms(problem: Problem) -> list[CompiledForm] | None:
    """Those of all the models, if the compiled loop can take the problem."""
    if problem.linearised or problem.parameters.discrete:
        return None
    compilable = [model for model in problem.models if isinstance(model, Compilable)]
    forms = [form for model in compilable if (form := model.compiled_form())]
    return forms if len(forms) == len(problem.models) and can_pack(forms) else None


class Sampler:
    """The state of a chain, whose loop is compiled whole."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        reduced = problem.reduced
        self.count = len(problem.priors.columns)
        self.outputs = len(reduced.outputs)
        self.packed = pack(compiled_forms(problem) or [], problem.problems)
        self.chain = Chain(
            np.zeros((2, self.count + self.outputs)),
            np.zeros((2, len(problem.problems), 2)),
            np.zeros((2, reduced.projector.shape[1], len(reduced.blocks), 2)),
            np.zeros((2, self.outputs + 1)),
            problem.x.copy(),
        )
        self.workspace = new_workspace(reduced)

    def advance(self, moves: Floats, thresholds: Floats, power: float = 1.0) -> Window:
        """Take a step for each move, with the likelihood raised to ``power``."""
        results = np.empty(moves.shape), np.empty(len(moves)), np.zeros(1 + self.outputs)
        window = Window(float(power), floats(moves), floats(thresholds), *results)
        arguments = self.problem.reduced, self.problem.priors, self.chain, window
        models, plan = self.packed
        metropolis.run_window(models, plan, *arguments, self.workspace)
        return window

    def go_to(self, state: Floats) -> float:
        """Move to ``state``, and return the log likelihood."""
        self.chain.state[CURRENT] = state
        forced = np.full((1, 1 + self.outputs), -np.inf)
        return float(self.advance(np.zeros((1, len(state))), forced).densities[0])

    def log_posterior(self, state: Floats) -> float:
        """The log density in the parameters themselves, not their logits, and in the log noises."""
        logits = state[: self.count]
        priors = self.problem.priors
        value = self.go_to(state) + self.chain.densities[CURRENT, -1]
        noises = range(self.count, len(state))
        value += sum(metropolis.noise_prior(priors, i, state[i]) for i in noises)
        return float(value - np.sum(log_expit(logits) + log_expit(-logits)))

    def start(self, rng: np.random.Generator, tries: int) -> Floats:
        """The best of a few draws from the parameters' ranges."""
        low, high = self.problem.priors.ranges[self.count :].T
        log_sd = np.clip(np.log(0.3), 0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high)
        noises = np.tile(log_sd, (tries, 1))
        states = np.hstack([rng.logistic(size=(tries, self.count)).clip(-6, 6), noises])
        best: Floats = max(states, key=self.log_posterior)
        return best


class _Proposal:
    """Gaussian steps of mixed lengths, and now and then the difference of two earlier states."""

    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        self.sampler = sampler
        self.rng = rng
        self.root: Floats = np.eye(sampler.count)
        self.history: Floats = np.zeros((1, sampler.count))
        self.scales = np.append(1.5 / np.sqrt(sampler.count), np.ones(sampler.outputs))

    def advance(self, steps: int, power: float = 1.0) -> Window:
        rng = self.rng
        count = self.sampler.count
        lengths = self.scales[0] * np.exp(0.4 * rng.standard_normal((steps, 1)))
        moves = lengths * rng.standard_normal((steps, count)) @ self.root.T
        first, second = self.history[rng.integers(len(self.history), size=(2, steps))]
        jumps = (rng.random(steps) < 0.05) & (first != second).any(axis=1)
        moves[jumps] = (first - second)[jumps]
        noises = self.scales[1:] * rng.standard_normal((steps, len(self.scales) - 1))
        thresholds = -rng.exponential(size=(steps, len(self.scales)))
        return self.sampler.advance(np.hstack([moves, noises]), thresholds, power)

    def adapt(self, window: Window, history: Floats, progress: float) -> None:
        count = self.sampler.count
        target_rates = np.append(0.22 + 0.2 / count, np.full(len(self.scales) - 1, 0.44))
        rates = window.accepted / len(window.moves)
        self.scales *= np.exp((3 - 2.5 * progress) * (rates - target_rates))
        self.scales = self.scales.clip(1e-6, 20.0)
        self.fit_covariance(history)

    def fit_covariance(self, history: Floats) -> None:
        count = self.sampler.count
        if len(np.unique(history[:, 0])) > 3 * count + 10:
            covariance = np.cov(history, rowvar=False).reshape(count, count)
            ridge = min(10 * count / len(history), 0.1) ** 2 * np.diag(np.diag(covariance))
            root = floats(np.linalg.cholesky(covariance + ridge))
            # The step keeps its volume, so that its scale need not be tuned again.
            self.scales[0] *= np.exp(np.mean(np.log(np.diag(self.root) / np.diag(root))))
            self.root = root
            self.history = history


class ChainResult(NamedTuple):
    states: Floats
    densities: Floats
    """The log likelihood of each."""
    acceptance: float
    root: Floats
    scales: Floats


def run_chain(
    seed: np.random.SeedSequence, problem: Problem, draws: int, burn: int, thin: int
) -> ChainResult:
    rng = np.random.default_rng(seed)
    sampler = Sampler(problem)
    sampler.go_to(sampler.start(rng, 16))
    proposal = _Proposal(sampler, rng)
    windows = -(-burn * thin // _WINDOW)
    history = np.empty((windows * _WINDOW, sampler.count))
    for number in range(windows):
        # The likelihood is tempered at first, so that the chain is not caught in a minor mode.
        progress = (number + 1) / windows
        stop = (number + 1) * _WINDOW
        window = proposal.advance(_WINDOW, min(1000 ** (progress / 0.3 - 1), 1.0))
        history[stop - _WINDOW : stop] = window.states[:, : sampler.count]
        start = int(stop * (0.7 - 0.3 * progress))
        proposal.adapt(window, history[start : stop : 1 + stop // 4000], progress)
    return _sample(proposal, draws, thin)


def continue_chain(
    item: tuple[np.random.SeedSequence, ChainResult], problem: Problem, history: Floats, thin: int
) -> ChainResult:
    """Continue a chain for as many draws again, with jumps between the states in ``history``."""
    seed, earlier = item
    sampler = Sampler(problem)
    sampler.go_to(earlier.states[-1])
    proposal = _Proposal(sampler, np.random.default_rng(seed.spawn(1)[0]))
    proposal.root = earlier.root
    proposal.scales = earlier.scales.copy()
    proposal.fit_covariance(history[:, : sampler.count])
    return _sample(proposal, len(earlier.states), thin)


def _sample(proposal: _Proposal, draws: int, thin: int) -> ChainResult:
    states = []
    densities = []
    accepted = 0.0
    for size in np.diff([*range(0, draws, max(2000 // thin, 1)), draws]):
        window = proposal.advance(size * thin)
        states.append(window.states[thin - 1 :: thin].copy())
        densities.append(window.densities[thin - 1 :: thin].copy())
        accepted += window.accepted[0] / (draws * thin)
    tuning = proposal.root, proposal.scales
    return ChainResult(np.concatenate(states), np.concatenate(densities), accepted, *tuning)


def find_mode(seed: np.random.SeedSequence, problem: Problem) -> tuple[float, Floats, float]:
    """From one start: the log posterior at a mode, the state there, and its log likelihood."""
    sampler = Sampler(problem)
    state = sampler.start(np.random.default_rng(seed), 8 + 2 * sampler.count)
    free = np.append(np.ones(sampler.count, bool), problem.reduced.outputs[:, NOISE_KNOWN] == 0)
    logit_bounds = np.tile([-12, 12], (sampler.count, 1))
    bounds = np.vstack([logit_bounds, problem.priors.ranges[sampler.count :]])[free]

    def loss(values: Floats) -> float:
        state[free] = values
        return -sampler.log_posterior(state)

    options = {"eps": 1e-4, "maxiter": 150}
    result = minimize(loss, state[free], method="L-BFGS-B", bounds=bounds, options=options)
    # The loss has small jumps where the neighbours change, so the search ends without gradients.
    options = {"adaptive": True, "xatol": 1e-4, "fatol": 1e-4, "maxfev": 80 * int(free.sum())}
    result = minimize(loss, result.x, method="Nelder-Mead", bounds=bounds, options=options)
    return -loss(result.x), state, sampler.go_to(state)
