"""Fit warps and linear maps, by Gauss-Newton steps on Vecchia's likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distgp.blocks.ordering import Patch
from distgp.kernels.adjoint import sensitivities
from distgp.methods.covariances import covariance
from distgp.methods.geometry_family import GeometryFamily
from distgp.methods.vecchia.fisher_scoring import NUGGET_BOUNDS, penalised_variance
from distgp.methods.vecchia.likelihood import ConditioningSets
from distgp.methods.vecchia.parameters import Parameters
from distgp.types import Floats


class Sums(NamedTuple):
    log_det: Floats
    quadratic: Floats
    d_log_det: Floats
    d_quadratic: Floats
    variance_squares: Floats
    mean_squares: Floats


def patch_sums(patch: Patch, p: Parameters, family: GeometryFamily) -> Sums:
    residual = p.process(patch.y) - p.regression(patch.x)
    jacobian = family.jacobian(p.geometry, patch.x)
    curves = covariance(p.smoothness)
    e, precision, by_variance, by_mean = sensitivities(
        p.embed(patch.x), residual, patch.sets, curves, p.nuggets(patch.ids), jacobian
    )
    return Sums(
        -2 * np.log(precision).sum(),
        e @ e,
        by_variance.sum(axis=0),
        -2 * e @ by_mean - e**2 @ by_variance,
        by_variance.T @ by_variance,
        by_mean.T @ by_mean,
    )


class Iterate(NamedTuple):
    objective: float
    gradient: Floats
    information: Floats
    fitted: Parameters


def evaluate_geometry(data: ConditioningSets, p: Parameters, family: GeometryFamily) -> Iterate:
    """The penalised likelihood with the variance profiled out, in the family and the log nugget."""
    sums = data.total(patch_sums, p, family)
    size = data.size
    variance, penalty = penalised_variance(max(float(sums.quadratic) / size, 1e-30), size)
    value = -0.5 * float(
        size * np.log(2 * np.pi * variance) + sums.log_det + sums.quadratic / variance
    )
    shared = np.outer(sums.d_log_det, sums.d_log_det) / (size + (2 * variance if penalty else 0))
    return Iterate(
        value - penalty,
        -0.5 * (sums.d_log_det + sums.d_quadratic / variance),
        sums.mean_squares / variance + 0.5 * (sums.variance_squares - shared),
        replace(p, variance=float(variance), log_likelihood=value),
    )


def fit_geometry(
    data: ConditioningSets,
    start: Parameters,
    family: GeometryFamily,
    *,
    fit_nugget: bool,
    evaluations: int,
) -> Parameters:
    """Improve the geometry, in at most ``evaluations`` evaluations. The trend stays as it is."""
    fit_nugget = fit_nugget and start.nugget > 0
    theta = np.append(family.start(), np.log(start.nugget) if fit_nugget else 0.0)
    last = [*np.log(NUGGET_BOUNDS), 3.0, theta[-1], 30.0]
    low, high, largest_step, centre, sd = np.column_stack([family.limits(), last])
    free = np.append(low[:-1] < high[:-1], fit_nugget)

    def at(theta: Floats) -> Iterate:
        nugget = float(np.exp(theta[-1])) if fit_nugget else start.nugget
        likelihood = evaluate_geometry(
            data, replace(start, geometry=family.geometry(theta[:-1]), nugget=nugget), family
        )
        gap = (theta - centre) / sd
        information = likelihood.information + np.diag(sd**-2.0)
        return Iterate(
            likelihood.objective - 0.5 * gap @ gap,
            likelihood.gradient - gap / sd,
            information,
            likelihood.fitted,
        )

    data.reorder(family.base)
    point = at(theta)
    damping = 0.0
    step_scale = 1.0
    first = point
    tolerance = max(0.05, 1e-3 * min(data.size, 5000))  # A thousandth of the error, near enough.
    for count in range(2, evaluations + 1):
        moving = free & ~np.where(point.gradient > 0, theta >= high, theta <= low)
        information = point.information[np.ix_(moving, moving)]
        information = information + damping * np.diag(np.diag(information))
        step = np.zeros(len(theta))
        for _ in range(12):  # A parameter that would go too far is held back, for the others' sake.
            step[moving] = step_scale * np.linalg.solve(information, point.gradient[moving])
            excess = np.maximum(np.abs(step) / largest_step, 1.0)[moving]
            if excess.max() < 1.2:
                break
            information[np.diag_indices(len(excess))] += (excess - 1) / np.diag(
                np.linalg.inv(information)
            )
        expected_gain = float(step @ point.gradient)
        stalled = expected_gain < tolerance and (point is not first or count > 4)
        if not stalled:
            proposal = (theta + step.clip(-largest_step, largest_step)).clip(low, high)
            trial = at(proposal)
            gain = trial.objective - point.objective
            if gain > 0:
                # Gauss-Newton overrates the curvature where the model is wrong, so the step adapts.
                step_scale = min(max(step_scale / max(2 - 2 * gain / expected_gain, 0.6), 0.5), 4.0)
                theta = proposal
                point = trial
                damping = damping / 4
                stalled = gain < tolerance / 2
            else:
                damping = max(4 * damping, 0.003)
                step_scale = step_scale / 2
        if (
            (stalled or count % 4 == 0)
            and count < evaluations - 1
            and data.reorder(point.fitted.geometry)
        ):
            point = at(theta)
        elif stalled:
            break
    return point.fitted
