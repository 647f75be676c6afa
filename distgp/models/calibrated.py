"""A model whose error bars have been calibrated on held-out runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np

from distgp.models.model import Model, ModelState, Restore
from distgp.models.wrapper import Wrapper
from distgp.types import JSON, Floats
from distgp.validation.design import Design
from distgp.validation.holdout import HeldOut
from distgp.validation.moments import Moments
from distgp.validation.support import Support, unseen_variance
from distgp.validation.validate import Accuracy, Validation


def noise_variance(log_noise: Model, x: Floats) -> Floats:
    """The noise variance, from a model of its logarithm.

    Outside the box it stays as at the edge.
    """
    return np.asarray(np.exp(log_noise.mean(x.clip(-0.05, 1.05))[:, 0]))


@dataclass(frozen=True, eq=False)
class Calibrated(Wrapper):
    """A model that applies `distgp.validation.variance` to each column. No other model wraps it."""

    validations: tuple[Validation, ...]
    reports: tuple[JSON, ...]
    """The entries that the fit adds to `describe` for each column: ``warnings`` and candidates."""
    log_noise: Mapping[int, Model] = field(default_factory=dict)
    """A model of the log noise variance of each column whose known noise varies over the inputs."""
    supports: Sequence[Support] = ()
    """The parts of the box that the runs keep to. They are saved with the design."""

    kind = "calibrated"

    @staticmethod
    def of(model: Model, validation: Validation, **report: object) -> Calibrated:
        """Wrap a model of one column with its validation and its report."""
        return Calibrated(model, (validation,), ({"warnings": []} | report,))

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        raw = self.model.predict(x, held_out)
        unseen = self.model.unseen_variance(x) + unseen_variance(self.supports, x)[..., None]
        level = held_out.level if held_out else None
        columns = []
        for k, validation in enumerate(self.validations):
            moments = validation.variance.apply(raw.column(k), x, unseen[:, k], level)
            noise = noise_variance(self.log_noise[k], x) if k in self.log_noise else moments.noise
            mean = moments.mean + validation.shift(held_out)
            columns.append(moments._replace(mean=mean, noise=noise))
        return Moments.side_by_side(columns)

    def unseen_variance(self, x: Floats) -> Floats:
        return np.zeros((len(x), self.width))

    @property
    def accuracy(self) -> Sequence[Accuracy]:
        return [validation.accuracy for validation in self.validations]

    @property
    def dof(self) -> float:
        return self.validations[0].variance.dof if self.width == 1 else np.inf

    def describe(self) -> list[JSON]:
        entries = self.model.describe()
        for k, (variance, accuracy, _) in enumerate(self.validations):
            entries[k] |= {
                "held_out_rmse": accuracy.held_out_rmse,
                "noise_sd": accuracy.noise_sd,
                "noise_varies": k in self.log_noise,
                "variance_correction": accuracy.typical_factor,
                "studentised": variance.factor.studentised,
            }
            entries[k] |= {"error_unit": accuracy.unit} if accuracy.unit else {}
            entries[k] |= {"dof": variance.dof} if np.isfinite(variance.dof) else {}
        return [entry | report for entry, report in zip(entries, self.reports, strict=True)]

    def take(self, columns: range) -> Model:
        cut = slice(columns.start, columns.stop)
        noises = {k - columns.start: m for k, m in self.log_noise.items() if k in columns}
        own = self.validations[cut], self.reports[cut], noises, self.supports
        return Calibrated(self.model.take(columns), *own)

    def shares_work(self, other: Model) -> bool:
        if not isinstance(other, Calibrated) or self.log_noise or other.log_noise:
            return False
        return self.model.shares_work(other.model)

    def merged(self, others: Sequence[Model]) -> Model:
        if not others:
            return self
        every = [self, *cast(Sequence[Calibrated], others)]
        return replace(
            self,
            model=self.model.merged([other.model for other in every[1:]]),
            validations=tuple(v for model in every for v in model.validations),
            reports=tuple(report for model in every for report in model.reports),
        )

    def state(self) -> ModelState:
        states = [validation.state() for validation in self.validations]
        attrs = {"columns": [own for own, _ in states], "reports": self.reports}
        arrays = {f"column{k}_{n}": a for k, (_, own) in enumerate(states) for n, a in own.items()}
        noises = {f"noise-{k}": model.state() for k, model in self.log_noise.items()}
        return ModelState(self.kind, attrs, arrays, None, self.model.state(), noises)

    @staticmethod
    def restore(state: ModelState, restore: Restore) -> Calibrated:
        assert state.wrapped
        validations = []
        for k, attrs in enumerate(state.attrs["columns"]):
            arrays = {name.removeprefix(f"column{k}_"): a for name, a in state.arrays.items()}
            validations.append(Validation.restore(attrs, arrays))
        noises = {int(n.removeprefix("noise-")): restore(m) for n, m in state.members.items()}
        reports = tuple(state.attrs["reports"])
        return Calibrated(restore(state.wrapped), tuple(validations), reports, noises)


def _with_supports(supports: Sequence[Support], model: Model) -> Model:
    return replace(model, supports=supports) if isinstance(model, Calibrated) else model


def within(model: Model, design: Design | None) -> Model:
    """Make a model's error bars grow off the subspaces, curves and axes that a design keeps to."""
    supports = [part for part in design.supports if part.kind != "paths"] if design else []
    return model.rebuilt(partial(_with_supports, supports))
