"""Methods that fit a model to each column: first on a sample, and then with every run."""

from __future__ import annotations

import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.journal import Journal, Record, digest
from distgp.blocks.tasks import run
from distgp.methods.method import ConflictError, Hints, Method, Problem, Target
from distgp.methods.moves import BATCHES, NEGLIGIBLE
from distgp.models.calibrated import Calibrated
from distgp.models.concatenated import concatenated
from distgp.models.model import Model
from distgp.types import Floats
from distgp.validation.validate import Validator

log = logging.getLogger("distgp")
E = TypeVar("E")
FitBatch = Callable[[int, float, list[Calibrated]], list[Calibrated]]
"""A function that models the columns after some earlier ones, up to a stop.

It is also given the error that will remain.
"""


class ColumnwiseMethod(Method, Generic[E]):
    """A method whose parameters, of the type ``E``, come from a sample. So it works out of core."""

    @abstractmethod
    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> E:
        """Estimate the parameters, which needs only a sample of the runs."""

    @abstractmethod
    def finish(self, estimate: E, problem: Problem) -> Calibrated:
        """Make the calibrated model from an estimate, which needs every run."""

    @property
    def estimate_starts_tasks(self) -> bool:
        """Whether `estimate` has parallel work of its own. If not, it runs as a task."""
        return False

    @property
    def finish_starts_tasks(self) -> bool:
        """Whether `finish` has parallel work with runs in memory.

        With stored runs, it always has.
        """
        return False

    def estimate_record(self, estimate: E) -> Record:
        """The record from which a killed fit recovers an estimate. It is empty if none is kept."""
        return {}

    def recorded_estimate(self, record: Record) -> E | None:
        return None

    def fit_outputs(self, targets: Sequence[Target], journal: Journal) -> list[Model]:
        # Outputs of one column are fitted side by side, and a field's components are too.
        single = [problem for t in targets if t.rank == 1 for problem in _problems(t, 0, 1)]
        models = iter(self.fit_apart(single, journal))
        return [next(models) if t.rank == 1 else self.fit_components(t, journal) for t in targets]

    def fit_apart(self, problems: Sequence[Problem], journal: Journal) -> list[Calibrated]:
        """Fit a model to each column, with its own parameters."""
        samples = [(p.column.sample, p.validator, p.hints, journal) for p in problems]
        estimate = partial(_estimate, self)
        if self.estimate_starts_tasks:
            estimates = [_attempt(sample, estimate) for sample in samples]
        else:
            estimates = run(_attempt, samples, estimate, name="Estimating")
        stages = list(zip(estimates, problems, strict=True))
        if self.finish_starts_tasks or any(problem.column.storage for problem in problems):
            results = [_attempt(stage, self.finish) for stage in stages]
        else:
            results = run(_attempt, stages, self.finish, name="Indexing runs", local=True)
        models = []
        for problem, model in zip(problems, results, strict=True):
            if isinstance(model, ConflictError):
                raise ConflictError(model.conflicts, problem.name)
            log.info("Fitted %s: %s", problem.name, model.describe()[0])
            models.append(
                replace(model, log_noise={0: problem.log_noise} if problem.log_noise else {})
            )
        return models

    def fit_related(
        self, problems: Sequence[Problem], earlier: Sequence[Calibrated], journal: Journal
    ) -> list[Calibrated]:
        """Fit models to the columns of one output that follow those of the ``earlier`` models."""
        return self.fit_apart(problems, journal)

    def fit_components(self, target: Target, journal: Journal) -> Model:
        problems: list[Problem] = []

        def fit(stop: int, unavoidable: float, earlier: list[Calibrated]) -> list[Calibrated]:
            batch = _problems(target, len(earlier), stop, unavoidable)
            problems.extend(batch)
            return self.fit_related(batch, earlier, journal)

        if target.rank is not None:
            return concatenated(fit(target.rank, target.truncation[target.rank], []))
        models = choose_rank(target.truncation, fit)
        for unused in problems[len(models) :]:
            if unused.column.storage:
                unused.column.storage.clear()
        return concatenated(models)


def _problems(
    target: Target, start: int, stop: int, unavoidable: float | None = None
) -> list[Problem]:
    """The problems of the columns from ``start`` to ``stop``.

    Each has a target RMSE that adds little to the output's ``unavoidable`` squared error.
    """
    unavoidable = target.truncation[stop] if unavoidable is None else unavoidable
    rmses = np.sqrt(2 * NEGLIGIBLE * unavoidable / target.energy[start:stop]).tolist()
    shares = (target.energy[start:stop] / target.energy.sum()).tolist()
    problems = target.problems(start, stop) if start < stop else []
    return [
        problem._replace(hints=problem.hints._replace(target_rmse=rmse, share=share))
        for problem, rmse, share in zip(problems, rmses, shares, strict=True)
    ]


def total_errors(truncation: Floats, unexplained: Floats) -> Floats:
    """The held-out error for each rank, given the share of each column that its model misses.

    A share counts as 1 at most. With few runs, one bad held-out run can put it far higher, and that
    must not cost the output every later column.
    """
    captured = -np.diff(truncation)[: len(unexplained)]
    missed = captured * np.minimum(unexplained, 1.0)
    return truncation[: len(unexplained) + 1] + np.append(0.0, np.cumsum(missed))


def choose_rank(truncation: Floats, fit: FitBatch) -> list[Calibrated]:
    """Add columns in batches while the held-out error falls. Keep the fewest that do as well."""
    most = len(truncation) - 1
    models: list[Calibrated] = []
    unexplained = np.empty(0)
    errors = truncation[:1]
    for stop in sorted({min(size, most) for size in BATCHES} - {0}):
        before = errors[-1]
        models += fit(stop, errors[-1] - truncation[len(models)] + truncation[most], models)
        unexplained = np.array([model.accuracy[0].new_point_rmse ** 2 for model in models])
        errors = total_errors(truncation, unexplained)
        if min(truncation[stop], before - errors[-1]) < 2 * NEGLIGIBLE * errors[-1]:
            break
    return models[: best_rank(truncation, unexplained)]


def best_rank(truncation: Floats, unexplained: Floats) -> int:
    """The fewest columns whose `total_errors` is nearly the least."""
    errors = total_errors(truncation, unexplained)
    rank = max(int(np.argmax(errors <= (1 + NEGLIGIBLE) * errors.min())), 1)
    log.info("Chose rank %d. Held-out errors by rank: %s", rank, np.sqrt(errors))
    return rank


def _attempt(arguments: tuple[Any, ...], stage: Callable[..., Any]) -> Any:
    """The result of a method's stage, or the conflict that it or an earlier stage met."""
    try:
        return arguments[0] if isinstance(arguments[0], ConflictError) else stage(*arguments)
    except ConflictError as conflict:
        return conflict


def _estimate(
    method: ColumnwiseMethod[E], sample: Runs, validator: Validator, hints: Hints, journal: Journal
) -> E:
    if not journal.active:
        return method.estimate(sample, validator, hints)
    name = digest(*sample, hints)
    estimate = method.recorded_estimate(record) if (record := journal.read(name)) else None
    if estimate is None:
        estimate = method.estimate(sample, validator, hints)
        journal.write(name, method.estimate_record(estimate))
    return estimate
