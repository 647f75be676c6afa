"""The default method, which chooses between exact Gaussian processes and scaled Vecchia."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from distgp.blocks.column import Column, Runs
from distgp.blocks.journal import Record
from distgp.methods.exact.method import ExactGP
from distgp.methods.exact.model import ExactModel
from distgp.methods.exact.trend import TREND_RUNS
from distgp.methods.protocol import Hints, Model, ModelState
from distgp.methods.vecchia.method import Vecchia, uncalibrated
from distgp.methods.vecchia.model import VecchiaModel
from distgp.types import Floats
from distgp.validation.validate import Validator

_ALWAYS_EXACT = 1000
_NEVER_EXACT = TREND_RUNS
"""Beyond this, `Vecchia` tries an exact GP as its trend, so that accuracy does not drop."""
_MANY_RUNS = f"for more than {_NEVER_EXACT:,} runs"
_LEAST_GAIN = 0.97
"""An exact GP costs more to keep and to use, so it must have at most this share of the CRPS."""


class Choice(NamedTuple):
    method: ExactGP | Vecchia
    estimate: Any
    reason: str


@dataclass(frozen=True)
class Automatic:
    """Each column gets its own choice."""

    name: ClassVar[str] = "auto"
    centred: ClassVar[bool] = True
    starts_tasks: ClassVar[bool] = False

    def pools(self, counts: Floats) -> bool:
        return True

    def sample_size(self) -> int:
        return Vecchia().sample_size()

    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> Choice:
        count = len(sample.y)
        if count > _NEVER_EXACT:
            return Choice(Vecchia(), Vecchia().estimate(sample, validator, hints), _MANY_RUNS)
        exact = ExactGP().estimate(sample, validator, hints)
        if count <= _ALWAYS_EXACT:
            return Choice(ExactGP(), exact, f"for up to {_ALWAYS_EXACT:,} runs")
        vecchia = Vecchia().estimate(sample, validator, hints)
        rivals = (
            ExactModel(exact.members, exact.weights, sample, validator.replicates),
            uncalibrated(vecchia.parameters, sample, validator, Vecchia().neighbors),
        )
        scores = [validator.compare(model, exact.validation_runs)[0].mean() for model in rivals]
        ratio = scores[0] / (scores[1] or 1e-300)
        reason = f"by held-out CRPS: ExactGP's is {ratio:.2g} times Vecchia's"
        if ratio < _LEAST_GAIN:
            return Choice(ExactGP(), exact, reason)
        return Choice(Vecchia(), vecchia, reason)

    def finish(self, estimate: Choice, column: Column, validator: Validator) -> Model:
        method = estimate.method
        model = method.finish(estimate.estimate, column, validator)
        return replace(model, report=model.report | {"method": method.name, "why": estimate.reason})

    def estimate_record(self, estimate: Choice) -> Record:
        return Vecchia().estimate_record(estimate.estimate) if estimate.reason == _MANY_RUNS else {}

    def recorded_estimate(self, record: Record) -> Choice:
        return Choice(Vecchia(), Vecchia().recorded_estimate(record), _MANY_RUNS)

    def restore(self, state: ModelState) -> Model:
        return ExactModel.restore(state) if state.members else VecchiaModel.restore(state)
