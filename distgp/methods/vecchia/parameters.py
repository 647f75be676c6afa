"""The fitted parameters of a Vecchia model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distgp.blocks.column import Runs
from distgp.kernels.jit import Floats
from distgp.kernels.rowwise import product
from distgp.methods.geometry import Geometry


def regressors(x: Floats, trend: str) -> Floats:
    """(regressor, run)"""
    ones = np.ones((int(trend != "zero"), len(x)))
    return np.concatenate([ones, x.T - 0.5]) if trend == "linear" else ones


@dataclass(frozen=True, eq=False)
class Parameters:
    """The covariance is ``variance * (k(r) + nugget * I)``, with r measured in the geometry."""

    geometry: Geometry
    smoothness: float
    """Infinite for the squared exponential."""
    nugget: float
    trend: str
    variance: float = 1.0
    coefficients: Floats = field(default_factory=lambda: np.zeros(0))
    log_likelihood: float = 0.0
    iterations: int = 0
    converged: bool = True

    def embed(self, x: Floats) -> Floats:
        return self.geometry.embed(x)

    def mean(self, x: Floats) -> Floats:
        return product(regressors(x, self.trend).T, self.coefficients[:, None])[:, 0]

    def payload(self, runs: Runs) -> Floats:
        """The residual that neighbours contribute."""
        return runs.y - self.mean(runs.x)

    def state(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        names = "nugget", "trend", "variance", "log_likelihood", "iterations", "converged"
        attrs = {name: getattr(self, name) for name in names}
        attrs["smoothness"] = self.smoothness if np.isfinite(self.smoothness) else None
        return attrs, {"matrix": self.geometry.matrix, "coefficients": self.coefficients}

    @staticmethod
    def restore(attrs: dict[str, Any], arrays: Any) -> Parameters:
        attrs = attrs | {"smoothness": attrs["smoothness"] or np.inf}
        return Parameters(
            **attrs,
            geometry=Geometry(arrays["matrix"]),
            coefficients=arrays["coefficients"],
        )
