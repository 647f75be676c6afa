"""Scores for predictions. Lower is better for all but `coverage`.

Each takes arrays of one shape, or DataArrays, which are matched by dimension and label. Missing
values are skipped, and $n$ counts the others. Arrays that do not match, or a negative standard
deviation, raise a `DataError`.

These functions take each prediction to be normal. `Emulator.score` gives the same scores under the
emulator's own predictive distribution, which may be skewed or heavy-tailed.
"""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from distgp.distributions import Distribution, Normal
from distgp.errors import DataError, check_level
from distgp.types import Floats

__all__ = [
    "coverage",
    "crps",
    "energy_score",
    "interval_score",
    "interval_width",
    "joint_log_score",
    "log_score",
    "relative_error",
    "rmse",
]


def _matched(*values: ArrayLike) -> list[Floats]:
    """Convert the values to float arrays of one shape.

    Only single numbers and named dimensions are broadcast.
    """
    named = [value for value in values if isinstance(value, xr.DataArray)]
    matched = iter(xr.broadcast(*xr.align(*named, join="inner")))
    arrays = [
        np.asarray(next(matched) if isinstance(v, xr.DataArray) else v, float) for v in values
    ]
    shapes = {array.shape for array in arrays if array.ndim}
    if len(shapes) > 1:
        raise DataError(f"A score needs arrays of one shape, and got {sorted(shapes)}.")
    return list(np.broadcast_arrays(*arrays))


def _average(values: Floats) -> float:
    kept = values[~np.isnan(values)]
    return float(kept.mean()) if kept.size else np.nan


def pointwise(truth: Floats, predicted: Distribution, level: float = 0.95) -> dict[str, Floats]:
    """Each score of each prediction. A constant predicted exactly has no coverage or log score."""
    lower = predicted.quantile(0.5 - check_level(level) / 2)
    upper = predicted.quantile(0.5 + level / 2)
    miss = np.maximum(lower - truth, truth - upper)
    log_score = -predicted.log_density(truth)
    return {
        "coverage": np.where(np.isnan(log_score), np.nan, miss <= 0),
        "interval_width": upper - lower + 0 * truth,
        "interval_score": upper - lower + 2 / (1 - level) * np.maximum(miss, 0),
        "log_score": log_score,
        "crps": predicted.crps(truth),
    }


def _score(
    name: str, truth: ArrayLike, mean: ArrayLike, sd: ArrayLike, level: float = 0.95
) -> float:
    truth, mean, sd = _matched(truth, mean, sd)
    if (sd < 0).any():
        raise DataError("sd holds negative values. Pass the truth, the mean, then the sd.")
    return _average(pointwise(truth, Normal(mean, sd), level)[name])


def rmse(truth: ArrayLike, mean: ArrayLike) -> float:
    r"""Compute the root mean squared error.

    $$
    \text{RMSE} = \sqrt{\frac{1}{n} \sum_i (y_i - \mu_i)^2}
    $$

    Parameters
    ----------
    truth : array_like
        The true values $y_i$, of any shape.
    mean : array_like
        The predicted means $\mu_i$, of the same shape.

    Returns
    -------
    float
        In the output's units.

    Examples
    --------
    >>> from distgp import scores
    >>> scores.rmse([1.0, 2.0], [1.5, 1.5])
    0.5
    """
    truth, mean = _matched(truth, mean)
    return float(np.sqrt(_average((truth - mean) ** 2)))


def relative_error(truth: ArrayLike, mean: ArrayLike, baseline: ArrayLike) -> float:
    r"""Compute the root mean squared error, as a share of that of a baseline prediction.

    $$
    \sqrt{\frac{\sum_i (y_i - \mu_i)^2}{\sum_i (y_i - b_i)^2}}
    $$

    Parameters
    ----------
    truth : array_like
        The true values $y_i$, of any shape.
    mean : array_like
        The predicted means $\mu_i$, of the same shape.
    baseline : array_like
        The baseline $b_i$, of the same shape, or one number. It is usually the mean of the training
        runs.

    Returns
    -------
    float
        It is 0 for a perfect prediction, and 1 for one that is no better than the baseline.

    Examples
    --------
    >>> from distgp import scores
    >>> scores.relative_error([0.0, 4.0], [0.5, 3.5], baseline=2.0)
    0.25
    """
    truth, mean, baseline = _matched(truth, mean, baseline)
    truth = np.where(np.isnan(mean + baseline), np.nan, truth)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(rmse(truth, mean), rmse(truth, baseline)))


def coverage(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike, *, level: float = 0.95) -> float:
    r"""Compute the share of true values that lie inside their central intervals.

    With $z$ as the standard normal quantile at $1 - \alpha / 2$, which is 1.96 by default:

    $$
    \frac{1}{n} \sum_i \mathbf{1}\left(|y_i - \mu_i| \le z \sigma_i\right)
    $$

    Parameters
    ----------
    truth : array_like
        The true values $y_i$, of any shape.
    mean : array_like
        The predicted means $\mu_i$, of the same shape.
    sd : array_like
        The predicted standard deviations $\sigma_i$, of the same shape, or one number for all.
    level : float, default 0.95
        The probability $1 - \alpha$ of the central interval.

    Returns
    -------
    float
        From 0 to 1. For honest error bars it is near ``level``. Values that are predicted exactly,
        with a standard deviation of 0, are not counted.

    Examples
    --------
    >>> from distgp import scores
    >>> scores.coverage([0.1, -1.0, 1.5, 3.0], mean=0.0, sd=1.0)
    0.75
    """
    return _score("coverage", truth, mean, sd, level)


def interval_width(sd: ArrayLike, *, level: float = 0.95) -> float:
    r"""Compute the mean width of the central intervals.

    With $z$ as the standard normal quantile at $1 - \alpha / 2$:

    $$
    \frac{1}{n} \sum_i 2 z \sigma_i
    $$

    Parameters
    ----------
    sd : array_like
        The predicted standard deviations $\sigma_i$, of any shape.
    level : float, default 0.95
        The probability $1 - \alpha$ of the central interval.

    Returns
    -------
    float
        In the output's units. Narrow intervals are only good if their `coverage` is right.

    Examples
    --------
    >>> from distgp import scores
    >>> round(scores.interval_width([0.5, 1.5]), 2)
    3.92
    """
    return _score("interval_width", 0.0, 0.0, sd, level)


def interval_score(
    truth: ArrayLike, mean: ArrayLike, sd: ArrayLike, *, level: float = 0.95
) -> float:
    r"""Compute the interval score: each interval's width, plus a penalty if it misses.

    For central intervals from $l_i$ to $u_i$:

    $$
    \frac{1}{n} \sum_i \left(u_i - l_i + \frac{2}{\alpha} \max(l_i - y_i, y_i - u_i, 0)\right)
    $$

    Parameters
    ----------
    truth : array_like
        The true values $y_i$, of any shape.
    mean : array_like
        The predicted means $\mu_i$, of the same shape.
    sd : array_like
        The predicted standard deviations $\sigma_i$, of the same shape, or one number for all.
    level : float, default 0.95
        The probability $1 - \alpha$ of the central interval.

    Returns
    -------
    float
        In the output's units.

    Examples
    --------
    >>> from distgp import scores
    >>> round(scores.interval_score(1.0, mean=0.0, sd=1.0), 2)  # Inside the interval.
    3.92
    >>> round(scores.interval_score(3.0, mean=0.0, sd=1.0), 2)  # Outside it.
    45.52
    """
    return _score("interval_score", truth, mean, sd, level)


def log_score(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> float:
    r"""Compute the mean negative log density of the true values.

    It punishes overconfidence hard: one error of many standard deviations can dominate it.

    $$
    \frac{1}{2n} \sum_i \left(\frac{(y_i - \mu_i)^2}{\sigma_i^2} + \log(2 \pi \sigma_i^2)\right)
    $$

    Parameters
    ----------
    truth : array_like
        The true values $y_i$, of any shape.
    mean : array_like
        The predicted means $\mu_i$, of the same shape.
    sd : array_like
        The predicted standard deviations $\sigma_i$, of the same shape, or one number for all.

    Returns
    -------
    float
        In nats. It depends on the output's units, and can be negative.

    Examples
    --------
    >>> from distgp import scores
    >>> round(scores.log_score([1.0, -1.0], mean=0.0, sd=1.0), 3)
    1.419
    """
    return _score("log_score", truth, mean, sd)


def crps(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> float:
    r"""Compute the continuous ranked probability score (CRPS).

    It judges the mean and the error bar together, and becomes the mean absolute error as $\sigma_i$
    goes to 0. With $w_i = (y_i - \mu_i) / \sigma_i$, and the standard normal density $\phi$ and
    distribution function $\Phi$:

    $$
    \frac{1}{n} \sum_i \sigma_i
    \left(w_i (2 \Phi(w_i) - 1) + 2 \phi(w_i) - \frac{1}{\sqrt{\pi}}\right)
    $$

    Parameters
    ----------
    truth : array_like
        The true values $y_i$, of any shape.
    mean : array_like
        The predicted means $\mu_i$, of the same shape.
    sd : array_like
        The predicted standard deviations $\sigma_i$, of the same shape, or one number for all.

    Returns
    -------
    float
        In the output's units.

    Examples
    --------
    >>> from distgp import scores
    >>> round(scores.crps([1.0, -1.0], mean=0.0, sd=1.0), 3)
    0.602
    """
    return _score("crps", truth, mean, sd)


def _joint_arrays(
    truth: ArrayLike, mean: ArrayLike, covariance: ArrayLike
) -> tuple[Floats, Floats]:
    """The errors as a vector, and their covariance as a matrix in the same order."""
    if isinstance(covariance, xr.DataArray):
        dims = covariance.dims[: covariance.ndim // 2]
        shape = covariance.shape[: len(dims)]
        labels = {dim: covariance[dim].variable for dim in dims if dim in covariance.coords}
        places = xr.DataArray(np.arange(math.prod(shape)).reshape(shape), labels, dims)
        labelled = isinstance(truth, xr.DataArray) or isinstance(mean, xr.DataArray)
        if labelled and 2 * len(dims) == covariance.ndim:
            truth, mean, positions = _matched(truth, mean, places)
            order = positions.astype(np.int64).ravel()
            if len(set(order)) == len(order):
                matrix = covariance.values.reshape(places.size, -1)
                return (truth - mean).ravel(), matrix[np.ix_(order, order)]
    truth, mean = _matched(truth, mean)
    matrix = np.asarray(covariance, float)
    if matrix.shape not in (2 * truth.shape, (truth.size, truth.size)):
        raise DataError(
            f"The covariance of values of shape {truth.shape} must have shape {2 * truth.shape}, "
            f"not {matrix.shape}."
        )
    return (truth - mean).ravel(), matrix.reshape(truth.size, truth.size)


def joint_log_score(truth: ArrayLike, mean: ArrayLike, covariance: ArrayLike) -> float:
    r"""Compute the negative log density of all the values together, divided by their number.

    With a diagonal covariance it equals `log_score`, so the two can be compared. For the vector of
    errors $e = y - \mu$:

    $$
    \frac{1}{2n} \left(e^\top \Sigma^{-1} e + \log \det (2 \pi \Sigma)\right)
    $$

    Parameters
    ----------
    truth : array_like
        The true values $y_i$, of any shape.
    mean : array_like
        The predicted means $\mu_i$, of the same shape.
    covariance : array_like
        The covariance $\Sigma$, as from `Emulator.covariance`. It has that shape twice over, or is
        a square matrix with a row for each value.

    Returns
    -------
    float
        In nats for each value.

    Raises
    ------
    DataError
        If the covariance has the wrong shape, or is not symmetric and positive definite.

    Examples
    --------
    >>> from distgp import scores
    >>> round(scores.joint_log_score([1.0, 1.0], [0.0, 0.0], [[1.0, 0.9], [0.9, 1.0]]), 3)
    0.767
    """
    from scipy.linalg import solve_triangular

    errors, matrix = _joint_arrays(truth, mean, covariance)
    kept = ~np.isnan(errors + matrix.diagonal())
    if not kept.any():
        return np.nan
    matrix = matrix[np.ix_(kept, kept)]
    try:
        lower = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        lower = None
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    if (
        lower is None
        or not (np.abs(matrix - matrix.T) <= 1e-6 * np.outer(sizes, sizes)).all()
        or (lower.diagonal() < 1e-7 * sizes).any()
    ):
        raise DataError(
            "The covariance is not symmetric and positive definite, so it has no density. Leave "
            "out repeated points and constant outputs, or use energy_score."
        )
    white = solve_triangular(lower, errors[kept], lower=True, check_finite=False)
    return float(np.mean(0.5 * (white**2 + np.log(2 * np.pi)) + np.log(lower.diagonal())))


def energy_score(truth: ArrayLike, draws: ArrayLike) -> float:
    r"""Compute the energy score, which extends the CRPS to joint draws of many values.

    For $m$ draws $x_j$, with the Euclidean norm taken over all the values:

    $$
    \frac{1}{m} \sum_j \| x_j - y \| - \frac{1}{m (m - 1)} \sum_{j < k} \| x_j - x_k \|
    $$

    Parameters
    ----------
    truth : array_like
        The true values $y$, of any shape.
    draws : array_like
        Two or more draws of that shape, as from `Emulator.sample`. They lie along "draw", or else
        along the first axis.

    Returns
    -------
    float
        In the output's units.

    Raises
    ------
    DataError
        If there are under two draws, or their shape is not the truth's.

    Examples
    --------
    >>> from distgp import scores
    >>> scores.energy_score([0.0, 0.0], [[3.0, 4.0], [-3.0, 4.0]])
    2.0
    """
    from scipy.spatial.distance import pdist

    if isinstance(draws, xr.DataArray) and "draw" in draws.dims:
        if isinstance(truth, xr.DataArray):
            truth, draws = xr.align(truth, draws, join="inner")
            draws = draws.transpose("draw", *truth.dims, ..., missing_dims="ignore")
        draws = draws.transpose("draw", ...)
    truth = np.asarray(truth, float)
    draws = np.asarray(draws, float)
    if draws.shape[1:] != truth.shape or draws.ndim == 0 or len(draws) < 2:
        raise DataError(
            f"The energy score needs two or more draws, each of the truth's shape {truth.shape}; "
            f"the draws have shape {draws.shape}."
        )
    errors = (draws - truth).reshape(len(draws), -1)
    errors = errors[:, ~np.isnan(errors).any(axis=0)]
    return float(np.linalg.norm(errors, axis=1).mean() - 0.5 * pdist(errors).mean())
