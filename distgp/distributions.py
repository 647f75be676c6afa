"""Predictive distributions: the one source of every quantile, interval and score."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaln, log_ndtr, ndtr, ndtri, stdtr, stdtrit

from distgp.types import DuckArray, Floats


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """One distribution for each element of ``mean`` and ``sd``. An sd of 0 is a constant.

    A subclass describes the standardised error ``z = (value - mean) / sd``.
    """

    mean: DuckArray
    sd: DuckArray

    @abstractmethod
    def _quantile(self, level: DuckArray) -> DuckArray: ...
    @abstractmethod
    def _cdf(self, z: Floats) -> Floats: ...
    @abstractmethod
    def _log_density(self, z: Floats) -> Floats: ...
    @abstractmethod
    def _crps(self, z: Floats) -> Floats: ...

    @property
    def arrays(self) -> dict[str, DuckArray]:
        """The fields that have a value for each element."""
        return {"mean": self.mean, "sd": self.sd}

    def map(self, function: Callable[[DuckArray], DuckArray]) -> Self:
        """A distribution of the same family, with ``function`` applied to its arrays.

        It serves to select or reshape them.
        """
        return replace(self, **{name: function(array) for name, array in self.arrays.items()})

    def quantile(self, level: DuckArray) -> DuckArray:
        return self.mean + self.sd * self._quantile(level)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw values, as (draw, ...), independently from element to element."""
        return np.asarray(self.quantile(rng.random((count, *np.shape(self.mean)))))

    def _standardised(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.asarray((values - self.mean) / self.sd)

    def cdf(self, values: Floats) -> Floats:
        return self._cdf(self._standardised(values))

    def log_cdf(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.cdf(values))

    def cdf_below(self, values: Floats) -> Floats:
        """The probability of a smaller value. It differs from `cdf` at a value that has mass."""
        return self.cdf(values)

    def log_density(self, values: Floats) -> Floats:
        """The log density at the values. It is NaN where a constant is predicted exactly."""
        z = self._standardised(values)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(np.isinf(z), -np.inf, self._log_density(z) - np.log(self.sd))

    def crps(self, values: Floats) -> Floats:
        z = self._standardised(values)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(np.abs(z) < 1e100, self.sd * self._crps(z), np.abs(values - self.mean))


class Normal(Distribution):
    def _quantile(self, level: DuckArray) -> DuckArray:
        return ndtri(level)

    def _cdf(self, z: Floats) -> Floats:
        return ndtr(z)

    def log_cdf(self, values: Floats) -> Floats:
        return log_ndtr(self._standardised(values))

    def _log_density(self, z: Floats) -> Floats:
        return -0.5 * (z**2 + np.log(2 * np.pi))

    def _crps(self, z: Floats) -> Floats:
        return z * (2 * ndtr(z) - 1) + 2 * np.exp(self._log_density(z)) - 1 / np.sqrt(np.pi)


def symmetric(mean: DuckArray, sd: DuckArray, dof: float) -> Distribution:
    """A Student-t with these moments, which at an infinite ``dof`` is normal."""
    return StudentT(mean, sd, dof) if np.isfinite(dof) else Normal(mean, sd)


@dataclass(frozen=True, eq=False)
class StudentT(Distribution):
    dof: float
    """The degrees of freedom: more than 2, so that the sd exists."""

    @property
    def _scale(self) -> float:
        return float(np.sqrt(1 - 2 / self.dof))

    def _quantile(self, level: DuckArray) -> DuckArray:
        return stdtrit(self.dof, level) * self._scale

    def _cdf(self, z: Floats) -> Floats:
        return stdtr(self.dof, z / self._scale)

    def _log_density(self, z: Floats) -> Floats:
        constant = betaln(0.5, self.dof / 2) + 0.5 * np.log(self.dof - 2)
        return -(self.dof + 1) / 2 * np.log1p(z**2 / (self.dof - 2)) - constant

    def _crps(self, z: Floats) -> Floats:
        dof = self.dof
        tails = 2 * np.exp(self._log_density(z)) * (dof - 2 + z**2)
        spread = 2 * np.sqrt(dof - 2) * np.exp(betaln(0.5, dof - 0.5) - 2 * betaln(0.5, dof / 2))
        return z * (2 * self._cdf(z) - 1) + (tails - spread) / (dof - 1)
