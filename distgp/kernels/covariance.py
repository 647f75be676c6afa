"""Correlation functions of the squared distance, applied in place to ranges of lane vectors.

Matérn is ``2^(1-v) / Γ(v) r^v K_v(r)``, with no ``sqrt(2v)`` factor. The squared exponential is
``exp(-r²)``. A `Curve` is data, so one compiled kernel serves every covariance.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from distgp.kernels.jit import inline, integer, kernel, step
from distgp.kernels.lanes import (
    WIDTH,
    Lane,
    decay,
    if_less,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
)
from distgp.types import Floats

POLYNOMIAL, GAUSSIAN, OVER_DISTANCE, TABLE, SERIES = range(5)

# A table has one polynomial for each part of each octave of r².
TABLE_OCTAVES = (-120, 16)
TABLE_PARTS = 4
TABLE_TERMS = 13

# Correlations past this exponent are set to zero. Their products would be subnormal, and slow.
CUTOFF = 80.0
_LOOKAHEAD = 8


class Curve(NamedTuple):
    """A function of r²: its form, and the coefficients or the table that the form reads."""

    form: int
    terms: Floats


class Covariance(NamedTuple):
    value: Curve
    """The correlation, k(r)."""
    slope: Curve
    """The correlation's slope, as -k'(r) / r."""
    by_smoothness: Curve
    """The derivative dk / d log v, as a table. It has no terms where the smoothness is fixed."""


@inline
def polynomial_terms(curve: Curve) -> tuple[float, float, float, float, float]:
    """The curve's coefficients as plain numbers, which a loop keeps in registers."""
    c = curve.terms
    return c[0], c[1], c[2], c[3], c[4]


@inline
def polynomial(c: tuple[float, float, float, float, float], r: Lane) -> Lane:
    return c[0] + r * (c[1] + r * (c[2] + r * (c[3] + r * c[4])))


@inline
def half_integer_matern(c: tuple[float, float, float, float, float], r: Lane) -> Lane:
    return if_less(r, CUTOFF, polynomial(c, r) * decay(r), 0.0)


@step
def _apply_series(terms: Floats, a: Floats, start: int, stop: int) -> None:
    """Evaluate a polynomial in r, highest power first.

    The range is a multiple of four lane vectors.
    """
    for i in range(start, min(start + _LOOKAHEAD, stop)):
        store(a, i, sqrt(load(a, i)))
    for quad in range((stop - start) >> 2):
        i = start + 4 * quad
        if i + _LOOKAHEAD < stop:
            for ahead in range(4):
                store(a, i + _LOOKAHEAD + ahead, sqrt(load(a, i + _LOOKAHEAD + ahead)))
        r = load(a, i), load(a, i + 1), load(a, i + 2), load(a, i + 3)
        v0 = v1 = v2 = v3 = splat(terms[0])
        for power in range(1, len(terms)):
            term = terms[power]
            v0 = v0 * r[0] + term
            v1 = v1 * r[1] + term
            v2 = v2 * r[2] + term
            v3 = v3 * r[3] + term
        for part, value in enumerate((v0, v1, v2, v3)):
            store(a, i + part, value)


@step
def apply_curve(curve: Curve, a: Floats, start: int, stop: int) -> None:
    """Replace the squared distances in lane vectors ``start:stop`` by the curve's values."""
    c = curve.terms
    if curve.form == POLYNOMIAL:
        terms = polynomial_terms(curve)
        # Square roots have a long latency, so they are taken a few entries ahead of their use.
        for i in range(start, min(start + _LOOKAHEAD, stop)):
            store(a, i, sqrt(load(a, i)))
        for i in range(start, stop):
            if i + _LOOKAHEAD < stop:
                store(a, i + _LOOKAHEAD, sqrt(load(a, i + _LOOKAHEAD)))
            store(a, i, half_integer_matern(terms, load(a, i)))
    elif curve.form == SERIES:
        _apply_series(c, a, start, stop)
    elif curve.form == GAUSSIAN:
        for i in range(start, stop):
            r2 = c[1] * load(a, i)
            store(a, i, if_less(r2, CUTOFF, c[0] * decay(r2), 0.0))
    elif curve.form == OVER_DISTANCE:
        for i in range(start, stop):
            r = maximum(sqrt(load(a, i)), 1e-30)
            store(a, i, if_less(r, CUTOFF, decay(minimum(r, CUTOFF)) / r, 0.0))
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


def short_range(curve: Curve, reach: float) -> Curve:
    """A `POLYNOMIAL` curve as a series, which is quicker, and exact to rounding up to ``reach``."""
    return Curve(SERIES, _economised_series(tuple(curve.terms), reach))


@lru_cache(maxsize=32)
def _economised_series(terms: tuple[float, ...], reach: float) -> Floats:
    """Taylor's series, with its highest powers traded for lower ones by Chebyshev polynomials."""
    series = np.convolve(terms, [(-1) ** k / math.factorial(k) for k in range(36)])[:36]
    while True:
        n = len(series) - 1
        # The Chebyshev polynomial of degree n on [0, reach], by powers of r.
        powers = np.array([math.comb(n + k, 2 * k) * n / (n + k) for k in range(n + 1)])
        powers *= (-4 / reach) ** np.arange(n + 1)
        error = series[-1] / powers[-1]
        if abs(error) > 5e-17:
            return series[::-1].copy()
        series = (series - error * powers)[:-1]


def curve_values(curve: Curve, r2: Floats) -> Floats:
    """The curve at an array of squared distances."""
    values = np.pad(r2.ravel(), (0, -r2.size % (4 * WIDTH)))
    _apply(curve, values, len(values) // WIDTH)
    return values[: r2.size].reshape(r2.shape)


@kernel
def _apply(curve: Curve, a: Floats, count: int) -> None:
    apply_curve(curve, a, integer(0), count)
