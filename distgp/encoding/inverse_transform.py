"""The map from a model's scale back to an output's: values, and a normal's moments and CRPS.

An output is ``origin + unit * h(z)``, clipped to its bounds. With a negative unit, ``h(-z)`` takes
the place of ``h(z)``, so that the output still rises with ``z``.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from distgp.distributions import Distribution
from distgp.types import Bools, Floats, Ints

_REACH = 6.0
_BATCH = 20_000
"""The number of values transformed at once.

Their temporary arrays stay in the processor's cache.
"""


def _rule(nodes: Floats, weights: Floats) -> Floats:
    return np.array([nodes, weights / weights.sum()])


# Gauss–Hermite suits a smooth integrand. Even steps suit one with kinks.
_SMOOTH_RULE = _rule(*np.polynomial.hermite_e.hermegauss(5))
_STEPS = np.linspace(-_REACH, _REACH, 49)
_EVEN_RULE = _rule(_STEPS, np.exp(-0.5 * _STEPS**2))
_FINE_STEPS = np.linspace(-5, 5, 161)
_FINE_RULE = _rule(_FINE_STEPS, np.exp(-0.5 * _FINE_STEPS**2))


class Inverse(NamedTuple):
    kind: str
    origin: float
    unit: float
    offset: float
    """The offset that keeps a logarithm finite at the bound."""
    top: float
    """The value of ``z`` beyond which an exponential goes on as a straight line."""
    low: float
    high: float
    z_low: float
    z_high: float
    """The ``z`` at which the output reaches its upper bound, as `z_low` is for the lower."""

    def _exp(self, z: Floats) -> Floats:
        if not (z > self.top).any():
            return np.asarray(np.exp(z))
        return np.where(z <= self.top, np.exp(z), np.exp(self.top) * (1 + z - self.top))

    @np.errstate(over="ignore", invalid="ignore")
    def values(self, z: Floats) -> Floats:
        z = np.asarray(z if self.unit > 0 else -z, float)
        h = z
        if self.kind == "sqrt":
            h = z * np.abs(z)
        elif self.kind == "log":
            h = self._exp(z) - self.offset
        elif self.kind == "logit":
            h = (1 + 2 * self.offset) / (1 + np.exp(-z)) - self.offset
        elif self.kind == "asinh":
            h = 0.5 * (self._exp(z) - self._exp(-z))
        values = np.asarray(self.unit * h)
        values += self.origin
        return values.clip(self.low, self.high, out=values)

    @np.errstate(over="ignore")
    def slope(self, z: Floats) -> Floats:
        """The derivative of the output in ``z``, without the bounds."""
        z = z if self.unit > 0 else -z
        slope = np.ones_like(z)
        if self.kind == "sqrt":
            slope = 2 * np.abs(z)
        elif self.kind == "log":
            slope = np.exp(np.minimum(z, self.top))
        elif self.kind == "logit":
            slope = (1 + 2 * self.offset) / (2 + np.exp(z) + np.exp(-z))
        elif self.kind == "asinh":
            slope = 0.5 * (np.exp(np.minimum(z, self.top)) + np.exp(np.minimum(-z, self.top)))
        return np.asarray(abs(self.unit) * slope)

    def _within_bounds(self, z: Floats, sd: Floats) -> Bools:
        return (self.z_low < z - _REACH * sd) & (z + _REACH * sd < self.z_high)

    def _batches(self, z: Floats, sd: Floats, wanted: Bools) -> Iterator[tuple[Ints, Floats]]:
        """Some of the ``wanted`` positions, and the quadrature rule that suits them."""
        smooth = self._within_bounds(z, sd) & ((sd < 0.25) | (self.kind in ("none", "sqrt")))
        for suits, rule in (smooth, _SMOOTH_RULE), (~smooth, _EVEN_RULE):
            positions = np.flatnonzero(suits & wanted)
            size = _BATCH // rule.shape[1]
            for start in range(0, len(positions), size):
                yield positions[start : start + size], rule

    def moments(self, location: Floats, scale: Floats) -> Floats:
        """The output's mean and sd, as (..., 2)."""
        return _flat(self._moments, location, scale)

    def _lognormal(self, z: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The mean and the sd in closed form, which holds where nothing is clipped."""
        variance = sd * sd
        mean = self.unit * np.exp((z if self.unit > 0 else -z) + variance / 2)
        spread = np.abs(mean) * np.sqrt(np.expm1(variance))
        mean += self.origin - self.unit * self.offset
        return mean, spread

    def _moments(self, z: Floats, sd: Floats) -> Floats:
        if self.kind != "log":
            return self._integrated(z, sd)
        out = np.empty((2, len(z))).T
        plain = np.empty(len(z), bool)
        for start in range(0, len(z), _BATCH):
            batch = slice(start, start + _BATCH)
            out[batch, 0], out[batch, 1] = self._lognormal(z[batch], sd[batch])
            below_top = math.copysign(1, self.unit) * z[batch] + _REACH * sd[batch] < self.top
            plain[batch] = self._within_bounds(z[batch], sd[batch]) & below_top & (sd[batch] < 0.1)
        rest = np.flatnonzero(~plain)
        out[rest] = self._integrated(z[rest], sd[rest])
        return out

    def _integrated(self, z: Floats, sd: Floats) -> Floats:
        size = abs(self.unit)  # Squares of the values themselves could overflow.
        out = np.column_stack([self.values(z), sd * size])
        linear = np.isnan(z + sd)
        if self.kind == "none":
            linear |= self._within_bounds(z, sd)
        for which, (nodes, weights) in self._batches(z, sd, ~linear):
            median = out[which, 0]
            gaps = self.values(z[which] + nodes[:, None] * sd[which])
            gaps -= median
            gaps /= size
            terms = weights[:, None] * gaps
            first = _total(terms)
            second = _total(terms * gaps)
            out[which, 0] = median + size * first
            out[which, 1] = size * np.sqrt(np.maximum(second - first * first, 0.0))
        return out

    def mean_slopes(self, location: Floats, scale: Floats) -> Floats:
        """The derivatives of the output's mean in the location and in the scale, as (..., 2)."""
        return _flat(self._mean_slopes, location, scale)

    def _mean_slopes(self, z: Floats, sd: Floats) -> Floats:
        out = np.full((len(z), 2), np.nan)
        for which, (nodes, weights) in self._batches(z, sd, np.isfinite(z + sd)):
            at = z[which] + nodes[:, None] * sd[which]
            clipped = (at < self.z_low) | (at > self.z_high)
            terms = weights[:, None] * np.where(clipped, 0.0, self.slope(at))
            out[which, 0] = _total(terms)
            out[which, 1] = _total(terms * nodes[:, None])
        return out

    def crps(
        self, location: Floats, scale: Floats, truth: Floats, standard: Distribution
    ) -> Floats:
        """The CRPS: twice the pinball loss, averaged over the ``standard`` errors' quantiles."""
        return _flat(partial(self._crps, standard), location, scale, truth)

    def _crps(self, standard: Distribution, z: Floats, sd: Floats, truth: Floats) -> Floats:
        levels = ndtr(_FINE_RULE[0])
        nodes = standard.quantile(levels)
        weights = _FINE_RULE[1]
        out = np.empty(len(z))
        size = _BATCH // len(nodes)
        for start in range(0, len(z), size):
            batch = slice(start, start + size)
            gaps = truth[batch, None] - self.values(z[batch, None] + sd[batch, None] * nodes)
            out[batch] = 2 * np.sum(weights * gaps * (levels - (gaps < 0)), axis=1)
        return out


def _total(terms: Floats) -> Floats:
    """Sum over the nodes one after another, so that a point's rounding is the same when alone."""
    if terms.shape[1] == 1:  # NumPy would add these in pairs.
        return np.asarray(np.cumsum(terms)[-1:])
    return np.asarray(terms.sum(axis=0))


def _flat(function: Callable[..., Floats], *arrays: Floats) -> Floats:
    """Apply a function of flat arrays to arrays that broadcast."""
    broadcast = np.broadcast_arrays(*arrays)
    with np.errstate(over="ignore", invalid="ignore"):
        out = function(*(np.asarray(array, float).ravel() for array in broadcast))
    return out.reshape(broadcast[0].shape + out.shape[1:])
