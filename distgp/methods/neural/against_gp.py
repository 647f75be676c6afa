"""How the default weighs networks against Gaussian processes, on the runs that they reserve."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distgp.blocks.journal import Journal
from distgp.methods.method import Problem, Target
from distgp.methods.moves import NETWORK_FLOOR, NETWORK_OR_GP, is_promising
from distgp.methods.neural.error_bars import without_levels
from distgp.methods.neural.method import NetworkFit
from distgp.models.averaged import Averaged
from distgp.models.calibrated import Calibrated
from distgp.models.model import Model
from distgp.types import JSON, Floats
from distgp.validation.selection import Losses, Selection, Trial, better
from distgp.validation.stacking import stacking_weights

_NETWORK, _AVERAGE = NETWORK_OR_GP.moves


def may_help(target: Target) -> bool:
    """Whether the runs or groups are enough, and no level of a grid would be reserved."""
    enough = min(target.runs, target.design.groups) >= _NETWORK.least_runs
    return target.has_columns and enough and not target.design.held_out_levels


def _reported(model: Calibrated, **entries: object) -> Calibrated:
    return replace(model, reports=tuple(report | entries for report in model.reports))


def _why(network: Losses, gp: Losses) -> str:
    ratio = network.crps.mean() / (gp.crps.mean() or 1e-300)
    return f"by held-out CRPS: NeuralGP's is {ratio:.2g} times a Gaussian process's"


def network_or(gp: Calibrated, target: Target, journal: Journal) -> Model:
    """The best of the model of one column, the networks, and their average."""
    if gp.accuracy[0].held_out_rmse < NETWORK_FLOOR:
        return gp
    fit = NetworkFit(target, journal)
    validator = without_levels(fit.problem.validator)
    tested = fit.tested.column(0)
    selection = Selection()
    best = first = selection.note(Trial(gp, validator.losses(gp.model, tested), "no network"))

    def promising(before: Floats, after: Floats) -> bool:
        return is_promising(before.mean(), after.mean(), first.losses.rmse**2)

    tried: list[JSON] = gp.reports[0].get("candidates", [])
    if not (candidate := fit.train(1.0, promising)):
        fit.close()
        return _reported(gp, candidates=tried + [r | {"kept": False} for r in fit.search.records])
    network = fit.finish(candidate)
    alone = Trial(network, validator.losses(network.model, tested), "networks")
    best = alone if selection.keeps(_NETWORK, alone, best) else best
    means = [validator.held_out(own.model, tested).mean for own in (gp, network)]
    weight = float(stacking_weights(tested.y[:, None] - np.hstack(means))[1])
    if 0 < weight < 1:
        model = Averaged(gp.model, network.model, weight)
        both = replace(gp, model=model, validations=(validator.calibrate(model, tested),))
        mixed = Trial(both, validator.losses(model, tested), "their average")
        best = mixed if selection.keeps(_AVERAGE, mixed, best) else best
    if best is alone and (storage := fit.problem.column.storage):
        storage.clear()
    records = tried + fit.search.records + selection.records
    return _reported(best.candidate, candidates=records, why=_why(alone.losses, first.losses))


class _Probe:
    """Gaussian processes for two of a field's columns, which stand for them all.

    They are the columns at the quartiles of a network's error, so they do not favour the network.
    """

    def __init__(self, fit: NetworkFit, on_sample: Callable[[Problem], Model]) -> None:
        self.fit = fit
        self.on_sample = on_sample
        self.columns: list[int] = []
        self.errors = np.empty((0, 0))

    def _choose(self, squares: Floats) -> None:
        shares = np.cumsum(squares.mean(axis=0))
        self.columns = np.unique(
            np.searchsorted(shares, shares[-1] * np.array([1, 3]) / 4)
        ).tolist()
        errors = []
        for k in self.columns:
            (problem,) = self.fit.target.problems(k, k + 1)
            tested = self.fit.tested.column(k)
            # Its search may stop where no network could follow.
            enough = math.sqrt(squares[:, k].mean()) / self.fit.scales[k] / 30
            model = self.on_sample(
                problem._replace(hints=problem.hints._replace(target_rmse=enough))
            )
            means = problem.validator.held_out(model, tested).mean[:, 0]
            errors.append(self.fit.scales[k] * (tested.y - means))
        self.errors = np.transpose(errors)

    def promising(self, before: Floats, after: Floats) -> bool:
        if not self.columns:
            self._choose(after)
        # A network learns the later columns last, so its pace is that of the whole field.
        share = after.mean() / after[:, self.columns].mean()
        return is_promising(before.mean(), after.mean(), float(share * np.mean(self.errors**2)))


def network_for_field(
    target: Target, journal: Journal, on_sample: Callable[[Problem], Model]
) -> Model | None:
    """The networks' model of the columns, if it is better. ``on_sample`` fits a rival to one."""
    fit = NetworkFit(target, journal)
    probe = _Probe(fit, on_sample)
    candidate = fit.train(1.0, probe.promising)
    if not candidate:
        fit.close()
        return None
    if fit.earlier:
        return _reported(fit.finish(candidate), why="as before the update")
    errors = fit.search.errors(candidate)[:, probe.columns]
    network, gp = (Losses.of_errors(np.linalg.norm(own, axis=1)) for own in (errors, probe.errors))
    if not better(network, gp, _NETWORK.margin):
        fit.close()
        return None
    return _reported(fit.finish(candidate), why=_why(network, gp))
