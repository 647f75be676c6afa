"""The posterior's density at many states at once, for any model.

A state holds the logits of the parameters within their ranges, then the log of each output's noise.
"""

import numpy as np
from scipy.special import expit, log_expit, logit

from distgp.calibration.problem import Problem
from distgp.kernels.jit import floats
from distgp.kernels.observations import (
    NOISE_KNOWN,
    ReducedObservations,
    Workspace,
    batch_densities,
    raw_discrepancy,
)
from distgp.types import Floats

_LARGEST_BATCH = 2_000_000
"""Entries of the linearised designs."""


def new_workspace(reduced: ReducedObservations) -> Workspace:
    width = reduced.design.shape[1] + 1
    grid = np.empty((2, *reduced.log_dets.shape[1:]))
    return Workspace(
        np.empty((4, width)), np.empty((width, width)), np.empty(reduced.values.shape[1:]), grid
    )


class Density:
    def __init__(self, problem: Problem) -> None:
        reduced = problem.reduced
        self.problem = problem
        self.count = len(problem.priors.columns)
        self.free = np.append(np.ones(self.count, bool), reduced.outputs[:, NOISE_KNOWN] == 0)
        """Which entries of a state are estimated."""
        self._bias = np.zeros((reduced.projector.shape[1], len(reduced.blocks), 2))
        self._workspace = new_workspace(reduced)

    def _predict(self, states: Floats) -> Floats:
        """(state, prediction, 2): the mean, and the variance with the noise."""
        problem = self.problem
        x = problem.parameters.points(states)
        experiments, models = problem.problems.T
        predicted = np.empty((len(states), len(models), 2))
        for number, model in enumerate(problem.models):
            own = np.flatnonzero(models == number)
            mean, variance, noise = model.predict(x[:, experiments[own]].reshape(-1, x.shape[-1]))
            predicted[:, own, 0] = mean.reshape(len(states), -1)
            predicted[:, own, 1] = (variance + noise).reshape(len(states), -1)
        return predicted

    def _rows(self, predicted: Floats) -> list[Floats]:
        """The design, the target and the truncation, with a first axis of 1 or of the states.

        A transformed output is replaced by the line that has its mean and sd at each measurement.
        """
        reduced = self.problem.reduced
        count = len(predicted) if self.problem.linearised else 1
        arrays = reduced.design, reduced.target, reduced.truncation
        design, target, truncation = (np.repeat(array[None], count, axis=0) for array in arrays)
        for rows, problems, field, sd in self.problem.linearised:
            means, variances = np.moveaxis(predicted[:, problems], -1, 0)
            spread = field.spread(variances[:, : field.width])
            mean, physical_sd = field.transform.moments(
                field.location(means[:, : field.width]), spread
            )
            slopes = physical_sd / (spread + 1e-300)
            own = design[:, rows, : means.shape[1]]
            own *= slopes[..., None]
            target[:, rows] += (own @ means[..., None])[..., 0] - mean / sd
            truncation[:, rows] *= slopes**2
        return [design, target, truncation]

    def log_likelihood(self, states: Floats) -> Floats:
        reduced = self.problem.reduced
        predicted = self._predict(states)
        out = np.empty(len(states))
        size = max(_LARGEST_BATCH // reduced.design.size, 1)
        for part in (slice(start, start + size) for start in range(0, len(states), size)):
            design, target, truncation = map(floats, self._rows(predicted[part]))
            arrays = design, target, truncation, predicted[part], floats(states[part, self.count :])
            batch_densities(reduced, *arrays, self._bias, self._workspace, out[part])
        return np.nan_to_num(out, nan=-1e300, neginf=-1e300)

    def _shares(self, states: Floats) -> Floats:
        low, high = self.problem.priors.ranges[self.count :].T
        return np.hstack(
            [expit(states[:, : self.count]), (states[:, self.count :] - low) / (high - low)]
        )

    def log_prior(self, states: Floats, in_logits: bool = True) -> Floats:
        """Unless ``in_logits``, the density is that of the parameters' shares of their ranges."""
        tables = self.problem.priors.densities[self.free]
        nodes = np.linspace(0, 1, tables.shape[1])
        pairs = zip(self._shares(states).T[self.free], tables, strict=True)
        values = np.sum(
            [np.interp(shares, nodes, table, -np.inf, -np.inf) for shares, table in pairs], axis=0
        )
        logits = states[:, : self.count]
        return np.asarray(
            values + in_logits * np.sum(log_expit(logits) + log_expit(-logits), axis=1)
        )

    def draw_prior(self, count: int, rng: np.random.Generator) -> Floats:
        """Stratified along each entry."""
        priors = self.problem.priors
        shares = np.empty((count, len(self.free)))
        for column, table in zip(shares.T, np.exp(priors.densities), strict=True):
            totals = np.append(0.0, np.cumsum(table[1:] + table[:-1]))
            levels = (rng.permutation(count) + rng.random(count)) / count
            column[:] = np.interp(levels * totals[-1], totals, np.linspace(0, 1, len(table)))
        low, high = priors.ranges[self.count :].T
        logits = logit(shares[:, : self.count].clip(1e-9, 1 - 1e-9))
        return np.hstack([logits, low + (high - low) * shares[:, self.count :]])

    def residual_weights(self, state: Floats) -> Floats:
        """(function, block): what the discrepancy's GPs are fitted to."""
        predicted = self._predict(state[None])
        design, target, _ = (floats(array[0]) for array in self._rows(predicted))
        reduced = self.problem.reduced._replace(design=design, target=target)
        raw_discrepancy(reduced, floats(predicted[0]), self._bias)
        return np.array(self._bias[..., 0])
