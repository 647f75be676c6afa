"""The one model of the predictive variance, for every method.

A method's own variance ``v`` and noise ``n`` hold only if its assumptions do. A prediction has

    variance = f v + b + u,    noise = f n

The factor ``f`` gives held-out errors their best log score. One constant (Katzfuss et al., section
3.4) is right on average. This one is a power of the model's variance and of the roughness near the
point, so it is also right locally. ``b`` is the variance between the levels of an input, from
`distgp.validation.between_levels`. ``u`` is that of effects that no run could show, and is zero
among the runs. Noise that is known takes the place of ``f n``, and any excess joins the variance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri, stdtrit

from distgp.blocks.replicates import KnownNoise
from distgp.distributions import Normal
from distgp.types import JSON, Floats
from distgp.validation.between_levels import BetweenLevels
from distgp.validation.moments import Moments
from distgp.validation.selection import Losses, Move, Trial, better, follow

RARE_ERRORS = (
    Move("local variance", margin=0.03, least_runs=1000),
    Move("narrower", margin=0.01, least_runs=1000),
)
_TINY = 1e-300
"""The amount that is added to a roughness, which can be zero, before its log is taken."""


def _features(moments: Moments) -> Floats:
    """The logs (2, point) in which the log of the factor is linear."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log([moments.total, moments.roughness + _TINY])


class Factor(NamedTuple):
    """The factor ``f`` on a model's variance, as a function of its moments at a point."""

    table: Floats = np.array([[0.0, 1, 1], [0, 0, 0], [0, 0, 0]])
    """The coefficient and the fitted bounds of each term: the constant, then the `_features`."""
    studentised: bool = False
    """Whether the factor includes the roughness, which is then the process's local variance."""

    def __call__(self, moments: Moments) -> Floats:
        coefficients, low, high = self.table[1:].T[..., None]
        terms = coefficients * _features(moments).clip(low, high)
        factor: Floats = np.exp(self.table[0, 0] + terms[0] + terms[1])
        return factor * moments.roughness if self.studentised else factor

    def times(self, multiple: float) -> Factor:
        table = self.table.copy()
        table[0, 0] += math.log(multiple)
        return self._replace(table=table)

    def for_multiple(self, multiple: float) -> Factor:
        """The factor that has the same values where the model's variances are a multiple."""
        table = self.table.copy()
        table[0, 0] -= table[1, 0] * math.log(multiple)
        table[1, 1:] += math.log(multiple)
        return self._replace(table=table)


def fit_factor(
    errors: Floats,
    moments: Moments,
    evidence: int,
    studentised: bool = False,
    noise_shares: Floats | float = 1.0,
) -> Factor:
    """The factor that gives the held-out errors of one column their best log score.

    ``evidence`` counts the independent errors. The fewer they are, the nearer the factor is to a
    constant, and with 0 it is constant. ``noise_shares`` are the runs' own noise over the typical
    one that the model predicts.
    """
    squares = errors**2 / (moments.variance + noise_shares * moments.noise)
    squares = squares / (moments.roughness + _TINY) if studentised else squares
    least = 1e-6 if len(errors) > 4 else 1.0
    if squares.mean() < least:
        return Factor(studentised=studentised).times(least)
    features = _features(moments).T
    low, high = np.quantile(features, [0.01, 0.99], axis=0)
    features = features.clip(low, high)
    # The lowest variances and errors are rounding and chance, and must not set the slopes.
    squares = squares + 1e-4 * squares.mean()
    centred = features - features.mean(axis=0)
    ridge = 40 / max(evidence, _TINY)

    def loss(slopes: Floats) -> tuple[float, Floats]:
        ratios = squares * np.exp(-centred @ slopes)
        value = np.log(ratios.mean()) + 0.5 * ridge * slopes @ slopes
        return value, ridge * slopes - ratios @ centred / ratios.sum()

    bounds = [(-0.7, 0.7), (-0.7, 0.7) if studentised else (0, 2.5)]
    slopes = minimize(loss, np.zeros(2), jac=True, bounds=bounds).x if evidence else np.zeros(2)
    level = np.log(np.mean(squares * np.exp(-features @ slopes)))
    return Factor(np.vstack([[level, 1, 1], np.column_stack([slopes, low, high])]), studentised)


def for_rare_errors(
    factor: Factor, errors: Floats, moments: Moments, evidence: int, noise_shares: Floats | float
) -> Factor:
    """Improve a factor by the `RARE_ERRORS` moves, or else return it as it is.

    The log score heeds a few large errors, as at a jump, and so widens the intervals everywhere.
    """
    modelled = moments.variance + noise_shares * moments.noise

    def trial(own: Factor) -> Trial[Factor]:
        sd = np.sqrt(own(moments) * modelled)
        return Trial(own, Losses(Normal(0.0, sd).crps(errors), errors**2), "")

    def studentised(best: Trial[Factor]) -> Trial[Factor]:
        return trial(fit_factor(errors, moments, evidence, True, noise_shares))

    def narrower(best: Trial[Factor]) -> Trial[Factor]:
        scores = np.abs(errors) / np.sqrt(best.candidate(moments) * modelled)
        share = float(np.quantile(scores, 0.95) / ndtri(0.975))
        return trial(best.candidate.times(share**2)) if 0 < share < 1 else best

    def keeps(move: Move, new: Trial[Factor], best: Trial[Factor]) -> bool:
        return better(new.losses, best.losses, move.margin)

    proposals = {"local variance": studentised, "narrower": narrower}
    return follow(RARE_ERRORS, trial(factor), proposals, keeps, evidence).candidate


def optimism(parameters: int, runs: int) -> float:
    """The factor by which held-out squared errors fall short, if the parameters saw those runs."""
    return min(1 + 3 * (parameters + 3) / runs, 3.0)


def small_sample_inflation(scores: Floats, count: int, parameters: int) -> float:
    """The factor by which a variance must grow because only ``count`` independent errors set it.

    As in Student's t, the model's ``parameters`` have used up some of them. In any case, the 95%
    interval reaches the conformal quantile of the ``scores``, which are the errors in sds.
    """
    student = stdtrit(max(count - parameters, count / 3, 2), 0.975)
    conformal = np.quantile(np.abs(scores), min(0.95 * (1 + 1 / count), 1))
    return float(max(student, conformal) / ndtri(0.975)) ** 2


class VarianceModel(NamedTuple):
    """The correction that turns a model's moments of one column into calibrated ones."""

    factor: Factor = Factor()
    between_levels: BetweenLevels = BetweenLevels()
    known_noise: KnownNoise | None = None
    dof: float = math.inf
    """The degrees of freedom of the Student-t that the errors follow."""

    def apply(
        self, moments: Moments, x: Floats, unseen: Floats | float = 0.0, level: int | None = None
    ) -> Moments:
        """Calibrate the moments at the points ``x``.

        ``level`` is an input whose level was held out to predict them.
        """
        between: Floats | float = 0.0
        if len(self.between_levels.table):
            share, between = self.between_levels.split(x, level)
            moments = moments._replace(variance=share * moments.variance)
        factor = self.factor(moments)
        variance = factor * moments.variance
        noise = factor * moments.noise
        if known := self.known_noise:
            variance = variance + known.excess(noise)
            noise = np.full(len(x), known.of_run)
        return moments._replace(variance=variance + between + unseen, noise=noise)

    def state(self) -> tuple[JSON, dict[str, Floats]]:
        dof = self.dof if math.isfinite(self.dof) else None
        attrs = {"studentised": self.factor.studentised, "dof": dof, "known": self.known_noise}
        levels = self.between_levels.table
        return attrs, {"factor": self.factor.table} | ({"levels": levels} if len(levels) else {})

    @staticmethod
    def restore(attrs: JSON, arrays: Mapping[str, Floats]) -> VarianceModel:
        return VarianceModel(
            Factor(arrays["factor"], attrs["studentised"]),
            BetweenLevels(arrays["levels"]) if "levels" in arrays else BetweenLevels(),
            attrs["known"] and KnownNoise(*attrs["known"]),
            attrs["dof"] or math.inf,
        )
