"""Scores of predictions, as sums over chunks."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from distgp.blocks.tasks import compute, task
from distgp.emulator.score import Comparison
from distgp.errors import DataError
from distgp.scores import pointwise
from distgp.types import Floats

_GAUSSIAN = ("coverage", "interval_width", "interval_score", "log_score", "crps")


def _sums(truth: Floats, mean: Floats, sd: Floats, baseline: Any, level: float) -> Floats:
    """(term, 2): the sum and the count of each term, over the values that can be compared."""
    kept = np.isfinite(truth) & np.isfinite(mean)
    error = truth[kept] - mean[kept]
    terms = pointwise(error, sd[kept], level)
    every = [error**2, (truth - baseline)[kept] ** 2, *(terms[name] for name in _GAUSSIAN)]
    return np.array([[np.nansum(term), np.count_nonzero(~np.isnan(term))] for term in every])


def lazy_sums(compared: Comparison, level: float) -> list[Any]:
    truth, mean, sd, baseline = *compared[2:], compared.output.average
    if not isinstance(mean, da.Array) and not isinstance(truth, da.Array):
        return [_sums(np.asarray(truth), np.asarray(mean), np.asarray(sd), baseline, level)]
    chunks = (mean if isinstance(mean, da.Array) else truth).chunks
    arrays = (
        da.broadcast_to(da.asarray(a), mean.shape).rechunk(chunks)
        for a in (truth, mean, sd, baseline)
    )
    blocks = (array.to_delayed(optimize_graph=False).ravel() for array in arrays)
    return [task(_sums, *own, level) for own in zip(*blocks, strict=True)]


def score_table(sums: dict[str, list[Any]], source: str, level: float) -> xr.Dataset:
    flat = iter(compute(*(piece for pieces in sums.values() for piece in pieces), name="Scoring"))
    totals = np.array([sum(next(flat) for _ in pieces) for pieces in sums.values()])
    counts = totals[:, 0, 1].astype(np.int64)
    for name in np.array(list(sums))[counts == 0]:
        raise DataError(
            f"{source} has no run with finite inputs and a value of {str(name)!r} to score."
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        squared, baseline, *others = (totals[..., 0] / totals[..., 1]).T
        relative = np.sqrt(squared / baseline)
    scores = {"rmse": np.sqrt(squared), "relative_error": relative} | dict(
        zip(_GAUSSIAN, others, strict=True)
    )
    scores["coverage"] = np.nan_to_num(scores["coverage"], nan=1.0)  # Only exact constants.
    variables = {name: ("output", values) for name, values in (scores | {"count": counts}).items()}
    return xr.Dataset(variables, {"output": list(sums)}, {"level": level})
