"""How the noise varies over the inputs: an exact GP on the logarithm of its variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import digamma, polygamma

from distgp.blocks.column import Runs
from distgp.blocks.replicates import pool
from distgp.blocks.routing import TASK_SIZE, Routed
from distgp.methods.exact.trend import ExactTrend, quick_trend
from distgp.types import Floats, Ints
from distgp.validation.holdout import HeldOut

_SITES = 1000


def _fit(x: Floats, variances: Floats, dof: Floats) -> ExactTrend | None:
    """None if one variance does as well."""
    if not (variances > 0).any():
        return None
    floor = 0.5 * np.quantile(variances[variances > 0], 0.02)
    logs = np.log(np.maximum(variances, floor)) - digamma(dof / 2) + np.log(dof / 2)
    shares = polygamma(1, dof / 2)
    runs = Runs(x, logs - logs.mean(), np.arange(len(x))).take(slice(_SITES))
    if runs.y.std() < 1e-6:
        return None
    trend, errors = quick_trend(runs, shares[:_SITES] / shares.mean())
    if np.mean(errors**2) > 0.9 * runs.y.var():
        return None
    # Noise that is not normal has another bias in its logarithm.
    ratios = variances[:_SITES] / np.exp(trend.value(runs.x))
    level = np.log(np.average(ratios, weights=dof[:_SITES]))
    return replace(trend, constant=trend.constant + float(level))


def known_log_variance(x: Floats, variances: Floats) -> ExactTrend | None:
    """From each run's own noise variance."""
    return _fit(x, variances, np.full(len(x), 1e6))


def replicate_log_variance(runs: Runs) -> ExactTrend | None:
    """From the scatter of the runs that share their inputs."""
    means, counts, squares = pool(runs)
    replicated = counts > 1
    if replicated.sum() < 8:
        return None
    dof = counts[replicated] - 1
    return _fit(means.x[replicated], squares[replicated] / dof, dof)


def noise_variance(log_variance: ExactTrend, x: Floats) -> Floats:
    """Outside the box it stays as at the edge."""
    return np.asarray(np.exp(log_variance.value(x.clip(-0.05, 1.05))))


@dataclass(frozen=True, eq=False)
class WithNoise:
    """A model's predictions, with a noise variance that varies over the inputs."""

    model: Any
    log_variance: ExactTrend

    @property
    def task_size(self) -> int:
        return getattr(self.model, "task_size", TASK_SIZE)

    def route(self, x: Floats) -> Ints:
        return self.model.route(x) if isinstance(self.model, Routed) else np.arange(len(x))

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Sequence[Floats]:
        mean, variance, _ = self.model.predict(x, held_out)
        return mean, variance, noise_variance(self.log_variance, x)
