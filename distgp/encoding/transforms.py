"""An output's transform to the scale on which it is modelled, and its distribution from there."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import dask.array as da
import numpy as np
from scipy.special import ndtr

from distgp.distributions import Distribution, Normal, symmetric
from distgp.encoding.inverse_transform import Inverse
from distgp.types import JSON, Bools, DuckArray, Floats


def _elementwise(
    function: Callable[..., Floats], *arrays: DuckArray, pairs: bool = False
) -> DuckArray:
    """Apply a function by element, lazily for lazy arrays.

    With ``pairs``, the function adds a last axis of two.
    """
    if not any(isinstance(array, da.Array) for array in arrays):
        return function(*arrays)
    lazy = da.broadcast_arrays(*arrays)
    if not pairs:
        return da.map_blocks(function, *lazy, meta=np.empty((0,) * lazy[0].ndim))
    axes = lazy[0].ndim
    meta = np.empty((0,) * (axes + 1))
    return da.map_blocks(function, *lazy, new_axis=axes, chunks=(*lazy[0].chunks, 2), meta=meta)


@dataclass(frozen=True)
class Transform:
    """An output's transform, as `distgp.encoding.inverse_transform` defines it.

    The default changes nothing.
    """

    kind: str = "none"
    origin: float = 0.0
    unit: float = 1.0
    offset: float = 0.0
    top: float = math.inf
    low: float = -math.inf
    high: float = math.inf

    @property
    def reshapes(self) -> bool:
        """Whether the transform does more than to clip predictions."""
        return self.kind != "none"

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def is_identity(self) -> bool:
        return not (self.reshapes or self.bounded)

    def _straightened(self, h: DuckArray) -> DuckArray:
        """The inverse of the exponential that ends in a straight line."""
        knee = math.exp(min(self.top, 700))
        return np.where(h <= knee, np.log(h), min(self.top, 700) + h / knee - 1)

    def forward(self, values: DuckArray) -> DuckArray:
        if not self.reshapes:
            return values
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            h = (values - np.float64(self.origin)) / self.unit
            if self.kind == "sqrt":
                z = np.sign(h) * np.sqrt(np.abs(h))
            elif self.kind == "log":
                z = self._straightened(np.maximum(h + self.offset, 0.0))
            elif self.kind == "logit":
                z = np.log(np.maximum(h + self.offset, 0) / np.maximum(1 - h + self.offset, 0))
            else:
                z = np.sign(h) * self._asinh(np.abs(h))
        return z if self.unit > 0 else -z

    def _asinh(self, h: DuckArray) -> DuckArray:
        z = np.arcsinh(h)
        for _ in range(3):  # Beyond `top` only the small term is still an exponential.
            z = np.where(z <= self.top, z, self._straightened(2 * h + np.exp(-z)))
        return z

    def slope(self, z: Floats) -> Floats:
        """The derivative of the output in ``z``, without the bounds."""
        return self._inverse.slope(z)

    @cached_property
    def _inverse(self) -> Inverse:
        ends = np.array([self.low, self.high])
        ends = np.where(np.isfinite(ends), self.forward(np.nan_to_num(ends)), ends)
        numbers = self.origin, self.unit, self.offset, self.top, self.low, self.high, *ends
        return Inverse(self.kind, *map(float, numbers))

    def inverse(self, z: DuckArray) -> DuckArray:
        if self.is_identity:
            return z
        return _elementwise(self._inverse.values, z)

    def moments(self, location: DuckArray, scale: DuckArray) -> tuple[DuckArray, DuckArray]:
        """The output's mean and sd, if its transform is normal."""
        if self.is_identity:
            return location, scale
        both = _elementwise(self._inverse.moments, location, scale, pairs=True)
        return both[..., 0], both[..., 1]

    def mean_slopes(self, location: DuckArray, scale: DuckArray) -> tuple[DuckArray, DuckArray]:
        """The derivatives of the mean of `moments`, in the location and in the scale."""
        both = _elementwise(self._inverse.mean_slopes, location, scale, pairs=True)
        return both[..., 0], both[..., 1]

    def distribution(
        self, location: DuckArray, scale: DuckArray, dof: float = math.inf
    ) -> Distribution:
        if self.is_identity:
            return symmetric(location, scale, dof)
        return Transformed(*self.moments(location, scale), self, location, scale, dof)

    def _location_for(self, mean: Floats, location: Floats, scale: Floats) -> Floats:
        target = self.forward(mean)
        for _ in range(4):
            with np.errstate(invalid="ignore"):
                change = target - self.forward(self.moments(location, scale)[0])
            location = location + np.where(np.isfinite(change), change, 0.0)
        return location

    def without_noise(self, noisy: Transformed, scale: DuckArray) -> Transformed:
        """The distribution of a run's expected value. It has the same mean as the run."""
        location = _elementwise(self._location_for, noisy.mean, noisy.location, scale)
        return replace(noisy, sd=self.moments(location, scale)[1], location=location, scale=scale)

    def matching(self, mean: DuckArray, sd: DuckArray, dof: float = math.inf) -> Distribution:
        """A distribution within the bounds, for a sum or mixture with only its mean and sd known.

        Above a lower bound alone, it is log-normal if the output was reshaped, and else a censored
        normal. Any other is a normal, clipped.
        """
        clip = Transform(low=self.low, high=self.high)
        if not self.bounded:
            return symmetric(mean, sd, dof)
        if math.isfinite(self.high):
            return Transformed(mean, sd, clip, mean, sd, dof)
        if self.reshapes:
            above = np.maximum(mean - self.low, 1e-300)
            variance = np.log1p(np.minimum(sd / above, 1e100) ** 2)
            log = replace(clip, kind="log", origin=self.low)
            return Transformed(mean, sd, log, np.log(above) - variance / 2, np.sqrt(variance))
        both = _elementwise(_censored_normal, mean - self.low, sd, pairs=True)
        location = self.low + both[..., 0]
        return Transformed(
            mean, clip.moments(location, both[..., 1])[1], clip, location, both[..., 1], dof
        )

    def unsuited(self, values: Floats) -> Bools:
        """Flag the values that the transform could not have given, but for rounding."""
        with np.errstate(invalid="ignore"):
            beyond = (values < min(self.low, self._bound(self.low))) | (
                values > self._bound(self.high)
            )
            return np.isfinite(values) & (beyond | ~np.isfinite(self.forward(values)))

    def _bound(self, end: float) -> float:
        """The true bound at one end.

        `low` lies a little above `origin` where no run reaches that.
        """
        return self.origin if abs(end - self.origin) < 1e-5 * abs(self.unit) else end

    def summary(self) -> str:
        parts = [f"modelled as its {self.kind}"] * self.reshapes
        parts += [f"at least {self._bound(self.low):g}"] * math.isfinite(self.low)
        parts += [f"at most {self.high:g}"] * math.isfinite(self.high)
        return ", ".join(parts)

    def state(self) -> JSON:
        return {
            key: value for key, value in asdict(self).items() if value != getattr(IDENTITY, key)
        }


IDENTITY = Transform()


def _censored_normal(mean: Floats, sd: Floats) -> Floats:
    """The location and scale, as (..., 2), for which ``max(0, normal)`` has these moments.

    An sd of over ten times the mean is taken as ten times.
    """
    shift = np.linspace(7, -1.95, 2000)
    density = np.exp(-0.5 * shift**2) / math.sqrt(2 * math.pi)
    first = shift * ndtr(shift) + density
    spread = np.sqrt(ndtr(shift) + shift * first - first**2)
    ratio = sd / np.maximum(mean, 1e-300)
    scale = mean / np.interp(ratio, spread / first, first)
    location = scale * np.interp(ratio, spread / first, shift)
    far = ratio < spread[0] / first[0]
    return np.stack([np.where(far, mean, location), np.where(far, sd, scale)], axis=-1)


@dataclass(frozen=True, eq=False)
class Transformed(Normal):
    """A distribution that is normal or Student-t after a transform.

    What lies beyond a bound is a mass at the bound.

    Its mean and sd are those of the normal, since under a logarithm a Student-t has none.
    """

    transform: Transform
    location: DuckArray
    scale: DuckArray
    dof: float = math.inf

    @property
    def _standard(self) -> Distribution:
        return symmetric(0.0, 1.0, self.dof)

    @property
    def arrays(self) -> dict[str, DuckArray]:
        return super().arrays | {"location": self.location, "scale": self.scale}

    def quantile(self, level: DuckArray) -> DuckArray:
        return self.transform.inverse(self.location + self.scale * self._standard.quantile(level))

    def _standardised(self, values: Floats) -> Floats:
        z = self.transform.forward(np.clip(values, self.transform.low, self.transform.high))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.asarray((z - self.location) / self.scale)

    def cdf(self, values: Floats) -> Floats:
        inside = np.where(
            values >= self.transform.high, 1.0, self._standard.cdf(self._standardised(values))
        )
        return np.where(values < self.transform.low, 0.0, inside)

    def cdf_below(self, values: Floats) -> Floats:
        inside = np.where(
            values <= self.transform.low, 0.0, self._standard.cdf(self._standardised(values))
        )
        return np.where(values > self.transform.high, 1.0, inside)

    def log_density(self, values: Floats) -> Floats:
        """The log density at the values, or at a bound the log of its mass."""
        transform = self.transform
        standard = self._standard
        z = self._standardised(values)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            stretch = self.scale * transform.slope(transform.forward(values))
            density = np.where(np.isinf(z), -np.inf, standard.log_density(z) - np.log(stretch))
            density = np.where(values <= transform.low, standard.log_cdf(z), density)
            density = np.where(values >= transform.high, standard.log_cdf(-z), density)
            exact = (self.scale == 0) & (np.abs(values - self.mean) <= 1e-12 * np.abs(values))
        return np.where(exact, np.nan, density)

    def crps(self, values: Floats) -> Floats:
        return self.transform._inverse.crps(self.location, self.scale, values, self._standard)
