"""The interface of a model: a small core, and capabilities that it may refuse.

Inputs are finite and scaled to the unit box, and each column is of order one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple, NoReturn, TypeVar

import numpy as np

from distgp.blocks.column import Column, Runs
from distgp.blocks.index import Index
from distgp.blocks.routing import TASK_SIZE, map_points
from distgp.blocks.storage import ArrayStore
from distgp.errors import OptionError
from distgp.kernels.covariance import Curve
from distgp.models.error_covariance import with_variances
from distgp.types import JSON, Floats, Ints
from distgp.validation.holdout import HeldOut, Splitter
from distgp.validation.moments import VARIANCE, Moments
from distgp.validation.validate import Accuracy, predict_rows

_M = TypeVar("_M")


class ModelState(NamedTuple):
    """A model, as a store keeps it."""

    kind: str
    attrs: JSON
    arrays: Mapping[str, Floats]
    runs: Index | None = None
    wrapped: ModelState | None = None
    """The state of the model that this one wraps. Their arrays have different names."""
    members: Mapping[str, ModelState] = {}
    """The states of any other models that this one holds, by name."""
    shares_runs: bool = False
    """Whether another model has the same blocks but for their values, and reads the rest."""


Restore = Callable[[ModelState], "Model"]


class StationaryGP(NamedTuple):
    """A stationary process that stands in for a model where its covariances are needed."""

    embed: Callable[[Floats], Floats]
    runs: Index
    curve: Curve
    nugget: float
    variance: float


class Model(ABC):
    """A model of one or more columns of the same runs. It is immutable."""

    kind: ClassVar[str]
    """The name of the model's class in a store."""

    @abstractmethod
    def predict(self, x: Floats, held_out: HeldOut | None = None) -> Moments:
        """Predict the moments of each column at the points ``x``.

        With ``held_out``, the points are those runs, and are predicted without them.
        """

    @abstractmethod
    def relevance(self) -> Floats:
        """One over each input's range in the unit box, as (input, column). Zero is inactive."""

    @abstractmethod
    def describe(self) -> list[JSON]:
        """Describe each column: a ``summary``, any ``warnings``, and what was fitted."""

    @property
    def width(self) -> int:
        """The number of columns."""
        return 1

    @property
    def accuracy(self) -> Sequence[Accuracy]:
        """The accuracy of each column on held-out runs."""
        self._refuse("held-out errors", "Calibrate it first.")

    @property
    def dof(self) -> float:
        """The degrees of freedom of the Student-t errors. A sum of several columns is normal."""
        return np.inf

    def mean(self, x: Floats) -> Floats:
        """The mean (point, column), which may cost much less alone."""
        return self.predict(x).mean

    def unseen_variance(self, x: Floats) -> Floats:
        """The variance (point, column) to add far from the runs, where no error calibrated it."""
        return np.zeros((len(x), self.width))

    def local_relevance(self, x: Floats) -> Floats:
        """The `relevance` at each point, as (point, input, column)."""
        return np.tile(self.relevance(), (len(x), 1, 1))

    # How points are split among tasks: see `distgp.blocks.routing.Routed`.

    @property
    def task_size(self) -> int:
        return TASK_SIZE

    @property
    def stored_blocks(self) -> int:
        return 0

    def route(self, x: Floats) -> Ints:
        return np.arange(len(x))

    # The tree of models.

    def walk(self) -> Iterator[Model]:
        """Yield this model, and then those that predict for it."""
        yield self

    def find(self, kind: type[_M]) -> _M | None:
        """The first model of a class in `walk`."""
        return next((model for model in self.walk() if isinstance(model, kind)), None)

    def rebuilt(self, change: Callable[[Model], Model]) -> Model:
        """A copy with ``change`` applied to every model in `walk`, from the innermost outwards."""
        return change(self)

    def take(self, columns: range) -> Model:
        """The model of some of the columns, of which there must be at least one."""
        return self

    def column(self, k: int) -> Model:
        return self.take(range(k, k + 1))

    def parts(self) -> Sequence[Model]:
        """The models that were fitted separately, in the order of their columns."""
        return [self]

    def groups(self) -> Sequence[tuple[Model, list[int]]]:
        """The models that each predict some columns at once, with those columns' positions."""
        return [(self, list(range(self.width)))]

    def shares_work(self, other: Model) -> bool:
        """Whether this model and ``other`` predict faster if they are `merged`."""
        return False

    def merged(self, others: Sequence[Model]) -> Model:
        """One model of these columns and then of the ``others``'.

        Each column is predicted as it would be alone.
        """
        return self

    @property
    def reserved(self) -> Ints | None:
        """The only runs that it can hold out without being fitted again, ascending. None is all."""
        return None

    def holding_out(self, splitter: Splitter, column: Callable[[int | slice], Column]) -> Model:
        """Prepare the model to predict without the splitter's groups.

        It may read a column's runs.
        """
        return self

    # Capabilities.

    def _refuse(self, what: str, remedy: str) -> NoReturn:
        raise OptionError(f"The method {self.describe()[0]['summary']} gives no {what}. {remedy}")

    def gradient(self, x: Floats) -> Floats:
        """The gradient (point, input, column) of the mean, with each point's neighbours fixed."""
        self._refuse("gradients", "Take differences of predictions.")

    def extended(self, runs: Runs, stores: Sequence[ArrayStore | None]) -> Model:
        """A copy of the model with more runs, whose ``y`` is (run, column).

        Any blocks go to the column's store.
        """
        self._refuse("way to add runs to a fit", "Use refit=True.")

    def why_full(self, runs: int) -> str:
        """The reason why the model cannot be `extended` by so many runs, or "" if it can."""
        return ""

    def state(self) -> ModelState:
        self._refuse("state to save", "Keep it in memory.")

    # Joint predictions, for a model of one `column` and distinct points. They leave out the noise.

    @property
    def is_joint(self) -> bool:
        """Whether the model has `error_covariance`, `standard_draws` and `stationary_gps`."""
        return False

    def error_covariance(self, x: Floats) -> Floats:
        """A matrix (point, point) that has the correlations of the errors."""
        self._refuse("covariances", "Use predict, or one of distgp's methods.")

    def standard_draws(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """Joint draws (point, draw) of the errors, each in units of its sd."""
        self._refuse("joint draws", "Use predict, or one of distgp's methods.")

    def stationary_gps(self) -> list[StationaryGP]:
        """The stationary GPs that stand in for the model: one, or one per posterior draw used."""
        self._refuse("covariances", "Use criterion='maximin'.")

    def draw_cost(self) -> int:
        """The bytes that `standard_draws` needs for each point, beside its result."""
        return 4800

    def _variances(self, x: Floats) -> Floats:
        return map_points(predict_rows, self, x)[:, VARIANCE, 0]

    def covariance(self, x: Floats) -> Floats:
        """The covariance (point, point) of the errors. Its diagonal is that of `predict`."""
        return with_variances(self.error_covariance(x), self._variances(x))

    def joint_errors(self, x: Floats, draws: int, rng: np.random.Generator) -> Floats:
        """Joint draws (point, draw) of the process less its mean, as `covariance` describes it."""
        errors = self.standard_draws(x, draws, rng)
        errors *= np.sqrt(self._variances(x))[:, None]
        if np.isfinite(self.dof):
            errors *= np.sqrt((self.dof - 2) / rng.chisquare(self.dof, draws))
        return errors
