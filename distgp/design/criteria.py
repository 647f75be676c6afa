"""Greedy batches by each criterion. All take candidates in the unit box, and return positions."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr, ndtr
from scipy.stats import qmc

from distgp.blocks.index import MemoryIndex
from distgp.blocks.routing import map_models
from distgp.blocks.storage import Array
from distgp.blocks.tasks import run
from distgp.design.posterior import DENSE, Posterior, References
from distgp.emulator.state import EmulatorState
from distgp.encoding.inputs import InputSpace
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.table import take_rows
from distgp.encoding.transforms import Transform
from distgp.kernels.maximin import maximin_order
from distgp.kernels.search import make_queries
from distgp.models.model import Model
from distgp.types import Floats, Ints
from distgp.validation.moments import MEAN, VARIANCE
from distgp.validation.validate import predict_rows

_BOX_POINTS = 1024
_MOST_BOX_POINTS = 2**21


class Batch(NamedTuple):
    chosen: Ints
    values: Floats
    """The criterion at each chosen candidate, when it was chosen."""
    initial: Floats
    """The criterion at every candidate, before any was chosen."""


def _distances(rows: slice, stored: Array, space: InputSpace, scales: Floats, z: Floats) -> Floats:
    """The squared distance from each candidate in ``z`` to the nearest of these runs."""
    runs = space.encode(stored[rows]) * scales
    distances = np.full(len(z), 1e300)
    runs = runs[np.isfinite(runs[:, 0])]
    if len(runs):
        index = MemoryIndex(np.column_stack([runs, np.arange(len(runs))]), len(scales))
        for batch in index.search(make_queries(z), 1):
            distances[batch.which] = batch.distances[:, 0]
    return distances


def distances_to_runs(state: EmulatorState, scales: Floats, x: Floats) -> Floats:
    """The squared distance from each candidate to its nearest run."""
    table = state.table
    local = isinstance(table.inputs, np.ndarray)
    arguments = table.inputs, state.inputs, scales, x * scales
    return np.asarray(np.min(run(_distances, table.parts(), *arguments, local=local), axis=0))


def maximin(state: EmulatorState, scales: Floats, x: Floats, count: int) -> Batch:
    distances = distances_to_runs(state, scales, x)
    initial = np.sqrt(distances)
    order, lengths = maximin_order(x * scales, distances)
    return Batch(order[:count], np.sqrt(lengths[:count]), initial)


def _greedy(
    x: Floats, count: int, score: Callable[[], Floats], add: Callable[[int], None]
) -> Batch:
    chosen: list[int] = []
    values = []
    available = np.ones(len(x), bool)
    initial = np.array(score())
    for _ in range(count):
        scores = score() if chosen else initial
        chosen.append(int(np.argmax(np.where(available, scores, -np.inf))))
        values.append(scores[chosen[-1]])
        available[chosen[-1]] = False
        add(chosen[-1])
    return Batch(np.array(chosen, np.int64), np.array(values), initial)


def box_points(region: InputSpace, runs: int, rng: np.random.Generator) -> Floats:
    """The points to integrate over.

    A run lowers the variance only among its neighbours, so with many runs there must be several
    points between one run and the next.
    """
    wanted = _BOX_POINTS if runs <= DENSE else np.clip(8 * runs, 2**14, _MOST_BOX_POINTS)
    power = int(np.ceil(np.log2(wanted)))
    return region.quantiles(qmc.Sobol(len(region.names), seed=rng).random_base2(power))


def by_variance(
    criterion: str, models: list[Model], shares: Floats, x: Floats, box: Floats | None, count: int
) -> Batch:
    """Choose a batch by ``"variance"``, ``"alc"`` or ``"imse"``.

    The criteria are shares of the outputs' variance over the runs.

    The last two average over ``box``, from `box_points`; without it, over the candidates.
    """
    points = np.concatenate([x, box[:_BOX_POINTS]]) if box is not None else x
    averaged = slice(0 if box is None else len(x), len(points))
    pool = box if box is not None and len(box) > _BOX_POINTS else None
    references = None if criterion == "variance" else References(averaged, pool)
    predictions = map_models(predict_rows, models, points, "Predicting")
    variances = np.array([predicted[:, VARIANCE, 0] for predicted in predictions])
    variances *= shares[:, None]
    # Covariances are costly, so components with a negligible share of the error get none.
    major = variances.mean(axis=1) >= 0.01 * variances.mean(axis=1).max()
    posteriors = [
        Posterior(model, points, variance, len(x), references)
        for model, variance, kept in zip(models, variances, major, strict=True)
        if kept
    ]

    def score() -> Floats:
        remaining: Floats = variances[~major].sum(axis=0) + sum(p.variance() for p in posteriors)
        if criterion == "variance":
            return remaining[: len(x)]
        gains: Floats = np.sum([p.gains() for p in posteriors], axis=0)
        return gains if criterion == "alc" else gains - remaining[averaged].mean()

    def add(candidate: int) -> None:
        for posterior in posteriors:
            posterior.add(candidate)

    batch = _greedy(x, count, score, add)
    return Batch(batch.chosen, -batch.values, -batch.initial) if criterion == "imse" else batch


def _best_so_far(state: EmulatorState, output: ScalarOutput, model: Model, sign: float) -> float:
    """The least predicted value among the best runs, as the best run itself is biased by noise."""
    table = state.table
    values = sign * table.scalars[:, output.position]
    rows = np.argsort(values)[: min(np.isfinite(values).sum(), 200)]
    x = state.inputs.encode(take_rows(table.inputs, rows, table.part))
    return float((sign * output.location(model.predict(x).mean)).min())


def _physical_improvement(
    transform: Transform, sign: float, best: float, mean: Floats, sd: Floats, on_scale: Floats
) -> Floats:
    """The expected improvement in physical units.

    Where the quadrature sees no improvement, the one ``on_scale`` is taken along the tangent.
    """
    limit = float(transform.inverse(np.array(sign * best)))
    clipped = replace(transform, high=limit) if sign > 0 else replace(transform, low=limit)
    value = sign * (limit - clipped.moments(sign * mean, sd)[0])
    tangent = on_scale * transform.slope(np.array(sign * best))
    return np.where(best - mean > -2.5 * sd, value, tangent)


def by_target(
    state: EmulatorState,
    output: ScalarOutput,
    model: Model,
    x: Floats,
    count: int,
    threshold: float | None,
    sign: float,
) -> Batch:
    """Choose a batch by the entropy of passing ``threshold``, or else by expected improvement.

    The improvement is the fall in ``sign`` times the output.

    Each run chosen for the batch is assumed to return its predicted mean (the kriging believer).
    """
    (predicted,) = map_models(predict_rows, [model], x, "Predicting")
    mean = sign * output.location(predicted[:, MEAN])
    posterior = Posterior(model, x, predicted[:, VARIANCE, 0], len(x), None)
    transform = output.transform
    if threshold is None:
        targets = [_best_so_far(state, output, model, sign)]
    else:
        targets = [float(np.nan_to_num(transform.forward(np.array(threshold))))]

    def score() -> Floats:
        sd = output.scale * np.sqrt(posterior.variance()) + 1e-150 * output.scale
        improvement = min(targets) - mean
        z = (improvement / sd).clip(-1e6, 1e6)
        if threshold is None:
            value = improvement * ndtr(z) + sd * np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
            if transform.reshapes:
                value = _physical_improvement(transform, sign, min(targets), mean, sd, value)
        else:
            value = entr(ndtr(z)) + entr(ndtr(-z))
        # Where the criterion underflows, candidates are ranked by how near the target they are.
        return np.maximum(value, 1e-290 / (1 + np.abs(z)))

    def add(candidate: int) -> None:
        posterior.add(candidate)
        if threshold is None:
            targets.append(mean[candidate])

    return _greedy(x, count, score, add)
