"""The way from the prior to a surrogate of the likelihood that holds near the posterior.

The likelihood is tempered in rounds. In each, the emulator predicts at all the particles, a
surrogate is fitted, and sequential Monte Carlo under it takes the particles to a higher power.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from distgp.blocks.tasks import on_workers, run
from distgp.calibration.density import Density
from distgp.calibration.hamiltonian import Hamiltonian
from distgp.calibration.problem import Problem
from distgp.calibration.smc import effective_share, largest_step, resample
from distgp.calibration.surrogate import Evaluations, Surrogate, fit_surrogate
from distgp.types import Floats

log = logging.getLogger("distgp")
PARTICLES = 256
"""The number of particles in one task."""
_MOST_ROUNDS = 40
_GOOD_EFFICIENCY = 0.75


def evaluate_states(shares: Floats, problem: Problem, surrogate: Surrogate | None) -> Evaluations:
    """The exact likelihood at states drawn under ``surrogate``, or else from the prior."""
    density = Density(problem)
    exact, residuals = density.evaluate(density.states(shares))
    if surrogate is None:
        return Evaluations(shares, exact, residuals, np.zeros(len(shares)))
    log_weights = surrogate.power * exact - surrogate.value_and_gradient(shares)[0]
    return Evaluations(shares, exact, residuals, log_weights)


def _advance(
    kernel: Hamiltonian, shares: Floats, before: Floats, power: float, rng: np.random.Generator
) -> Floats:
    """Move the particles until they follow the kernel's surrogate.

    They come with the log likelihood ``before``, which is about the surrogate's to this ``power``.
    """
    values = kernel.surrogate.value_and_gradient(shares)[0]
    change = power * values - before
    shares = shares[resample(largest_step(change, 1.0, 0.1) * change, len(shares), rng)]
    for _ in range(_MOST_ROUNDS):
        kernel.adapt(shares, power, rng, 2 if power < 1 else 3)
        if power == 1:
            break
        values = kernel.surrogate.value_and_gradient(shares)[0]
        step = largest_step(values, 1 - power, 0.5)
        power = 1.0 if step == 1 - power else power + step
        shares = shares[resample(step * values, len(shares), rng)]
    return shares


def _underrated(surrogate: Surrogate, latest: Evaluations, power: float) -> float:
    """The share of the exact posterior that the surrogate would all but miss, as far as the
    ``latest`` states, which are at ``power``, can tell."""
    drawn_under = power * latest.log_likelihoods - latest.log_weights
    exact = softmax(surrogate.power * latest.log_likelihoods - drawn_under)
    approximate = softmax(surrogate.value_and_gradient(latest.shares)[0] - drawn_under)
    return float(exact[exact > 20 * approximate].sum())


def _as_sharp_as_is_safe(surrogate: Surrogate, latest: Evaluations, power: float) -> Surrogate:
    """Raise the surrogate's power as far as is safe.

    Some of the latest states still count there, and none that count are missed.
    """
    values = surrogate.value_and_gradient(latest.shares)[0] / surrogate.fitted_power
    share = max(0.5 ** (1 + latest.shares.shape[1]), 0.03)
    reach = power + largest_step(values, 1 - power, share)
    reach = min(reach, surrogate.highest_power, 30 * surrogate.fitted_power)
    while reach > surrogate.fitted_power:
        if _underrated(replace(surrogate, power=reach), latest, power) < 0.05:
            break
        reach = max(reach / 2, surrogate.fitted_power)
    return replace(surrogate, power=max(reach, power))


class Rounds:
    """Successive surrogates, each fitted to the exact likelihood at earlier ones' particles."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.priors = Density(problem).priors
        (self.problem,) = on_workers([problem])
        self.rng = rng
        tasks = 2 if len(self.priors.densities) < 5 else 4
        self.shares = self.priors.draw(tasks * PARTICLES, rng)
        self.known: list[Evaluations] = []
        self.kernel: Hamiltonian | None = None

    @property
    def power(self) -> float:
        return self.kernel.surrogate.power if self.kernel else 0.0

    def evaluate(self, shares: Floats) -> float:
        """Predict at some particles, and return the share of them that is effective."""
        pieces = np.split(shares, len(shares) // PARTICLES)
        surrogate = self.kernel and self.kernel.surrogate
        parts = run(
            evaluate_states, pieces, self.problem, surrogate, name="Approaching the posterior"
        )
        self.known.append(Evaluations.join(parts))
        efficiency = effective_share(self.known[-1].log_weights)
        log.debug("At the power %.3g, %.3g of the particles are effective.", self.power, efficiency)
        return efficiency

    def refit(self) -> Hamiltonian:
        """Take the particles to the highest power that the states so far can inform."""
        power = self.power
        latest = self.known[-1]
        fitted_power = min(power + largest_step(latest.log_likelihoods, 1 - power, 0.7), 1.0)
        surrogate = fit_surrogate(self.known, fitted_power, self.rng)
        surrogate = _as_sharp_as_is_safe(surrogate, latest, power)
        kernel = Hamiltonian.of(self.priors, surrogate, self.shares, self.rng)
        before = np.zeros(len(self.shares))
        if self.kernel:
            kernel.step = self.kernel.step
            before = self.kernel.surrogate.value_and_gradient(self.shares)[0]
        self.shares = _advance(kernel, self.shares, before, power / surrogate.power, self.rng)
        self.kernel = kernel
        return kernel

    def _sharpened(self, kernel: Hamiltonian) -> Floats:
        """Take the particles to a power above one.

        They enter narrow places of high likelihood, such as the neck of a funnel, which a surrogate
        would otherwise know too little of.
        """
        kernel = replace(kernel)
        shares = self.shares
        for power in 1.25, 1.5, 1.75:
            values = kernel.surrogate.value_and_gradient(shares)[0]
            shares = shares[resample(0.25 * values, len(shares), self.rng)]
            kernel.adapt(shares, power, self.rng, 2)
        return shares

    def reach_posterior(self) -> float:
        """The effective share of the particles, which is zero if the rounds stall."""
        self.evaluate(self.shares)
        stalls = 0
        refinements = 0
        while stalls < 3 and len(self.known) < _MOST_ROUNDS:
            power = self.power
            kernel = self.refit()
            efficiency = self.evaluate(self.shares)
            stalls += self.power < min(1.5 * power, 1.0)
            refinements += power == 1
            if self.power == 1 and efficiency > _GOOD_EFFICIENCY:
                return efficiency
            if refinements >= (1 if efficiency > 0.35 else 2):
                self.evaluate(self._sharpened(kernel))
                self.refit()
                return efficiency
        return 0.0
