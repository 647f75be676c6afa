"""Choose the kernel, geometry, trend and nugget that the options leave open.

The search is greedy. It starts from the paper's method and tries one change at a time. A change
stays only if it clearly lowers the CRPS of runs that are left out of their own predictions.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.index import MemoryIndex
from distgp.blocks.partition import memory_index, spanning
from distgp.kernels.cholesky import JITTER
from distgp.methods.covariances import SMOOTHNESS, half_distance
from distgp.methods.exact.trend import TREND_RUNS, ExactTrend, fit_exact_trend
from distgp.methods.geometry import Geometry
from distgp.methods.geometry_family import GeometryFamily, median_warps, steepest_warps
from distgp.methods.global_trend import GlobalTrend, fit_global_trend
from distgp.methods.vecchia.fisher_scoring import TOLERANCE, fisher_scoring
from distgp.methods.vecchia.gauss_newton import fit_geometry
from distgp.methods.vecchia.likelihood import ConditioningSets
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.options import VecchiaOptions
from distgp.methods.vecchia.parameters import Parameters
from distgp.types import Floats
from distgp.validation.validate import Validator

log = logging.getLogger("distgp")

_VALIDATION_RUNS = 1200
_LEAST_GAIN = 0.02
"""The least gain that pays for a change, as a share of the score."""
_SMALL_NOISE = 0.15
"""Below this noise sd the fit is repeated with no noise, as a weak input can pass for noise."""
_TREND_TESTS = 300
_NEGLIGIBLE_RMSE = 1e-3
"""In a large archive, an error that is not worth the time of an exact trend."""
LONGER_RANGES = "longer ranges"
_SMOOTHNESSES = sorted(SMOOTHNESS.values())


class Trial(NamedTuple):
    parameters: Parameters
    runs: MemoryIndex
    crps: Floats
    """Of each held-out run."""
    rmse: float


def with_replicate_noise(p: Parameters) -> Parameters:
    """With a nugget no smaller than the scatter among replicates shows."""
    if p.replicates is None:
        return p
    return replace(p, nugget=max(p.nugget, p.replicates.variance / (p.variance * p.scale**2)))


class Search:
    def __init__(
        self, options: VecchiaOptions, sample: Runs, runs: Runs, noisy: bool, validator: Validator
    ) -> None:
        """``runs`` estimate the parameters. ``noisy`` says that duplicates have proved noise."""
        self.options = options
        self.sample = sample
        self.noisy = noisy
        self.validator = validator
        self.design = validator.splitter.design
        self.reference = None if options._as_published else validator.splitter.reference
        self.data = ConditioningSets(runs, options.fit_neighbors, self.reference)
        self.validation_runs = validator.splitter.validation_runs(
            sample, _VALIDATION_RUNS // (2 if validator.summed else 1)
        )
        self.overlap = float(np.isin(self.validation_runs.ids, runs.ids).mean())
        self.records: list[dict[str, Any]] = []
        self.automatic = {
            k for k in ("kernel", "geometry", "trend") if getattr(options, k) == "auto"
        }
        self.fit_nugget = isinstance(options.nugget, str)

    @cached_property
    def steepest(self) -> Floats:
        return steepest_warps(self.sample.x)

    def validate(self, p: Parameters, runs: MemoryIndex | None = None) -> Trial:
        p = with_replicate_noise(p)
        runs = runs or memory_index(self.sample, p)
        index = spanning(runs, self.sample, p, self.reference)
        model = VecchiaModel.of(p, index, self.options.neighbors, self.validation_runs)
        return Trial(p, runs, *self.validator.compare(model, self.validation_runs))

    def record(self, change: str, trial: Trial, kept: bool) -> None:
        entry = {
            "change": change,
            "crps": float(trial.crps.mean()),
            "rmse": trial.rmse,
            "kept": bool(kept),
        }
        log.info("Tried %s", entry)
        self.records.append(entry)

    def keep_better(self, change: str, best: Trial, trial: Trial, extra: float = 0.0) -> Trial:
        """The trial, if it gains more than chance and ``extra`` parameters would explain."""
        gains = (best.crps - trial.crps) / max(float(best.crps.mean()), 1e-300)
        extra += max(trial.parameters.parameter_count - best.parameters.parameter_count, 0)
        optimism = 1.5 * self.overlap * extra / self.data.size
        needed = max(_LEAST_GAIN, 1.5 * gains.std() / np.sqrt(len(gains))) + optimism
        kept = bool(gains.mean() > needed and trial.rmse < (1 - optimism) * best.rmse)
        self.record(change, trial, kept)
        return trial if kept else best

    def estimate_ranges(
        self, data: ConditioningSets, start: Parameters, rough: bool = False
    ) -> Parameters:
        options = self.options
        return fisher_scoring(
            data,
            start,
            fit_nugget=self.fit_nugget and start.nugget > 0,
            fit_smoothness=options.kernel == "matern" and options.smoothness is None,
            tolerance=max(TOLERANCE, 1e-3 * data.size * rough),
        )

    def refine_geometry(
        self, start: Parameters, evaluations: int, warped: bool = False, linear: bool = False
    ) -> Parameters:
        geometry = start.geometry
        if warped and not geometry.warped:
            start = replace(
                start, geometry=Geometry(geometry.matrix, median_warps(self.data.runs.x))
            )
        warped = warped or geometry.warped
        linear = linear or geometry.linear
        family = GeometryFamily.around(start.geometry, self.data.size, warped=warped, linear=linear)
        if warped:
            family = replace(family, rigid=self.design.few_levelled, steepest=self.steepest)
        return fit_geometry(
            self.data, start, family, fit_nugget=self.fit_nugget, evaluations=evaluations
        )

    def choose_nugget(self, best: Trial, start: Parameters | None = None) -> Trial:
        """Drop the nugget unless it clearly improves the held-out score.

        With ``start``, the model without one is fitted afresh from there.
        """
        p = best.parameters
        if self.options.nugget != "auto" or self.noisy or not p.nugget:
            return best
        if start is None:
            noiseless = self.validate(replace(p, nugget=0.0), best.runs)
        elif p.variance * p.nugget < _SMALL_NOISE**2:
            noiseless = self.validate(
                self.estimate_ranges(self.data, replace(start, nugget=0.0), rough=True)
            )
        else:
            return best
        loss = max(
            noiseless.rmse / (best.rmse or 1), noiseless.crps.mean() / (best.crps.mean() or 1)
        )
        kept = p.nugget < 2 * JITTER or loss < 1 + _LEAST_GAIN
        self.record("no nugget" if start is None else "no nugget, refitted", noiseless, kept)
        return noiseless if kept else best

    def try_kernels(self, best: Trial) -> Trial:
        first = best
        for direction in (1, -1) if "kernel" in self.automatic else ():
            position = _SMOOTHNESSES.index(best.parameters.smoothness) + direction
            while 0 <= position < len(_SMOOTHNESSES):
                p = best.parameters
                smoothness = _SMOOTHNESSES[position]
                geometry = p.geometry.stretched(
                    half_distance(p.smoothness) / half_distance(smoothness)
                )
                p = self.refine_geometry(replace(p, geometry=geometry, smoothness=smoothness), 5)
                before = best
                best = self.keep_better(p.summary.split(",")[0], best, self.validate(p), 1)
                if best is before:
                    break
                position += direction
            if best is not first:
                break
        return best

    def _try_geometry(self, best: Trial, change: str, evaluations: int) -> Trial:
        forced = change in self.options.geometry
        count = np.count_nonzero(best.parameters.geometry.relevance())
        possible = self.data.size >= 6 * count and (count > 1 or change == "warped")
        if not forced and not ("geometry" in self.automatic and possible):
            return best
        p = self.refine_geometry(
            best.parameters, evaluations, change == "warped", change == "linear"
        )
        trial = self.validate(p)
        name = f"{p.geometry.name} geometry"
        if not forced:
            return self.keep_better(name, best, trial)
        self.record(name, trial, True)
        return trial

    def try_warps(self, best: Trial) -> Trial:
        return self._try_geometry(best, "warped", 8)

    def try_map(self, best: Trial) -> Trial:
        return self._try_geometry(best, "linear", 20)

    def _longer(self, p: Parameters) -> Parameters:
        """With twice the ranges, and the variance that keeps the highest derivative as it is."""
        growth = 4.0 ** min(p.smoothness, 4.5)
        nugget = p.nugget / growth if self.fit_nugget else p.nugget
        geometry = p.geometry.stretched(2)
        return replace(p, geometry=geometry, variance=p.variance * growth, nugget=nugget)

    def try_longer_ranges(self, best: Trial) -> Trial:
        """Ranges from a subsample and few neighbours are often too short for the full design."""
        for _ in range(3 if "geometry" in self.automatic else 0):
            rows = best.runs.rows.copy()
            rows[:, : best.runs.dims] /= 2
            index = MemoryIndex(rows, best.runs.dims, ordered=True)
            trial = self.validate(self._longer(best.parameters), index)
            if self.keep_better(LONGER_RANGES, best, trial, 1) is best:
                break
            best = trial
        return best

    def _under_trend(self, p: Parameters, trend: GlobalTrend | ExactTrend) -> Trial:
        scales = p.geometry.relevance()
        geometry = Geometry.scaled(np.maximum(4 * scales / scales.max(), 0.5))
        nugget = 1e-2 if self.fit_nugget else p.nugget
        start = replace(p, geometry=geometry, nugget=nugget, trend="global", global_trend=None)
        runs = self.data.runs
        residuals = runs._replace(y=(runs.y - trend.value(runs.x)) / trend.scale)
        data = ConditioningSets(residuals, self.options.fit_neighbors, self.reference)
        fitted = self.estimate_ranges(data, start, rough=True)
        return self.validate(replace(fitted, global_trend=trend))

    def try_exact_trend(self, best: Trial) -> Trial:
        size = len(self.sample.y)
        plain = not self.design.structured and not self.validator.replicates
        if not ("trend" in self.automatic and plain and size > TREND_RUNS):
            return best
        if size > 10 * TREND_RUNS and best.rmse < _NEGLIGIBLE_RMSE:
            return best
        # The latest runs stay out of the trend, to choose it.
        runs = self.sample.take(slice(-_TREND_TESTS))
        tested = self.sample.take(slice(-_TREND_TESTS, None))
        nugget = "auto" if self.fit_nugget else self.options.nugget
        trend = fit_exact_trend(runs, tested, nugget, best.rmse)
        if trend.scale > 1.5 * best.rmse:  # Too far behind for neighbours to make up.
            errors = np.abs(tested.y - trend.value(tested.x))
            self.record("exact trend alone", best._replace(crps=errors, rmse=trend.scale), False)
            return best
        p = replace(best.parameters, smoothness=min(best.parameters.smoothness, 3.5))
        if "kernel" not in self.automatic:
            p = best.parameters
        trial = self._under_trend(p, trend)
        return self.keep_better(f"trend by {trend.parameters.summary}", best, trial)

    def try_global(self, best: Trial) -> Trial:
        size = len(self.sample.y)
        forced = self.options.trend == "global"
        # In a structured design, the trend would have seen the groups that validate it.
        possible = size >= 2 * _VALIDATION_RUNS and not self.design.structured
        if not forced and not ("trend" in self.automatic and possible):
            return best
        p = best.parameters
        subset = ConditioningSets(self.data.runs.take(slice(600)), 80)
        scales = p.geometry.relevance()
        geometry = Geometry(
            Geometry.scaled(np.maximum(scales / scales.max(), 0.02)).matrix, p.geometry.shapes
        )
        family = GeometryFamily.around(geometry, subset.size, warped=True, linear=False)
        family = replace(family, steepest=self.steepest)
        smooth = replace(
            p,
            geometry=geometry,
            smoothness=np.inf,
            nugget=1e-4,
            trend="zero",
            coefficients=np.zeros(0),
        )
        smooth = fit_geometry(subset, smooth, family, fit_nugget=True, evaluations=12)
        # The runs that validate and calibrate the model stay out of the trend.
        runs = self.sample.take(slice(size - min(size // 3, 3000)))
        global_trend = fit_global_trend(runs, smooth.geometry, smooth.nugget, smooth.variance)
        errors = np.abs(self.validation_runs.y - global_trend.value(self.validation_runs.x))
        trend_only = best._replace(crps=errors, rmse=float(np.sqrt(np.mean(errors**2))))
        if (
            not forced and trend_only.rmse > 4 * best.rmse
        ):  # Too far behind for neighbours to make up.
            self.record("global trend alone", trend_only, False)
            return best
        trial = self._under_trend(p, global_trend)
        if not forced:
            return self.keep_better("global trend", best, trial, smooth.parameter_count)
        self.record("global trend", trial, True)
        return trial

    def repeat(self, start: Parameters, chosen: Parameters, longer: int) -> Parameters:
        """Estimate afresh, with the choices that another search made."""
        stretch = half_distance(start.smoothness) / half_distance(chosen.smoothness)
        geometry = start.geometry.stretched(stretch)
        nugget = start.nugget if chosen.nugget else 0.0
        p = replace(start, geometry=geometry, smoothness=chosen.smoothness, nugget=nugget)
        p = self.estimate_ranges(self.data, p, rough=True)
        if chosen.geometry.warped:
            p = self.refine_geometry(p, 8, warped=True)
        if chosen.geometry.linear:
            p = self.refine_geometry(p, 20, linear=True)
        for _ in range(longer):
            p = self._longer(p)
        return with_replicate_noise(p)

    def resume(self, p: Parameters) -> Parameters:
        """Carry on from an earlier fit, with its choices."""
        scaled = p.geometry.name == "scaled"
        p = self.estimate_ranges(self.data, p, True) if scaled else self.refine_geometry(p, 8)
        return self.try_longer_ranges(self.validate(p)).parameters

    def _attempt(
        self, best: Trial, target_rmse: float, *attempts: Callable[[Trial], Trial]
    ) -> Trial:
        for attempt in attempts:
            if best.rmse < target_rmse:  # Only what the options demand is still done.
                self.automatic = set()
            best = attempt(best)
        return best

    def choose_covariance(self, start: Parameters, target_rmse: float) -> Trial:
        fitted = self.estimate_ranges(self.data, start, rough=bool(self.automatic))
        best = self.validate(fitted)
        self.record(fitted.summary, best, True)
        best = self.choose_nugget(self.choose_nugget(best), start)
        return self._attempt(best, target_rmse, self.try_kernels, self.try_warps, self.try_map)

    def run(
        self, start: Parameters, target_rmse: float, quick: "Search | None" = None
    ) -> Parameters:
        """``target_rmse`` is a held-out RMSE that leaves nothing worth searching for.

        A ``quick`` search, on fewer runs, may choose the kernel and the kind of geometry.
        """
        options = self.options
        if options._as_published:
            return self.estimate_ranges(self.data, start)
        best = (quick or self).choose_covariance(start, target_rmse)
        if quick:
            self.records += quick.records
            trial = self.validate(self.refine_geometry(best.parameters, 8))
            best = self.keep_better(f"estimated on {self.data.size:,} runs", best, trial)
        attempts = self.try_longer_ranges, self.try_global, self.try_exact_trend
        best = self._attempt(best, target_rmse, *attempts)
        if best.parameters.global_trend and options.geometry not in ("auto", "scaled"):
            best = self.try_map(self.try_warps(best))
        return self.choose_nugget(best).parameters
