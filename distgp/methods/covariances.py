"""The named covariance functions, as the curves that kernels evaluate."""

from functools import lru_cache

import numpy as np

from distgp.kernels.covariance import (
    GAUSSIAN,
    OVER_DISTANCE,
    POLYNOMIAL,
    TABLE,
    TABLE_OCTAVES,
    TABLE_PARTS,
    TABLE_TERMS,
    Covariance,
    Curve,
)
from distgp.types import Floats

# Half-integer Matérn is a polynomial in r times exp(-r), and so is -k'(r) / r from 3/2 up.
_POLYNOMIALS = {
    0.5: ([1.0], None),
    1.5: ([1.0, 1.0], [1.0]),
    2.5: ([1.0, 1.0, 1 / 3], [1 / 3, 1 / 3]),
    3.5: ([1.0, 1.0, 2 / 5, 1 / 15], [1 / 5, 1 / 5, 1 / 15]),
    4.5: ([1.0, 1.0, 3 / 7, 2 / 21, 1 / 105], [1 / 7, 1 / 7, 2 / 35, 1 / 105]),
}

SMOOTHNESS = {f"matern{int(2 * v)}2": v for v in _POLYNOMIALS} | {"squared_exponential": np.inf}
KERNELS = (*SMOOTHNESS, "matern")
SMOOTHNESS_BOUNDS = (0.2, 8.0)

_FIXED = Curve(TABLE, np.empty(0))


def kernel_name(smoothness: float) -> str:
    return next((name for name, v in SMOOTHNESS.items() if v == smoothness), "matern")


def gaussian(theta: float) -> Curve:
    """The Gaussian kernel, ``exp(-r² / theta)``."""
    return Curve(GAUSSIAN, np.array([1.0, 1 / theta]))


def _polynomial(terms: list[float]) -> Curve:
    return Curve(POLYNOMIAL, np.array(terms + [0.0] * (5 - len(terms))))


def _matern(v: float, order: float, r: Floats) -> Floats:
    """Evaluate ``2^(1-v) / Γ(v) r^order K_order(r)``, the Matérn kernel if ``order`` is ``v``."""
    from scipy.special import gamma, kv

    values: Floats = 2.0 ** (1 - v) / gamma(v) * r**order * kv(order, r)
    return values


@lru_cache(maxsize=1)
def _nodes() -> tuple[Floats, Floats]:
    """Chebyshev nodes on (-1, 1), and the distances at those nodes in each piece of a table."""
    t = np.cos(np.pi * (np.arange(TABLE_TERMS) + 0.5) / TABLE_TERMS)
    within = 1 + (np.arange(TABLE_PARTS)[:, None] + (t + 1) / 2) / TABLE_PARTS
    r2 = 2.0 ** np.arange(*TABLE_OCTAVES)[:, None, None] * within
    return t, np.sqrt(r2.reshape(-1, TABLE_TERMS))


def _table(values: Floats, at_zero: float) -> Curve:
    terms = np.linalg.solve(np.vander(_nodes()[0]), values.T).T
    return Curve(TABLE, np.append(terms.ravel(), at_zero))


@lru_cache(maxsize=16)
def covariance(smoothness: float, *, differentiable: bool = False) -> Covariance:
    """The Matérn covariance of a smoothness v, or the squared exponential at infinity.

    ``differentiable`` adds dk / d log v.
    """
    v = smoothness
    if v == np.inf:
        return Covariance(gaussian(1.0), Curve(GAUSSIAN, np.array([2.0, 1.0])), _FIXED)
    if v in _POLYNOMIALS and not differentiable:
        value, slope = _POLYNOMIALS[v]
        slope_curve = _polynomial(slope) if slope else Curve(OVER_DISTANCE, np.empty(0))
        return Covariance(_polynomial(value), slope_curve, _FIXED)
    r = _nodes()[1]
    by_smoothness = _FIXED
    if differentiable:
        # K_v has no closed derivative in v. These differences are of fourth order in log v.
        h = 2e-3
        a, b, c, d = (_matern(w, w, r) for w in v * np.exp(h * np.array([-2, -1, 1, 2])))
        by_smoothness = _table((8 * (c - b) - (d - a)) / (12 * h), 0.0)
    slope_curve = _table(_matern(v, v - 1, r), 0.0)
    return Covariance(_table(_matern(v, v, r), 1.0), slope_curve, by_smoothness)


def half_distance(smoothness: float) -> float:
    """The distance at which a kernel's correlation falls to a half, near enough."""
    return 0.83 if np.isinf(smoothness) else float(np.sqrt(2.77 * smoothness - 0.9))
