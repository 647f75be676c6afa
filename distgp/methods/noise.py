"""The variation of the noise over the inputs: an exact GP on the logarithm of its variance."""

from dataclasses import replace

import numpy as np
from scipy.special import digamma, polygamma

from distgp.blocks.column import Runs
from distgp.blocks.replicates import Replicates, pool
from distgp.methods.exact.likelihood import Data
from distgp.methods.exact.options import ExactGPOptions
from distgp.methods.exact.search import Search
from distgp.methods.exact.trend import ExactTrend, quick_trend
from distgp.types import Floats, Ints

_SITES = 1000
_MODEL = ExactGPOptions(kernel="matern52", structure="radial", trend="linear", nugget="estimate")


def _fit(x: Floats, variances: Floats, dof: Floats) -> ExactTrend | None:
    """Fit a model of the log variance, or return None if one variance does as well."""
    if not (variances > 0).any():
        return None
    floor = 0.5 * np.quantile(variances[variances > 0], 0.02)
    logs = np.log(np.maximum(variances, floor)) - digamma(dof / 2) + np.log(dof / 2)
    shares = polygamma(1, dof / 2)
    runs = Runs(x, logs - logs.mean(), np.arange(len(x))).take(slice(_SITES))
    if runs.y.std() < 1e-6:
        return None
    trend, errors = quick_trend(runs, shares[:_SITES] / shares.mean(), _MODEL)
    if np.mean(errors**2) > 0.9 * runs.y.var():
        return None
    # Noise that is not normal has another bias in its logarithm.
    ratios = variances[:_SITES] / np.exp(trend.value(runs.x))
    level = np.log(np.average(ratios, weights=dof[:_SITES]))
    return replace(trend, constant=trend.constant + float(level))


def known_log_variance(x: Floats, variances: Floats) -> ExactTrend | None:
    """Fit a model of the log noise variance to each run's own known variance."""
    return _fit(x, variances, np.full(len(x), 1e6))


def replicate_log_variance(runs: Runs) -> ExactTrend | None:
    """Fit a model of the log noise variance to the scatter of runs that share their inputs."""
    means, counts, squares = pool(runs)
    replicated = counts > 1
    if replicated.sum() < 8:
        return None
    dof = counts[replicated] - 1
    return _fit(means.x[replicated], squares[replicated] / dof, dof)


def filled_noise(sample: Runs, ids: Ints, variances: Floats) -> Replicates | None:
    """The noise of a column in which filled gaps add these ``variances`` to the runs ``ids``.

    A quick fit to the other runs finds the noise that all of them have. The result is None if they
    are too few.
    """
    whole = sample.take(~np.isin(sample.ids, ids)).take(slice(200))
    if not len(ids) or len(whole.y) < 10:
        return None
    p = Search(ExactGPOptions(), Data(whole, np.ones(len(whole.y))), False).guide()
    noise = max(0.3 * p.variance * p.nugget, 1e-6 * float(np.median(variances)))
    return Replicates(ids, noise / (noise + variances), noise, filled=True)
