"""Error bars calibrated on held-out errors, for every method.

One factor on the variance (Katzfuss et al., section 3.4) is right on average. This factor also
depends on the variance itself and on how much a point's neighbours vary, so it is right locally.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from distgp.types import Floats
from distgp.validation.between_levels import BetweenLevels
from distgp.validation.holdout import HeldOut

TINY = 1e-300
"""Added to a local variance, which can be zero, before its log is taken."""


class Moments(NamedTuple):
    mean: Floats
    variance: Floats
    """Of the mean."""
    noise: Floats
    """The variance that a new run adds."""


class Correction(NamedTuple):
    """The log of the factor is linear in the logs of the variance and of the local variance."""

    table: Floats
    """Rows for 1 and those two logs. Columns: the coefficient, and the bounds of what was seen."""
    studentised: bool = False
    """Whether the model's variances are still to be multiplied by the local variance."""
    between_levels: BetweenLevels = BetweenLevels()
    replicate_noise: Floats = np.empty(0)
    """If runs were pooled: the variance of a run about its site's mean, and of a typical mean."""
    refits: Floats = np.empty((0, 2))
    """A row a run, ascending: the run, and how parameters that were estimated without it shift
    its held-out mean."""

    @staticmethod
    def constant(factor: float = 1.0) -> Correction:
        return Correction(np.array([[np.log(factor), 1, 1], [0, 0, 0], [0, 0, 0]], float))

    def factor(self, uncorrected: Floats) -> Floats:
        _, variance, noise, local_variance = uncorrected.T[:4]
        with np.errstate(divide="ignore", invalid="ignore"):
            features = np.log([variance + noise, local_variance + TINY])
        coefficients, low, high = self.table[1:].T[..., None]
        terms = coefficients * features.clip(low, high)
        factor: Floats = np.exp(self.table[0, 0] + terms[0] + terms[1])
        return factor * local_variance if self.studentised else factor

    def total_variance(self, uncorrected: Floats) -> Floats:
        """The variance and the noise, by `factor` alone."""
        return self.factor(uncorrected) * (uncorrected[:, 1] + uncorrected[:, 2])

    def covering(self, errors: Floats, uncorrected: Floats, count: int) -> Correction:
        """Wide enough that 95% intervals hold the conformal quantile of ``count`` errors."""
        sizes = np.abs(errors) / np.sqrt(self.total_variance(uncorrected))
        needed = np.quantile(sizes, min(0.95 * (1 + 1 / count), 1)) / ndtri(0.975)
        return self.scaled(max(needed, 1.0))

    def scaled(self, factor: float) -> Correction:
        """With every sd this many times as large."""
        table = self.table.copy()
        table[0, 0] += 2 * math.log(factor)
        return self._replace(table=table)

    def apply(self, uncorrected: Floats, x: Floats, held_out: HeldOut | None = None) -> Moments:
        mean = uncorrected[:, 0]
        added = np.zeros(len(x))
        if len(self.between_levels.table):
            share, added = self.between_levels.split(x, held_out.level if held_out else None)
            uncorrected = uncorrected.copy()
            uncorrected[:, 1] *= share
        factor = self.factor(uncorrected)
        if held_out and len(self.refits) and held_out.level is None and not held_out.named:
            runs, shifts = self.refits.T
            at = np.searchsorted(runs, held_out.runs) % len(runs)
            mean = mean + (runs[at] == held_out.runs) * shifts[at]
        variance = factor * uncorrected[:, 1]
        noise = factor * uncorrected[:, 2]
        if len(self.replicate_noise):
            # Scatter among the sites' means that the replicates do not explain is model error.
            variance = variance + np.maximum(noise - self.replicate_noise[1], 0.0)
            noise = np.full(len(x), self.replicate_noise[0])
        return Moments(mean, variance + added, noise)

    def arrays(self) -> dict[str, Floats]:
        optional = {
            "between_levels": self.between_levels.table,
            "replicate_noise": self.replicate_noise,
            "refits": self.refits,
        }
        return {"correction": self.table} | {k: v for k, v in optional.items() if len(v)}

    @staticmethod
    def restore(arrays: Mapping[str, Floats], studentised: bool = False) -> Correction:
        plain = Correction(arrays["correction"], studentised)
        return plain._replace(
            between_levels=BetweenLevels(arrays.get("between_levels", plain.between_levels.table)),
            replicate_noise=arrays.get("replicate_noise", plain.replicate_noise),
            refits=arrays.get("refits", plain.refits),
        )


def fit_correction(
    errors: Floats,
    uncorrected: Floats,
    evidence: int,
    inflation: float,
    studentised: bool,
    local: bool = True,
) -> Correction:
    """The coefficients that give the held-out errors their best log score.

    ``evidence`` counts the independent errors. The fewer they are, the less a variance may shrink.
    Unless ``local``, the factor is the same everywhere.
    """
    _, variance, noise, local_variance = uncorrected.T[:4]
    squares = errors**2 / (variance + noise) / (local_variance if studentised else 1.0)
    least = max(1e-6, evidence**-2.0) if len(errors) > 4 else 1.0
    if squares.mean() < least:
        return Correction.constant(least)._replace(studentised=studentised)
    if not local:
        return Correction.constant(squares.mean() * inflation)._replace(studentised=studentised)
    features = np.log([np.full(len(errors), math.e), variance + noise, local_variance + TINY]).T
    low, high = np.quantile(features, [0.01, 0.99], axis=0)
    features = features.clip(low, high)
    # The lowest variances and errors are rounding and chance, and must not set the slopes.
    squares = squares + 1e-4 * squares.mean()
    centred = features[:, 1:] - features[:, 1:].mean(axis=0)
    ridge = 40 / evidence  # With few runs, the slopes stay near zero.

    def loss(slopes: Floats) -> tuple[float, Floats]:
        ratios = squares * np.exp(-centred @ slopes)
        value = np.log(ratios.mean()) + 0.5 * ridge * slopes @ slopes
        return value, ridge * slopes - ratios @ centred / ratios.sum()

    bounds = [(-0.7, 0.7), (-0.7, 0.7) if studentised else (0, 2.5)]
    slopes = minimize(loss, np.zeros(2), jac=True, bounds=bounds).x
    level = np.log(np.mean(squares * np.exp(-features[:, 1:] @ slopes)) * inflation)
    return Correction(np.column_stack([np.append(level, slopes), low, high]), studentised)
