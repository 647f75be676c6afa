"""A small neural network for regression: two layers of tanh, beside a linear term.

It works in single precision, since it only guides a sampler whose draws are weighted exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distgp.types import Floats

Singles = NDArray[np.float32]
_BATCH = 128
_RATE = 0.02


class Network(NamedTuple):
    first: Singles
    first_bias: Singles
    second: Singles
    second_bias: Singles
    last: Singles
    last_bias: Singles
    linear: Singles

    def _layers(self, x: Singles) -> tuple[Singles, Singles, Singles]:
        first = np.tanh(x @ self.first + self.first_bias)
        second = np.tanh(first @ self.second + self.second_bias)
        return first, second, second @ self.last + x @ self.linear + self.last_bias

    def _backward(self, first: Singles, second: Singles, by_output: Singles) -> list[Singles]:
        """The gradients in the two layers, before their tanh."""
        by_second = (by_output @ self.last.T) * (1 - second * second)
        return [(by_second @ self.second.T) * (1 - first * first), by_second]

    def __call__(self, x: Floats) -> Singles:
        return self._layers(x.astype(np.float32))[2]

    def linearise(self, x: Floats) -> tuple[Singles, Callable[[Singles], Singles]]:
        """The outputs, and the map from a gradient in them to that in ``x``."""
        first, second, outputs = self._layers(x.astype(np.float32))

        def pull_back(by_output: Singles) -> Singles:
            by_first, _ = self._backward(first, second, by_output)
            return by_first @ self.first.T + by_output @ self.linear.T

        return outputs, pull_back

    def _loss_gradient(self, x: Singles, y: Singles) -> Singles:
        """The gradient of Huber's loss in all the weights, laid end to end."""
        first, second, outputs = self._layers(x)
        errors = np.clip(outputs - y, -1, 1)
        by_first, by_second = self._backward(first, second, errors)
        parts = []
        for layer, by_next in (x, by_first), (first, by_second), (second, errors):
            parts += [(layer.T @ by_next).ravel(), by_next.sum(axis=0)]
        return np.concatenate([*parts, (x.T @ errors).ravel()])


def train(
    x: Floats, y: Floats, weights: Floats, width: int, steps: int, rng: np.random.Generator
) -> Network:
    """Train a network by Adam with weight decay, at a rate that falls to zero.

    ``x`` and ``y`` are of order one.
    """
    inputs = x.shape[1]
    outputs = y.shape[1]
    layers = pairwise([inputs, width, width, outputs])
    shapes = [shape for a, b in layers for shape in ((a, b), (b,))] + [(inputs, outputs)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    flat = np.zeros(ends[-1], np.float32)
    parts = np.split(flat, ends[:-1])
    network = Network(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))
    network.first[:] = rng.normal(0, 0.5 / np.sqrt(inputs), network.first.shape)
    network.first_bias[:] = rng.normal(0, 0.5, width)
    network.second[:] = rng.normal(0, 1 / np.sqrt(width), network.second.shape)
    x32 = x.astype(np.float32)
    y32 = y.astype(np.float32)
    decay = min(16 / steps, 0.03)
    mean = np.zeros_like(flat)
    square = np.zeros_like(flat)
    for step, batch in enumerate(rng.choice(len(x), (steps, _BATCH), p=weights / weights.sum()), 1):
        gradient = network._loss_gradient(x32[batch], y32[batch])
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient * gradient - square)
        rate = _RATE * min(step / 50, 1) * (1 - step / steps)
        flat -= rate * (mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-6) + decay * flat)
    return network
