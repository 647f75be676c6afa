"""The embedding and the regression trend, computed one row at a time.

BLAS is avoided, because it would round a row differently according to the rows around it.
"""

import numpy as np

from distgp.kernels.jit import floats, inline, kernel
from distgp.kernels.warp import fill_warp
from distgp.types import Floats

CENTRE = 0.5
"""The middle of the unit box, from which inputs are measured."""


def product(rows: Floats, matrix: Floats) -> Floats:
    """``rows @ matrix``"""
    out = np.empty((len(rows), matrix.shape[1]))
    _product(floats(rows), floats(matrix.T), out)
    return out


def embed(x: Floats, shapes: Floats, matrix: Floats) -> Floats:
    """Warp the inputs by ``shapes``, centre them, and multiply them by ``matrix``."""
    z = np.empty((len(x), matrix.shape[1]))
    fill_embedding(floats(x), floats(shapes), floats(matrix.T), np.empty(x.shape), z)
    return z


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
def fill_embedding(x: Floats, shapes: Floats, columns: Floats, centred: Floats, z: Floats) -> None:
    fill_warp(x, shapes, CENTRE, centred)
    _product(centred, columns, z)


@inline
def regression_at(point: Floats, coefficients: Floats) -> float:
    value: float = coefficients[0] if len(coefficients) else 0.0
    for k in range(1, len(coefficients)):
        value += (point[k - 1] - CENTRE) * coefficients[k]
    return value


@kernel
def _regression(x: Floats, coefficients: Floats, out: Floats) -> None:
    for i in range(len(x)):
        out[i] = regression_at(x[i], coefficients)
