"""The parameters of one exact Gaussian process."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from distgp.kernels.exact import DenseKernel
from distgp.kernels.gradient import weighted_gradients
from distgp.kernels.jit import floats
from distgp.methods.covariances import covariance, kernel_name
from distgp.methods.exact.options import TRENDS
from distgp.methods.geometry import Geometry
from distgp.types import JSON, Bools, Floats

_PLAIN = "structure", "nugget", "variance", "pooling", "evidence", "iterations", "converged"


@dataclass(frozen=True, eq=False)
class ExactParameters:
    """The parameters of one exact Gaussian process.

    The covariance is ``variance * (k + trend + nugget * I)``, about an unknown constant.
    """

    geometry: Geometry
    smoothness: float
    nugget: float
    structure: str = "radial"
    weights: Floats = field(default_factory=lambda: np.empty(0))
    """The weight of each input in an ANOVA kernel."""
    trend: Floats = field(default_factory=lambda: np.empty(0))
    """The variances of any linear terms, then of any quadratic terms."""
    pooling: float = 0.0
    """The precision of a prior that draws the log ranges towards each other."""
    variance: float = 1.0
    evidence: float = -np.inf
    """The log marginal likelihood, by Laplace's approximation."""
    iterations: int = 0
    converged: bool = True

    @property
    def parameter_count(self) -> int:
        return (
            self.geometry.parameter_count + len(self.weights) + len(self.trend) + (self.nugget > 0)
        )

    @property
    def summary(self) -> str:
        kernel = f"{self.structure} {kernel_name(self.smoothness)} kernel"
        ranges = ", similar ranges" * (self.pooling > 0)
        return f"{kernel}, {self.geometry.name} geometry{ranges}, {TRENDS[len(self.trend)]} trend"

    @cached_property
    def active(self) -> Bools:
        return self.geometry.relevance() > 0

    @cached_property
    def dense(self) -> DenseKernel:
        matrix = self.geometry.matrix
        weights = np.ones(matrix.shape[1] * (self.structure == "product"))
        if self.structure == "anova":
            weights = self.weights[np.argmax(matrix, axis=0)]
        value, slope, _ = covariance(self.smoothness)
        trend = np.pad(self.trend, (0, 2 - len(self.trend)))
        return DenseKernel(matrix.shape[1], value, slope, floats(weights), floats(trend))

    def rows(self, x: Floats) -> Floats:
        """The coordinates, then any columns for the trend, whose mean squared length is 1."""
        z = self.geometry.embed(x)
        if not len(self.trend):
            return z
        centred = x[:, self.active].clip(-1e6, 1e6) - 0.5
        return np.hstack([z, centred * np.sqrt(12 / centred.shape[1])])

    def mean_gradient(self, rows: Floats, weights: Floats, x: Floats) -> Floats:
        """The gradient in ``x`` of the weighted sum of its covariances with some `rows`."""
        by_column = weighted_gradients(rows, self.rows(x), self.dense, weights)
        by_coordinate, by_term = np.hsplit(by_column, [self.dense.dims])
        gradient = self.geometry.input_gradient(x, by_coordinate)
        if len(self.trend):
            gradient[:, self.active] += by_term * np.sqrt(12 / by_term.shape[1])
        return gradient

    def prior_variance(self, rows: Floats) -> Floats:
        squares = np.sum(rows[:, self.dense.dims :] ** 2, axis=1)
        return np.asarray(1 + squares * (self.dense.trend[0] + self.dense.trend[1] * squares))

    def radial_geometry(self) -> Geometry:
        """The geometry of the radial kernel that is most like this one over short distances."""
        if self.structure != "anova":
            return self.geometry
        shrunk = self.geometry.matrix * np.sqrt(self.weights / self.weights.max())[:, None]
        return replace(self.geometry, matrix=shrunk)

    def state(self) -> tuple[JSON, dict[str, Floats]]:
        attrs = {name: getattr(self, name) for name in _PLAIN}
        attrs["smoothness"] = self.smoothness if np.isfinite(self.smoothness) else None
        return attrs, self.geometry.arrays() | {"weights": self.weights, "trend": self.trend}

    @staticmethod
    def restore(attrs: JSON, arrays: Mapping[str, Floats]) -> ExactParameters:
        return ExactParameters(
            Geometry.restore(arrays),
            attrs["smoothness"] or np.inf,
            weights=arrays["weights"],
            trend=arrays["trend"],
            **{name: attrs[name] for name in _PLAIN},
        )
