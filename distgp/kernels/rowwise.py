"""Maps of single rows. BLAS would round a row differently according to the rows around it."""

from __future__ import annotations

import numpy as np

from distgp.kernels.jit import floats, kernel
from distgp.types import Floats


def product(rows: Floats, matrix: Floats) -> Floats:
    """``rows @ matrix``"""
    out = np.empty((len(rows), matrix.shape[1]))
    _product(floats(rows), floats(matrix.T), out)
    return out


@kernel
def _product(rows: Floats, columns: Floats, out: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(columns)):
            value = 0.0
            for k in range(rows.shape[1]):
                value += rows[i, k] * columns[j, k]
            out[i, j] = value
