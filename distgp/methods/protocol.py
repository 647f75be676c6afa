"""What the emulator asks of a method, and of the model that it fits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.duplicates import Conflicts
from distgp.blocks.index import Index
from distgp.blocks.storage import ArrayStore
from distgp.kernels.covariance import Curve
from distgp.methods.compiled import CompiledForm
from distgp.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class ModelState:
    """A model, as a store keeps it."""

    attrs: dict[str, Any]
    """Plain JSON."""
    arrays: Mapping[str, Floats]
    index: Index | None


class StationaryGP(NamedTuple):
    """A stationary process that stands in for a model, where its covariances are needed."""

    embed: Callable[[Floats], Floats]
    runs: Index
    curve: Curve
    nugget: float
    variance: float


class ConflictError(Exception):
    """Runs conflict, and the options allow no noise. The emulator knows their labels."""

    def __init__(self, conflicts: Conflicts) -> None:
        super().__init__(conflicts)
        self.conflicts = conflicts


class Model(Protocol):
    """One fitted column. Inputs are in the unit box, and finite."""

    @property
    def task_size(self) -> int:
        """Points for one task."""

    @property
    def dof(self) -> float:
        """The degrees of freedom of a Student-t prediction; infinite for a normal one."""

    def route(self, x: Floats) -> Ints:
        """An order in which consecutive points use the same runs."""

    def predict(self, x: Floats, held_out: Ints | None = None) -> Floats:
        """(point, 3): the mean, its variance, and the noise variance.

        Each point is predicted without the run in ``held_out``, if given.
        """

    def joint_errors(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """(point, draw): joint draws of the noise-free process, less its mean."""

    def extended(self, runs: Runs, storage: ArrayStore | None) -> Model:
        """With more runs and the same parameters. Any blocks go to ``storage``."""

    def stationary_gps(self) -> list[StationaryGP]:
        """One, or one for each of some posterior draws."""

    def compiled_form(self) -> CompiledForm | None:
        """The model in a form that a compiled loop can evaluate, if it has one."""

    def draw_cost(self) -> int:
        """Bytes that `joint_errors` needs for each point, beside its result."""

    def relevance(self) -> Floats:
        """(input,): one over each input's range in the unit box; zero if it is inactive."""

    def describe(self) -> dict[str, Any]:
        """Plain JSON for people: what was fitted, and any ``warnings``.

        ``noise_sd`` and ``held_out_rmse`` are in the column's units.
        """

    def state(self) -> ModelState: ...


class Hints(NamedTuple):
    earlier: Model | None = None
    """A model of the same column on fewer runs, to start from."""
    enough: float = 0.0
    """An RMSE so small, beside the emulator's other errors, that no search is worth its time."""


class Method(Protocol):
    """A frozen dataclass of options."""

    name: ClassVar[str]
    starts_tasks: ClassVar[bool]
    """Whether `finish` has parallel work of its own, even for runs in memory."""

    @property
    def centred(self) -> bool:
        """Whether the output may be centred. If not, the column's zero is the output's zero."""

    def sample_size(self) -> int:
        """How many runs `estimate` would like."""

    def estimate(self, sample: Runs, hints: Hints) -> Any:
        """The work that needs only a sample of the runs. It may run inside a task."""

    def finish(self, estimate: Any, column: Column) -> Model:
        """The work that needs every run. It may start tasks."""

    def restore(self, state: ModelState) -> Model: ...
