"""The steps of an exact Gaussian process's fit: candidates, their weights, the error bars."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from distgp.blocks import duplicates
from distgp.blocks.column import Runs
from distgp.errors import OptionError
from distgp.methods.columnwise import ColumnwiseMethod
from distgp.methods.exact.likelihood import Data, maximise
from distgp.methods.exact.model import MOST_RUNS, ExactModel, noise_shares
from distgp.methods.exact.options import ExactGPOptions
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.exact.posterior import Posterior
from distgp.methods.exact.search import Search
from distgp.methods.method import ConflictError, Hints, Problem
from distgp.methods.moves import EXACT, EXACT_CANDIDATES
from distgp.models.calibrated import Calibrated
from distgp.models.concatenated import concatenated
from distgp.models.model import Model
from distgp.types import JSON, Floats
from distgp.validation.selection import Losses
from distgp.validation.stacking import stacking_weights
from distgp.validation.validate import Refits, Validator

_RUNS_PER_PARAMETER = 12


class ExactEstimate(NamedTuple):
    members: Sequence[ExactParameters]
    weights: Floats
    by_fold: Sequence[Sequence[ExactParameters]]
    """The members as estimated without each fold, unless there are runs that they never saw."""
    validation_runs: Runs
    candidates: list[JSON]


@dataclass(frozen=True, kw_only=True)
class ExactGP(ExactGPOptions, ColumnwiseMethod[ExactEstimate]):
    """Exact Gaussian processes, for up to 5,000 runs.

    This is usually the most accurate method where runs are few. Each option that is ``"auto"`` is
    searched, and the best models are averaged with weights from their held-out errors. With every
    option given, it is a single Gaussian process. `Emulator.describe` lists what was tried. Pass it
    to `fit` as ``method``.

    Parameters
    ----------
    kernel : str, default "auto"
        The covariance function. From rough to smooth, the choices are ``"matern12"``,
        ``"matern32"``, ``"matern52"``, ``"matern72"``, ``"matern92"`` and
        ``"squared_exponential"``.
    structure : str, default "auto"
        ``"radial"`` applies the kernel to the distance between two runs. ``"product"`` applies it
        to each input, and multiplies the factors. ``"anova"`` also weights each factor, and so
        learns additive effects and sparse interactions.
    geometry : str, default "auto"
        How distance is measured: ``"scaled"``, ``"warped"``, ``"linear"`` or ``"warped_linear"``,
        as in `Vecchia`. The last two mix the inputs, and need a radial structure.
    trend : str, default "auto"
        The mean of the process: ``"constant"``, or ``"linear"`` or ``"quadratic"`` with
        coefficients that are shrunk towards zero.
    nugget : float or str, default "auto"
        The variance of the noise, as a share of the variance of the Gaussian process. Give 0 for a
        deterministic simulator, or ``"estimate"`` for a noisy one.
    fit_size : int or None, default 500
        The number of runs that the search uses, or None for all. A model with many parameters is
        then refined on up to twice as many. Predictions always use every run.

    Raises
    ------
    OptionError
        If an option is not valid. `fit` raises it for more than 5,000 runs.

    Examples
    --------
    >>> import distgp
    >>> from distgp.testing import higdon
    >>> method = distgp.ExactGP(kernel="matern52", trend="constant", nugget=0)
    >>> emu = distgp.fit(higdon.runs(40), inputs="x", method=method)
    >>> emu.predict({"x": [0.8, 0.9]}).y.values.round(1)
    array([0.6, 0.8])
    """

    name: ClassVar[str] = "ExactGP"

    def pools(self, counts: Floats) -> bool:
        return isinstance(self.nugget, str)

    def sample_size(self) -> int:
        return MOST_RUNS + 1

    def _data(self, runs: Runs, validator: Validator) -> Data:
        runs = runs.take(slice(self.fit_size))
        shares = noise_shares(validator.replicates, runs)
        return Data(runs, shares, validator.splitter.design.few_levelled)

    def _maximised(
        self, p: ExactParameters, runs: Runs, validator: Validator, iterations: int
    ) -> ExactParameters:
        data = self._data(runs, validator)
        fitted = maximise(data, p, fit_nugget=isinstance(self.nugget, str), iterations=iterations)
        return _with_replicate_noise(fitted, validator)

    def _candidates(self, search: Search, hints: Hints) -> list[ExactParameters]:
        guide = search.guide()
        thorough = True
        if hints.target_rmse:
            errors = Posterior(guide, search.data.runs, search.data.shares).leave_one_out_errors()
            thorough = math.sqrt(np.mean(errors**2)) > 1.5 * hints.target_rmse
        # Runs on a few levels can give a poor model an evidence that no other comes near.
        return search.run(guide, thorough)[: None if search.data.rigid else EXACT_CANDIDATES]

    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> ExactEstimate:
        if len(sample.y) > MOST_RUNS:
            raise OptionError(
                f"ExactGP takes at most {MOST_RUNS:,} runs, as its cost grows with their cube. Use "
                "Vecchia, or leave the method to distgp."
            )
        conflicts = duplicates.find_conflicts(sample)
        if conflicts.pairs and self.nugget == 0:
            raise ConflictError(conflicts)
        noisy = bool(conflicts.pairs or validator.replicates)
        runs = sample if noisy or self.nugget == "estimate" else duplicates.distinct(sample)
        data = self._data(runs, validator)
        search = Search(self, data, noisy)
        members = [_with_replicate_noise(p, validator) for p in self._candidates(search, hints)]
        splitter = validator.splitter
        unseen = runs.take(slice(len(data.runs.y), None))
        apart = 2 * len(unseen.y) >= EXACT.fitted and not splitter.design.structured
        tested = splitter.validation_runs(unseen if apart else runs, EXACT.tested)
        by_fold = []
        if not apart and validator.needs_refits(max(p.parameter_count for p in members)):
            folds = validator.training_sets(runs)
            by_fold = [[self._maximised(p, fold, validator, 4) for p in members] for fold in folds]

        def rivals(own: Sequence[ExactParameters]) -> Model:
            return concatenated(
                [ExactModel([p], np.ones(1), runs, validator.replicates) for p in own]
            )

        refits = Refits(lambda fold, _: rivals(by_fold[fold]), runs) if by_fold else None
        errors = tested.y[:, None] - validator.means(rivals(members), tested, refits)
        weights = stacking_weights(errors)
        records = [
            Losses.of_errors(own).record(p.summary, bool(weight))
            for p, own, weight in zip(members, errors.T, weights, strict=True)
        ]
        kept = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        by_fold = [[fold[i] for i in kept] for fold in by_fold]
        return ExactEstimate([members[i] for i in kept], weights[kept], by_fold, tested, records)

    def _refined(self, p: ExactParameters, runs: Runs, validator: Validator) -> ExactParameters:
        """Estimate a member with many parameters again, on up to twice the runs of the search."""
        size = self.fit_size or len(runs.y)
        if len(runs.y) <= size or p.parameter_count * _RUNS_PER_PARAMETER < size:
            return p
        return replace(self, fit_size=2 * size)._maximised(p, runs, validator, 12)

    def finish(self, estimate: ExactEstimate, problem: Problem) -> Calibrated:
        members, weights, by_fold, tested, candidates = estimate
        validator = problem.validator
        runs = problem.column.sample
        if not any(p.nugget for p in members):
            runs = duplicates.distinct(runs)
        model = searched = ExactModel(members, weights, runs, validator.replicates)
        refits = None
        if by_fold:
            refits = Refits(lambda fold, _: replace(searched, members=by_fold[fold]), runs)
        elif (refined := [self._refined(p, runs, validator) for p in members]) != list(members):
            # The runs that validate have now set parameters, so their errors come from before that.
            model = replace(model, members=refined)
            refits = Refits(lambda fold, _: searched, runs)
        parameters = members[0].parameter_count
        validation = validator.calibrate(model, tested, parameters=parameters, refits=refits)
        jitter = max(posterior.jitter for posterior in model.posteriors)
        return Calibrated.of(model, validation, candidates=candidates, jitter=jitter)


def _with_replicate_noise(p: ExactParameters, validator: Validator) -> ExactParameters:
    replicates = validator.replicates
    return replace(p, nugget=max(p.nugget, replicates.variance / p.variance)) if replicates else p
