"""Estimate again at the spacing of a large archive, on a sample that grows while that pays.

The search sees 5,000 runs that lie far apart. It misses what varies over shorter distances, and a
regime that few runs are in. Here a run is conditioned on its nearest neighbours among all the runs,
in a composite likelihood. The terms are a weighted sample in which such a regime is common. The
likelihood and the held-out errors are summed on the workers.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.index import BlockIndex, MemoryIndex
from distgp.blocks.neighbourhoods import gather_patches
from distgp.blocks.ordering import Patch
from distgp.blocks.partition import build_index
from distgp.blocks.tasks import on_workers, run
from distgp.kernels.conditional import condition
from distgp.methods.covariances import SMOOTHNESS, covariance, half_distance, kernel_name
from distgp.methods.geometry import Geometry
from distgp.methods.geometry_family import GeometryFamily, steepest_warps
from distgp.methods.vecchia.fisher_scoring import fisher_scoring
from distgp.methods.vecchia.gauss_newton import fit_geometry
from distgp.methods.vecchia.likelihood import ConditioningSets
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.options import VecchiaOptions
from distgp.methods.vecchia.parameters import Parameters
from distgp.methods.vecchia.screening import Pool, held_out_errors, nearest_others, screen
from distgp.types import JSON, Floats, Ints
from distgp.validation.validate import Validator

log = logging.getLogger("distgp")
FineIndex = MemoryIndex | BlockIndex
_Sums = TypeVar("_Sums", bound=tuple[Any, ...])

_SIZES = (2_500, 7_500, 22_500)
_TESTS = 2_000
_TREND_RUNS = 5_000
_PATCH_ROWS = 40_000
_LEAST_GAIN = 0.05
"""That pays for indexing every run again."""
_MOST_ROUNDS = 2
_REVIVED = 0.02
"""The relevance at which a dropped input starts again, over that of the strongest."""
_SMOOTHNESSES = sorted(SMOOTHNESS.values())


def _pieces(sets: Ints, weights: Floats) -> list[Ints]:
    """The terms of each patch. They have one weight."""
    strata = np.split(np.arange(len(sets)), np.flatnonzero(np.diff(weights)) + 1)
    counts = [-(-len(stratum) * sets.shape[1] // _PATCH_ROWS) for stratum in strata]
    return [piece for s, n in zip(strata, counts, strict=True) for piece in np.array_split(s, n)]


class _WeightedSets(ConditioningSets):
    """Terms whose neighbours stay as they are, whatever the geometry."""

    def __init__(self, patches: Sequence[Patch], weights: Sequence[float], local: bool) -> None:
        self.size = sum(len(patch.sets) for patch in patches)
        self.patches = patches if local else on_workers(patches)
        self.weights = weights
        self.local = local
        x, _, sets, _ = max(patches, key=lambda patch: len(patch.sets))
        self.spacing = np.abs(x[sets[:, :-1]] - x[sets[:, -1:]]).mean(axis=(0, 1))
        """The typical distance to a neighbour, along each input."""

    def reorder(self, geometry: Geometry) -> bool:
        return False

    def total(self, function: Callable[..., _Sums], *common: Any) -> _Sums:
        sums = run(function, self.patches, *common, local=self.local)
        weighted: Any = (sum(map(np.multiply, self.weights, t)) for t in zip(*sums, strict=True))
        return type(sums[0])(*weighted)


def _patch_errors(patch: Patch, p: Parameters) -> Floats:
    z = p.embed(patch.x)
    own = patch.sets[:, -1]
    curve = covariance(p.smoothness).value
    mean = condition(np.column_stack([z, patch.y]), patch.sets[:, :-1], z[own], curve, p.nugget)[0]
    return np.asarray(patch.y[own] - mean)


def _residual(p: Parameters, runs: Runs) -> Floats:
    return p.payload(runs) / p.scale


def _with_every_input(geometry: Geometry) -> Geometry:
    relevance = geometry.relevance()
    added = np.diag(np.full(len(relevance), _REVIVED * relevance.max()))[:, relevance == 0]
    return Geometry(np.hstack([geometry.matrix, added]), geometry.shapes)


def _with_least_squares_trend(p: Parameters, runs: Runs) -> Parameters:
    """Under long ranges, the likelihood's trend can lie far from every run.

    Only the variance that was estimated with it allows for that, and far from the runs a smaller
    one would be confidently wrong.
    """
    coefficients = np.linalg.lstsq(p.regressors(runs.x).T, p.process(runs.x, runs.y), rcond=None)[0]
    return replace(p, coefficients=np.asarray(coefficients))


def _gain(before: Floats, after: Floats) -> tuple[float, float]:
    """The share by which a mean loss falls, and its standard error."""
    gains = (before - after) / max(float(before.mean()), 1e-300)
    return float(gains.mean()), float(gains.std() / np.sqrt(len(gains)))


def is_better(before: Floats, after: Floats, weights: Floats) -> bool:
    """Whether the absolute or the squared errors are clearly less, and neither is more."""
    gains = [_gain(weights * abs(before) ** n, weights * abs(after) ** n) for n in (1, 2)]
    clear = any(gain > max(n * _LEAST_GAIN, 2 * se) for n, (gain, se) in enumerate(gains, 1))
    return clear and all(gain > 0 for gain, _ in gains)


class _Round:
    """Trials on the neighbours of one index. They model the residual of its trend."""

    def __init__(
        self, options: VecchiaOptions, model: VecchiaModel, column: Column, tests: Pool
    ) -> None:
        self.options = options
        self.model = model
        self.column = column
        self.local = column.storage is None
        self.steepest = steepest_warps(column.sample.x)
        self.records: list[JSON] = []
        self.tested, self.weights = tests.draw(_TESTS)
        self.tests = self._sets(self.tested, self.weights, options.neighbors)
        self.best = replace(
            model.parameters, trend="zero", coefficients=np.zeros(0), global_trend=None
        )
        self.errors = self._errors(self.best)

    def _sets(self, runs: Runs, weights: Floats, count: int) -> _WeightedSets:
        p = self.model.parameters
        sets = nearest_others(self.model, runs, count)
        pieces = _pieces(sets, weights)
        patches = gather_patches(self.column, [sets[i] for i in pieces], partial(_residual, p))
        return _WeightedSets(patches, [weights[i[0]] for i in pieces], self.local)

    def _errors(self, p: Parameters) -> Floats:
        errors = run(_patch_errors, self.tests.patches, p, local=self.local)
        return np.concatenate(errors) * self.model.parameters.scale

    def _keeps(self, change: str, p: Parameters) -> bool:
        errors = self._errors(p)
        kept = is_better(self.errors, errors, self.weights)
        self.records.append(_record(change, errors, self.weights, kept))
        if kept:
            self.best = p
            self.errors = errors
        return kept

    def _fitted(self, data: _WeightedSets, p: Parameters, evaluations: int) -> Parameters:
        geometry = p.geometry
        family = GeometryFamily.around(
            geometry, data.size, warped=geometry.warped, linear=geometry.linear
        )
        family = replace(family, steepest=self.steepest)
        fit_nugget = isinstance(self.options.nugget, str)
        return fit_geometry(data, p, family, fit_nugget=fit_nugget, evaluations=evaluations)

    def _afresh(self, data: _WeightedSets) -> Parameters:
        """From ranges on the scale of the neighbours. Far apart, their detail passed for noise."""
        p = self.best
        smoothness = min(p.smoothness, 2.5) if self.options.kernel == "auto" else p.smoothness
        geometry = Geometry.scaled(0.3 / np.maximum(data.spacing, 1e-4))
        fit_nugget = isinstance(self.options.nugget, str) and p.nugget > 0
        nugget = min(p.nugget, 0.01) if fit_nugget else p.nugget
        return fisher_scoring(
            data,
            replace(p, geometry=geometry, smoothness=smoothness, nugget=nugget),
            fit_nugget=fit_nugget,
            fit_smoothness=False,
            tolerance=1e-2 * data.size,
        )

    def _try_kernels(self, data: _WeightedSets) -> None:
        fitted = self.best
        for direction in (-1, 1) if self.options.kernel == "auto" else ():
            p = fitted
            position = _SMOOTHNESSES.index(p.smoothness) + direction
            while 0 <= position < len(_SMOOTHNESSES):
                smoothness = _SMOOTHNESSES[position]
                stretch = half_distance(p.smoothness) / half_distance(smoothness)
                p = replace(p, geometry=p.geometry.stretched(stretch), smoothness=smoothness)
                p = self._fitted(data, p, 5)
                if not self._keeps(f"{kernel_name(smoothness)} kernel among all runs", p):
                    break
                position += direction
            if self.best.smoothness != fitted.smoothness:
                break

    def grow(self, pool: Pool) -> Parameters | None:
        """Parameters for the model, if any are better than its own."""
        first = self.best
        for size in _SIZES:
            before = self.best
            data = self._sets(*pool.draw(size), self.options.fit_neighbors)
            start = replace(before, geometry=_with_every_input(before.geometry))
            fitted = self._fitted(data, start, 8 if before is first else 4)
            self._keeps(f"{data.size:,} runs among all", fitted)
            if before is first:
                self._keeps("scaled geometry among all runs", self._afresh(data))
                self._try_kernels(data)
            if self.best is before:
                break
        if self.best is first:
            return None
        names = "geometry", "smoothness", "nugget", "variance"
        refined = replace(self.model.parameters, **{n: getattr(self.best, n) for n in names})
        return _with_least_squares_trend(refined, self.column.sample.take(slice(_TREND_RUNS)))


def _record(change: str, errors: Floats, weights: Floats, kept: bool) -> JSON:
    # With error bars that suit them, normal errors have this CRPS for their absolute size.
    crps = float(np.mean(weights * np.abs(errors)) / np.sqrt(2))
    rmse = float(np.sqrt(np.mean(weights * errors**2)))
    entry = {"change": change, "crps": crps, "rmse": rmse, "kept": kept}
    log.info("Tried %s", entry)
    return entry


def refine(
    options: VecchiaOptions,
    p: Parameters,
    index: FineIndex,
    column: Column,
    validator: Validator,
    target_rmse: float,
) -> tuple[Parameters, FineIndex, list[JSON]]:
    """Parameters that are no worse, their index in place of ``index``, and what was tried."""
    # The search and the trend saw the start of the sample, and its end calibrates the error bars.
    size = len(column.sample.y)
    screened = column.sample.take(slice(size // 8, size - size // 30))
    model = VecchiaModel.of(p, index, options.neighbors, screened)
    whole = screen(model, screened, column, validator)
    if np.sqrt(np.average(whole.errors**2, weights=whole.masses)) < target_rmse:
        return p, index, []
    tests, pool = whole.halves()
    records: list[JSON] = []
    for _ in range(_MOST_ROUNDS):
        trials = _Round(options, model, column, tests)
        before = trials.errors
        records.append(_record("neighbours among all runs", before, trials.weights, True))
        refined = trials.grow(pool)
        records += trials.records
        if refined is None:
            break
        index, _ = build_index(column, refined)
        model = VecchiaModel.of(refined, index, options.neighbors, screened)
        after = held_out_errors(model, trials.tested, validator)
        kept = is_better(before, after, trials.weights)
        records.append(_record("indexed again", after, trials.weights, kept))
        if not kept:
            return p, build_index(column, p)[0], records
        # With much the same neighbours, another round would find much the same parameters.
        settled = refined.geometry.distortion(p.geometry) < 1
        p = refined
        if settled:
            break
    return p, index, records
