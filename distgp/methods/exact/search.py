"""Fit a few strong candidates, one or two of each structure that the options leave open.

The moves are those of `distgp.methods.moves`. One stays if it raises the evidence. Which of the
candidates are used, and how much, is left to their held-out errors.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distgp.methods.covariances import SMOOTHNESS
from distgp.methods.exact.likelihood import Data, maximise, without_inactive
from distgp.methods.exact.options import TRENDS, ExactGPOptions
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.geometry import Geometry, KernelLadder
from distgp.methods.geometry_family import median_warps
from distgp.methods.moves import EXACT, EXACT_STARTS
from distgp.types import Floats
from distgp.validation.selection import Move, follow

_NOISE_MARGIN = 2.0
"""The evidence by which a nugget must beat none."""
_HOPELESS = 30.0
"""The evidence by which a start may trail the first, and still be worth its last steps."""
_SLIGHT_NOISE = 0.02
_FEW_RUNS = 50
_POOLING = 6.0
_MANY_INPUTS = 4


class Search:
    def __init__(self, options: ExactGPOptions, data: Data, noisy: bool) -> None:
        """Set up a search on some runs. ``noisy`` says that duplicates have proved noise."""
        self.options = options
        self.data = data
        self.fit_nugget = isinstance(options.nugget, str)
        self.optional_noise = options.nugget == "auto" and not noisy

    def merit(self, p: ExactParameters) -> float:
        if not self.optional_noise or not p.nugget:
            return p.evidence
        # Slight noise is often a misfit. Clear noise that is taken for signal narrows error bars.
        clear = p.nugget * p.variance > _SLIGHT_NOISE and len(self.data.runs.y) < _FEW_RUNS
        return p.evidence + (_NOISE_MARGIN / 2 if clear else -_NOISE_MARGIN)

    def fit(
        self, start: ExactParameters, rival: float = -np.inf, linear: bool = False
    ) -> ExactParameters:
        return maximise(self.data, start, fit_nugget=self.fit_nugget, linear=linear, rival=rival)

    def likelier(self, best: ExactParameters, start: ExactParameters) -> ExactParameters:
        return max(best, self.fit(start, best.evidence), key=self.merit)

    def start(self, structure: str, relevance: Floats, nugget: float) -> ExactParameters:
        options = self.options
        terms = TRENDS.index(options.trend) if options.trend in TRENDS else 0
        return ExactParameters(
            Geometry.scaled(relevance),
            SMOOTHNESS.get(options.kernel, 3.5),
            nugget if self.fit_nugget else float(options.nugget),
            structure,
            np.full(len(relevance) * (structure == "anova"), min(0.5, 2 / len(relevance))),
            np.full(terms, 0.3),
        )

    def first(
        self, structure: str, relevance: Floats, guide: ExactParameters | None
    ) -> ExactParameters:
        """Fit from two starts, with and without noise, unless a ``guide`` has shown no noise."""
        rival = guide.evidence - _HOPELESS if guide else -np.inf
        if guide and not guide.nugget:
            return self.fit(self.start(structure, relevance, 0.0), rival)
        noisy = self.start(structure, relevance, 0.01)
        if not self.optional_noise:
            return self.fit(noisy, rival)
        if guide:
            best = self.fit(noisy, rival)
            return self.likelier(best, replace(noisy, nugget=0.0))
        return self.likelier(self.fit(replace(noisy, nugget=0.0)), noisy)

    def _allows(self, change: str) -> bool:
        runs, inputs = self.data.runs.x.shape
        possible = runs >= 5 * inputs and (inputs > 1 or change == "warped")
        return change in self.options.geometry or (self.options.geometry == "auto" and possible)

    def _other_kernel(
        self, ladder: KernelLadder, by: int, best: ExactParameters
    ) -> ExactParameters | None:
        if not (step := ladder.step(best.geometry, best.smoothness, by)):
            return None
        return self.fit(replace(best, geometry=step[0], smoothness=step[1]), best.evidence)

    def _warped(self, best: ExactParameters, rival: float) -> ExactParameters:
        geometry = Geometry(best.geometry.matrix, median_warps(self.data.runs.x))
        return self.fit(replace(best, geometry=geometry), rival)

    def improved(self, p: ExactParameters) -> ExactParameters:
        """Improve a fit by the moves of `EXACT` that the options leave open."""
        proposals: dict[str, Any] = {}
        if self.options.kernel == "auto":
            ladder = KernelLadder()
            proposals["smoother kernel"] = partial(self._other_kernel, ladder, 1)
            proposals["rougher kernel"] = partial(self._other_kernel, ladder, -1)
        if self.options.geometry == "auto" and self._allows("warped"):
            proposals["warps"] = lambda best: self._warped(best, best.evidence)

        def keeps(move: Move, trial: ExactParameters, best: ExactParameters) -> bool:
            return self.merit(trial) > self.merit(best)

        p = self._warped(p, -np.inf) if "warped" in self.options.geometry else p
        return follow(EXACT.moves, p, proposals, keeps, len(self.data.runs.y))

    def _similar_ranges(self, guide: ExactParameters) -> ExactParameters:
        inputs = self.data.runs.x.shape[1]
        similar = self.start(guide.structure, _neutral(inputs), 10 * guide.nugget)
        similar = replace(similar, pooling=_POOLING, trend=np.full(2, 0.3))
        return self.fit(similar, guide.evidence - _HOPELESS)

    def first_fits(self, guide: ExactParameters) -> list[ExactParameters]:
        """A fit for each of `EXACT_STARTS`, the best first. ``guide`` is the first start's fit."""
        options = self.options
        inputs = self.data.runs.x.shape[1]
        relevance = guide.geometry.relevance()
        starts = {"radial": lambda: guide}
        if options.structure == "auto" and inputs > 1 and "linear" not in options.geometry:
            least = 0.1 * relevance.max()
            starts["product"] = partial(self.first, "product", np.maximum(relevance, least), guide)
            starts["anova"] = partial(self.first, "anova", np.maximum(relevance, 3.0), guide)
        if inputs >= _MANY_INPUTS and options.trend == "auto":
            starts["similar ranges"] = partial(self._similar_ranges, guide)
        fits = [starts[move.name]() for move in EXACT_STARTS.moves if move.name in starts]
        return sorted(fits, key=self.merit, reverse=True)

    def guide(self) -> ExactParameters:
        """Fit the plainest model that the options allow."""
        structure = "radial" if self.options.structure == "auto" else self.options.structure
        relevance = _neutral(self.data.runs.x.shape[1])
        return self.first(structure, relevance, None)

    def run(self, guide: ExactParameters, thorough: bool) -> list[ExactParameters]:
        """Fit the candidates, and return the best first.

        Unless ``thorough``, only the moves that the options demand are made.
        """
        options = self.options
        candidates = []
        for rank, p in enumerate(self.first_fits(guide) if thorough else [guide]):
            if "warped" in options.geometry or (thorough and (rank < 2 or p is guide)):
                p = self.improved(p)
            if p.structure == "radial" and not p.pooling and self._allows("linear"):
                if options.geometry != "auto":
                    p = self.fit(p, linear=True)
                elif thorough:
                    mixed = self.fit(p, p.evidence, linear=True)
                    candidates += [] if self.data.may_alias(mixed) else [mixed]
            candidates.append(p)
        candidates.sort(key=self.merit, reverse=True)
        return [without_inactive(self.data, p) for p in candidates]


def _neutral(inputs: int) -> Floats:
    return np.full(inputs, 5 / np.sqrt(inputs))
