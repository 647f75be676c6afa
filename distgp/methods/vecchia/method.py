"""The steps of a scaled Vecchia fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distgp.blocks import duplicates
from distgp.blocks.column import Column, Runs
from distgp.blocks.journal import Journal, NoJournal, Record, attrs_of, digest, with_attrs
from distgp.blocks.partition import build_index, spanning
from distgp.errors import DataError
from distgp.kernels.cholesky import JITTER
from distgp.methods.columnwise import ColumnwiseMethod
from distgp.methods.covariances import SMOOTHNESS
from distgp.methods.exact.trend import ExactTrend
from distgp.methods.geometry import Geometry
from distgp.methods.geometry_family import RANGE_BOUNDS, GeometryFamily, steepest_warps
from distgp.methods.global_trend import GlobalTrend
from distgp.methods.method import ConflictError, Hints, Problem
from distgp.methods.moves import CALIBRATING, SAMPLE, VECCHIA
from distgp.methods.vecchia.fisher_scoring import fisher_scoring
from distgp.methods.vecchia.gauss_newton import fit_geometry
from distgp.methods.vecchia.likelihood import SPREAD_RUNS, BlockwiseConditioningSets
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.options import VecchiaOptions
from distgp.methods.vecchia.parameters import Parameters
from distgp.methods.vecchia.refinement import FineIndex, refine
from distgp.methods.vecchia.search import Candidate, SampleSearch
from distgp.methods.vecchia.sharing import fit_sharing
from distgp.methods.vecchia.shortcuts import Shortcuts
from distgp.models.calibrated import Calibrated
from distgp.models.model import Model, ModelState
from distgp.models.residual import Residual, residual_column
from distgp.types import JSON, Floats
from distgp.validation.validate import Refits, Validator


class Estimate(NamedTuple):
    chosen: Candidate
    candidates: list[JSON]
    """The records of the candidates that were tried, for display."""
    searched: int
    """The size of the sample at the last search."""

    @property
    def parameters(self) -> Parameters:
        return self.chosen.parameters

    def with_parameters(self, parameters: Parameters) -> "Estimate":
        return self._replace(chosen=self.chosen._replace(parameters=parameters))

    @staticmethod
    def behind(model: Model | None) -> "Estimate | None":
        """The estimate from which a model was made, if it is a Vecchia model."""
        if not model or not (own := model.find(VecchiaModel)):
            return None
        residual = model.find(Residual)
        trend: Any = residual and residual.trend
        tried = model.describe()[0].get("candidates", [])
        return Estimate(Candidate(own.parameters, trend), tried, own.searched)


@dataclass(frozen=True, kw_only=True)
class Vecchia(VecchiaOptions, ColumnwiseMethod[Estimate]):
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
        With ``"nearest"``, each point and each component of a field has its own ``neighbors``
        nearest runs. ``"auto"`` lets nearby points and similar components share their neighbours,
        and changes the default number of them, where the held-out score allows.

    Raises
    ------
    OptionError
        If an option is not valid.

    Examples
    --------
    This call gives the method as it was published, which transforms no input or output.

    >>> import distgp
    >>> from distgp.testing import higdon
    >>> method = distgp.Vecchia(
    ...     kernel="matern72", geometry="scaled", trend="constant", nugget=0, conditioning="nearest"
    ... )
    >>> emu = distgp.fit(higdon.runs(200), inputs="x", method=method, transforms="none")
    >>> emu.predict({"x": [0.8, 0.9]}).y.values.round(1)
    array([0.6, 0.8])
    """

    name: ClassVar[str] = "Vecchia"

    @property
    def centred(self) -> bool:
        return self.trend != "zero"

    @property
    def covariates(self) -> tuple[str, ...]:
        return () if isinstance(self.trend, str) else tuple(self.trend)

    @property
    def estimate_starts_tasks(self) -> bool:
        return (self.fit_size or 0) > SPREAD_RUNS

    def sample_size(self) -> int:
        return max(SAMPLE, self.fit_size or 0)

    def pools(self, counts: Floats) -> bool:
        return isinstance(self.nugget, str)

    def fit_related(
        self, problems: Sequence[Problem], earlier: Sequence[Calibrated], journal: Journal
    ) -> list[Calibrated]:
        if self.conditioning == "nearest":
            return self.fit_apart(problems, journal)
        return fit_sharing(self, problems, earlier, journal)

    def _search(
        self, sample: Runs, conflicts: duplicates.Conflicts, validator: Validator, hints: Hints
    ) -> SampleSearch:
        runs = sample.take(slice(self.fit_size or VECCHIA.fitted))
        if conflicts.pairs:
            runs = Runs.join([runs, conflicts.first, conflicts.second])
            runs = runs.take(np.unique(runs.ids, return_index=True)[1])
        elif self.nugget != "estimate":
            runs = duplicates.distinct(runs)
        noisy = bool(conflicts.pairs or validator.replicates)
        return SampleSearch(self, sample, runs, noisy, validator, hints)

    def _start(self, relevance: Floats, validator: Validator, hints: Hints) -> Parameters:
        trend = self.trend if isinstance(self.trend, str) else "linear"
        replicates = validator.replicates
        nugget = max(1e-3, replicates.variance) if replicates else 1e-3
        return Parameters(
            Geometry.scaled(relevance),
            self.smoothness or SMOOTHNESS.get(self.kernel, 3.5),
            nugget if isinstance(self.nugget, str) else self.nugget,
            "constant" if trend in ("auto", "global") else trend,
            replicates=replicates,
            covariates=hints.covariates,
        )

    def estimate(
        self,
        sample: Runs,
        validator: Validator,
        hints: Hints,
        conflicts: duplicates.Conflicts | None = None,
    ) -> Estimate:
        """Search for the parameters on a sample of the runs.

        ``conflicts`` are those among all the runs, if the sample has missed them.
        """
        inputs = sample.x.shape[1]
        conflicts = conflicts or duplicates.find_conflicts(sample)
        if conflicts.pairs and self.nugget == 0:
            raise ConflictError(conflicts)
        slopes = inputs if self.trend == "linear" else len(hints.covariates)
        if slopes and len(sample.y) < slopes + 3:
            raise DataError(
                f"trend={self.trend!r} needs {slopes + 3} runs for {slopes} inputs, and there are "
                f"{len(sample.y)}. Use trend='constant', or add runs."
            )
        search = self._search(sample, conflicts, validator, hints)
        relevance = np.full(inputs, 2.0)
        if hints.previous and (earlier := Estimate.behind(hints.previous)):
            p = replace(earlier.parameters, replicates=validator.replicates)
            # The earlier choices stand until the runs have grown by half, or prove them wrong.
            if len(sample.y) < 1.5 * earlier.searched and (p.nugget or not search.noisy):
                return earlier._replace(chosen=search.resume(earlier.with_parameters(p).chosen))
            before = hints.previous.relevance()[:, 0]
            relevance = 2 * np.maximum(before / before.max(), 0.1)
        chosen = search.run(self._start(relevance, validator, hints))
        return Estimate(chosen, search.records, len(sample.y))

    def on_sample(self, estimate: Estimate, sample: Runs, validator: Validator) -> Model:
        """An uncalibrated model of a sample, to compare with others."""
        return estimate.chosen.on_sample(sample, validator, self.neighbors)

    def _refit(self, estimate: Estimate, problem: Problem, fold: int, training: Runs) -> Model:
        """A model of the sample, with the same choices and parameters from the other runs."""
        _, column, validator, hints, _ = problem
        training = training.take(slice(2000))
        search = self._search(training, duplicates.find_conflicts(training), validator, hints)
        start = self._start(np.full(training.x.shape[1], 2.0), validator, hints)
        p = search.repeat(start, estimate.parameters)
        return Candidate(p).on_sample(column.sample, validator, self.neighbors)

    def _from_every_run(self, estimate: Estimate, problem: Problem) -> Estimate:
        p, trend = estimate.chosen
        column = residual_column(problem.column, trend)
        reference = problem.validator.splitter.reference
        data = BlockwiseConditioningSets(column, self.fit_neighbors, reference)
        fit_nugget = isinstance(self.nugget, str) and p.nugget > 0
        if p.geometry.name == "scaled":
            estimated = self.kernel == "matern" and self.smoothness is None
            p = fisher_scoring(data, p, fit_nugget=fit_nugget, fit_smoothness=estimated)
        else:
            steepest = steepest_warps(column.sample.x)
            family = GeometryFamily.around(p.geometry, data.size, steepest=steepest)
            p = fit_geometry(data, p, family, fit_nugget=fit_nugget, evaluations=12)
        data.storage.clear()
        return estimate.with_parameters(p.with_replicate_noise())

    def _indexed(self, estimate: Estimate, problem: Problem) -> tuple[Estimate, Column, FineIndex]:
        """Index every run's residual, and estimate again if the sample missed their noise."""
        _, column, validator, hints, _ = problem
        residuals = residual_column(column, estimate.chosen.trend)
        index, conflicts = build_index(residuals, estimate.parameters)
        noiseless = estimate.parameters.nugget < 2 * JITTER
        if conflicts.pairs and noiseless and column.size > len(column.sample.y):
            if trend := estimate.chosen.trend:
                first, second = (r._replace(y=r.y + trend.value(r.x)) for r in conflicts[1:])
                conflicts = conflicts._replace(first=first, second=second)
            estimate = self.estimate(
                column.sample, validator, hints._replace(previous=None), conflicts
            )
            residuals = residual_column(column, estimate.chosen.trend)
            index, _ = build_index(residuals, estimate.parameters)
        return estimate, residuals, index

    def _refines(self, problem: Problem) -> bool:
        """Whether the archive is denser than the sample, in a way that leave-one-out can judge.

        The components of a field keep the covariances that they share.
        """
        _, column, validator, hints, _ = problem
        large = column.size > len(column.sample.y) and self.fit_size is not None
        return large and validator.plain and self.geometry == "auto" and hints.share == 1

    def _refined(self, estimate: Estimate, problem: Problem) -> tuple[Estimate, Column, FineIndex]:
        column = problem.column
        journal = column.storage.resumable("refined")[1] if column.storage else NoJournal()
        name = digest(*column.sample)
        if record := journal.read(name):
            return self._indexed(self.recorded_estimate(record), problem)
        estimate, residuals, index = self._indexed(estimate, problem)
        p, index, records = refine(self, estimate.parameters, index, residuals, problem.validator)
        estimate = estimate.with_parameters(p)._replace(candidates=estimate.candidates + records)
        journal.write(name, self.estimate_record(estimate))
        return estimate, residuals, index

    def _tested(self, estimate: Estimate, problem: Problem) -> Runs:
        """The runs that calibrate the model.

        A trend has seen the first two thirds of a small sample.
        """
        sample = problem.column.sample
        unseen = len(sample.y) // (3 if estimate.chosen.trend else 1)
        count = min(problem.hints.effort(CALIBRATING), unseen)
        return problem.validator.splitter.validation_runs(sample, count)

    def conditioned(self, estimate: Estimate, problem: Problem) -> tuple[Estimate, Model]:
        """The last estimate, and its uncalibrated model of every run."""
        _, column, validator, hints, _ = problem
        if self.fit_size is None and column.size > VECCHIA.fitted:
            estimate = self._from_every_run(estimate, problem)
        indexed = self._refined if self._refines(problem) else self._indexed
        estimate, residuals, fine = indexed(estimate, problem)
        p = estimate.parameters
        index = spanning(fine, residuals.sample, p, validator.splitter.reference)
        tested = self._tested(estimate, problem)
        model = replace(
            VecchiaModel.of(p, index, self.neighbors, tested), searched=estimate.searched
        )
        around = estimate.chosen.around
        if self.conditioning == "auto":
            shortcuts = Shortcuts(model, around, column.sample, tested, validator, hints)
            model = shortcuts.cheapest(resize=self.neighbors == VecchiaOptions.neighbors)
        return estimate, around(model)

    def finish(self, estimate: Estimate, problem: Problem) -> Calibrated:
        _, column, validator, *_ = problem
        estimate, model = self.conditioned(estimate, problem)
        p, trend = estimate.chosen
        refits = None
        if validator.needs_refits(p.parameter_count) and not trend:
            refits = Refits(partial(self._refit, estimate, problem), column.sample)
        tested = self._tested(estimate, problem)
        honest = model.holding_out(validator.splitter, lambda k: column)
        validation = validator.calibrate(
            honest, tested, parameters=p.parameter_count, refits=refits
        )
        own = model.find(VecchiaModel)
        report = {"candidates": estimate.candidates, "jitter": own and own.jitter(tested.x[:24])}
        return Calibrated.of(model, validation, warnings=fit_warnings(p), **report)

    def estimate_record(self, estimate: Estimate) -> Record:
        p, trend = estimate.chosen
        parameters, arrays = p.state()
        state = trend.state() if trend else ModelState("", {}, {})
        attrs = [parameters, state.kind, state.attrs, estimate.candidates, estimate.searched]
        return with_attrs(attrs, {**arrays, **state.arrays})

    def recorded_estimate(self, record: Record) -> Estimate:
        parameters, kind, attrs, candidates, searched = attrs_of(record)
        kinds: dict[str, Any] = {trend.kind: trend for trend in (GlobalTrend, ExactTrend)}
        trend = kinds[kind].restore(ModelState(kind, attrs, record)) if kind else None
        return Estimate(
            Candidate(Parameters.restore(parameters, record), trend), candidates, searched
        )


def fit_warnings(fitted: Parameters) -> list[str]:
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
