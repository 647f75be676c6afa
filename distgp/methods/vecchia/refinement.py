"""Estimate again at the spacing of a large archive.

The search sees 5,000 runs that lie far apart. It misses what varies over shorter distances, and a
regime that few runs are in. Here a run is conditioned on its nearest neighbours among all the runs,
in a composite likelihood. The terms are a weighted sample in which such a regime is common. The
likelihood and the held-out errors are summed on the workers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.index import BlockIndex, MemoryIndex
from distgp.blocks.neighbourhoods import gather_patches
from distgp.blocks.ordering import Patch
from distgp.blocks.partition import build_index
from distgp.blocks.tasks import on_workers, run
from distgp.kernels.conditional import condition
from distgp.methods.covariances import covariance
from distgp.methods.geometry import Geometry
from distgp.methods.moves import CALIBRATING, REFINEMENT, VECCHIA
from distgp.methods.vecchia.likelihood import ConditioningSets
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.options import VecchiaOptions
from distgp.methods.vecchia.parameters import Parameters
from distgp.methods.vecchia.screening import Pool, held_out_errors, nearest_others, screen
from distgp.methods.vecchia.search import Candidate, Search
from distgp.types import JSON, Floats, Ints
from distgp.validation.selection import Losses, Trial, follow
from distgp.validation.validate import Validator

FineIndex = MemoryIndex | BlockIndex
_Sums = TypeVar("_Sums", bound=tuple[Any, ...])

_PATCH_ROWS = 40_000
_REVIVED = 0.02
"""The relevance at which a dropped input starts again, over that of the strongest."""


def _pieces(sets: Ints, weights: Floats) -> list[Ints]:
    """Split the terms into patches, within each of which they have one weight."""
    strata = np.split(np.arange(len(sets)), np.flatnonzero(np.diff(weights)) + 1)
    counts = [-(-len(stratum) * sets.shape[1] // _PATCH_ROWS) for stratum in strata]
    return [piece for s, n in zip(strata, counts, strict=True) for piece in np.array_split(s, n)]


class _WeightedSets(ConditioningSets):
    """Terms whose neighbours stay as they are, whatever the geometry."""

    def __init__(
        self, model: VecchiaModel, column: Column, runs: Runs, weights: Floats, count: int
    ) -> None:
        """Give each of the ``runs`` ``count`` neighbours, with residuals about the model's mean."""
        nearest = nearest_others(model, runs, count)
        pieces = _pieces(nearest, weights)
        patches = gather_patches(
            column, [nearest[piece] for piece in pieces], model.parameters.payload
        )
        self.local = column.storage is None
        self.size = sum(len(patch.sets) for patch in patches)
        self.patches = patches if self.local else on_workers(patches)
        self.weights = [weights[piece[0]] for piece in pieces]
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


def _with_every_input(geometry: Geometry) -> Geometry:
    relevance = geometry.relevance()
    added = np.diag(np.full(len(relevance), _REVIVED * relevance.max()))[:, relevance == 0]
    return Geometry(np.hstack([geometry.matrix, added]), geometry.shapes)


def _with_least_squares_trend(p: Parameters, runs: Runs) -> Parameters:
    """Replace the trend's coefficients by those of ordinary least squares.

    Under long ranges, the likelihood's trend can lie far from every run. Only the variance that was
    estimated with it allows for that, and far from the runs a smaller one would be confidently
    wrong.
    """
    coefficients = np.linalg.lstsq(p.regressors(runs.x).T, p.process(runs.y), rcond=None)[0]
    return replace(p, coefficients=np.asarray(coefficients))


class _Refinement(Search):
    """The search on the neighbours of one index. Its candidates model the residual of the mean."""

    def __init__(
        self, options: VecchiaOptions, model: VecchiaModel, column: Column, pool: Pool
    ) -> None:
        tests, fitted = pool.halves()
        self.tested, self.weights = tests.draw(REFINEMENT.tested)
        self.tests = _WeightedSets(model, column, self.tested, self.weights, options.neighbors)
        data = _WeightedSets(model, column, *fitted.draw(REFINEMENT.fitted), options.fit_neighbors)
        super().__init__(options, data, column.sample)
        self.spacing = data.spacing

    def losses(self, candidate: Candidate) -> Losses:
        errors = run(
            _patch_errors, self.tests.patches, candidate.parameters, local=self.tests.local
        )
        return Losses.of_errors(np.concatenate(errors), self.weights)

    def trial(self, candidate: Candidate, change: str) -> Trial[Candidate]:
        return super().trial(candidate, f"{change} among all runs")

    def _again(self, best: Trial[Candidate]) -> Trial[Candidate]:
        p = best.candidate.parameters
        p = self.estimate_geometry(replace(p, geometry=_with_every_input(p.geometry)), 8)
        return self.trial(Candidate(p), "estimated again")

    def _short_ranges(self, best: Trial[Candidate]) -> Trial[Candidate]:
        p = best.candidate.parameters
        smoothness = min(p.smoothness, 2.5) if self.options.kernel == "auto" else p.smoothness
        geometry = Geometry.scaled(0.3 / np.maximum(self.spacing, 1e-4))
        nugget = min(p.nugget, 0.01) if self.fit_nugget else p.nugget
        start = replace(p, geometry=geometry, smoothness=smoothness, nugget=nugget)
        return self.trial(Candidate(self.estimate_ranges(start, 1e-2)), "scaled geometry")

    def run(self, first: Trial[Candidate]) -> Trial[Candidate]:
        proposals = {"estimate again": self._again, "short ranges": self._short_ranges}
        moves = self.kernel_moves() | proposals
        return follow(REFINEMENT.moves, first, moves, self.keeps, len(self.sample.y))


def refine(
    options: VecchiaOptions, p: Parameters, index: FineIndex, column: Column, validator: Validator
) -> tuple[Parameters, FineIndex, list[JSON]]:
    """Estimate again among all the runs.

    The results are parameters that are no worse, their index in place of ``index``, and what was
    tried.
    """
    # The search and the trend saw the start of the sample, and its end calibrates the error bars.
    size = len(column.sample.y)
    screened = column.sample.take(slice(size // 8, size - min(size // 30, CALIBRATING)))
    model = VecchiaModel.of(p, index, options.neighbors, screened)
    search = _Refinement(options, model, column, screen(model, screened, column, validator))
    start = Candidate(replace(p, trend="zero", coefficients=np.zeros(0)))
    first = search.note(search.trial(start, "neighbours"))
    best = search.run(first)
    if best is first:
        return p, index, search.records
    refined = replace(best.candidate.parameters, trend=p.trend, coefficients=p.coefficients)
    refined = _with_least_squares_trend(refined, column.sample.take(slice(VECCHIA.fitted)))
    # The new geometry has other neighbours, with which it must win again.
    index, _ = build_index(column, refined)
    model = VecchiaModel.of(refined, index, options.neighbors, screened)
    losses = Losses.of_errors(held_out_errors(model, search.tested, validator), search.weights)
    if search.keeps(REFINEMENT.moves[0], Trial(start, losses, "indexed again"), first):
        return refined, index, search.records
    return p, build_index(column, p)[0], search.records
