"""True values beside their predictions, from test runs or cross-validation, and their scores."""

import math
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from distgp.blocks.tasks import compute, task
from distgp.distributions import Distribution
from distgp.emulator.predict import Predictor
from distgp.emulator.seen import training_share
from distgp.emulator.splitting import Groups, group_names, named_splitter
from distgp.encoding.outputs import HeldOutRuns, Output, true_values
from distgp.errors import DataError, listing, warn
from distgp.io.sources import Source
from distgp.scores import pointwise
from distgp.types import DuckArray, Floats, Ints
from distgp.validation.holdout import Splitter

_STRUCTURED_RUNS = 10_000
"""The most runs that score a structured design. A search past a whole group takes long."""
_MAP_RUNS = 1000
"""The most test runs of a field that are compared in memory."""
_NEGLIGIBLE_SHARE = 0.05
_POINTWISE = ("coverage", "interval_width", "interval_score", "log_score", "crps")


class Comparison(NamedTuple):
    output: Output
    inputs: DuckArray
    """The inputs at the compared points, as (*points, input)."""
    truth: DuckArray
    """The true values of the output, as (*points, *cells)."""
    predicted: Distribution
    scale: float | None = None
    """The size of errors at new points over that of these, if groups or levels were held out."""

    @property
    def errors(self) -> Floats:
        return np.asarray(self.truth - self.predicted.mean)

    @property
    def covered(self) -> Floats:
        """The coverage of each true value by its 95% interval.

        It is 1 inside, 0 outside, and NaN for a missing value or a constant.
        """
        return pointwise(self.truth, self.predicted)["coverage"]


Comparisons = dict[str, Comparison]


def splitter_for(predictor: Predictor, by: Groups) -> Splitter:
    state = predictor.state
    default = predictor.splitter
    return default if by is None else named_splitter(by, default, state.table, state.inputs)


def hold_out_text(predictor: Predictor, by: Groups = None) -> str:
    if by is None:
        return predictor.design.hold_out(predictor.state.inputs.coordinate_names)
    names = group_names(by)
    return f"holding out runs with the same {listing(names) if names else 'label'}"


def _at_new_points(comparison: Comparison, predictor: Predictor) -> Comparison:
    """Add to a comparison the scale from held-out errors to those of points anywhere in the box.

    With a level held out, a run lies in a gap twice as wide as any that a new point meets.
    """
    output, _, truth, predicted, _ = comparison
    design = predictor.design
    x = design.reference(widened=True)
    x = x[~design.excludes(x)]
    if len(x) < 50 or not output.width:
        return comparison
    new = predictor.distribution(output, predictor.state.inputs.decode(x))
    errors = np.asarray(truth - predicted.mean)
    with np.errstate(invalid="ignore", divide="ignore"):
        calibration = np.nanmean(np.minimum(np.square(errors / predicted.sd), 25))
        scale = math.sqrt(calibration * np.nanmean(np.square(new.sd)) / np.nanmean(errors**2))
    return comparison._replace(scale=scale) if 0 < scale < math.inf else comparison


def held_out_comparison(
    predictor: Predictor, output: Output, rows: Ints | None, splitter: Splitter
) -> Comparison:
    """Some of an output's `Output.checked_rows`, each predicted from the other runs."""
    table = predictor.state.table
    inputs, runs = table.select(table.inputs, rows)
    truth = output.checked_values(table, rows)
    output = output.on_subgrid()
    predicted = predictor.distribution(output, inputs, True, HeldOutRuns(runs, splitter))
    return Comparison(output, inputs, output.without_rounding(truth), predicted)


def cross_validation(
    predictor: Predictor, rows: Ints | None = None, by: Groups = None
) -> Comparisons:
    """Cross-validate each output: scalars at ``rows``, by default all; fields on their subgrid."""
    table = predictor.state.table
    splitter = splitter_for(predictor, by)
    structured = by is None and splitter.design.structured
    if rows is None and structured and table.size > _STRUCTURED_RUNS:
        rows = np.sort(table.sample_rows(_STRUCTURED_RUNS, predictor.state.seed))
    comparisons = {}
    for output in predictor.state.outputs:
        own = predictor.scored_rows(output, rows) if by is None else output.checked_rows(rows)
        comparison = held_out_comparison(predictor, output, own, splitter)
        comparisons[output.name] = (
            _at_new_points(comparison, predictor) if structured else comparison
        )
    return comparisons


def on_test_runs(predictor: Predictor, source: Source, most: int | None = None) -> Comparisons:
    """Compare each output with its predictions on test runs.

    With ``most``, a sample of the runs is compared along one axis, in memory, and fields are on a
    subgrid.
    """
    state = predictor.state
    points = state.inputs.points(source)
    shape = points.values.shape[:-1]
    count = math.prod(shape)
    sample = np.random.default_rng(0).choice(count, min(most or 0, count), replace=False)
    present = [output for output in state.outputs if output.name in source.data.variables]
    comparisons = {}
    for output in present or state.outputs:  # With none, `true_values` says so.
        inputs = points.values
        truth = true_values(source, output, points.dims)
        if most:
            rows = np.sort(sample[:_MAP_RUNS] if output.dims else sample)
            arrays = inputs, output.at_subgrid(truth)
            inputs, truth = compute(*(a.reshape(-1, *a.shape[len(shape) :])[rows] for a in arrays))
            output = output.on_subgrid()
        predicted = predictor.distribution(output, inputs)
        comparisons[output.name] = Comparison(
            output, inputs, output.without_rounding(truth), predicted
        )
    if not most and (absent := [o.name for o in state.outputs if o.name not in comparisons]):
        warn(f"{source.name} has no {listing(absent)}, which is therefore not scored.")
    return comparisons


def seen_share(predictor: Predictor, comparisons: Comparisons) -> float:
    """The share of some test runs that are training runs, or 0 if that is too small to matter."""
    output, inputs, truth, *_ = min(comparisons.values(), key=lambda c: len(c.output.dims))
    share = training_share(predictor.state, output, inputs, truth)
    return share if share > _NEGLIGIBLE_SHARE else 0.0


def _sums(
    family: Distribution, level: float, truth: Floats, baseline: DuckArray, *arrays: Floats
) -> Floats:
    """The sum and the count of each term, as (term, 2), over the values that can be compared."""
    predicted = replace(family, **dict(zip(family.arrays, arrays, strict=True)))
    kept = np.isfinite(truth) & np.isfinite(predicted.mean)
    predicted = predicted.map(lambda array: np.asarray(array)[kept])
    scores = pointwise(truth[kept], predicted, level)
    squares = (truth[kept] - predicted.mean) ** 2, (truth - baseline)[kept] ** 2
    terms = [*squares, *(scores[name] for name in _POINTWISE)]
    return np.array([[np.nansum(term), np.count_nonzero(~np.isnan(term))] for term in terms])


def _sums_by_chunk(comparison: Comparison, level: float) -> list[Floats] | list[Delayed]:
    output, _, truth, predicted, _ = comparison
    lazy = [array for array in (predicted.mean, truth) if isinstance(array, da.Array)]
    if not lazy:
        return [
            _sums(predicted, level, np.asarray(truth), output.average, *predicted.arrays.values())
        ]

    def blocks(array: DuckArray) -> DuckArray:
        aligned = da.broadcast_to(da.asarray(array), lazy[0].shape).rechunk(lazy[0].chunks)
        return aligned.to_delayed(optimize_graph=False).ravel()

    family = predicted.map(lambda array: None)
    arrays = map(blocks, (truth, output.average, *predicted.arrays.values()))
    return [task(_sums, family, level, *chunks) for chunks in zip(*arrays, strict=True)]


def score_table(
    comparisons: Comparisons, level: float, source: str = "The training set"
) -> xr.Dataset:
    sums = [_sums_by_chunk(comparison, level) for comparison in comparisons.values()]
    flat = iter(compute(*(chunk for chunks in sums for chunk in chunks), name="Scoring"))
    totals = np.array([sum(next(flat) for _ in chunks) for chunks in sums])
    counts = totals[:, 0, 1].astype(np.int64)
    for name in np.array(list(comparisons))[counts == 0].tolist():
        raise DataError(f"{source} has no run with finite inputs and a value of {name!r} to score.")
    with np.errstate(invalid="ignore", divide="ignore"):
        squared, baseline, *others = (totals[..., 0] / totals[..., 1]).T
        scores = {"rmse": np.sqrt(squared), "relative_error": np.sqrt(squared / baseline)}
    scores |= dict(zip(_POINTWISE, others, strict=True)) | {"count": counts}
    if any(comparison.scale for comparison in comparisons.values()):
        scales = np.array([comparison.scale or 1.0 for comparison in comparisons.values()])
        scores["new_point_rmse"] = scales * scores["rmse"]
    scores["coverage"] = np.nan_to_num(scores["coverage"], nan=1.0)  # Only exact constants.
    variables = {name: ("output", values) for name, values in scores.items()}
    return xr.Dataset(variables, {"output": list(comparisons)}, {"level": level})
