"""Choose the kernel, geometry, trend and nugget that the options leave open.

`distgp.methods.moves` gives the order of the moves. This module says how each is made.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.partition import memory_index, spanning
from distgp.methods.covariances import half_distance, kernel_name
from distgp.methods.exact.trend import ExactTrend, fit_exact_trend
from distgp.methods.geometry import Geometry, KernelLadder
from distgp.methods.geometry_family import GeometryFamily, median_warps, steepest_warps
from distgp.methods.global_trend import GlobalTrend, fit_global_trend
from distgp.methods.method import Hints
from distgp.methods.moves import CALIBRATING, MOST_EXACT, VECCHIA
from distgp.methods.vecchia.fisher_scoring import TOLERANCE, fisher_scoring
from distgp.methods.vecchia.gauss_newton import fit_geometry
from distgp.methods.vecchia.likelihood import ConditioningSets
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.options import VecchiaOptions
from distgp.methods.vecchia.parameters import Parameters
from distgp.models.model import Model
from distgp.models.residual import Residual
from distgp.types import Floats
from distgp.validation.selection import Losses, Move, Selection, Trial, follow
from distgp.validation.validate import Validator

_TREND_TESTS = 300
_NEGLIGIBLE_RMSE = 1e-3
"""The RMSE below which an exact trend is not worth its time in a large archive."""


class Candidate(NamedTuple):
    parameters: Parameters
    """The parameters of the process, which models the residuals if there is a trend."""
    trend: GlobalTrend | ExactTrend | None = None

    def residuals(self, runs: Runs) -> Runs:
        return self.trend.residuals(runs) if self.trend else runs

    def around(self, model: VecchiaModel) -> Model:
        """The model of the column, from that of the residuals."""
        return Residual(model, self.trend) if self.trend else model

    def on_sample(self, sample: Runs, validator: Validator, neighbors: int) -> Model:
        """An uncalibrated model of these runs alone."""
        p = self.parameters
        runs = self.residuals(sample)
        index = spanning(memory_index(runs, p), runs, p, validator.splitter.reference)
        return self.around(VecchiaModel.of(p, index, neighbors, runs))


Proposal = Callable[[Trial[Candidate]], Trial[Candidate] | None]


class Search(Selection, ABC):
    """The common base of the search on a sample and the search among all the runs."""

    def __init__(
        self,
        options: VecchiaOptions,
        data: ConditioningSets,
        sample: Runs,
        rigid: tuple[int, ...] = (),
    ) -> None:
        """Set up a search that estimates from ``data``. The ``rigid`` inputs are not warped."""
        super().__init__()
        self.options = options
        self.data = data
        self.sample = sample
        self.rigid = rigid
        self.fit_nugget = isinstance(options.nugget, str)

    @abstractmethod
    def losses(self, candidate: Candidate) -> Losses:
        """The losses of a candidate on the held-out runs."""

    def trial(self, candidate: Candidate, change: str) -> Trial[Candidate]:
        candidate = candidate._replace(parameters=candidate.parameters.with_replicate_noise())
        return Trial(candidate, self.losses(candidate), change)

    @cached_property
    def steepest(self) -> Floats:
        return steepest_warps(self.sample.x)

    def estimate_ranges(self, start: Parameters, tolerance: float = 1e-3) -> Parameters:
        """Estimate a scaled geometry, down to a gain of ``tolerance`` in log-likelihood per run."""
        options = self.options
        return fisher_scoring(
            self.data,
            start,
            fit_nugget=self.fit_nugget and start.nugget > 0,
            fit_smoothness=options.kernel == "matern" and options.smoothness is None,
            tolerance=max(TOLERANCE, tolerance * self.data.size),
        )

    def estimate_geometry(
        self, start: Parameters, evaluations: int, linear: bool = False
    ) -> Parameters:
        """Estimate a geometry of the same kind as the start's, or a ``linear`` one."""
        steepest = self.steepest if start.geometry.warped else None
        family = GeometryFamily.around(
            start.geometry, self.data.size, linear=linear, rigid=self.rigid, steepest=steepest
        )
        return fit_geometry(
            self.data, start, family, fit_nugget=self.fit_nugget, evaluations=evaluations
        )

    def _other_kernel(
        self, ladder: KernelLadder, by: int, best: Trial[Candidate]
    ) -> Trial[Candidate] | None:
        p = best.candidate.parameters
        if not (step := ladder.step(p.geometry, p.smoothness, by)):
            return None
        p = self.estimate_geometry(replace(p, geometry=step[0], smoothness=step[1]), 5)
        return self.trial(Candidate(p), f"{kernel_name(p.smoothness)} kernel")

    def kernel_moves(self) -> dict[str, Proposal]:
        if self.options.kernel != "auto":
            return {}
        other = partial(self._other_kernel, KernelLadder())
        return {"smoother kernel": partial(other, 1), "rougher kernel": partial(other, -1)}


class SampleSearch(Search):
    """The search among a sample of the runs, of which the first estimate the parameters."""

    def __init__(
        self,
        options: VecchiaOptions,
        sample: Runs,
        fitted: Runs,
        noisy: bool,
        validator: Validator,
        hints: Hints,
    ) -> None:
        """Set up a search on a sample. ``noisy`` says that duplicates have proved noise."""
        splitter = validator.splitter
        data = ConditioningSets(fitted, options.fit_neighbors, splitter.reference)
        super().__init__(options, data, sample, splitter.design.few_levelled)
        self.noisy = noisy
        self.validator = validator
        self.hints = hints
        self._needs_nugget: Trial[Candidate] | None = None
        self.tested = splitter.validation_runs(sample, hints.effort(VECCHIA.tested))

    def losses(self, candidate: Candidate) -> Losses:
        model = candidate.on_sample(self.sample, self.validator, self.options.neighbors)
        return self.validator.losses(model, self.tested)

    def of_residuals(self, candidate: Candidate) -> SampleSearch:
        """The same search, with estimates from the residuals of a candidate's trend."""
        if candidate.trend is None:
            return self
        fitted = candidate.residuals(self.data.runs)
        return SampleSearch(
            self.options, self.sample, fitted, self.noisy, self.validator, self.hints
        )

    def _with_warps(self, p: Parameters) -> Parameters:
        geometry = Geometry(p.geometry.matrix, median_warps(self.data.runs.x))
        return self.estimate_geometry(replace(p, geometry=geometry), 8)

    def _with_map(self, p: Parameters) -> Parameters:
        return self.estimate_geometry(p, 20, linear=True)

    def in_geometry(self, p: Parameters, geometry: str) -> Parameters:
        """Estimate the named kind of ``geometry``, starting from a scaled one."""
        p = self._with_warps(p) if "warped" in geometry else p
        return self._with_map(p) if "linear" in geometry else p

    def _other_geometry(self, geometry: str, best: Trial[Candidate]) -> Trial[Candidate] | None:
        p = best.candidate.parameters
        inputs = np.count_nonzero(p.geometry.relevance())
        if self.data.size < 6 * inputs or (inputs == 1 and geometry == "linear"):
            return None
        p = self.in_geometry(p, geometry)
        return self.trial(Candidate(p), f"{p.geometry.name} geometry")

    def _without_nugget(self, best: Trial[Candidate]) -> Trial[Candidate] | None:
        p, trend = best.candidate
        if not p.nugget or best is self._needs_nugget:
            return None
        self._needs_nugget = best
        return self.trial(Candidate(replace(p, nugget=0.0), trend), "no nugget")

    def _longer_ranges(self, best: Trial[Candidate]) -> Trial[Candidate]:
        """Try twice the ranges, with the variance that keeps the highest derivative as it is."""
        p, trend = best.candidate
        growth = 4.0 ** min(p.smoothness, 4.5)
        nugget = p.nugget / growth if self.fit_nugget else p.nugget
        p = replace(
            p, geometry=p.geometry.stretched(2), variance=p.variance * growth, nugget=nugget
        )
        return self.trial(Candidate(p, trend), "longer ranges")

    def _under(self, trend: GlobalTrend | ExactTrend, p: Parameters) -> Candidate:
        scales = p.geometry.relevance()
        geometry = Geometry.scaled(np.maximum(4 * scales / scales.max(), 0.5))
        nugget = 1e-2 if self.fit_nugget else p.nugget
        start = replace(p, geometry=geometry, nugget=nugget, trend="global", scale=trend.scale)
        search = self.of_residuals(Candidate(start, trend))
        return Candidate(
            search.in_geometry(search.estimate_ranges(start), self.options.geometry), trend
        )

    def _is_behind(
        self, trend: GlobalTrend | ExactTrend, runs: Runs, rmse: float, change: str
    ) -> bool:
        """Whether a trend's own RMSE is over ``rmse``, which neighbours could not make up."""
        alone = Losses.of_errors(trend.residuals(runs).y)
        if alone.rmse > rmse:
            self.records.append(alone.record(change, False))
        return alone.rmse > rmse

    def _global_trend(self, p: Parameters) -> GlobalTrend:
        subset = ConditioningSets(self.data.runs.take(slice(600)), 80)
        scales = p.geometry.relevance()
        matrix = Geometry.scaled(np.maximum(scales / scales.max(), 0.02)).matrix
        geometry = Geometry(matrix, p.geometry.shapes)
        family = GeometryFamily.around(geometry, subset.size, warped=True, steepest=self.steepest)
        smooth = Parameters(geometry, np.inf, 1e-4, "zero", replicates=p.replicates)
        smooth = fit_geometry(subset, smooth, family, fit_nugget=True, evaluations=12)
        # The runs that judge and calibrate the model stay out of the trend.
        size = len(self.sample.y)
        runs = self.sample.take(slice(size - min(size // 3, CALIBRATING)))
        return fit_global_trend(runs, smooth.geometry, smooth.nugget, smooth.variance)

    def _with_global_trend(self, best: Trial[Candidate]) -> Trial[Candidate] | None:
        p = best.candidate.parameters
        trend = self._global_trend(p)
        if self._is_behind(trend, self.tested, 4 * best.losses.rmse, "global trend alone"):
            return None
        return self.trial(self._under(trend, p), "global trend")

    def _with_exact_trend(self, best: Trial[Candidate]) -> Trial[Candidate] | None:
        rmse = best.losses.rmse
        if len(self.sample.y) > 10 * MOST_EXACT and rmse < _NEGLIGIBLE_RMSE:
            return None
        # The latest runs stay out of the trend, to choose it.
        runs = self.sample.take(slice(-_TREND_TESTS))
        tested = self.sample.take(slice(-_TREND_TESTS, None))
        nugget = "auto" if self.fit_nugget else self.options.nugget
        trend = fit_exact_trend(runs, tested, nugget, rmse)
        if self._is_behind(trend, tested, 1.5 * rmse, "exact trend alone"):
            return None
        p = best.candidate.parameters
        if self.options.kernel == "auto":
            p = replace(p, smoothness=min(p.smoothness, 3.5))
        return self.trial(self._under(trend, p), f"trend by {trend.parameters.summary}")

    def _open_moves(self) -> dict[str, Proposal]:
        """The proposals of the moves that the options leave to the search."""
        options = self.options
        moves = self.kernel_moves()
        if options.geometry == "auto":
            moves["warps"] = partial(self._other_geometry, "warped")
            moves["linear map"] = partial(self._other_geometry, "linear")
            moves["longer ranges"] = self._longer_ranges
        # In a structured design, a trend would have seen the groups that judge it.
        if options.trend == "auto" and not self.validator.splitter.design.structured:
            moves["global trend"] = self._with_global_trend
        if options.trend == "auto" and self.validator.plain:
            moves["exact trend"] = self._with_exact_trend
        moves = {name: partial(self._unless_accurate, move) for name, move in moves.items()}
        if options.nugget == "auto" and not self.noisy:
            moves["no nugget"] = self._without_nugget
        return moves

    def _unless_accurate(self, move: Proposal, best: Trial[Candidate]) -> Trial[Candidate] | None:
        return None if best.losses.rmse < self.hints.target_rmse else move(best)

    def _followed(
        self, moves: Sequence[Move], candidate: Candidate, proposals: dict[str, Proposal]
    ) -> Candidate:
        if not any(move.name in proposals for move in moves):
            return candidate._replace(parameters=candidate.parameters.with_replicate_noise())
        first = self.note(self.trial(candidate, candidate.parameters.summary))
        return follow(moves, first, proposals, self.keeps, len(self.sample.y)).candidate

    def run(self, start: Parameters) -> Candidate:
        options = self.options
        proposals = self._open_moves()
        p = self.estimate_ranges(start, 1e-3 if proposals.keys() - {"no nugget"} else 0.0)
        best = self._followed(
            VECCHIA.moves, Candidate(self.in_geometry(p, options.geometry)), proposals
        )
        if options.trend != "global":
            return best
        best = self._under(self._global_trend(best.parameters), best.parameters)
        return self._followed(VECCHIA.moves[-1:], best, proposals)

    def repeat(self, start: Parameters, chosen: Parameters) -> Parameters:
        """Estimate afresh, with the choices that another search made."""
        stretch = half_distance(start.smoothness) / half_distance(chosen.smoothness)
        geometry = start.geometry.stretched(stretch)
        nugget = start.nugget if chosen.nugget else 0.0
        p = replace(start, geometry=geometry, smoothness=chosen.smoothness, nugget=nugget)
        return self.in_geometry(
            self.estimate_ranges(p), chosen.geometry.name
        ).with_replicate_noise()

    def resume(self, earlier: Candidate) -> Candidate:
        """Carry on from an earlier fit, with its choices."""
        p, trend = earlier
        search = self.of_residuals(earlier)
        p = (
            search.estimate_ranges(p)
            if p.geometry.name == "scaled"
            else search.estimate_geometry(p, 8)
        )
        moves = [move for move in VECCHIA.moves if move.name == "longer ranges"]
        return self._followed(moves, Candidate(p, trend), self._open_moves())
