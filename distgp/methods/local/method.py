"""The options of local Gaussian processes, and the steps of their fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.spatial.distance import pdist

from distgp.blocks import duplicates
from distgp.blocks.column import Column, Runs
from distgp.blocks.partition import build_index
from distgp.errors import OptionError, check_choice, check_count
from distgp.methods.geometry import Geometry
from distgp.methods.local.model import GlobalParameters, LocalModel
from distgp.methods.local.scaling import bootstrap
from distgp.methods.options import check_flag, check_nugget, set_fields, within
from distgp.methods.protocol import ConflictError, Hints, ModelState
from distgp.methods.vecchia.method import Vecchia
from distgp.methods.vecchia.parameters import Parameters

_LEAST_NUGGET = 1e-10
_NOISE = 1e-7
"""A smaller estimate of the nugget is rounding error."""


@dataclass(frozen=True, kw_only=True)
class LocalGP:
    """A small Gaussian process around each point (Gramacy and Apley, arXiv:1303.0383).

    With a `Basis`, ``LocalGP(design="nearest", local_mle=False)`` is FlaGP's emulator.

    Parameters
    ----------
    design
        ``"nearest"``, or grown greedily by ``"alc"`` or ``"mspe"``.
    size
        Runs in a local design.
    scaled
        Whether the inputs are first stretched by global lengthscales.
    local_mle
        Whether each point's lengthscale is estimated on its design.
    stages
        How often the design is grown. A later stage uses the local estimates.
    smooth
        Whether those estimates are smoothed in space, over fixed anchor points.
    nugget
        The noise variance as a share of the process variance, or ``"estimate"``. ``"auto"``
        estimates it if the runs look noisy.
    start
        Nearest runs from which a design grows.
    candidates
        Nearest runs among which it grows.
    scaling
        How global lengthscales are estimated: by ``"vecchia"``, or on subsamples that are
        ``"blhs"`` (block Latin hypercubes) or ``"stratified"``.
    theta
        The first value in ``exp(-distance² / theta)``, with the inputs in the unit box. By default
        1 if they are scaled, and else the first decile of the squared distances between runs.
    """

    design: str = "alc"
    size: int = 50
    scaled: bool = True
    local_mle: bool = True
    stages: int = 1
    smooth: bool = False
    nugget: float | str = "auto"
    start: int = 6
    candidates: int = 1000
    scaling: str = "vecchia"
    theta: float | None = None

    name: ClassVar[str] = "LocalGP"
    centred: ClassVar[bool] = True
    starts_tasks: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("design", self.design, ("nearest", "alc", "mspe"))
        check_choice("scaling", self.scaling, ("vecchia", "blhs", "stratified"))
        size = check_count("size", self.size, 6, 500)
        if self.theta is not None and not within(self.theta, 1e-12, 1e12):
            raise OptionError(f"theta must be a positive number or None, not {self.theta!r}.")
        set_fields(
            self,
            size=size,
            stages=check_count("stages", self.stages, 1, 10),
            start=check_count("start", self.start, 3, size),
            candidates=check_count("candidates", self.candidates, size, 20_000),
            nugget=check_nugget(self.nugget),
            theta=self.theta and float(self.theta),
            **{k: check_flag(k, getattr(self, k)) for k in ("scaled", "local_mle", "smooth")},
        )
        if self.stages > 1 and not self.local_mle:
            raise OptionError(
                "A later stage needs local estimates. Use stages=1, or local_mle=True."
            )
        if self.smooth and self.stages == 1:
            raise OptionError("smooth=True acts between stages. Use stages=2.")

    def sample_size(self) -> int:
        return 100_000

    def _stationary(self, sample: Runs, noisy: bool, hints: Hints) -> Parameters:
        """One Gaussian process for all runs, for its lengthscales and its nugget."""
        nugget = "estimate" if noisy and self.nugget == "auto" else self.nugget
        if self.scaled and self.scaling != "vecchia":
            level = 1e-3 if isinstance(nugget, str) else nugget
            start = Parameters(Geometry.scaled(np.ones(sample.x.shape[1])), np.inf, level, "zero")
            runs = sample if noisy else duplicates.distinct(sample)
            return bootstrap(runs, self.scaling, start, isinstance(nugget, str))
        method = Vecchia(
            kernel="squared_exponential",
            geometry="scaled",
            trend="constant",
            nugget=nugget,
            neighbors=self.size,
            fit_size=3000,
        )
        return method.estimate(sample, hints).parameters

    def estimate(self, sample: Runs, hints: Hints, noisy: bool = False) -> GlobalParameters:
        conflicts = duplicates.find_conflicts(sample)
        if conflicts.pairs and self.nugget == 0:
            raise ConflictError(conflicts)
        noisy = noisy or conflicts.pairs > 0
        geometry = Geometry.scaled(np.ones(sample.x.shape[1]))
        nugget = self.nugget
        if self.scaled or isinstance(nugget, str):
            found = self._stationary(sample, noisy, hints)
            geometry = found.geometry if self.scaled else geometry
            nugget = found.nugget
        noisy = noisy or nugget > _NOISE or self.nugget == "estimate"
        distances = pdist(geometry.embed(sample.x[:400]), "sqeuclidean")
        distances = distances[distances > 0] if distances.any() else np.ones(1)
        theta = self.theta or (1.0 if self.scaled else float(np.quantile(distances, 0.1)))
        logs = np.log([theta, max(nugget, _LEAST_NUGGET)])
        bounds = np.array([logs, logs])
        if self.local_mle:
            # The closest pair of a few runs, brought to the density of all of them.
            closest = distances.min() * min(400 / len(sample.y), 1.0)
            bounds[:, 0] = np.log(
                [min(closest, theta / 100), max(100 * distances.max(), 10 * theta)]
            )
            if noisy and isinstance(self.nugget, str):
                bounds[:, 1] = np.log([_LEAST_NUGGET, max(100.0, nugget)])
        return GlobalParameters(geometry, logs, bounds, noisy)

    def finish(self, estimate: GlobalParameters, column: Column) -> LocalModel:
        index, conflicts = build_index(column, estimate)
        if conflicts.pairs and not estimate.noisy:  # The sample missed the conflicts.
            if self.nugget == 0:
                raise ConflictError(conflicts)
            sample = Runs.join([conflicts.first, conflicts.second, column.sample])
            estimate = self.estimate(sample, Hints(), True)
            index, _ = build_index(column, estimate)
        model = LocalModel(self, estimate, index)
        if self.smooth:
            model = replace(model, anchors=model.place_anchors(column.sample.x[:20_000]))
        return model.calibrated(column.sample)

    def restore(self, state: ModelState) -> LocalModel:
        return LocalModel.restore(self, state)
