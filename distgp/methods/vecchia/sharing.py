"""Components of a field that take an earlier one's covariance, where that costs little.

That spares their searches. They are then predicted together, with one factor for each point.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distgp.blocks.index import MemoryIndex
from distgp.blocks.journal import Journal
from distgp.blocks.partition import build_index
from distgp.blocks.tasks import run
from distgp.methods.columnwise import ColumnwiseMethod
from distgp.methods.method import Problem
from distgp.methods.moves import CALIBRATING, SHARING
from distgp.methods.vecchia.model import SharedModel, VecchiaModel
from distgp.methods.vecchia.shortcuts import testable_runs
from distgp.models.calibrated import Calibrated
from distgp.validation.selection import Losses, better

(_MOVE,) = SHARING.moves
_LENDERS = 2
"""The number of lenders from earlier batches that are tried.

They are the last ones, since components grow rougher with their number.
"""
_WITHOUT_ESTIMATE = 1.25
"""The multiple of the target RMSE within which a borrowed covariance needs no rival estimate."""


class _Offer(NamedTuple):
    losses: Losses
    source: int
    """The number of the component that lends its covariance."""
    lender: Calibrated


def _offers(lender: Calibrated, source: int, problems: Sequence[Problem]) -> list[_Offer]:
    """The losses of each column if predicted as ``lender`` is, or none if that cannot lend."""
    model = lender.model
    sample = problems[0].column.sample
    validator = problems[0].validator
    if not isinstance(model, VecchiaModel):
        return []
    p = model.parameters
    if p.replicates or p.trend not in ("zero", "constant"):
        return []
    if testable_runs(model, sample, validator) < _MOVE.least_runs:
        return []
    columns = np.column_stack([problem.column.sample.y for problem in problems])
    z = p.embed(sample.x)
    index = MemoryIndex(np.column_stack([z, sample.ids, columns]), z.shape[1])
    # Cells are sized for all the runs, not for a sample of them.
    cells = model.cells if index.size == model.index.size else None
    centred = replace(p, coefficients=np.zeros_like(p.coefficients))
    trial = replace(model, parameters=centred, index=index, cells=cells)
    runs = validator.splitter.validation_runs(sample._replace(y=columns), SHARING.tested)
    means = validator.held_out(SharedModel((trial,) * len(problems)), runs).mean
    return [_Offer(Losses.of_errors(errors), source, lender) for errors in (runs.y - means).T]


def _borrowed(offer: _Offer, problem: Problem) -> Calibrated | None:
    """Model a column with a lender's covariance.

    The result is None if the column has noise for which that covariance does not allow.
    """
    _, column, validator, hints, _ = problem
    lender: Any = offer.lender.model
    p = lender.parameters
    p = replace(p, coefficients=np.zeros_like(p.coefficients), log_likelihood=0.0)
    index, conflicts = build_index(column, p)
    if conflicts.pairs and not p.nugget:
        return None
    model = replace(lender, parameters=p, index=index, borrowed=True)
    runs = validator.splitter.validation_runs(column.sample, hints.effort(CALIBRATING))
    roughness = validator.held_out(model, runs.take(slice(100))).roughness.mean()
    model = replace(model, parameters=replace(p, variance=p.variance * max(roughness, 1e-12)))
    report = offer.lender.reports[0] | {
        "warnings": [],
        "candidates": [],
        "shares_with": offer.source,
    }
    return Calibrated.of(model, validator.calibrate(model, runs), **report)


def fit_sharing(
    method: ColumnwiseMethod[Any],
    problems: Sequence[Problem],
    earlier: Sequence[Calibrated],
    journal: Journal,
) -> list[Calibrated]:
    """Fit some components of a field, with earlier ones' covariances where that costs little.

    ``earlier`` are the models of the components before these.
    """
    if not problems or len(problems[0].column.sample.y) < _MOVE.least_runs:
        return method.fit_apart(problems, journal)
    best: dict[int, _Offer] = {}

    def receive(offers: list[_Offer]) -> None:
        """Keep each problem's best offer. The ``offers`` are for the last of the problems."""
        for k, offer in enumerate(offers, len(problems) - len(offers)):
            if k not in best or offer.losses.rmse < best[k].losses.rmse:
                best[k] = offer

    def needs_estimate(k: int) -> bool:
        most = _WITHOUT_ESTIMATE * problems[k].hints.target_rmse
        return not (k in best and best[k].losses.rmse <= most)

    own = (m.find(VecchiaModel) for m in earlier)
    lenders = [k for k, model in enumerate(own) if model and not model.borrowed]
    for source in lenders[-_LENDERS:]:
        receive(_offers(earlier[source], source, problems))
    estimated: dict[int, Calibrated] = {}
    models: dict[int, Calibrated] = {}
    for k, problem in enumerate(problems):
        if k not in estimated and needs_estimate(k):
            # The more have needed an estimate, the more are estimated side by side.
            size = max(len(lenders) + len(estimated), 2)
            batch = list(filter(needs_estimate, range(k, len(problems))))[:size]
            fitted = method.fit_apart([problems[j] for j in batch], journal)
            estimated |= zip(batch, fitted, strict=True)
        if k not in estimated:
            continue
        offers = _offers(estimated[k], len(earlier) + k, problems[k:])
        negligible = problem.hints.negligible_rmse
        if not (
            offers
            and k in best
            and better(best[k].losses, offers[0].losses, _MOVE.margin, negligible)
        ):
            models[k] = estimated[k]
            receive(offers[1:])
    borrowers = [k for k in range(len(problems)) if k not in models]
    calls = [partial(_borrowed, best[k], problems[k]) for k in borrowers]
    stored = problems[0].column.storage  # A stored column starts tasks of its own.
    results = [call() for call in calls] if stored else run(operator.call, calls, local=True)
    for k, model in zip(borrowers, results, strict=True):
        models[k] = model or method.fit_apart([problems[k]], journal)[0]
    return [models[k] for k in range(len(problems))]
