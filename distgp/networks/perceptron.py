"""A multilayer perceptron with gated units, and its derivatives.

A hidden unit is ``a (1 + tanh a) b``, where ``a`` and ``b`` are affine in the layer before. This is
SwiGLU (Shazeer, arXiv:2002.05202). Its products suit simulators, whose inputs mostly multiply.

Arrays are (unit, point), so that each half of a layer is contiguous. They have the weights' type.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

Reals = NDArray[Any]
"""An array in single or double precision."""


def _with_ones(shape: tuple[int, ...], dtype: DTypeLike) -> Reals:
    """An empty layer, and below it a row of ones for the biases."""
    values = np.empty((shape[0] + 1, shape[1]), dtype)
    values[-1] = 1
    return values


class Network(NamedTuple):
    layers: tuple[Reals, ...]
    """Matrices (output, input), whose last column is the bias. A hidden one gives a, and then b."""

    @staticmethod
    def random(inputs: int, widths: Sequence[int], outputs: int, seed: Any) -> Network:
        """A network in single precision that is smooth and small, for inputs of unit variance."""
        rng = np.random.default_rng(seed)
        layers: list[Reals] = []
        for before, width in pairwise([inputs, *widths]):
            layer = rng.normal(0, before**-0.5, (2 * width, before + 1))
            layer *= 1.0 if layers else 0.5
            layer[width:] *= 0.3
            layer[:, -1] = np.repeat([0, 1], width)
            layers.append(layer)
        layers.append(rng.normal(0, 0.1 * widths[-1] ** -0.5, (outputs, widths[-1] + 1)))
        return Network(tuple(layers)).astype(np.float32)

    def astype(self, dtype: DTypeLike) -> Network:
        """A copy with weights of this type."""
        return Network(tuple(layer.astype(dtype) for layer in self.layers))

    def with_last_layer(self, layer: Reals) -> Network:
        return Network((*self.layers[:-1], layer))

    def _forward(self, x: Reals, with_slopes: bool) -> tuple[list[Reals], list[Reals]]:
        """Each layer's values, and the derivatives (2, unit, point) of its units in a and b."""
        dtype = self.layers[0].dtype
        values = [_with_ones(x.shape, dtype)]
        values[0][:-1] = x
        slopes = []
        for layer in self.layers[:-1]:
            both = (layer @ values[-1]).reshape(2, len(layer) // 2, x.shape[1])
            a, b = both
            gate = np.tanh(a)
            gate += 1
            a *= gate
            values.append(_with_ones(a.shape, dtype))
            np.multiply(a, b, out=values[-1][:-1])
            if with_slopes:
                slope = 2 - gate
                slope *= a
                slope += gate
                b *= slope
                slopes.append(both[::-1])
        return values, slopes

    def features(self, x: Reals) -> Reals:
        """The last hidden layer with its row of ones, in which the outputs are linear."""
        return self._forward(x, False)[0][-1]

    def __call__(self, x: Reals) -> Reals:
        return self.layers[-1] @ self.features(x)

    def _backward(self, slopes: list[Reals], by_output: Reals) -> list[Reals]:
        """The gradient in the result of each matrix, from the first to the last."""
        gradients = [by_output]
        for layer, slope in zip(self.layers[:0:-1], slopes[::-1], strict=True):
            by_unit = layer[:, :-1].T @ gradients[-1]
            gradients.append((slope * by_unit).reshape(2 * len(by_unit), by_output.shape[1]))
        return gradients[::-1]

    def linearise(self, x: Reals) -> tuple[Reals, Callable[[Reals], Reals]]:
        """The outputs, and the map from a gradient in them to that in ``x``."""
        values, slopes = self._forward(x, True)

        def pull_back(by_output: Reals) -> Reals:
            return self.layers[0][:, :-1].T @ self._backward(slopes, by_output)[0]

        return self.layers[-1] @ values[-1], pull_back

    def weight_gradients(self, x: Reals, by_output: Callable[[Reals], Reals]) -> list[Reals]:
        """The gradient of a loss in each layer. ``by_output`` gives that in the outputs."""
        values, slopes = self._forward(x, True)
        gradients = self._backward(slopes, by_output(self.layers[-1] @ values[-1]))
        return [after @ before.T for after, before in zip(gradients, values, strict=True)]
