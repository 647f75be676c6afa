"""The restricted likelihood of an exact Gaussian process, and its maximum under a prior.

The variance is profiled out. Steps use the average information (Gilmour, Thompson and Cullis 1995),
which costs no more than the gradient.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.special import expit, logit

from distgp.blocks.column import Runs
from distgp.kernels.exact import derivative_products
from distgp.methods.covariances import half_distance
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.exact.posterior import factorise, whiten
from distgp.methods.geometry import Geometry
from distgp.methods.geometry_family import GeometryFamily, median_warps
from distgp.types import Floats

# As in `GeometryFamily.limits`: bounds, the largest step, and the mean and sd of a normal prior.
_LOG_RELEVANCE_PRIOR = [0.0, 4.0]
_LOGIT_WEIGHT = [-12.0, 8.0, 2.0, -1.0, 3.0]
_LOG_TREND = [-15.0, 15.0, 2.5, -1.0, 4.0]
_LOG_NUGGET = [-28.0, 9.0, 3.0, -4.0, 8.0]


class Data(NamedTuple):
    runs: Runs
    shares: Floats
    """Each run's noise variance, over that of a single replicate."""
    rigid: tuple[int, ...] = ()
    """The inputs with few levels, which are not warped."""

    def may_alias(self, p: ExactParameters) -> bool:
        """Whether a range is shorter than the gaps between an input's few levels.

        A map that mixes the inputs can then fold a wave so that the levels line up.
        """
        gaps = [np.diff(np.unique(self.runs.x[:, j])).max(initial=0.0) for j in self.rigid]
        steps = p.geometry.relevance()[list(self.rigid)] * gaps
        return bool((steps > 1.2 * half_distance(p.smoothness)).any())


class Likelihood:
    """The restricted likelihood at some parameters. Derivatives are computed only on request."""

    def __init__(self, data: Data, p: ExactParameters) -> None:
        y = data.runs.y
        self.data = data
        self.rows = p.rows(data.runs.x)
        self.lower, _ = factorise(self.rows, p, data.shares)
        u, r = whiten(self.lower, np.column_stack([np.ones(len(y)), y])).T
        self.unit = u / np.linalg.norm(u)
        self.residual = r - self.unit * (self.unit @ r)
        variance = max(self.residual @ self.residual / max(len(y) - 1, 1), 1e-30)
        self.parameters = replace(p, variance=float(variance))
        log_det = 2 * np.log(self.lower.diagonal()).sum() + np.log(u @ u)
        self.value = -0.5 * float((len(y) - 1) * (np.log(2 * np.pi * variance) + 1) + log_det)

    def _derivatives(self, family: GeometryFamily) -> tuple[Floats, Floats]:
        """The terms ``dK α`` (run, parameter) and ``tr(P dK)``, for restricted precision ``P``."""
        p = self.parameters
        dims = p.dense.dims
        both = np.column_stack([self.residual, self.unit])
        alpha, constant = solve_triangular(
            self.lower, both, lower=True, trans=1, check_finite=False
        ).T
        precision = lapack.dpotri(self.lower, lower=True)[0].T
        precision = precision + precision.T
        precision[np.diag_indices(len(alpha))] /= 2
        precision -= np.outer(constant, constant)
        count, features, terms, coefficients = family.jacobian(p.geometry, self.data.runs.x)
        parameter, coordinate, feature = terms.T
        moves = features[:, feature] * coefficients
        plain = dims * (2 if p.structure == "anova" else 1)
        vectors = np.vstack([np.tile(alpha, (plain, 1)), moves.T * alpha])
        derivatives = np.append(np.arange(plain), coordinate)
        products, sums = derivative_products(
            self.rows[:, :dims], p.dense, precision, derivatives, vectors
        )
        to_parameter = np.eye(count)[parameter]
        changes = [(moves * products[:, coordinate] - products[:, plain:]) @ to_parameter]
        traces = [2 * np.sum(moves * sums[:, coordinate], axis=0) @ to_parameter]
        if p.structure == "anova":
            by_logit = p.dense.weights * (1 - p.dense.weights)
            changes.append(products[:, dims:plain] * by_logit)
            traces.append(sums[:, dims:].sum(axis=0) * by_logit)
        for power, variance in enumerate(p.trend, 1):
            matrix = variance * (self.rows[:, dims:] @ self.rows[:, dims:].T) ** power
            changes.append(matrix @ alpha)
            traces.append(np.vdot(precision, matrix))
        changes.append(p.nugget * self.data.shares * alpha)
        traces.append(p.nugget * self.data.shares @ precision.diagonal())
        return np.column_stack(changes), np.hstack(traces)

    def score(self, family: GeometryFamily) -> tuple[Floats, Floats]:
        """The gradient and the average information, in the parameters of a `ParameterVector`."""
        changes, traces = self._derivatives(family)
        variance = self.parameters.variance
        white = whiten(self.lower, changes)
        along = self.residual @ white
        white -= np.outer(self.unit, self.unit @ white)
        white -= np.outer(self.residual, along / (self.residual @ self.residual + 1e-300))
        return 0.5 * (along / variance - traces), 0.5 * white.T @ white / variance


class ParameterVector:
    """Parameters as a vector: the geometry's, logits of weights, logs of trend and nugget."""

    def __init__(self, data: Data, start: ExactParameters, linear: bool, fit_nugget: bool) -> None:
        runs = len(data.runs.y)
        geometry = start.geometry
        family = GeometryFamily.around(geometry, runs, linear=linear, rigid=data.rigid)
        self.family = family
        self.base = start
        self.fit_nugget = fit_nugget and start.nugget > 0
        weights = start.weights[family.pivots] if len(start.weights) else start.weights
        nugget = np.log([start.nugget if self.fit_nugget else 1.0])
        parts = [family.start(), logit(weights), np.log(start.trend), nugget]
        self._ends = np.cumsum([len(part) for part in parts[:-1]])
        others = [_LOGIT_WEIGHT] * len(weights) + [_LOG_TREND] * len(start.trend) + [_LOG_NUGGET]
        limits = np.column_stack([self.family.limits(), *others])
        self.dims = len(family.pivots)
        limits[3:, : self.dims] = np.array(_LOG_RELEVANCE_PRIOR)[:, None]
        if geometry.warped:
            bends = slice(self._ends[0] - 2 * self.dims, self._ends[0] - self.dims)
            limits[3, bends] = median_warps(data.runs.x)[family.pivots, 0]
        if not self.fit_nugget:
            limits[[0, 1, 3], -1] = 0.0
        self.low, self.high, self.largest_step, self._centre, self._sd = limits
        self.start = np.concatenate(parts).clip(self.low, self.high)
        # The jointly robust prior (Gu 2019) falls with the sum of the relevances. That keeps ranges
        # from collapsing, and switches inputs off unless the runs show their effect.
        self._rate = (self.dims + 0.2) * runs ** (-2 / self.dims) / half_distance(start.smoothness)

    def parameters(self, theta: Floats) -> ExactParameters:
        geometry, logits, trend, nugget = np.split(theta, self._ends)
        weights = self.base.weights.copy()
        if len(logits):
            weights[self.family.pivots] = expit(logits)
        return replace(
            self.base,
            geometry=self.family.geometry(geometry),
            weights=weights,
            trend=np.exp(trend),
            nugget=float(np.exp(nugget[0])) if self.fit_nugget else self.base.nugget,
        )

    def prior(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """The log prior density up to a constant, its gradient, and its precision."""
        dims = self.dims
        gap = theta - self._centre
        precision = np.diag(self._sd**-2.0)
        precision[:dims, :dims] += self.base.pooling * (np.eye(dims) - 1 / dims)
        gradient = -precision @ gap
        value = 0.5 * gap @ gradient
        penalties = self._rate * np.exp(theta[:dims]) / (dims if self.base.pooling else 1)
        gradient[:dims] -= penalties
        precision[:dims, :dims] += np.diag(penalties)
        return float(value - penalties.sum()), gradient, precision


def _step(gradient: Floats, information: Floats, largest: Floats) -> Floats:
    """Newton's step. A parameter that would go too far is held back, for the others' sake."""
    information = information.copy()
    for _ in range(8):
        covariance = np.linalg.inv(information)
        step = covariance @ gradient
        excess = np.maximum(np.abs(step) / largest, 1.0)
        if excess.max() < 1.2:
            break
        information[np.diag_indices(len(step))] += (excess - 1) / np.abs(covariance.diagonal())
    return np.asarray(step.clip(-largest, largest))


def maximise(
    data: Data,
    start: ExactParameters,
    *,
    fit_nugget: bool,
    linear: bool = False,
    iterations: int = 25,
    rival: float = -np.inf,
) -> ExactParameters:
    """Find the posterior mode.

    The search stops early if it cannot come near a ``rival``'s evidence.
    """
    vector = ParameterVector(data, start, linear, fit_nugget)
    theta = vector.start
    point = Likelihood(data, vector.parameters(theta))
    tolerance = 0.1 + 1e-3 * len(data.runs.y)
    damping = 0.0
    scale = 1.0
    converged = False
    for iteration in range(1, iterations + 1):
        log_prior, prior_gradient, precision = vector.prior(theta)
        gradient, information = point.score(vector.family)
        gradient += prior_gradient
        information += precision + 1e-10 * np.diag(information.diagonal())
        objective = point.value + log_prior
        free = np.ix_(*[vector.low < vector.high] * 2)
        occam = np.linalg.slogdet(information[free])[1] - np.linalg.slogdet(precision[free])[1]
        moving = ~np.where(gradient > 0, theta >= vector.high, theta <= vector.low)
        information = information[np.ix_(moving, moving)]
        gain = 0.0
        for _ in range(4):
            step = np.zeros(len(theta))
            damped = (information + damping * np.diag(information.diagonal())) / scale
            step[moving] = (
                _step(gradient[moving], damped, vector.largest_step[moving]) if moving.any() else 0
            )
            expected = float(step @ gradient)
            if expected < tolerance:
                break
            proposal = (theta + step).clip(vector.low, vector.high)
            trial = Likelihood(data, vector.parameters(proposal))
            gain = trial.value + vector.prior(proposal)[0] - objective
            if gain > 0:
                theta = proposal
                point = trial
                damping /= 4
                scale = min(max(scale / max(2 - 2 * gain / expected, 0.6), 0.4), 3.0)
                break
            damping = max(5 * damping, 0.003)
            scale /= 2.5
        evidence = objective + max(gain, 0.0) - 0.5 * occam
        converged = gain < tolerance / 2
        if converged or (iteration > 2 and evidence + 8 * gain + 20 < rival):
            break
    return replace(
        point.parameters, evidence=float(evidence), iterations=iteration, converged=bool(converged)
    )


def without_inactive(data: Data, p: ExactParameters) -> ExactParameters:
    """Drop the weakest inputs, as long as that costs under a unit of log-likelihood in all."""
    relevance = p.radial_geometry().relevance()
    weak = np.argsort(relevance)[: np.sum(relevance < 0.03 * relevance.max())]
    if p.geometry.linear or not len(weak):
        return p
    least = Likelihood(data, p).value - 1
    low = 0
    high = len(weak)
    while low < high:
        count = (low + high + 1) // 2
        kept = p.geometry.relevance()
        kept[weak[:count]] = 0.0
        geometry = Geometry(Geometry.scaled(kept).matrix, p.geometry.shapes)
        trial = Likelihood(data, replace(p, geometry=geometry))
        if trial.value > least:
            p = trial.parameters
            low = count
        else:
            high = count - 1
    return p
