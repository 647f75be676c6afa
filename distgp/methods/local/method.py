"""The steps of a local Gaussian process's fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.spatial.distance import pdist

from distgp.blocks import duplicates
from distgp.blocks.column import Runs
from distgp.blocks.index import find_duplicate_distance
from distgp.blocks.partition import build_index, memory_index, spanning
from distgp.blocks.replicates import evenly_replicated
from distgp.blocks.tasks import run
from distgp.methods.columnwise import ColumnwiseMethod
from distgp.methods.geometry import Geometry
from distgp.methods.local.joint_design import fixed_options, localized
from distgp.methods.local.model import GlobalParameters, LocalModel
from distgp.methods.local.options import LocalGPOptions
from distgp.methods.local.scaling import bootstrap
from distgp.methods.method import ConflictError, Hints, Method, Problem
from distgp.methods.moves import SAMPLE
from distgp.methods.vecchia.method import Vecchia
from distgp.methods.vecchia.parameters import Parameters
from distgp.models.calibrated import Calibrated
from distgp.models.concatenated import concatenated
from distgp.models.model import Model
from distgp.types import Floats
from distgp.validation.validate import Refits, Validator

_LEAST_NUGGET = 1e-10
_NOISE = 1e-7
"""The largest estimate of the nugget that is taken for rounding error, and not for noise."""


@dataclass(frozen=True, kw_only=True)
class LocalGP(LocalGPOptions, ColumnwiseMethod[GlobalParameters]):
    """A small Gaussian process around each point, for outputs whose detail varies over the inputs.

    Each point is predicted from a local design, which is a small set of runs chosen for that point
    (Gramacy and Apley, arXiv:1303.0383). The kernel is ``exp(-distance² / theta)``, and a scalar's
    predictions follow Student's t distribution. With a `Basis`, ``LocalGP(design="nearest",
    local_mle=False)`` is the emulator of FlaGP (Hutchings, Bingham and Lawrence, arXiv:2405.16298).
    Pass it to `fit` as ``method``.

    Parameters
    ----------
    design : str, default "alc"
        How a local design is chosen. ``"nearest"`` takes the nearest runs. ``"alc"`` adds, one at a
        time, the run that most lowers the variance at the point. ``"mspe"`` also allows for the
        error of the estimated lengthscale.
    size : int, default 50
        The number of runs in a local design, from 6 to 500.
    scaled : bool, default True
        Whether the inputs are first divided by global lengthscales.
    local_mle : bool, default True
        Whether each point's lengthscale is estimated on its design, by maximum likelihood.
    stages : int, default 1
        How many times the design is grown, up to 10. Each later stage uses the local estimates of
        the stage before.
    smooth : bool, default False
        Whether those estimates are smoothed between stages, over fixed anchor points. It needs two
        or more stages.
    nugget : float or str, default "auto"
        The variance of the noise, as a share of the variance of the Gaussian process. Give 0 for a
        deterministic simulator, or ``"estimate"`` for a noisy one. ``"auto"`` estimates it if the
        runs look noisy.
    start : int, default 6
        The number of nearest runs from which a design grows.
    candidates : int, default 1000
        The number of nearest runs among which it grows.
    scaling : str, default "vecchia"
        How the global lengthscales are estimated: by ``"vecchia"``, or on subsamples that are
        ``"blhs"`` (block Latin hypercubes) or ``"stratified"``.
    theta : float, optional
        The starting value of ``theta``, for inputs in the unit box. By default, it is 1 if they are
        scaled, and otherwise the first decile of the squared distances between runs.
    separable : bool, default False
        Whether a local estimate has a lengthscale for each input. It needs ``local_mle``.
    scaling_size : int, optional
        The number of runs that estimate the global lengthscales. By default, it is 3,000 for
        ``"vecchia"``, and about 256 in each subsample for the others.
    scaling_repeats : int, optional
        The number of subsamples, whose median estimate is used. By default, 5.

    Raises
    ------
    OptionError
        If an option is not valid, or contradicts another.

    Examples
    --------
    >>> import distgp
    >>> from distgp.testing import higdon
    >>> emu = distgp.fit(higdon.runs(300), inputs="x", method=distgp.LocalGP(size=20))
    >>> emu.predict({"x": [0.8, 0.9]}).y.values.round(1)
    array([0.6, 0.8])
    """

    name: ClassVar[str] = "LocalGP"

    def sample_size(self) -> int:
        return max(SAMPLE, self.scaling_size or 0)

    def pools(self, counts: Floats) -> bool:
        return isinstance(self.nugget, str) and evenly_replicated(counts)

    def _stationary(
        self, sample: Runs, noisy: bool, validator: Validator, hints: Hints
    ) -> Parameters:
        """Fit one Gaussian process for all runs, to find the global lengthscales and the nugget."""
        nugget = "estimate" if noisy and self.nugget == "auto" else self.nugget
        if self.scaled and self.scaling != "vecchia":
            level = 1e-3 if isinstance(nugget, str) else nugget
            start = Parameters(Geometry.scaled(np.ones(sample.x.shape[1])), np.inf, level, "zero")
            runs = sample if noisy else duplicates.distinct(sample)
            return bootstrap(runs, self, start, isinstance(nugget, str))
        method = Vecchia(
            kernel="squared_exponential",
            geometry="scaled",
            trend="constant",
            nugget=nugget,
            neighbors=self.size,
            fit_size=self.scaling_size or 3000,
        )
        return method.estimate(sample, validator._replace(replicates=None), hints).parameters

    def estimate(
        self, sample: Runs, validator: Validator, hints: Hints, noisy: bool = False
    ) -> GlobalParameters:
        conflicts = duplicates.find_conflicts(sample)
        if conflicts.pairs and self.nugget == 0:
            raise ConflictError(conflicts)
        noisy = noisy or conflicts.pairs > 0 or validator.replicates is not None
        geometry = Geometry.scaled(np.ones(sample.x.shape[1]))
        nugget = self.nugget
        if self.scaled or isinstance(nugget, str):
            stationary = self._stationary(sample, noisy, validator, hints)
            geometry = stationary.geometry if self.scaled else geometry
            nugget = stationary.nugget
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

    def finish(self, estimate: GlobalParameters, problem: Problem) -> Calibrated:
        _, column, validator, *_ = problem
        index, conflicts = build_index(column, estimate)
        if conflicts.pairs and not estimate.noisy:  # The sample missed the conflicts.
            if self.nugget == 0:
                raise ConflictError(conflicts)
            sample = Runs.join([conflicts.first, conflicts.second, column.sample])
            estimate = self.estimate(sample, validator, Hints(), True)
            index, _ = build_index(column, estimate)
        reference = validator.splitter.reference
        model = LocalModel(self, estimate, spanning(index, column.sample, estimate, reference))
        if self.smooth:
            model = replace(model, anchors=model.place_anchors(column.sample.x[:20_000]))
        refits = None
        if self.scaled and validator.needs_refits(estimate.geometry.parameter_count):
            refit = partial(self._refit, column.sample, estimate.noisy, validator)
            refits = Refits(refit, column.sample)
        return model.calibrated(column.sample, validator, refits)

    def _refit(
        self, sample: Runs, noisy: bool, validator: Validator, fold: int, training: Runs
    ) -> LocalModel:
        shared = self.estimate(training.take(slice(2000)), validator, Hints(), noisy)
        index = spanning(memory_index(sample, shared), sample, shared, validator.splitter.reference)
        distance = find_duplicate_distance(index, shared.embed(sample.x[:24]))
        return LocalModel(self, shared, index, duplicate_distance=distance)

    def localized(
        self, models: Sequence[Model], x: Floats, size: int
    ) -> tuple[Method, list[Model]]:
        parts = [part for model in models for part in model.parts()]
        done = iter(run(localized, parts, x, size, name="Choosing designs", local=True))
        joined = [concatenated([next(done) for _ in model.parts()]) for model in models]
        return fixed_options(self, size), joined
