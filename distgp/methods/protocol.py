"""What the emulator asks of a method and of its model: a small core, and optional capabilities.

Inputs are finite and scaled to the unit box, and the column to model is of order one. A method with
only the core is completed by `distgp.methods.external`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.duplicates import Conflicts
from distgp.blocks.index import Index
from distgp.blocks.journal import Record
from distgp.blocks.storage import ArrayStore
from distgp.distributions import Distribution
from distgp.errors import OptionError
from distgp.kernels.covariance import Curve
from distgp.types import JSON, Floats
from distgp.validation.holdout import HeldOut
from distgp.validation.validate import Validator

Estimate = TypeVar("Estimate")
Capability = TypeVar("Capability")


class Predictor(Protocol):
    def predict(self, x: Floats) -> Sequence[Floats]:
        """The mean and its variance at each row of ``x``, and optionally the noise variance."""


@runtime_checkable
class Method(Protocol):
    def fit(self, x: Floats, y: Floats) -> Predictor:
        """A new predictor of ``y`` (run,) from ``x`` (run, input)."""


class Model(Protocol):
    """A predictor that has been validated, as the emulator holds it."""

    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Sequence[Floats]:
        """As a `Predictor`, with the noise. With ``held_out``, the points are those runs."""

    def relevance(self) -> Floats:
        """(input,): one over each input's range in the unit box; zero if it is inactive."""

    def describe(self) -> JSON:
        """``summary``, ``warnings``, ``noise_sd``, ``held_out_rmse``, and what else was fitted."""


class Hints(NamedTuple):
    previous: Model | None = None
    """A model of the same column on fewer runs, to start from."""
    target_rmse: float = 0.0
    """An error so small, beside the emulator's other errors, that a search may stop there."""
    covariates: Sequence[int] = ()
    """The columns of ``x`` that the method's trend names."""


@runtime_checkable
class StagedMethod(Protocol[Estimate]):
    """A method that estimates its parameters on a sample, so that it can work out of core."""

    @property
    def name(self) -> str: ...
    @property
    def starts_tasks(self) -> bool:
        """Whether `finish` has parallel work, even for runs in memory."""

    @property
    def centred(self) -> bool:
        """Whether the output may be centred. If not, the column's zero is the output's zero."""

    def pools(self, counts: Floats) -> bool:
        """Whether it takes the means of replicates, which come in these numbers, for the runs."""

    def sample_size(self) -> int:
        """How many runs `estimate` would like."""

    def estimate(self, sample: Runs, validator: Validator, hints: Hints) -> Estimate:
        """The work that needs only a sample of the runs. It may run inside a task."""

    def finish(self, estimate: Estimate, column: Column, validator: Validator) -> Model:
        """The work that needs every run. It may start tasks."""


AnyMethod = StagedMethod[Any]


@runtime_checkable
class KeepsEstimates(Protocol):
    """A method whose estimates a killed fit can leave for the next."""

    def estimate_record(self, estimate: Any) -> Record:
        """Empty if this one is not worth keeping."""

    def recorded_estimate(self, record: Record) -> Any: ...


class ModelState(NamedTuple):
    """A model, as a store keeps it. The ``restore`` of its method turns it back."""

    attrs: JSON
    arrays: Mapping[str, Floats]
    runs: Index | None = None
    members: Sequence[ModelState] = ()
    """The states of the models that this one contains."""
    shares_runs: bool = False
    """Whether another model has the same blocks but for their values, and reads the rest."""


class StationaryGP(NamedTuple):
    """A stationary process that stands in for a model where its covariances are needed."""

    embed: Callable[[Floats], Floats]
    runs: Index
    curve: Curve
    nugget: float
    variance: float


@runtime_checkable
class Storable(Protocol):
    def state(self) -> ModelState: ...


@runtime_checkable
class NonGaussian(Protocol):
    def distribution(self, mean: Floats, sd: Floats) -> Distribution:
        """The predictive distribution with these moments. Without this, it is normal."""


@runtime_checkable
class JointDraws(Protocol):
    def covariance(self, x: Floats) -> Floats:
        """(point, point) for distinct points, without noise. Its diagonal is `predict`'s."""

    def joint_errors(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """(point, draw): joint draws of the noise-free process, less its mean.

        The points are distinct. Up to `MOST_POINTS`, the draws have the model's `covariance`.
        """

    def draw_cost(self) -> int:
        """Bytes that `joint_errors` needs for each point, beside its result."""


@runtime_checkable
class Means(Protocol):
    def mean(self, x: Floats) -> Floats:
        """That of `predict`, where it costs much less alone."""


@runtime_checkable
class Differentiable(Protocol):
    def gradient(self, x: Floats) -> Floats:
        """(point, input): of the mean. A point keeps its neighbours as it moves."""


@runtime_checkable
class Nonstationary(Protocol):
    def local_relevance(self, x: Floats) -> Floats:
        """(point, input): `Model.relevance` at each point."""


@runtime_checkable
class Covariances(Protocol):
    def stationary_gps(self) -> list[StationaryGP]:
        """One, or one for each of some posterior draws."""


@runtime_checkable
class Extendable(Protocol):
    def extended(self, runs: Runs, storage: ArrayStore | None) -> Model:
        """With more runs and the same parameters. Any blocks go to ``storage``."""


def require(
    model: Model, capability: Callable[[], Capability], what: str, remedy: str
) -> Capability:
    """``model`` if it has the capability, and else an error that names ``what`` it lacks."""
    if not isinstance(model, capability):  # type: ignore[arg-type]
        raise OptionError(f"The method {model.describe()['summary']} gives no {what}. {remedy}")
    return model  # type: ignore[return-value]


class ConflictError(Exception):
    """Runs share their inputs and differ in their output, and the options allow no noise."""

    def __init__(self, conflicts: Conflicts) -> None:
        super().__init__(conflicts)
        self.conflicts = conflicts


class CannotExtend(Exception):
    """A model cannot take more runs at its present parameters. The message says why."""
