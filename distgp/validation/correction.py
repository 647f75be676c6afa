"""Error bars set by held-out errors.

One factor on the variance (Katzfuss et al., section 3.4) is right on average. This one also follows
how rough a point's neighbours are, and the variance itself, so that it is right locally.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from distgp.types import Floats

_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Correction:
    """The log of the factor is linear in the logs of the variance and the roughness."""

    table: Floats
    """Rows for 1 and those two logs. Columns: the coefficient, and the bounds of what was seen."""

    @staticmethod
    def constant(factor: float = 1.0) -> Correction:
        return Correction(np.array([[np.log(factor), 1, 1], [0, 0, 0], [0, 0, 0]], float))

    def factor(self, variance: Floats, local_variance: Floats) -> Floats:
        terms = _features(variance, local_variance).clip(*self.table.T[1:]) * self.table[:, 0]
        factor: Floats = np.exp(terms[:, 0] + terms[:, 1] + terms[:, 2])
        return factor


def _features(variance: Floats, local_variance: Floats) -> Floats:
    return np.log(
        np.column_stack([np.full(len(variance), math.e), variance, local_variance + _TINY])
    )


def fit_correction(
    errors: Floats,
    variance: Floats,
    local_variance: Floats,
    optimism: float = 0.0,
    scaled: bool = False,
) -> Correction:
    """The factor with the best log score for held-out ``errors`` of the given ``variance``.

    ``optimism`` is the share by which their squares fall short, as the parameters saw these runs.
    ``scaled`` says that the errors have been divided by the root of the roughness already.
    """
    squares = errors**2 / variance
    features = _features(variance, local_variance)
    if squares.mean() < 1e-6:
        return Correction.constant(1e-6)
    low, high = np.quantile(features, [0.01, 0.99], axis=0)
    features = features.clip(low, high)
    # The lowest variances and errors are rounding and chance, and must not set the slopes.
    squares = squares + 1e-4 * squares.mean()
    centred = features[:, 1:] - features[:, 1:].mean(axis=0)

    def loss(slopes: Floats) -> tuple[float, Floats]:
        ratios = squares * np.exp(-centred @ slopes)
        ridge = 40 / len(errors)  # Few runs keep the one global factor.
        value = np.log(ratios.mean()) + 0.5 * ridge * slopes @ slopes
        return value, ridge * slopes - ratios @ centred / ratios.sum()

    slopes = minimize(
        loss, np.zeros(2), jac=True, bounds=[(-0.7, 0.7), (-0.7, 0.7) if scaled else (0, 2.5)]
    ).x
    level = np.log(np.mean(squares * np.exp(-features[:, 1:] @ slopes)) * (1 + optimism))
    return Correction(np.column_stack([np.append(level, slopes), low, high]))


def optimism(parameters: int, runs: int) -> float:
    """How far leave-one-out squared errors fall short, with parameters fitted to the same runs."""
    return min(3 * (parameters + 3) / runs, 2.0)
