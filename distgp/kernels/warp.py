"""A monotone warp of the unit interval onto itself.

``h = log(1 + (exp(a) - 1) u) / a`` is a logarithm whose origin ``a`` moves. ``t = h + b h (1 - h)
(1 - 2 h)`` then stretches both ends against the middle, and is monotone for ``-1 < b < 2``.

A straight line continues it. Its start is a kink in the second derivative, which spoils a smooth
kernel's predictions just outside the box. So a third parameter lets ``h`` go that far beyond 0 and
1 first.
"""

import math

import numpy as np

from distgp.kernels.jit import floats, inline, kernel
from distgp.types import Floats

# Far enough out to be uncorrelated with every run, and near enough for distances to stay finite.
_LIMIT = 1e20


def warp(u: Floats, shapes: Floats, origin: float = 0.0) -> Floats:
    """Warp each column of ``u`` by its row of ``shapes``, if any. Subtract ``origin``."""
    out = np.empty(u.shape)
    fill_warp(floats(u), floats(shapes), origin, out)
    return out


def warp_derivative(u: Floats, shapes: Floats) -> Floats:
    """The derivative of `warp` in ``u``."""
    out = np.ones(u.shape)
    _fill_derivative(floats(u), floats(shapes), out)
    return out


def warp_slopes(u: Floats, shapes: Floats) -> tuple[Floats, Floats]:
    """The derivatives of `warp` in ``a`` and in ``b``."""
    a = np.where(np.abs(shapes[:, 0]) < 1e-6, 1e-6, shapes[:, 0])
    b = shapes[:, 1]
    inside = np.clip(u, 0.0, 1.0)
    c = np.expm1(a)
    h = np.log1p(c * inside) / a
    beyond = (u - inside) * c / (a * (1 + c * inside))
    share = (1 + c) * inside / (1 + c * inside)
    by_a = (1 + b * (1 - 6 * h * (1 - h))) * (share - h) / a
    return by_a + (1 + b) * beyond * (1 + 1 / c - 1 / a - share), h * (1 - h) * (1 - 2 * h) + beyond


@inline
def _log1p(x: float) -> float:
    """Compute ``log(1 + x)`` as exactly as the C library does, in a third of the time.

    It is a log, less the rounding of its sum.
    """
    rounded = 1.0 + x
    return math.log(rounded) + (x - (rounded - 1.0)) / rounded


@inline
def _shape(row: Floats) -> tuple[float, float, float, float, float]:
    """The arguments of `_warped` that all points share."""
    a = 1e-9 if abs(row[0]) < 1e-9 else row[0]
    c = math.expm1(a)
    b = row[1]
    reach = row[2] if len(row) > 2 else 0.0
    if b < 0:
        reach = min(reach, (1 + b) / (-14 * b))  # The slope stays above half that at the ends.
    return a, c, b, math.expm1(-reach * a) / c, math.expm1((1 + reach) * a) / c


@inline
def _warped(u: float, a: float, c: float, b: float, low: float, high: float) -> tuple[float, float]:
    """The warp's value and its derivative.

    ``c`` is ``exp(a) - 1``. It is straight beyond the bounds.
    """
    inside = u if 0.0 <= u <= 1.0 else min(max(u, low), high)
    h = _log1p(c * inside) / a
    slope = (1 + b * (1 - 6 * h * (1 - h))) * c / (a * (1 + c * inside))
    return h + b * h * (1 - h) * (1 - 2 * h) + (u - inside) * slope, slope


@kernel
def fill_warp(u: Floats, shapes: Floats, origin: float, out: Floats) -> None:
    for i in range(len(u)):
        for k in range(u.shape[1]):
            value = min(max(u[i, k], -_LIMIT), _LIMIT)
            out[i, k] = value if len(shapes) else value - origin
    for k in range(len(shapes)):
        a, c, b, low, high = _shape(shapes[k])
        for i in range(len(u)):
            out[i, k] = _warped(out[i, k], a, c, b, low, high)[0] - origin


@kernel
def _fill_derivative(u: Floats, shapes: Floats, out: Floats) -> None:
    for k in range(len(shapes)):
        a, c, b, low, high = _shape(shapes[k])
        for i in range(len(u)):
            out[i, k] = _warped(u[i, k], a, c, b, low, high)[1]
