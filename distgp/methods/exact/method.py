"""The steps of an exact Gaussian process's fit: candidates, their weights, the error bars."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from distgp.blocks import duplicates
from distgp.blocks.column import Column, Runs
from distgp.errors import OptionError
from distgp.methods.exact.likelihood import Data, maximise
from distgp.methods.exact.model import MOST_RUNS, ExactModel, noise_shares
from distgp.methods.exact.options import ExactGPOptions
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.exact.posterior import Posterior
from distgp.methods.exact.search import Search
from distgp.methods.protocol import ConflictError, Hints, ModelState
from distgp.types import JSON, Floats
from distgp.validation.stacking import stacking_weights
from distgp.validation.validate import Validator, optimism

_VALIDATION_RUNS = 600
_UNSEEN = 250
"""With this many runs beyond those that set the parameters, they alone validate."""
_CANDIDATES = 4
_RUNS_PER_PARAMETER = 12


class Estimate(NamedTuple):
    members: Sequence[ExactParameters]
    weights: Floats
    by_fold: Sequence[Sequence[ExactParameters]]
    """The members as estimated without each fold, unless there are runs that they never saw."""
    validation_runs: Runs
    candidates: list[JSON]


@dataclass(frozen=True, kw_only=True)
class ExactGP(ExactGPOptions):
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
    centred: ClassVar[bool] = True
    starts_tasks: ClassVar[bool] = False

    def pools(self, counts: Floats) -> bool:
        return isinstance(self.nugget, str)

    def sample_size(self) -> int:
        return MOST_RUNS + 1

    def _data(self, runs: Runs, validator: Validator) -> Data:
        runs = runs.take(slice(self.fit_size))
        shares = noise_shares(validator.replicates, runs)
        return Data(runs, shares, validator.splitter.design.few_levelled)

    def _by_fold(
        self, members: Sequence[ExactParameters], runs: Runs, validator: Validator
    ) -> list[list[ExactParameters]]:
        """The members, estimated again without each fold."""
        refit = partial(
            maximise,
            fit_nugget=isinstance(self.nugget, str),
            iterations=4 if validator.summed else 10,
        )
        folds = (self._data(training, validator) for training in validator.training_sets(runs))
        return [
            [_with_replicate_noise(refit(data, p), validator) for p in members] for data in folds
        ]

    def _candidates(self, search: Search, hints: Hints) -> list[ExactParameters]:
        guide = search.guide()
        thorough = True
        if hints.target_rmse:
            errors = Posterior(guide, search.data.runs, search.data.shares).leave_one_out_errors()
            thorough = math.sqrt(np.mean(errors**2)) > 1.5 * hints.target_rmse
        # Runs on a few levels can give a poor model an evidence that no other comes near.
        return search.run(guide, thorough)[: None if search.data.rigid else _CANDIDATES]

    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> Estimate:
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
        refits = False
        if len(unseen.y) >= _UNSEEN and not splitter.design.structured:
            tested = splitter.validation_runs(unseen, _VALIDATION_RUNS)
        else:
            tested = splitter.validation_runs(runs, _VALIDATION_RUNS)
            refits = validator.needs_refits(max(p.parameter_count for p in members))
        # A field has many columns, so only the members that it keeps are refitted.
        by_fold = self._by_fold(members, runs, validator) if refits and not validator.summed else []
        even = np.full(len(members), 1 / len(members))
        models = [ExactModel(m, even, runs, validator.replicates) for m in by_fold or [members]]
        errors = validator.member_errors(models, runs, tested)
        if refits and not by_fold:
            errors *= np.sqrt([1 + optimism(p.parameter_count, len(runs.y)) for p in members])
        weights = stacking_weights(errors)
        kept = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        records = [_record(*triple) for triple in zip(members, errors.T, weights, strict=True)]
        members = [members[i] for i in kept]
        by_fold = [[fold[i] for i in kept] for fold in by_fold]
        if refits and not by_fold:
            by_fold = self._by_fold(members, runs, validator)
        return Estimate(members, weights[kept], by_fold, tested, records)

    def _refined(self, p: ExactParameters, runs: Runs, validator: Validator) -> ExactParameters:
        """A member with many parameters gains from up to twice the runs of the search."""
        size = self.fit_size or len(runs.y)
        if len(runs.y) <= size or p.parameter_count * _RUNS_PER_PARAMETER < size:
            return p
        data = replace(self, fit_size=2 * size)._data(runs, validator)
        fitted = maximise(data, p, fit_nugget=isinstance(self.nugget, str), iterations=12)
        return _with_replicate_noise(fitted, validator)

    def finish(self, estimate: Estimate, column: Column, validator: Validator) -> ExactModel:
        members, weights, by_fold, tested, candidates = estimate
        runs = column.sample
        if not any(p.nugget for p in members):
            runs = duplicates.distinct(runs)
        model = ExactModel(members, weights, runs, validator.replicates)
        refit = (lambda fold, _: replace(model, members=by_fold[fold]), runs) if by_fold else None
        if not by_fold:
            # The runs that validate may now set parameters, so their errors come from before that.
            searched = model
            refined = [self._refined(p, runs, validator) for p in members]
            if any(p is not q for p, q in zip(refined, members, strict=True)):
                model = replace(model, members=refined)
                refit = lambda fold, _: searched, runs
        seen = np.isin(tested.ids, runs.ids[: self.fit_size]).mean()
        shortfall = seen * optimism(members[0].parameter_count, len(runs.y[: self.fit_size]))
        validation = validator.calibrate(model, tested, optimism=shortfall, refit=refit)
        report = validation.report | {
            "warnings": [],
            "candidates": candidates,
            "variance_correction": validation.typical_factor,
            "jitter": max(posterior.jitter for posterior in model.posteriors),
        }
        return replace(model, correction=validation.correction, report=report)

    def restore(self, state: ModelState) -> ExactModel:
        return ExactModel.restore(state)


def _with_replicate_noise(p: ExactParameters, validator: Validator) -> ExactParameters:
    replicates = validator.replicates
    return replace(p, nugget=max(p.nugget, replicates.variance / p.variance)) if replicates else p


def _record(p: ExactParameters, errors: Floats, weight: float) -> JSON:
    """The CRPS is that of a calibrated normal distribution with these errors."""
    crps = float(np.abs(errors).mean() / math.sqrt(2))
    rmse = math.sqrt(np.mean(errors**2))
    return {"change": p.summary, "crps": crps, "rmse": rmse, "kept": bool(weight)}
