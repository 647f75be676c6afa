"""Fit a few strong candidates, one or two of each structure that the options leave open.

Within a structure, a change of kernel or geometry stays if it raises the evidence. Which of the
candidates are used, and how much, is left to their held-out errors.
"""

from dataclasses import replace

import numpy as np

from distgp.methods.covariances import SMOOTHNESS, half_distance
from distgp.methods.exact.likelihood import Data, maximise, without_inactive
from distgp.methods.exact.options import TRENDS, ExactGPOptions
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.geometry import Geometry
from distgp.methods.geometry_family import median_warps
from distgp.types import Floats

_SMOOTHNESSES = (0.5, 1.5, 2.5, 3.5, 4.5, np.inf)
_NOISE_MARGIN = 2.0
"""The evidence by which a nugget must beat none."""
_SLIGHT_NOISE = 0.02
_FEW_RUNS = 50
_POOLING = 6.0
_MANY_INPUTS = 4


class Search:
    def __init__(self, options: ExactGPOptions, data: Data, noisy: bool) -> None:
        """``noisy`` says that duplicates have proved noise."""
        self.options = options
        self.data = data
        self.fit_nugget = isinstance(options.nugget, str)
        self.optional_noise = options.nugget == "auto" and not noisy
        self.tried: list[ExactParameters] = []

    def merit(self, p: ExactParameters) -> float:
        if not self.optional_noise or not p.nugget:
            return p.evidence
        # Slight noise is often a misfit. Clear noise that is taken for signal narrows error bars.
        clear = p.nugget * p.variance > _SLIGHT_NOISE and len(self.data.runs.y) < _FEW_RUNS
        return p.evidence + (_NOISE_MARGIN / 2 if clear else -_NOISE_MARGIN)

    def fit(
        self, start: ExactParameters, rival: float = -np.inf, linear: bool = False
    ) -> ExactParameters:
        p = maximise(self.data, start, fit_nugget=self.fit_nugget, linear=linear, rival=rival)
        self.tried.append(p)
        return p

    def better(
        self, best: ExactParameters, start: ExactParameters, linear: bool = False
    ) -> ExactParameters:
        return max(best, self.fit(start, best.evidence, linear), key=self.merit)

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
        """From two starts, with and without noise, unless a ``guide`` has shown none."""
        rival = guide.evidence - 30 if guide else -np.inf
        if guide and not guide.nugget:
            return self.fit(self.start(structure, relevance, 0.0), rival)
        noisy = self.start(structure, relevance, 0.01)
        if not self.optional_noise:
            return self.fit(noisy, rival)
        if guide:
            best = self.fit(noisy, rival)
            return self.better(best, replace(noisy, nugget=0.0))
        return self.better(self.fit(replace(noisy, nugget=0.0)), noisy)

    def try_short_ranges(self, best: ExactParameters) -> ExactParameters:
        """What passes for noise, or for a rough function, may be a smooth one of short range."""
        runs, inputs = self.data.runs.x.shape
        shortest = runs ** (1 / inputs)  # As long as the gaps between runs.
        if best.nugget * best.variance < 0.2 or shortest < 10:
            return best
        for relevance in np.geomspace(10, shortest, 3):
            start = self.start(best.structure, np.full(inputs, relevance), 0.01)
            best = self.better(best, start)
        return self.try_noise(best)

    def try_kernels(self, best: ExactParameters) -> ExactParameters:
        first = best
        for direction in (1, -1) if self.options.kernel == "auto" else ():
            position = _SMOOTHNESSES.index(best.smoothness) + direction
            while best is first or best is self.tried[-1]:
                if not 0 <= position < len(_SMOOTHNESSES):
                    break
                smoothness = _SMOOTHNESSES[position]
                stretch = half_distance(best.smoothness) / half_distance(smoothness)
                geometry = best.geometry.stretched(stretch / (1.3 if direction > 0 else 0.77))
                best = self.better(best, replace(best, geometry=geometry, smoothness=smoothness))
                if best is first:
                    break
                position += direction
            if best is not first:
                break
        return best

    def _allows(self, change: str) -> bool:
        runs, inputs = self.data.runs.x.shape
        possible = runs >= max(5 * inputs, 20) and (inputs > 1 or change == "warped")
        return change in self.options.geometry or (self.options.geometry == "auto" and possible)

    def try_warps(self, best: ExactParameters) -> ExactParameters:
        if not self._allows("warped"):
            return best
        geometry = Geometry(best.geometry.matrix, median_warps(self.data.runs.x))
        start = replace(best, geometry=geometry)
        return self.better(best, start) if self.options.geometry == "auto" else self.fit(start)

    def try_noise(self, best: ExactParameters) -> ExactParameters:
        """A better structure may explain what passed for noise."""
        if not self.optional_noise or not 0 < best.nugget * best.variance < _SLIGHT_NOISE:
            return best
        return self.better(best, replace(best, nugget=0.0))

    def first_fits(self, guide: ExactParameters) -> list[ExactParameters]:
        """One for each structure, the best first. ``guide`` is that of the first structure."""
        options = self.options
        inputs = self.data.runs.x.shape[1]
        relevance = guide.geometry.relevance()
        fits = [guide]
        if options.structure == "auto" and inputs > 1 and "linear" not in options.geometry:
            fits.append(self.first("product", np.maximum(relevance, 0.1 * relevance.max()), guide))
            fits.append(self.first("anova", np.maximum(relevance, 3.0), guide))
        if inputs >= _MANY_INPUTS and options.trend == "auto":
            similar = self.start(guide.structure, _neutral(inputs), 10 * guide.nugget)
            similar = replace(similar, pooling=_POOLING, trend=np.full(2, 0.3))
            fits.append(self.fit(similar, guide.evidence - 30))
        return sorted(fits, key=self.merit, reverse=True)

    def guide(self) -> ExactParameters:
        """The plainest model that the options allow."""
        structure = "radial" if self.options.structure == "auto" else self.options.structure
        relevance = _neutral(self.data.runs.x.shape[1])
        return self.try_short_ranges(self.first(structure, relevance, None))

    def run(self, guide: ExactParameters, thorough: bool) -> list[ExactParameters]:
        """The candidates, the best first. Unless ``thorough``, only what the options demand."""
        options = self.options
        candidates = []
        for rank, p in enumerate(self.first_fits(guide) if thorough else [guide]):
            if "warped" in options.geometry or (thorough and (rank < 2 or p is guide)):
                p = self.try_noise(self.try_warps(self.try_kernels(p)))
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
