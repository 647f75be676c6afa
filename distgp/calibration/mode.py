"""The posterior's mode.

Each start climbs by the gradients of the predicted means, with the emulator's variances held fixed
for a while. The best then finish by differences of the whole density, which see the variances too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import logit

from distgp.blocks.tasks import on_workers, run
from distgp.calibration.density import Density
from distgp.calibration.problem import Problem
from distgp.errors import OptionError
from distgp.types import Floats, Ints

_STEP = 1e-4
_TOLERANCE = 2e-3
"""The least gain in log density for which a climb goes on."""
_FINALISTS = 2


class Mode(NamedTuple):
    log_posterior: float
    """The log posterior, under the parameters' stated priors and in the logs of the noises."""
    state: Floats
    log_likelihood: float


class _Search:
    def __init__(self, problem: Problem) -> None:
        self.density = Density(problem)
        free = self.density.free
        noises = np.ptp(problem.priors.noise_ranges, axis=1)
        self.scales = np.append(np.full(self.density.count, 5.0), 2 * noises)[free]
        """The factors from shares of the ranges to variables in which a step of one is long."""
        identity = np.eye(free.sum())
        self.steps = _STEP * np.vstack([0 * identity[0], identity, -identity])

    def log_posterior(self, states: Floats, predicted: Floats | None = None) -> Floats:
        values = self.density.evaluate(states, predicted)[0] + self.density.log_prior(states, False)
        return np.maximum(values, -1e300)

    def _climb(self, state: Floats, predict: Callable[[Floats], Floats], most: int) -> Floats:
        """Climb the log posterior from ``state``.

        ``predict`` takes a state and those a step to each side of it.
        """
        density = self.density
        history: list[float] = []

        def loss(values: Floats) -> tuple[float, Floats]:
            states = density.states((values + self.steps) / self.scales)
            losses = -self.log_posterior(states, predict(states))
            ahead, behind = np.split(losses[1:], 2)
            return float(losses[0]), (ahead - behind) / (2 * _STEP)

        def stop_when_level(intermediate_result: OptimizeResult) -> None:
            history.append(intermediate_result.fun)
            if len(history) > 6 and history[-7] - history[-1] < _TOLERANCE:
                raise StopIteration

        bounds = np.column_stack([0 * self.scales + 1.01 * _STEP, self.scales - 1.01 * _STEP])
        start = (density.shares(state[None])[0] * self.scales).clip(*bounds.T)
        options = {"maxiter": most, "maxls": 12, "ftol": 1e-12}
        found = minimize(
            loss, start, jac=True, bounds=bounds, callback=stop_when_level, options=options
        )
        return np.asarray(density.states(found.x[None] / self.scales)[0])

    def by_gradients(self, state: Floats) -> Floats:
        for most in 10, 30, 60:
            variances = self.density.predict(state[None])[..., 1]

            def predict(states: Floats, variances: Floats = variances) -> Floats:
                means = self.density.linearised_means(states)
                return np.stack(np.broadcast_arrays(means, variances), axis=-1)

            state = self._climb(state, predict, most)
        return state

    def by_differences(self, state: Floats) -> Floats:
        return self._climb(state, self.density.predict, 150)

    def with_scans(self, state: Floats, climb: Callable[[Floats], Floats], entries: Ints) -> Mode:
        """Climb, and climb again while some parameter alone has a better value elsewhere."""
        for _ in range(6):
            state = climb(state)
            trials = np.tile(state, (len(entries), 64, 1))
            trials[np.arange(len(entries)), :, entries] = logit(np.linspace(0.005, 0.995, 64))
            states = np.vstack([state, *trials])
            values = self.log_posterior(states)
            if values.max() < values[0] + 10 * _TOLERANCE:
                break
            state = states[np.argmax(values)]
        predicted = self.density.predict(state[None])
        value = float(self.log_posterior(state[None], predicted)[0])
        return Mode(value, state, float(self.density.evaluate(state[None], predicted)[0][0]))


def _start(seed: np.random.SeedSequence, problem: Problem) -> Mode:
    search = _Search(problem)
    starts = search.density.draw_prior(16 + 4 * search.density.count, np.random.default_rng(seed))
    state = starts[np.argmax(search.log_posterior(starts))]
    discrete = np.flatnonzero(problem.parameters.discrete)
    try:
        return search.with_scans(state, search.by_gradients, discrete)
    except OptionError:  # The user's own method has no gradients.
        return search.with_scans(state, search.by_differences, discrete)


def _finish(mode: Mode, problem: Problem) -> Mode:
    """Refine a mode. A jump of the emulator can stop a climb, so all entries are scanned."""
    search = _Search(problem)
    return search.with_scans(mode.state, search.by_differences, np.arange(search.density.count))


def find_mode(problem: Problem, seeds: list[np.random.SeedSequence]) -> Mode:
    (shared,) = on_workers([problem])
    modes = sorted(run(_start, seeds, shared, name="Searching"), key=lambda m: -m.log_posterior)
    modes = run(_finish, modes[:_FINALISTS], shared, name="Refining")
    return max(modes, key=lambda mode: mode.log_posterior)
