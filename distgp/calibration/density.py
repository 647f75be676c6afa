"""The posterior's density at many states at once, for any model.

A state holds the logits of the parameters within their ranges, then the log of each output's noise.
"""

from collections.abc import Iterator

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
from distgp.models.model import Model
from distgp.types import Floats, Ints

_LARGEST_BATCH = 2_000_000
"""The most entries of the linearised designs in one batch of states."""
_MOST_RESIDUALS = 256


def new_workspace(reduced: ReducedObservations) -> Workspace:
    width = reduced.design.shape[1] + 1
    grid = np.empty((2, *reduced.log_dets.shape[1:]))
    return Workspace(
        np.empty((5, width)), np.empty((width, width)), np.empty(reduced.values.shape[1:]), grid
    )


class Density:
    def __init__(self, problem: Problem) -> None:
        reduced = problem.reduced
        self.problem = problem
        self.count = len(problem.parameters.places)
        self.free = np.append(np.ones(self.count, bool), reduced.outputs[:, NOISE_KNOWN] == 0)
        """The mask of the entries of a state that are estimated."""
        self.priors = problem.priors._replace(densities=problem.priors.densities[self.free])
        """The priors of the estimated entries."""
        self._bias = np.zeros((reduced.projector.shape[1], len(reduced.blocks), 2))
        self._workspace = new_workspace(reduced)

    def _by_model(self) -> Iterator[tuple[Model, Ints, Ints, tuple[Ints, Ints]]]:
        """Each model, its experiments, its predictions, and their places (experiment, column)."""
        experiments, columns = self.problem.problems.T
        first = 0
        for model in self.problem.models:
            own = np.flatnonzero((columns >= first) & (columns < first + model.width))
            used, places = np.unique(experiments[own], return_inverse=True)
            yield model, used, own, (places, columns[own] - first)
            first += model.width

    def predict(self, states: Floats) -> Floats:
        """The mean, and the variance with the noise, as (state, prediction, 2)."""
        x = self.problem.parameters.points(states)
        predicted = np.empty((len(states), len(self.problem.problems), 2))
        for model, used, own, places in self._by_model():
            moments = model.predict(x[:, used].reshape(-1, x.shape[-1]))
            for i, array in enumerate([moments.mean, moments.total]):
                predicted[:, own, i] = array.reshape(len(states), len(used), -1)[:, *places]
        return predicted

    def linearised_means(self, states: Floats) -> Floats:
        """The means (state, prediction), by the models' gradients at the first state."""
        x = self.problem.parameters.points(states)
        means = np.empty((len(states), len(self.problem.problems)))
        for model, used, own, places in self._by_model():
            here = x[0, used]
            changes = np.einsum("sei,eic->sec", x[:, used] - here, model.gradient(here))
            means[:, own] = (model.predict(here).mean + changes)[:, *places]
        return means

    def _rows(self, predicted: Floats) -> list[Floats]:
        """The design, the target and the truncation, with a first axis of 1 or of the states."""
        reduced = self.problem.reduced
        count = len(predicted) if self.problem.linearised else 1
        arrays = reduced.design, reduced.target, reduced.truncation
        design, target, truncation = (np.repeat(array[None], count, axis=0) for array in arrays)
        for block, linearised in self.problem.linearised.items():
            first_row, _, first_problem, _ = reduced.blocks[block]
            height, width = linearised.modes.shape
            rows = slice(first_row, first_row + height)
            moments = np.moveaxis(predicted[:, first_problem : first_problem + width], -1, 0)
            design[:, rows, :width], target[:, rows], truncation[:, rows] = linearised.rows(
                *moments
            )
        return [design, target, truncation]

    def evaluate(self, states: Floats, predicted: Floats | None = None) -> tuple[Floats, Floats]:
        """The log likelihood; and whitened residuals, whose squares sum to its quadratic form."""
        reduced = self.problem.reduced
        predicted = self.predict(states) if predicted is None else predicted
        out = np.empty(len(states))
        entries = len(reduced.target) + len(reduced.blocks) * reduced.design.shape[1]
        residuals = np.zeros((len(states), min(entries, _MOST_RESIDUALS)))
        size = max(_LARGEST_BATCH // reduced.design.size, 1)
        for part in (slice(start, start + size) for start in range(0, len(states), size)):
            design, target, truncation = map(floats, self._rows(predicted[part]))
            arrays = design, target, truncation, predicted[part], floats(states[part, self.count :])
            batch_densities(
                reduced, *arrays, self._bias, self._workspace, out[part], residuals[part]
            )
        return np.nan_to_num(out, nan=-1e300, neginf=-1e300), residuals

    def log_likelihood(self, states: Floats) -> Floats:
        return self.evaluate(states)[0]

    def shares(self, states: Floats) -> Floats:
        """The position of each estimated entry within its range, from 0 to 1."""
        low, high = self.problem.priors.noise_ranges.T
        noises = (states[:, self.count :] - low) / (high - low)
        return np.hstack([expit(states[:, : self.count]), noises])[:, self.free]

    def states(self, shares: Floats) -> Floats:
        """The inverse of `shares`."""
        states = np.full((len(shares), len(self.free)), 0.5)
        states[:, self.free] = shares
        low, high = self.problem.priors.noise_ranges.T
        logits = logit(states[:, : self.count].clip(1e-12, 1 - 1e-12))
        return np.hstack([logits, low + (high - low) * states[:, self.count :]])

    def log_prior(self, states: Floats, in_logits: bool = True) -> Floats:
        """The log prior density of each state.

        Unless ``in_logits``, it is the density as it was stated, and a default prior is flat.
        """
        shares = self.shares(states)
        values = self.priors.log_density(shares.clip(0, 1))[0]
        values[((shares < 0) | (shares > 1)).any(axis=1)] = -np.inf
        if not in_logits:
            return np.asarray(values - shares[:, : self.count] @ self.priors.log_spans)
        logits = states[:, : self.count]
        return np.asarray(values + np.sum(log_expit(logits) + log_expit(-logits), axis=1))

    def draw_prior(self, count: int, rng: np.random.Generator) -> Floats:
        return self.states(self.priors.draw(count, rng))

    def residual_weights(self, state: Floats) -> Floats:
        """The weights to which the discrepancy's GPs are fitted, as (function, block)."""
        predicted = self.predict(state[None])
        design, target, _ = (floats(array[0]) for array in self._rows(predicted))
        reduced = self.problem.reduced._replace(design=design, target=target)
        raw_discrepancy(reduced, floats(predicted[0]), self._bias)
        return np.array(self._bias[..., 0])
