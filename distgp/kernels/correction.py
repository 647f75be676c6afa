"""The factor by which held-out errors correct a predictive variance.

Its log is linear in 1, the log of the variance and the log of the local variance. A table has a row
for each of these: the coefficient, then the lower and upper bound at which the feature is clipped.
"""

import math

import numpy as np

from distgp.kernels.jit import floats, inline, kernel
from distgp.types import Floats

TINY = 1e-300
"""Added to a local variance, which can be zero, before its log is taken."""
_COEFFICIENT, _LOW, _HIGH = range(3)


def correction_factor(table: Floats, variance: Floats, local_variance: Floats) -> Floats:
    """The factor at each point. ``variance`` includes the noise."""
    out = np.empty(len(variance))
    _factors(floats(table), floats(variance), floats(local_variance), out)
    return out


@inline
def correction_at(table: Floats, variance: float, local_variance: float) -> float:
    log_factor = table[0, _COEFFICIENT]
    for row, value in enumerate((variance, local_variance + TINY), 1):
        feature = min(max(math.log(value), table[row, _LOW]), table[row, _HIGH])
        log_factor += table[row, _COEFFICIENT] * feature
    return math.exp(log_factor)


@kernel
def _factors(table: Floats, variance: Floats, local_variance: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = correction_at(table, variance[i], local_variance[i])
