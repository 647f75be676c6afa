"""Many models' predictions at a few points, for a compiled loop. Models share the lanes."""

from __future__ import annotations

import math
from typing import NamedTuple

from distgp.kernels.conditional import Work, condition_lanes
from distgp.kernels.covariance import Curve
from distgp.kernels.jit import integer, kernel, step
from distgp.kernels.lanes import WIDTH, pick
from distgp.kernels.radial import Radial, sum_in_lanes
from distgp.kernels.search import Candidates, Queries, SearchWorkspace, search_each
from distgp.kernels.tree import Tree
from distgp.kernels.warp import warped
from distgp.types import Floats, Ints

NUGGET, VARIANCE, STUDENTISED, TREND_VARIANCE, FAMILIAR = range(5)


class Models(NamedTuple):
    """Arrays by model, padded with zeros to one size. Trees and rows are laid end to end."""

    shapes: Floats
    """(model, 2, input, 2): the warps of the process and of the global trend. NaN is none."""
    matrices: Floats
    regression: Floats
    numbers: Floats
    corrections: Floats
    centres: Floats
    weights: Floats
    whiteners: Floats
    rows: Floats
    lanes: Floats
    boxes: Floats
    levels: Ints
    """Trees of one size share them."""
    local_variance: Floats
    terms: Floats
    curves: Ints
    """(curve, 3): the form, and the range of its terms."""


class Plan(NamedTuple):
    problems: Ints
    """(problem, 2): a point and a model."""
    batches: Ints
    """(batch, WIDTH + 1): problems that have one curve, the last one repeated; then the curve."""
    points: Floats
    sets: Ints
    distances: Floats
    queries: Queries
    found: Candidates
    scratch: SearchWorkspace
    work: Work
    unit: Floats
    target: Floats
    values: Floats


@step
def _embed(models: Models, model: int, part: int, x: Floats, unit: Floats, z: Floats) -> None:
    for i in range(len(x)):
        a = models.shapes[model, part, i, 0]
        b = models.shapes[model, part, i, 1]
        unit[i] = (x[i] if math.isnan(a) else warped(x[i], a, b)) - 0.5
    for k in range(len(z)):
        z[k] = 0.0
        for i in range(len(x)):
            z[k] += unit[i] * models.matrices[model, part, i, k]


@step
def _find_neighbours(models: Models, model: int, lane: int, plan: Plan) -> None:
    count = len(models.numbers)
    dims = plan.points.shape[1]
    size = len(models.rows) // count
    tree = Tree(size, dims, dims + 2, models.lanes[model], models.boxes[model], models.levels)
    for k in range(dims):
        plan.queries.points[0, k] = plan.points[lane, k]
    search_each(tree, plan.queries, plan.found, plan.scratch, plan.sets[WIDTH:], plan.distances)
    for j in range(plan.sets.shape[1]):
        plan.sets[lane, j] = model * size + plan.sets[WIDTH, plan.sets.shape[1] - 1 - j]
    for slot in range(4 * plan.work.system.panels):
        plan.work.system.nugget[slot * WIDTH + lane] = models.numbers[model, NUGGET]


@step
def _trend(models: Models, model: int, x: Floats, plan: Plan) -> tuple[float, float]:
    """Its value, and the variance that it adds far from the runs."""
    value = models.regression[model, 0]
    numbers = models.numbers[model]
    for i in range(len(x)):
        value += models.regression[model, i + 1] * (x[i] - 0.5)
    if numbers[TREND_VARIANCE] == 0:
        return value, 0.0
    _embed(models, model, integer(1), x, plan.unit, plan.queries.points[0])
    radial = Radial(models.centres[model], models.weights[model], models.whiteners[model])
    smooth, left = sum_in_lanes(plan.queries.points, integer(0), radial, plan.target, plan.values)
    return value + pick(smooth, 0), numbers[TREND_VARIANCE] * max(
        pick(left, 0) - numbers[FAMILIAR], 0.0
    )


@step
def _corrected(models: Models, model: int, variance: float, local_variance: float) -> float:
    numbers = models.numbers[model]
    table = models.corrections[model]
    variance = numbers[VARIANCE] * (variance + numbers[NUGGET])
    local_variance = local_variance / numbers[VARIANCE]
    factor = table[0, 0]
    for row, value in enumerate((variance, local_variance + 1e-300), 1):
        factor += table[row, 0] * min(max(math.log(value), table[row, 1]), table[row, 2])
    return variance * math.exp(factor) * (local_variance if numbers[STUDENTISED] else 1.0)


@kernel
def predict_packed(models: Models, plan: Plan, x: Floats, out: Floats) -> None:
    """Fill ``out`` (problem, 2) with each mean and its whole variance."""
    for batch in plan.batches:
        for lane in range(WIDTH):
            if lane and batch[lane] == batch[lane - 1]:
                continue  # The lane keeps an earlier problem, whose result is not read.
            point = plan.problems[batch[lane], 0]
            model = plan.problems[batch[lane], 1]
            _embed(models, model, integer(0), x[point], plan.unit, plan.points[lane])
            _find_neighbours(models, model, lane, plan)
        own = models.curves[batch[WIDTH]]
        curve = Curve(own[0], models.terms[own[1] : own[2]])
        mean, variance, local_variance, _ = condition_lanes(
            models.rows,
            plan.sets[:WIDTH],
            plan.points,
            integer(0),
            curve,
            models.local_variance,
            plan.work,
        )
        for lane in range(WIDTH):
            if lane == 0 or batch[lane] != batch[lane - 1]:
                point = plan.problems[batch[lane], 0]
                model = plan.problems[batch[lane], 1]
                trend, doubt = _trend(models, model, x[point], plan)
                out[batch[lane], 0] = pick(mean, lane) + trend
                out[batch[lane], 1] = (
                    _corrected(models, model, pick(variance, lane), pick(local_variance, lane))
                    + doubt
                )
