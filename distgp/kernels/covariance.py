"""Correlation functions of the squared distance, applied in place to ranges of lane vectors.

Matérn is ``2^(1-v) / Γ(v) r^v K_v(r)``, with no ``sqrt(2v)`` factor. The squared exponential is
``exp(-r²)``. A `Curve` is data, so one compiled kernel serves every covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from distgp.kernels.jit import integer, kernel, step
from distgp.kernels.lanes import WIDTH, decay, if_less, load, maximum, minimum, sqrt, store
from distgp.types import Floats

POLYNOMIAL, GAUSSIAN, OVER_DISTANCE, TABLE = range(4)

# A table has one polynomial for each part of each octave of r².
TABLE_OCTAVES = (-120, 16)
TABLE_PARTS = 4
TABLE_TERMS = 13

# Correlations past this exponent are set to zero. Their products would be subnormal, and slow.
_CUTOFF = 80.0
_LOOKAHEAD = 8


class Curve(NamedTuple):
    """A function of r²: its form, and the coefficients or the table that the form reads."""

    form: int
    terms: Floats


class Covariance(NamedTuple):
    value: Curve
    """k(r)"""
    slope: Curve
    """-k'(r) / r"""
    by_smoothness: Curve
    """dk / d log v, as a table; it has no terms where the smoothness is fixed."""


@step
def apply_curve(curve: Curve, a: Floats, start: int, stop: int) -> None:
    """Replace the squared distances in lane vectors ``start:stop`` by the curve's values."""
    c = curve.terms
    if curve.form == POLYNOMIAL:
        c0 = c[0]
        c1 = c[1]
        c2 = c[2]
        c3 = c[3]
        c4 = c[4]
        # Square roots have a long latency, so they are taken a few entries ahead of their use.
        for i in range(start, min(start + _LOOKAHEAD, stop)):
            store(a, i, sqrt(load(a, i)))
        for i in range(start, stop):
            if i + _LOOKAHEAD < stop:
                store(a, i + _LOOKAHEAD, sqrt(load(a, i + _LOOKAHEAD)))
            r = load(a, i)
            value = (c0 + r * (c1 + r * (c2 + r * (c3 + r * c4)))) * decay(r)
            store(a, i, if_less(r, _CUTOFF, value, 0.0))
    elif curve.form == GAUSSIAN:
        for i in range(start, stop):
            r2 = c[1] * load(a, i)
            store(a, i, if_less(r2, _CUTOFF, c[0] * decay(r2), 0.0))
    elif curve.form == OVER_DISTANCE:
        for i in range(start, stop):
            r = maximum(sqrt(load(a, i)), 1e-30)
            store(a, i, if_less(r, _CUTOFF, decay(minimum(r, _CUTOFF)) / r, 0.0))
    else:
        _look_up(c, a, start * WIDTH, stop * WIDTH)


@step
def _look_up(table: Floats, a: Floats, start: int, stop: int) -> None:
    lowest, highest = TABLE_OCTAVES
    for i in range(start, stop):
        if not a[i] < 2.0**highest:
            a[i] = 0.0
        elif a[i] < 2.0**lowest:
            a[i] = table[-1]
        else:
            fraction, exponent = math.frexp(a[i])
            place = (2.0 * fraction - 1.0) * TABLE_PARTS
            part = int(place)
            t = 2.0 * (place - part) - 1.0
            first = ((exponent - 1 - lowest) * TABLE_PARTS + part) * TABLE_TERMS
            value = 0.0
            for term in range(TABLE_TERMS):
                value = value * t + table[first + term]
            a[i] = value


def curve_values(curve: Curve, r2: Floats) -> Floats:
    """The curve at an array of squared distances."""
    values = np.pad(r2.ravel(), (0, -r2.size % WIDTH))
    _apply(curve, values, len(values) // WIDTH)
    return values[: r2.size].reshape(r2.shape)


@kernel
def _apply(curve: Curve, a: Floats, count: int) -> None:
    apply_curve(curve, a, integer(0), count)
