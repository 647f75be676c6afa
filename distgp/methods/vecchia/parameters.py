"""The fitted parameters of a Vecchia model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.replicates import Replicates, restore_replicates
from distgp.kernels.rowwise import regression
from distgp.methods.covariances import kernel_name
from distgp.methods.geometry import Geometry
from distgp.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Parameters:
    """The fitted geometry, kernel, nugget and trend of a Vecchia model.

    The covariance is ``variance * (k(r) + nugget * I)``, with r measured in the geometry. The
    process is the column in units of `scale`.
    """

    geometry: Geometry
    smoothness: float
    """The Matérn smoothness, which is infinite for the squared exponential."""
    nugget: float
    trend: str
    variance: float = 1.0
    coefficients: Floats = field(default_factory=lambda: np.zeros(0))
    log_likelihood: float = 0.0
    iterations: int = 0
    converged: bool = True
    scale: float = 1.0
    """The size of the column, which is under 1 if it is what a global trend leaves."""
    replicates: Replicates | None = None
    """The replicates, if the runs are their means. The nugget is then that of one replicate."""
    covariates: Sequence[int] = ()
    """The inputs that a linear trend is limited to, if it is."""

    @property
    def parameter_count(self) -> int:
        return self.geometry.parameter_count + (self.nugget > 0)

    @property
    def summary(self) -> str:
        kernel = kernel_name(self.smoothness)
        return f"{kernel} kernel, {self.geometry.name} geometry, {self.trend} trend"

    def with_replicate_noise(self) -> Parameters:
        """A copy whose nugget is no smaller than the scatter among replicates shows."""
        if self.replicates is None:
            return self
        least = self.replicates.variance / (self.variance * self.scale**2)
        return replace(self, nugget=max(self.nugget, least))

    def nuggets(self, ids: Ints | Floats) -> float | Floats:
        return self.nugget * self.replicates.noise_shares(ids) if self.replicates else self.nugget

    def embed(self, x: Floats) -> Floats:
        return self.geometry.embed(x)

    def process(self, y: Floats) -> Floats:
        """The values in units of `scale`, which the covariance and the regressors model."""
        return y / self.scale

    def regressors(self, x: Floats) -> Floats:
        """The trend's regressors, as (regressor, run).

        An input outside `covariates` is zero, and so is its coefficient.
        """
        ones = np.ones((int(self.trend != "zero"), len(x)))
        if self.trend != "linear":
            return ones
        used = np.isin(np.arange(x.shape[1]), self.covariates) | (not self.covariates)
        return np.concatenate([ones, ((x - 0.5) * used).T])

    def regression(self, x: Floats) -> Floats:
        return regression(x, self.coefficients)

    def mean(self, x: Floats) -> Floats:
        return self.scale * self.regression(x)

    def mean_gradient(self, x: Floats) -> Floats:
        gradient = np.zeros(x.shape)
        slopes = self.coefficients[1:]
        return gradient + self.scale * slopes if len(slopes) else gradient

    def payload(self, runs: Runs) -> Floats:
        """The residual that neighbours contribute."""
        return runs.y - self.mean(runs.x)

    def state(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        names = "nugget", "trend", "variance", "log_likelihood", "iterations", "converged", "scale"
        attrs = {name: getattr(self, name) for name in names}
        attrs["smoothness"] = self.smoothness if np.isfinite(self.smoothness) else None
        attrs |= {"covariates": list(self.covariates)} if self.covariates else {}
        arrays = self.geometry.arrays()
        arrays |= self.replicates.arrays() if self.replicates else {}
        return attrs, arrays | {"coefficients": self.coefficients}

    @staticmethod
    def restore(attrs: dict[str, Any], arrays: Mapping[str, Floats]) -> Parameters:
        attrs = attrs | {"smoothness": attrs["smoothness"] or np.inf}
        return Parameters(
            **attrs,
            geometry=Geometry.restore(arrays),
            coefficients=arrays["coefficients"],
            replicates=restore_replicates(arrays),
        )
