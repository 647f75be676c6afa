"""The interface of a method, and what the emulator gives it: all the columns of each output."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distgp.blocks.column import Column
from distgp.blocks.duplicates import Conflicts
from distgp.blocks.journal import Journal
from distgp.errors import OptionError
from distgp.methods.moves import SAMPLE
from distgp.models.model import Model
from distgp.types import JSON, Floats, Ints
from distgp.validation.design import Design
from distgp.validation.validate import Validator


class Hints(NamedTuple):
    """The information that a search may use beside the runs."""

    previous: Model | None = None
    """A model of the same column on fewer runs, to start from."""
    target_rmse: float = 0.0
    """An error so small, beside the output's other errors, that a search may stop there."""
    covariates: Sequence[int] = ()
    """The columns of ``x`` that the method's `Method.covariates` name."""
    share: float = 1.0
    """The column's share of its output's variance."""

    @property
    def negligible_rmse(self) -> float:
        """An error that a shortcut may add: half the square of `target_rmse`."""
        return self.target_rmse / 2**0.5

    def effort(self, runs: int) -> int:
        """The number of some held-out ``runs`` that this column is worth: from half to all."""
        return int(runs * (1 + self.share) / 2)


class Problem(NamedTuple):
    """One column to model, or several that share their runs."""

    name: str
    """The column's name in messages."""
    column: Column
    validator: Validator
    hints: Hints = Hints()
    log_noise: Model | None = None
    """A model of the log noise variance, if the noise is known and varies over the inputs."""


class Target(NamedTuple):
    """The columns of one output. Each has unit variance, and the most important come first."""

    problems: Callable[[int, int], list[Problem]]
    """The function that reads the columns from a start up to a stop, which is left out."""
    energy: Floats
    """The weight of each column's squared error in the output's."""
    truncation: Floats
    """The output's squared error if its first 0, 1, 2, ... columns were predicted exactly."""
    rank: int | None
    """The number of columns to model. With None, the method takes as many as lower the error."""
    together: Callable[[int], Problem]
    """The function that reads the first so many columns at once, so that ``y`` is (run, column)."""
    runs: int
    design: Design
    seed: int
    checked: Ints = np.empty(0, np.int64)
    """The runs on which the output can be scored, if not on all."""

    @property
    def has_columns(self) -> bool:
        """Whether there is anything to model. A constant output has no column."""
        return self.rank != 0 and len(self.truncation) > 1


class ConflictError(Exception):
    """Runs share their inputs and differ in their output, and the options allow no noise."""

    def __init__(self, conflicts: Conflicts, name: str = "") -> None:
        super().__init__(conflicts, name)
        self.conflicts = conflicts
        self.name = name


class Method(ABC):
    """A way to model columns, which knows nothing of labels, units or files."""

    name: ClassVar[str]
    chooses: ClassVar[bool] = False
    """Whether the method picks among others, and so may pick again if the runs outgrow one."""

    @abstractmethod
    def fit_outputs(self, targets: Sequence[Target], journal: Journal) -> list[Model]:
        """Fit a calibrated model of each target. A killed fit finds its records in ``journal``."""

    @property
    def centred(self) -> bool:
        """Whether the output may be centred. If not, the column's zero is the output's zero."""
        return True

    @property
    def covariates(self) -> tuple[str, ...]:
        """The inputs in which the user says that the outputs are linear."""
        return ()

    def pools(self, counts: Floats) -> bool:
        """Whether the method replaces replicates, which come in these numbers, by their means."""
        return True

    def sample_size(self) -> int:
        """The number of runs that the method wants in the sample of a column."""
        return SAMPLE

    def describe(self, models: Sequence[Model]) -> JSON:
        """The ``method`` behind these models, why it was ``chosen``, and its ``options``."""
        options: Any = self
        return {"method": self.name, "chosen": None, "options": asdict(options)}

    def localized(
        self, models: Sequence[Model], x: Floats, size: int
    ) -> tuple[Method, list[Model]]:
        """The method and the models of `Emulator.localize`."""
        raise OptionError(
            f"Only a LocalGP chooses designs, and this emulator's method is {self.name}. Its "
            "predict, covariance and sample need no such step."
        )
