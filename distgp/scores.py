"""Scores for predictions. Lower is better for all but `coverage`.

Each takes arrays of one shape, or DataArrays, which are matched by dimension and label. Missing
values are skipped. Predictions are Gaussian, given by their ``mean`` and ``sd``.

>>> from distgp import scores
>>> scores.rmse([1.0, 2.0], [1.0, 4.0]) ** 2
2.0000000000000004
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from distgp.errors import DataError, check_level

__all__ = [
    "coverage",
    "crps",
    "energy_score",
    "interval_score",
    "interval_width",
    "log_score",
    "relative_error",
    "rmse",
]


def _matched(*values: Any) -> list[Any]:
    """Float arrays of one shape. Only single numbers and named dimensions are broadcast."""
    named = [value for value in values if isinstance(value, xr.DataArray)]
    matched = iter(xr.broadcast(*xr.align(*named, join="inner")))
    arrays = [
        np.asarray(next(matched) if isinstance(v, xr.DataArray) else v, float) for v in values
    ]
    shapes = {array.shape for array in arrays if array.ndim}
    if len(shapes) > 1:
        raise DataError(f"A score needs arrays of one shape, and got {sorted(shapes)}.")
    return list(np.broadcast_arrays(*arrays))


def _average(values: Any) -> float:
    kept = values[~np.isnan(values)]
    return float(kept.mean()) if kept.size else np.nan


def _half_width(sd: Any, level: float) -> Any:
    return ndtri(0.5 + check_level(level) / 2) * sd


def pointwise(error: Any, sd: Any, level: float = 0.95) -> dict[str, Any]:
    """Each score of each prediction. A constant predicted exactly has no coverage or log score."""
    half = _half_width(sd, level)
    miss = np.abs(error) - half
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = error / sd
        density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
        ranked = error * (2 * ndtr(z) - 1) + sd * (2 * density - 1 / np.sqrt(np.pi))
        logarithmic = 0.5 * (z**2 + np.log(2 * np.pi)) + np.log(sd)
    return {
        "coverage": np.where(np.isnan(z), np.nan, miss <= 0),
        "interval_width": 2 * half + 0 * error,
        "interval_score": 2 * half + 2 / (1 - level) * np.maximum(miss, 0),
        "log_score": np.where(np.isinf(z), np.inf, logarithmic),
        "crps": np.where(sd == 0, np.abs(error), ranked),
    }


def _score(name: str, truth: Any, mean: Any, sd: Any, level: float = 0.95) -> float:
    truth, mean, sd = _matched(truth, mean, sd)
    if (sd < 0).any():
        raise DataError("sd holds negative values. Pass the truth, the mean, then the sd.")
    return _average(pointwise(truth - mean, sd, level)[name])


def rmse(truth: Any, mean: Any) -> float:
    """The root mean squared error."""
    truth, mean = _matched(truth, mean)
    return float(np.sqrt(_average((truth - mean) ** 2)))


def relative_error(truth: Any, mean: Any, baseline: Any) -> float:
    """The RMSE over that of predicting ``baseline``, usually the training mean."""
    truth, mean, baseline = _matched(truth, mean, baseline)
    truth = np.where(np.isnan(mean + baseline), np.nan, truth)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(rmse(truth, mean), rmse(truth, baseline)))


def coverage(truth: Any, mean: Any, sd: Any, *, level: float = 0.95) -> float:
    """The share of true values inside the central interval. It should be near ``level``."""
    return _score("coverage", truth, mean, sd, level)


def interval_width(sd: Any, *, level: float = 0.95) -> float:
    """The mean width of the central interval."""
    return _score("interval_width", 0.0, 0.0, sd, level)


def interval_score(truth: Any, mean: Any, sd: Any, *, level: float = 0.95) -> float:
    """The width, plus ``2 / (1 - level)`` times the distance by which the interval misses."""
    return _score("interval_score", truth, mean, sd, level)


def log_score(truth: Any, mean: Any, sd: Any) -> float:
    """The mean negative log density."""
    return _score("log_score", truth, mean, sd)


def crps(truth: Any, mean: Any, sd: Any) -> float:
    """The continuous ranked probability score, in the output's units."""
    return _score("crps", truth, mean, sd)


def energy_score(truth: Any, draws: Any) -> float:
    """``E|X - y| - E|X - X'| / 2`` for joint ``draws``, along "draw" or else the first axis."""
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
