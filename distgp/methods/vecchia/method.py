"""The steps of a scaled Vecchia fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distgp.blocks import duplicates
from distgp.blocks.column import Column, Runs
from distgp.blocks.journal import NoJournal, Record, attrs_of, digest, with_attrs
from distgp.blocks.partition import build_index, memory_index, spanning
from distgp.blocks.replicates import Replicates
from distgp.errors import DataError
from distgp.kernels.cholesky import JITTER
from distgp.methods.covariances import SMOOTHNESS
from distgp.methods.geometry import Geometry
from distgp.methods.geometry_family import GeometryFamily, steepest_warps
from distgp.methods.protocol import ConflictError, Hints, ModelState
from distgp.methods.vecchia.economy import can_economise, economical
from distgp.methods.vecchia.fisher_scoring import RANGE_BOUNDS, fisher_scoring
from distgp.methods.vecchia.gauss_newton import fit_geometry
from distgp.methods.vecchia.likelihood import BlockwiseConditioningSets
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.options import VecchiaOptions
from distgp.methods.vecchia.parameters import Parameters
from distgp.methods.vecchia.refinement import FineIndex, refine
from distgp.methods.vecchia.regimes import TESTS, covers_too_much, recalibrated
from distgp.methods.vecchia.search import LONGER_RANGES, Search, with_replicate_noise
from distgp.types import Floats
from distgp.validation.validate import Validator, optimism

_SAMPLE = 100_000
_HELD_OUT = 3_000
_COMPONENT_RUNS = 1_500
"""A field has many components, so their choices are made and their bars calibrated on fewer."""


class Estimate(NamedTuple):
    parameters: Parameters
    candidates: list[dict[str, Any]]
    searched: int
    """The size of the sample at the last search."""
    target_rmse: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Vecchia(VecchiaOptions):
    """The scaled Vecchia approximation, for thousands to many millions of runs.

    It is one Gaussian process, in which each run or point is conditioned only on its nearest
    neighbours (Katzfuss, Guinness and Lawrence, arXiv:2005.00386). Each option that is ``"auto"``
    is settled on held-out runs, and `Emulator.describe` lists what was tried. Pass it to `fit` as
    ``method``.

    Parameters
    ----------
    kernel : str, default "auto"
        The covariance function. From rough to smooth, the choices are ``"matern12"``,
        ``"matern32"``, ``"matern52"``, ``"matern72"``, ``"matern92"`` and
        ``"squared_exponential"``. ``"matern"`` takes any ``smoothness``.
    geometry : str, default "auto"
        How distance is measured. ``"scaled"`` divides each input by its own range, the distance
        over which the output stays correlated. ``"warped"`` first bends each input's axis,
        ``"linear"`` mixes the inputs, and ``"warped_linear"`` does both.
    trend : str or list of str, default "auto"
        The mean of the process: ``"zero"``, ``"constant"``, ``"linear"``, or ``"global"``, which is
        a smooth term that is fitted first. A list of inputs gives a trend that is linear in those
        alone.
    nugget : float or str, default "auto"
        The variance of the noise, as a share of the variance of the Gaussian process. Give 0 for a
        deterministic simulator, or ``"estimate"`` for a noisy one.
    neighbors : int, default 140
        The number of runs on which each prediction is conditioned, up to 2,000. The cost grows with
        its cube.
    fit_neighbors : int, default 30
        The number of runs on which each run is conditioned in the likelihood.
    fit_size : int or None, default 5000
        The number of runs that estimate the parameters, or None for all. Predictions always use
        every run. Beyond 100,000 runs, ``geometry="auto"`` goes on with larger samples while the
        held-out score improves.
    smoothness : float, optional
        For ``kernel="matern"``, a value from 0.2 to 8. By default, it is estimated.
    conditioning : str, default "auto"
        With ``"nearest"``, each point has its own ``neighbors`` nearest runs. ``"auto"`` lets
        nearby points share their neighbours, and changes the default number of them, where the
        held-out score allows. If the other options are all the paper's, it means ``"nearest"``.

    Raises
    ------
    OptionError
        If an option is not valid.

    Examples
    --------
    These options give the method as it was published.

    >>> import distgp
    >>> from distgp.testing import higdon
    >>> method = distgp.Vecchia(kernel="matern72", geometry="scaled", trend="constant", nugget=0)
    >>> emu = distgp.fit(higdon.runs(200), inputs="x", method=method)
    >>> emu.predict({"x": [0.8, 0.9]}).y.values.round(1)
    array([0.6, 0.8])
    """

    name: ClassVar[str] = "Vecchia"
    starts_tasks: ClassVar[bool] = False

    @property
    def centred(self) -> bool:
        return self.trend != "zero"

    def sample_size(self) -> int:
        return max(_SAMPLE, self.fit_size or 0)

    def pools(self, counts: Floats) -> bool:
        return isinstance(self.nugget, str) and not self._as_published

    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> Estimate:
        return self._estimate(sample, duplicates.find_conflicts(sample), validator, hints)

    def _search(
        self, sample: Runs, conflicts: duplicates.Conflicts, validator: Validator
    ) -> Search:
        runs = sample.take(slice(self.fit_size or 5000))
        if conflicts.pairs:
            runs = Runs.join([runs, conflicts.first, conflicts.second])
            runs = runs.take(np.unique(runs.ids, return_index=True)[1])
        elif self.nugget != "estimate":
            runs = duplicates.distinct(runs)
        return Search(self, sample, runs, bool(conflicts.pairs or validator.replicates), validator)

    def _start(
        self, relevance: Floats, replicates: Replicates | None, covariates: Sequence[int]
    ) -> Parameters:
        trend = self.trend if isinstance(self.trend, str) else "linear"
        nugget = max(1e-3, replicates.variance) if replicates else 1e-3
        return Parameters(
            Geometry.scaled(relevance),
            self.smoothness or SMOOTHNESS.get(self.kernel, 3.5),
            nugget if isinstance(self.nugget, str) else self.nugget,
            "constant" if trend in ("auto", "global") else trend,
            replicates=replicates,
            covariates=covariates,
        )

    def _estimate(
        self, sample: Runs, conflicts: duplicates.Conflicts, validator: Validator, hints: Hints
    ) -> Estimate:
        inputs = sample.x.shape[1]
        if conflicts.pairs and self.nugget == 0:
            raise ConflictError(conflicts)
        slopes = inputs if self.trend == "linear" else len(hints.covariates)
        if slopes and len(sample.y) < slopes + 3:
            raise DataError(
                f"trend={self.trend!r} needs {slopes + 3} runs for {slopes} inputs, and there are "
                f"{len(sample.y)}. Use trend='constant', or add runs."
            )
        search = self._search(sample, conflicts, validator)
        earlier = hints.previous
        relevance = np.full(inputs, 2.0)
        if isinstance(earlier, VecchiaModel):
            p = replace(earlier.parameters, replicates=validator.replicates)
            report = earlier.report
            # The earlier choices stand until the runs have grown by half, or prove them wrong.
            if len(sample.y) < 1.5 * report["searched"] and (p.nugget or not search.noisy):
                return Estimate(
                    search.resume(p), report["candidates"], report["searched"], hints.target_rmse
                )
            relevance = 2 * np.maximum(earlier.relevance() / earlier.relevance().max(), 0.1)
        start = self._start(relevance, validator.replicates, hints.covariates)
        default_size = self.fit_size == VecchiaOptions.fit_size and len(sample.y) >= 5000
        quick = None
        if validator.summed and default_size and search.automatic:
            quick = replace(self, fit_size=_COMPONENT_RUNS)._search(sample, conflicts, validator)
        fitted = search.run(start, hints.target_rmse, quick)
        return Estimate(fitted, search.records, len(sample.y), hints.target_rmse)

    def refitted(self, estimate: Estimate, training: Runs, validator: Validator) -> Parameters:
        """Parameters from other runs, with the choices of ``estimate``."""
        search = self._search(training, duplicates.find_conflicts(training), validator)
        relevance = np.full(training.x.shape[1], 2.0)
        start = self._start(relevance, validator.replicates, estimate.parameters.covariates)
        longer = sum(c["kept"] and c["change"] == LONGER_RANGES for c in estimate.candidates)
        return search.repeat(start, estimate.parameters, longer)

    def _refit(
        self, estimate: Estimate, sample: Runs, validator: Validator, fold: int, training: Runs
    ) -> VecchiaModel:
        p = self.refitted(estimate, training.take(slice(2000)), validator)
        return uncalibrated(p, sample, validator, self.neighbors)

    def _from_every_run(
        self, p: Parameters, column: Column, reference: Floats | None
    ) -> Parameters:
        data = BlockwiseConditioningSets(column, self.fit_neighbors, reference)
        geometry = p.geometry
        fit_nugget = isinstance(self.nugget, str) and p.nugget > 0
        if geometry.name == "scaled":
            estimated = self.kernel == "matern" and self.smoothness is None
            p = fisher_scoring(data, p, fit_nugget=fit_nugget, fit_smoothness=estimated)
        else:
            family = GeometryFamily.around(
                geometry, data.size, warped=geometry.warped, linear=geometry.linear
            )
            family = replace(family, steepest=steepest_warps(column.sample.x))
            p = fit_geometry(data, p, family, fit_nugget=fit_nugget, evaluations=12)
        data.storage.clear()
        return with_replicate_noise(p)

    def _refines(self, column: Column, validator: Validator) -> bool:
        """Whether the archive is denser than the sample, in a way that leave-one-out can judge.

        A field's components keep the covariances that they share.
        """
        plain = not validator.splitter.design.structured and not validator.replicates
        large = column.size > len(column.sample.y) and self.fit_size is not None
        return plain and large and self.geometry == "auto" and not validator.summed

    def _indexed(
        self, estimate: Estimate, column: Column, validator: Validator
    ) -> tuple[Estimate, FineIndex]:
        """Every run, in the geometry of an estimate that they may correct."""
        p = estimate.parameters
        index, conflicts = build_index(column, p)
        if conflicts.pairs and p.nugget < 2 * JITTER and column.size > len(column.sample.y):
            # The sample missed the conflicts.
            hints = Hints(covariates=p.covariates)
            estimate = self._estimate(column.sample, conflicts, validator, hints)
            index, _ = build_index(column, estimate.parameters)
        return estimate, index

    def _refined(
        self, estimate: Estimate, column: Column, validator: Validator
    ) -> tuple[Estimate, FineIndex]:
        journal = column.storage.resumable("refined")[1] if column.storage else NoJournal()
        name = digest(*column.sample)
        if record := journal.read(name):
            return self._indexed(self.recorded_estimate(record), column, validator)
        estimate, index = self._indexed(estimate, column, validator)
        p, index, records = refine(
            self, estimate.parameters, index, column, validator, estimate.target_rmse
        )
        estimate = estimate._replace(parameters=p, candidates=estimate.candidates + records)
        journal.write(name, self.estimate_record(estimate))
        return estimate, index

    def finish(self, estimate: Estimate, column: Column, validator: Validator) -> VecchiaModel:
        sample = column.sample
        splitter = validator.splitter
        reference = None if self._as_published else splitter.reference
        if self.fit_size is None and column.size > 5000:
            p = self._from_every_run(estimate.parameters, column, reference)
            estimate = estimate._replace(parameters=p)
        indexed = self._refined if self._refines(column, validator) else self._indexed
        estimate, index = indexed(estimate, column, validator)
        p = estimate.parameters
        count = min(
            _COMPONENT_RUNS if validator.summed else _HELD_OUT,
            len(sample.y) // (3 if p.global_trend else 1),
        )
        runs = splitter.validation_runs(sample, count)
        model = VecchiaModel.of(p, spanning(index, sample, p, reference), self.neighbors, runs)
        if self._economises and can_economise(model, sample, validator):
            resize = self.neighbors == VecchiaOptions.neighbors
            model = economical(model, sample, validator, estimate.target_rmse, resize)
        refit = None
        if validator.needs_refits(p.parameter_count) and not (self._as_published or p.global_trend):
            refit = partial(self._refit, estimate, sample, validator), sample
        shortfall = optimism(p.parameter_count, min(len(sample.y), splitter.design.groups))
        validation = validator.calibrate(model, runs, optimism=shortfall, refit=refit)
        report = {
            "warnings": _warnings(p),
            "candidates": estimate.candidates,
            "searched": estimate.searched,
        }
        model = model.calibrated(validation, report)
        return self._for_regimes(model, sample, validator) if covers_too_much(validation) else model

    def _for_regimes(self, model: VecchiaModel, sample: Runs, validator: Validator) -> VecchiaModel:
        size = len(sample.y)
        plain = not validator.splitter.design.structured and not validator.replicates
        if not plain or validator.summed or self._as_published or size < 2 * TESTS:
            return model
        tests = validator.splitter.validation_runs(sample, TESTS)
        return recalibrated(model, tests, size, validator)

    def estimate_record(self, estimate: Estimate) -> Record:
        parameters, arrays = estimate.parameters.state()
        return with_attrs(estimate._asdict() | {"parameters": parameters}, arrays)

    def recorded_estimate(self, record: Record) -> Estimate:
        attrs = attrs_of(record)
        return Estimate(**attrs | {"parameters": Parameters.restore(attrs["parameters"], record)})

    def restore(self, state: ModelState) -> VecchiaModel:
        return VecchiaModel.restore(state)


def uncalibrated(p: Parameters, runs: Runs, validator: Validator, neighbors: int) -> VecchiaModel:
    index = spanning(memory_index(runs, p), runs, p, validator.splitter.reference)
    return VecchiaModel.of(p, index, neighbors, runs)


def _warnings(fitted: Parameters) -> list[str]:
    messages = []
    if not fitted.converged:
        messages.append(
            f"The estimation did not converge in {fitted.iterations} iterations. If the output is "
            "noisy or rough, try nugget='estimate' or a rougher kernel, such as 'matern32'."
        )
    if fitted.geometry.relevance().max() > 0.99 / RANGE_BOUNDS[0]:
        messages.append(
            "A range is at its lower bound, so runs say little about their neighbours. If the "
            "output is noisy, try nugget='estimate'."
        )
    return messages
