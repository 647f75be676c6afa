"""The default method, which chooses between exact Gaussian processes and scaled Vecchia."""

from dataclasses import dataclass
from typing import Any, ClassVar

from distgp.blocks.column import Column, Runs
from distgp.methods.exact import method as exact
from distgp.methods.exact.method import ExactGP
from distgp.methods.exact.model import ExactModel
from distgp.methods.protocol import Hints, Model, ModelState
from distgp.methods.vecchia.method import Vecchia
from distgp.methods.vecchia.model import VecchiaModel
from distgp.types import Floats
from distgp.validation.validate import Validator

ALWAYS_EXACT = 1000


@dataclass(frozen=True)
class Automatic:
    name: ClassVar[str] = "auto"
    centred: ClassVar[bool] = True
    starts_tasks: ClassVar[bool] = False

    def pools(self, counts: Floats) -> bool:
        return True

    def sample_size(self) -> int:
        return Vecchia().sample_size()

    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> Any:
        method = ExactGP() if len(sample.y) <= ALWAYS_EXACT else Vecchia()
        return method.estimate(sample, validator, hints)

    def finish(self, estimate: Any, column: Column, validator: Validator) -> Model:
        method = ExactGP() if isinstance(estimate, exact.Estimate) else Vecchia()
        return method.finish(estimate, column, validator)

    def restore(self, state: ModelState) -> Model:
        return ExactModel.restore(state) if state.members else VecchiaModel.restore(state)
