"""Predictions of many models at a few points, for a compiled loop. Each lane may hold any model.

This module only gathers each model's arrays, and calls the steps that batch prediction uses.
"""

from typing import NamedTuple

from distgp.kernels.conditional import Work, condition_lanes
from distgp.kernels.correction import correction_at
from distgp.kernels.covariance import Curve
from distgp.kernels.jit import integer, kernel, step
from distgp.kernels.lanes import WIDTH, pick
from distgp.kernels.radial import Radial, extrapolation_variance_at, sum_in_lanes
from distgp.kernels.rowwise import fill_embedding, regression_at
from distgp.kernels.search import Candidates, Queries, SearchWorkspace, search_each
from distgp.kernels.tree import Tree
from distgp.types import Floats, Ints

NUGGET, VARIANCE, STUDENTISED, TREND_VARIANCE, TREND_THRESHOLD = range(5)  # In `Models.scalars`.
PROCESS, TREND = range(2)  # A model's two geometries.
POINT, MODEL = range(2)  # In `Plan.problems`.
FORM, START, STOP = range(3)  # In `Models.curves`.


class Models(NamedTuple):
    """Arrays by model, padded with zeros to one size. The models' rows are laid end to end."""

    shapes: Floats
    """(model, geometry, input, 3)"""
    warped_inputs: Ints
    """(model, geometry): the number of rows of ``shapes`` that are in use."""
    columns: Floats
    """(model, geometry, coordinate, input)"""
    regression: Floats
    scalars: Floats
    corrections: Floats
    centres: Floats
    weights: Floats
    whiteners: Floats
    rows: Floats
    tree_rows: Floats
    boxes: Floats
    levels: Ints
    """Shared by all the trees, which have one size."""
    local_variance_weights: Floats
    terms: Floats
    curves: Ints
    """(curve, 3): each distinct curve's form, and its range in ``terms``."""


class Plan(NamedTuple):
    """What to predict, and the workspace for it."""

    problems: Ints
    """(problem, 2): a point and a model."""
    batches: Ints
    """(batch, WIDTH + 1): problems that share a curve, padded with the last; then the curve."""
    points: Floats
    sets: Ints
    """(WIDTH + 1, neighbour): each lane's neighbours, then the result of the latest search."""
    distances: Floats
    queries: Queries
    candidates: Candidates
    search: SearchWorkspace
    kriging: Work
    centred: Floats
    target: Floats
    values: Floats


@step
def _embed(models: Models, model: int, geometry: int, x: Floats, plan: Plan) -> None:
    """Put the coordinates of the single row of ``x`` in ``plan.queries.points``."""
    shapes = models.shapes[model, geometry][: models.warped_inputs[model, geometry]]
    fill_embedding(x, shapes, models.columns[model, geometry], plan.centred, plan.queries.points)


@step
def _load_lane(models: Models, model: int, lane: int, plan: Plan) -> None:
    """Give a lane the embedded point, its neighbours (farthest first) and the model's nugget."""
    dims = plan.points.shape[1]
    size = len(models.rows) // len(models.scalars)
    tree = Tree(size, dims, dims + 2, models.tree_rows[model], models.boxes[model], models.levels)
    for k in range(dims):
        plan.points[lane, k] = plan.queries.points[0, k]
    search_each(tree, plan.queries, plan.candidates, plan.search, plan.sets[WIDTH:], plan.distances)
    for j in range(plan.sets.shape[1]):
        plan.sets[lane, j] = model * size + plan.sets[WIDTH, plan.sets.shape[1] - 1 - j]
    for slot in range(4 * plan.kriging.system.panels):
        plan.kriging.system.nugget[slot * WIDTH + lane] = models.scalars[model, NUGGET]


@step
def _trend(models: Models, model: int, x: Floats, plan: Plan) -> tuple[float, float]:
    """The trend at the single row of ``x``, and the variance that it adds far from the runs."""
    value = regression_at(x[0], models.regression[model])
    scalars = models.scalars[model]
    if scalars[TREND_VARIANCE] == 0:
        return value, 0.0
    _embed(models, model, integer(TREND), x, plan)
    radial = Radial(models.centres[model], models.weights[model], models.whiteners[model])
    sums = sum_in_lanes(plan.queries.points, integer(0), radial, plan.target, plan.values)
    threshold = scalars[TREND_THRESHOLD]
    variance = extrapolation_variance_at(pick(sums[1], 0), threshold, scalars[TREND_VARIANCE])
    return value + pick(sums[0], 0), variance


@step
def _variance(models: Models, model: int, variance: float, local_variance: float) -> float:
    """Scale and correct a conditional variance, with the noise included."""
    scalars = models.scalars[model]
    variance = scalars[VARIANCE] * (variance + scalars[NUGGET])
    local_variance = local_variance / scalars[VARIANCE]
    factor = correction_at(models.corrections[model], variance, local_variance)
    return variance * factor * (local_variance if scalars[STUDENTISED] else 1.0)


@kernel
def predict_packed(models: Models, plan: Plan, x: Floats, out: Floats) -> None:
    """Fill ``out`` (problem, 2) with each mean and its variance, which includes the noise."""
    sets = plan.sets[:WIDTH]
    weights = models.local_variance_weights
    for batch in plan.batches:
        # Padding lanes keep an earlier problem, whose result is not read.
        lanes = 1
        while lanes < WIDTH and batch[lanes] != batch[lanes - 1]:
            lanes += 1
        for lane in range(lanes):
            point = plan.problems[batch[lane], POINT]
            model = plan.problems[batch[lane], MODEL]
            _embed(models, model, integer(PROCESS), x[point : point + 1], plan)
            _load_lane(models, model, lane, plan)
        entry = models.curves[batch[WIDTH]]
        curve = Curve(entry[FORM], models.terms[entry[START] : entry[STOP]])
        mean, variance, local_variance, _ = condition_lanes(
            models.rows, sets, plan.points, integer(0), curve, weights, plan.kriging
        )
        for lane in range(lanes):
            point = plan.problems[batch[lane], POINT]
            model = plan.problems[batch[lane], MODEL]
            trend, trend_variance = _trend(models, model, x[point : point + 1], plan)
            corrected = _variance(models, model, pick(variance, lane), pick(local_variance, lane))
            out[batch[lane], 0] = pick(mean, lane) + trend
            out[batch[lane], 1] = corrected + trend_variance
