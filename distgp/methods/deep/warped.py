"""A deep GP of many runs: chains on a subset give a warping, and all runs pass through it.

The output layer is then a Vecchia model, whose runs can lie in blocks on a cluster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from distgp.methods.deep.model import DeepModel
from distgp.methods.deep.warping import Warping, fit_warping
from distgp.methods.method import Hints, Problem
from distgp.methods.moves import DEEP
from distgp.methods.vecchia.method import Vecchia, fit_warnings
from distgp.methods.vecchia.model import VecchiaModel
from distgp.models.calibrated import Calibrated
from distgp.models.model import ModelState, Restore, StationaryGP
from distgp.models.wrapper import Wrapper
from distgp.types import JSON, Floats
from distgp.validation.selection import Selection, Trial


def _composed(
    outer: Callable[[Floats], Floats], inner: Callable[[Floats], Floats], x: Floats
) -> Floats:
    return outer(inner(x))


@dataclass(frozen=True, eq=False)
class Warped(Wrapper):
    """A Vecchia model that sees the nodes of a warping beside the inputs."""

    warping: Warping | None
    """The warping, or None if the runs are predicted better without it."""
    chains: DeepModel

    kind = "warped"

    def inner(self, x: Floats) -> Floats:
        return self.warping.widened(x) if self.warping else x

    def _in_inputs(self, x: Floats, by_inner: Floats) -> Floats:
        return self.warping.input_gradient(x, by_inner) if self.warping else by_inner

    def gradient(self, x: Floats) -> Floats:
        return self._in_inputs(x, self.model.gradient(self.inner(x))[..., 0])[..., None]

    def local_relevance(self, x: Floats) -> Floats:
        """The rate at which the model's coordinates move with each input, at each point."""
        model: Any = self.model.find(VecchiaModel)
        geometry = model.parameters.geometry
        inner = self.inner(x)
        axes = (np.tile(axis, (len(x), 1)) for axis in np.eye(geometry.matrix.shape[1]))
        slopes = [self._in_inputs(x, geometry.input_gradient(inner, axis)) for axis in axes]
        return np.asarray(np.linalg.norm(slopes, axis=0))[..., None]

    @cached_property
    def _relevance(self) -> Floats:
        if self.warping is None:
            return self.model.relevance()
        x = self.warping.centres @ np.linalg.pinv(self.warping.geometry.matrix) + 0.5
        return np.asarray(np.sqrt(np.mean(self.local_relevance(x) ** 2, axis=0)))

    def relevance(self) -> Floats:
        return self._relevance

    def stationary_gps(self) -> list[StationaryGP]:
        gps = self.model.stationary_gps()
        return [gp._replace(embed=partial(_composed, gp.embed, self.inner)) for gp in gps]

    def describe(self) -> list[JSON]:
        (entry,) = self.model.describe()
        chains = f"{self.chains.describe()[0]['summary']} on {len(self.chains.runs.y):,} runs"
        how = "through its warping" if self.warping else "unwarped, which scored better"
        summary = f"{chains}; all runs {how}: {entry['summary']}"
        return [entry | {"summary": summary, "warped": self.warping is not None}]

    def state(self) -> ModelState:
        arrays = self.warping.arrays() if self.warping else {}
        members = {"chains": self.chains.state()}
        return ModelState(self.kind, {}, arrays, None, self.model.state(), members)

    @staticmethod
    def restore(state: ModelState, restore: Restore) -> Warped:
        assert state.wrapped
        warping = Warping.restore(state.arrays) if state.arrays else None
        return Warped(restore(state.wrapped), warping, DeepModel.restore(state.members["chains"]))


def _through(warping: Warping | None, problem: Problem) -> Problem:
    """The problem as a model behind the warping sees it."""
    _, column, validator, *_ = problem
    if warping:
        column = column.changed(warping.widened_runs)
        validator = validator._replace(splitter=replace(validator.splitter, widen=warping.widened))
    return problem._replace(column=column, validator=validator, hints=Hints())


def warped_model(chains: DeepModel, problem: Problem) -> Calibrated:
    """Fit a Vecchia model to all the runs, through the warping that the ``chains`` give.

    The warping is kept only if it predicts held-out runs better than no warping does.
    """
    _, column, validator, *_ = problem
    method = Vecchia(trend="constant", nugget=chains.options.nugget)
    size = len(column.sample.y)
    unseen = max(size - len(chains.runs.y), size // 4)
    tested = validator.splitter.validation_runs(column.sample, min(DEEP.tested, unseen))

    def trial(warping: Warping | None, change: str) -> Trial[Any]:
        _, inner, inner_validator, hints, _ = _through(warping, problem)
        estimate = method.estimate(inner.sample, inner_validator, hints)
        model = Warped(method.on_sample(estimate, inner.sample, inner_validator), warping, chains)
        return Trial((warping, estimate), validator.losses(model, tested), change)

    selection = Selection()
    (move,) = DEEP.moves
    plain = selection.note(trial(None, "no warping"))
    warped = trial(fit_warping(chains.runs.x, chains.mean_latent(), chains.geometry), move.name)
    warping, estimate = (warped if selection.keeps(move, warped, plain) else plain).candidate
    estimate, output = method.conditioned(estimate, _through(warping, problem))
    model = Warped(output, warping, chains)
    p = estimate.parameters
    validation = validator.calibrate(model, tested, parameters=p.parameter_count)
    return Calibrated.of(model, validation, candidates=selection.records, warnings=fit_warnings(p))
