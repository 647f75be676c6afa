"""The mean of an exact Gaussian process on some of the runs, as a trend for all of them.

Nearest neighbours see too little of additive effects, or of many inputs that each matter a little.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distgp.blocks.column import Runs
from distgp.kernels.exact import weighted_sums
from distgp.methods.exact.likelihood import Data, maximise
from distgp.methods.exact.options import ExactGPOptions
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.exact.posterior import Posterior
from distgp.methods.exact.search import Search
from distgp.methods.geometry import Geometry
from distgp.methods.moves import EXACT, MOST_EXACT
from distgp.models.model import ModelState
from distgp.models.residual import Trend
from distgp.types import Floats
from distgp.validation.holdout import HeldOut

_SCREENING_SIZES = 150, 600
"""The numbers of runs for the parameters and for the mean, in the quick first fit."""
_PREFIX = "exact_"


@dataclass(frozen=True, eq=False)
class ExactTrend(Trend):
    parameters: ExactParameters
    x: Floats
    weights: Floats
    constant: float
    left_out: Floats
    """Rows of a run and the change in the mean there without it, in ascending order of run."""
    scale: float = 1.0
    """The standard deviation of the residual at other runs."""

    kind = "exact_trend"

    @staticmethod
    def of(p: ExactParameters, runs: Runs, shares: Floats | None = None) -> ExactTrend:
        """Make the trend from the posterior mean given ``runs``. ``shares`` scale their nuggets."""
        shares = np.ones(len(runs.y)) if shares is None else shares
        posterior = Posterior(p, runs, shares)
        weights, constant, errors = posterior.mean_weights()
        shifts = weights * (p.nugget * shares + posterior.jitter) - errors
        left_out = np.column_stack([runs.ids, shifts])[np.argsort(runs.ids)]
        return ExactTrend(p, runs.x, weights, float(constant), left_out)

    @property
    def geometry(self) -> Geometry:
        return self.parameters.radial_geometry()

    @cached_property
    def _rows(self) -> Floats:
        return self.parameters.rows(self.x)

    def value(self, x: Floats) -> Floats:
        p = self.parameters
        return self.constant + weighted_sums(self._rows, p.rows(x), p.dense, self.weights)

    def gradient(self, x: Floats) -> Floats:
        return self.parameters.mean_gradient(self._rows, self.weights, x)[..., None]

    def relevance(self) -> Floats:
        return self.geometry.relevance()[:, None]

    def refitted(self, runs: Runs) -> ExactTrend:
        fitted = runs.take(slice(EXACT.fitted))
        data = Data(fitted, np.ones(len(fitted.y)))
        p = maximise(data, self.parameters, fit_nugget=self.parameters.nugget > 0)
        return ExactTrend.of(p, runs.take(slice(len(self.x))))

    def held_out_shift(self, held_out: HeldOut) -> Floats:
        runs = held_out.runs
        own, shifts = self.left_out.T
        at = np.searchsorted(own, runs) % len(own)
        return np.asarray((own[at] == runs) * shifts[at])

    def unseen_variance(self, x: Floats) -> Floats:
        """The variance to add outside the box, where the residual's variance is too small.

        It grows to the trend's own variance.
        """
        p = self.parameters
        beyond = (x - x.clip(-0.02, 1.02)).clip(-1e6, 1e6) * self.geometry.relevance()
        squares = np.sum(beyond**2, axis=1)
        return np.asarray(min(p.variance, 100.0) * (squares / (1 + squares)) ** 2)[:, None]

    def tested_on(self, runs: Runs) -> ExactTrend:
        errors = runs.y - self.value(runs.x)
        return replace(self, scale=max(math.sqrt(np.mean(errors**2)), 1e-12))

    def state(self) -> ModelState:
        attrs, arrays = self.parameters.state()
        arrays |= {"x": self.x, "mean_weights": self.weights, "left_out": self.left_out}
        attrs |= {"constant": self.constant, "scale": self.scale}
        return ModelState(self.kind, attrs, {_PREFIX + name: a for name, a in arrays.items()})

    @staticmethod
    def restore(state: ModelState) -> ExactTrend:
        attrs = state.attrs
        arrays = {
            k.removeprefix(_PREFIX): v for k, v in state.arrays.items() if k.startswith(_PREFIX)
        }
        p = ExactParameters.restore(attrs, arrays)
        parts = arrays["x"], arrays["mean_weights"], attrs["constant"], arrays["left_out"]
        return ExactTrend(p, *parts, attrs["scale"])


def _search(runs: Runs, size: int, nugget: float | str) -> Search:
    runs = runs.take(slice(size))
    return Search(ExactGPOptions(nugget=nugget), Data(runs, np.ones(len(runs.y))), False)


def _best(candidates: list[ExactParameters], runs: Runs, tested: Runs) -> ExactTrend:
    trends = [ExactTrend.of(p, runs).tested_on(tested) for p in candidates]
    return min(trends, key=lambda trend: trend.scale)


def quick_trend(runs: Runs, shares: Floats, options: ExactGPOptions) -> tuple[ExactTrend, Floats]:
    """A smooth function through a few noisy runs, and its leave-one-out errors."""
    data = Data(runs.take(slice(300)), shares[:300])
    search = Search(options, data, True)
    trend = ExactTrend.of(search.run(search.guide(), True)[0], runs, shares)
    each_alone = HeldOut(runs.ids, np.empty((0, 0), np.uint16))
    return trend, runs.y - trend.predict(runs.x, each_alone).mean[:, 0]


def fit_exact_trend(runs: Runs, tested: Runs, nugget: float | str, rival: float) -> ExactTrend:
    """Fit an exact trend, starting with a quick fit to few runs.

    The quick fit is the result if its RMSE is far above the ``rival``'s.
    """
    search = _search(runs, max(_SCREENING_SIZES[0], 8 * runs.x.shape[1]), nugget)
    few = runs.take(slice(_SCREENING_SIZES[1]))
    trend = _best(search.first_fits(search.guide())[:2], few, tested)
    # The smaller an error is, the faster it falls with more runs and a better kernel.
    if trend.scale**1.4 > 1.5 * rival:
        return trend
    search = _search(runs, EXACT.fitted, nugget)
    p = _best(search.run(search.guide(), True)[:3], runs.take(slice(1000)), tested).parameters
    return _best([p], runs.take(slice(MOST_EXACT)), tested)
