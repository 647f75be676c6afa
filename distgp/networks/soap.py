"""The optimiser SOAP (Vyas and others, arXiv:2409.11321), in single precision.

It is Adam in the eigenvectors of each layer's gradient moments, which approximate those of the
Hessian. A smooth regression is badly conditioned, so it needs far fewer steps than Adam does.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distgp.networks.perceptron import Network, Reals

_MOMENTUM = 0.92
_SQUARES = 0.98
_MOMENTS_EVERY = 3
_EIGENVECTORS_EVERY = 90
"""Steps. The moments change slowly, and these two would otherwise be most of the work."""
_WARM_UP = 100


class Schedule(NamedTuple):
    """A learning rate that rises quickly to its peak, and falls in a straight line to zero."""

    steps: int
    rate: float
    decay: float
    """The weight decay of all the steps, which alone would divide a weight by its exponential."""

    def share(self, step: int) -> float:
        """The rate at a step, counted from 1, as a share of the peak."""
        return min(step / min(_WARM_UP, self.steps / 10), 1.0) * (1 - (step - 1) / self.steps)


class _Layer(NamedTuple):
    """A layer's weights and what the optimiser knows of it. The arrays change in place."""

    weights: Reals
    left: Reals
    right: Reals
    """The second moments of the gradient's rows and of its columns."""
    left_basis: Reals
    right_basis: Reals
    momentum: Reals
    squares: Reals
    """Adam's two moments, in the bases."""

    @staticmethod
    def at(weights: Reals) -> _Layer:
        bases = [np.eye(size, dtype=np.float32) for size in weights.shape]
        zeros = [np.zeros(own.shape, np.float32) for own in (*bases, weights, weights)]
        return _Layer(weights.astype(np.float32), *zeros[:2], *bases, *zeros[2:])

    def step(self, gradient: Reals, number: int, rate: float, decay: float) -> None:
        weights, left, right, left_basis, right_basis, momentum, squares = self
        early = number < _EIGENVECTORS_EVERY and number.bit_count() == 1
        if early or number % _MOMENTS_EVERY == 0:
            left += 0.03 * (gradient @ gradient.T - left)
            right += 0.03 * (gradient.T @ gradient - right)
        if early or number % _EIGENVECTORS_EVERY == 0:
            unrotated = left_basis @ momentum @ right_basis.T
            left_basis[:] = np.linalg.eigh(left)[1]
            right_basis[:] = np.linalg.eigh(right)[1]
            momentum[:] = left_basis.T @ unrotated @ right_basis
        rotated = left_basis.T @ gradient @ right_basis
        momentum += (1 - _MOMENTUM) * (rotated - momentum)
        rotated *= rotated
        squares += (1 - _SQUARES) * (rotated - squares)
        change = np.sqrt(squares)
        change += 1e-9
        np.divide(momentum, change, out=change)
        change *= rate * math.sqrt(1 - _SQUARES**number) / (1 - _MOMENTUM**number)
        weights -= left_basis @ change @ right_basis.T
        weights[:, :-1] *= 1 - decay


class Soap:
    """The state of an optimisation. It works on a copy of the network that it is given."""

    def __init__(self, network: Network, schedule: Schedule) -> None:
        self.schedule = schedule
        self.steps = 0
        self._layers = [_Layer.at(weights) for weights in network.layers]

    @property
    def network(self) -> Network:
        return Network(tuple(layer.weights for layer in self._layers))

    def step(self, gradients: Sequence[Reals]) -> None:
        self.steps += 1
        steps, rate, decay = self.schedule
        share = self.schedule.share(self.steps)
        for layer, gradient in zip(self._layers, gradients, strict=True):
            layer.step(gradient, self.steps, rate * share, 2 * decay * share / steps)

    def record(self) -> dict[str, Reals]:
        """All that `resume` needs, to go on as if nothing had happened."""
        return {"steps": np.array(self.steps)} | {
            f"{name}_{i}": values
            for i, layer in enumerate(self._layers)
            for name, values in layer._asdict().items()
        }

    def resume(self, record: Mapping[str, Reals]) -> None:
        self.steps = int(record["steps"])
        for i, layer in enumerate(self._layers):
            for name, values in layer._asdict().items():
                values[:] = record[f"{name}_{i}"]
