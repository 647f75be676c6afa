"""The embedding and the regression trend, computed one row at a time.

BLAS is avoided, because it would round a row differently according to the rows around it.
"""

import numpy as np

from distgp.kernels.jit import floats, kernel
from distgp.kernels.warp import warp
from distgp.types import Floats

CENTRE = 0.5
"""The middle of the unit box, from which inputs are measured."""


def product(rows: Floats, matrix: Floats) -> Floats:
    """The product ``rows @ matrix``, computed one row at a time."""
    out = np.empty((len(rows), matrix.shape[1]))
    _product(floats(rows), floats(matrix.T), out)
    return out


def embed(x: Floats, shapes: Floats, matrix: Floats) -> Floats:
    """Warp the inputs by ``shapes``, centre them, and multiply them by ``matrix``."""
    return product(warp(x, shapes, CENTRE), matrix)


def regression(x: Floats, coefficients: Floats) -> Floats:
    """The trend at each row. ``coefficients`` holds the intercept and then the slopes, if any."""
    out = np.empty(len(x))
    _regression(floats(x), floats(coefficients), out)
    return out


@kernel
def _product(rows: Floats, columns: Floats, out: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(columns)):
            value = 0.0
            for k in range(rows.shape[1]):
                value += rows[i, k] * columns[j, k]
            out[i, j] = value


@kernel
def _regression(x: Floats, coefficients: Floats, out: Floats) -> None:
    for i in range(len(x)):
        value = coefficients[0] if len(coefficients) else 0.0
        for k in range(1, len(coefficients)):
            value += (x[i, k - 1] - CENTRE) * coefficients[k]
        out[i] = value
