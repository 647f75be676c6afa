"""Fisher scoring of the ranges, the nugget and the smoothness (Katzfuss et al., section 3.2)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distgp.kernels.cholesky import JITTER
from distgp.methods.covariances import SMOOTHNESS_BOUNDS, covariance
from distgp.methods.geometry import Geometry
from distgp.methods.geometry_family import RANGE_BOUNDS
from distgp.methods.vecchia.likelihood import ConditioningSets, evaluate, patch_terms
from distgp.methods.vecchia.parameters import Parameters
from distgp.types import Bools, Floats

NUGGET_BOUNDS = (JITTER, 1e4)
MAX_ITERATIONS = 60
TOLERANCE = 1e-2
"""The expected gain in log-likelihood below which scoring stops: a tenth of a standard error."""

# Smooth outputs pull the variance and the ranges up without end, so each unit of variance past
# this costs one unit of log-likelihood. The output has unit variance.
_FREE_VARIANCE = 6.0


class _Iterate(NamedTuple):
    theta: Floats
    objective: float
    gradient: Floats
    information: Floats
    fitted: Parameters


def penalised_variance(unpenalised: float, size: int) -> tuple[float, float]:
    """The best variance under the penalty, and the penalty there."""
    if unpenalised <= _FREE_VARIANCE:
        return unpenalised, 0.0
    variance = max(2 * unpenalised / (1 + np.sqrt(1 + 8 * unpenalised / size)), _FREE_VARIANCE)
    return variance, variance - _FREE_VARIANCE


def _evaluate(data: ConditioningSets, start: Parameters, theta: Floats, free: Bools) -> _Iterate:
    """The penalised profile likelihood at ``theta``: log ranges, log nugget, log smoothness."""
    nugget = float(np.exp(theta[-2])) if free[-2] else start.nugget
    smoothness = float(np.exp(theta[-1])) if free[-1] else start.smoothness
    geometry = Geometry.scaled(np.exp(-theta[:-2]))
    curves = covariance(smoothness, differentiable=bool(free[-1]))
    terms = data.total(patch_terms, replace(start, geometry=geometry, nugget=nugget), curves)
    variance, penalty = penalised_variance(evaluate(terms, data.size).variance, data.size)
    value, gradient, information, variance, coefficients = evaluate(terms, data.size, variance)
    information[0, 0] += variance if penalty else 0.0
    cross = information[1:, 0]
    information = information[1:, 1:] - np.outer(cross, cross) / information[0, 0]
    fitted = replace(
        start,
        geometry=geometry,
        smoothness=smoothness,
        nugget=nugget,
        variance=float(variance),
        coefficients=coefficients,
        log_likelihood=value,
    )
    return _Iterate(theta, value - penalty, gradient[1:], information, fitted)


def _step(point: _Iterate, moving: Bools, damping: float) -> Floats:
    """The scoring step. Parameters that would go too far are held at the limit, for the rest."""
    information = point.information + 1e-9 * np.eye(len(moving))
    information = information + damping * np.diag(np.diag(information))
    limit = np.append(np.full(len(moving) - 2, 1.5), [4.0, 0.5])
    step = np.zeros(len(moving))
    unclipped = moving.copy()
    while unclipped.any():
        gradient = (
            point.gradient[unclipped]
            - information[np.ix_(unclipped, ~unclipped)] @ step[~unclipped]
        )
        step[unclipped] = np.linalg.lstsq(
            information[np.ix_(unclipped, unclipped)], gradient, rcond=1e-15
        )[0]
        excess = np.where(unclipped, np.abs(step) / limit, 0.0)
        worst = int(np.argmax(excess))
        if excess[worst] <= 1:
            break
        step[worst] = np.sign(step[worst]) * limit[worst]
        unclipped[worst] = False
    return step


def _accelerate(step: Floats, theta: Floats) -> Floats:
    """Take the step in 1 / range² for weak inputs, and in the nugget itself, where they shrink.

    The covariance is linear in those. In logarithms, one that heads for zero falls by only a
    constant factor each iteration.
    """
    fast = step.copy()
    weak = (theta[:-2] > theta[:-2].min() + 3.0) & (step[:-2] > 0)
    fast[:-2][weak] = -0.5 * np.log(np.maximum(1 - 2 * step[:-2][weak], np.exp(-3.0)))
    if step[-2] < 0:
        fast[-2] = np.log(max(1 + step[-2], np.exp(-4.0)))
    return fast


def fisher_scoring(
    data: ConditioningSets,
    start: Parameters,
    *,
    fit_nugget: bool,
    fit_smoothness: bool,
    tolerance: float = TOLERANCE,
) -> Parameters:
    relevance = start.geometry.relevance()
    inputs = len(relevance)
    low, high = np.log([RANGE_BOUNDS] * inputs + [NUGGET_BOUNDS, SMOOTHNESS_BOUNDS]).T
    with np.errstate(divide="ignore"):
        theta = np.log(np.append(1 / relevance, [start.nugget, start.smoothness])).clip(low, high)
    free = np.append(np.ones(inputs, bool), [fit_nugget, fit_smoothness])

    data.reorder(Geometry.scaled(np.exp(-theta[:-2])))
    point = _evaluate(data, start, theta, free)
    converged = False
    damping = 0.0
    gains: list[float] = []
    for iteration in range(1, MAX_ITERATIONS + 1):
        pinned = np.where(point.gradient > 0, point.theta >= high, point.theta <= low)
        moving = free & ~pinned
        step = _step(point, moving, 0.0)
        expected_gain = abs(float(step @ point.gradient))
        converged = expected_gain < tolerance or (
            len(gains) > 4 and sum(gains[-5:]) < 20 * tolerance
        )
        while not converged:
            step = _step(point, moving, damping) / (1 + 10 * damping)
            taken = step if damping else _accelerate(step, point.theta)
            trial = _evaluate(data, start, (point.theta + taken).clip(low, high), free)
            gain = trial.objective - point.objective
            if gain > 0:
                gains.append(gain)
                point = trial
                damping = damping / 4 if damping > 0.02 else 0.0
                break
            damping = max(5 * damping, 0.02)
            converged = abs(float(step @ point.gradient)) < tolerance
        due = iteration > 1 and iteration & (iteration - 1) == 0
        # Each order defines its own likelihood, so the order is frozen well before the last step.
        due = (due or converged) and iteration <= 32
        if due and data.reorder(point.fitted.geometry):
            point = _evaluate(data, start, point.theta, free)
            converged = False
            damping = 0.0
            gains.clear()
        if converged:
            break
    if (inactive := _inactive(point)).any():
        point = _evaluate(
            data, start, np.where([*inactive, False, False], np.inf, point.theta), free
        )
    return replace(point.fitted, iterations=iteration, converged=bool(converged))


def _inactive(point: _Iterate) -> Bools:
    """Flag inputs with a far longer range, whose removal costs under 0.5 in log-likelihood.

    A threshold on the range alone would drop weak inputs that an accurate emulator still needs.
    """
    ranges = np.exp(point.theta[:-2])
    information = np.diag(point.information)[:-2]
    inactive = ((ranges > 50 * ranges.min()) & (information < 4)) | (
        ranges > 0.99 * RANGE_BOUNDS[1]
    )
    inactive[np.argmin(ranges)] = False
    return np.asarray(inactive)
