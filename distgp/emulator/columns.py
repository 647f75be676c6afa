"""The columns of a table as a method gets them: sampled, with their hold-outs and their noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from distgp.blocks import settings
from distgp.blocks.column import Runs
from distgp.blocks.replicates import Replicates, pooled_column
from distgp.blocks.storage import ArrayStore
from distgp.emulator.splitting import design_splitter, find_design, sampled_inputs
from distgp.emulator.state import EmulatorState
from distgp.encoding.outputs import Output
from distgp.encoding.table import ColumnSource, TableSample, take_rows
from distgp.encoding.transforms import IDENTITY
from distgp.errors import DataError, listing
from distgp.methods.method import ConflictError, Hints, Problem, Target
from distgp.models.calibrated import noise_variance, within
from distgp.models.model import Model
from distgp.types import Bools, Floats, Ints
from distgp.validation.design import SAMPLE
from distgp.validation.validate import Validator

_FEWEST_SITES = 3
Storage = TypeVar("Storage", bound=ArrayStore)


class Sample(NamedTuple):
    """Some of the runs that have an output, in random order."""

    rows: Ints
    x: Floats
    size: int
    """The number of runs that have the output, in the sample or not."""


class Noise(NamedTuple):
    """The known part of a column's noise, beyond what its model estimates."""

    known: Replicates | None = None
    log_variance: Model | None = None


class Encoded(NamedTuple):
    """An output as columns to model."""

    target: Target
    output: Callable[[Model], Output]
    """The function that gives the codec. A field's depends on the model's rank and errors."""


def model_storage(storage: Storage, output: int, column: int) -> Storage:
    return cast(Storage, storage.child(f"model-{output}-{column}"))


def field_storage(storage: Storage, output: int) -> Storage:
    return cast(Storage, storage.child(f"field-{output}"))


class Fitter:
    """An emulator's table and options, and the sample of its runs that all columns share."""

    def __init__(
        self, state: EmulatorState, storage: ArrayStore, sample: TableSample | None = None
    ) -> None:
        """Sample the runs, and recognise their design.

        ``sample`` is the table's for this method and seed, if it has been read.
        """
        self.state = state
        self.storage = storage
        self.table = table = state.table
        inputs = state.inputs
        self._covariates = inputs.number_columns(state.method.covariates, "trend")
        sample = sample or table.sample(state.method.sample_size(), state.seed)
        self.sample = Sample(sample.rows, inputs.encode(sample.inputs), table.size)
        self.scalars = sample.scalars
        whole = len(self.sample.rows) >= min(SAMPLE, table.size)
        x = self.sample.x[:SAMPLE] if whole else sampled_inputs(table, inputs, state.seed)
        self.splitter = design_splitter(find_design(x, inputs), table, inputs)
        # The levels of categories were placed on the runs that are later held out.
        placed = sum(e.coordinates.size - e.width - 1 for e in inputs.categories.values())
        self._inflation = (1 - min(placed / table.size, 0.5)) ** -2

    def sample_of(self, present: Bools) -> Sample:
        """The sample for an output that only some runs have."""
        rows = np.flatnonzero(present)
        if len(rows) == self.table.size:
            return self.sample
        count = min(self.state.method.sample_size(), len(rows))
        drawn = np.random.default_rng(self.state.seed).choice(rows, count, replace=False)
        values = take_rows(self.table.inputs, drawn, self.table.part)
        return Sample(drawn, self.state.inputs.encode(values), len(rows))

    def storage_of(self, place: tuple[int, int], runs: int) -> ArrayStore | None:
        """The store of a column's model, if its runs are too many to keep in memory."""
        blocked = self.storage.shared and runs > settings.block_size()
        return model_storage(self.storage, *place) if blocked else None

    def validator(self, inexact: Ints | None) -> Validator:
        """The validator of a column whose values in the runs ``inexact`` were filled in."""
        return Validator(replace(self.splitter, inexact=inexact), None, self._inflation)

    def problem(
        self,
        name: str,
        place: tuple[int, int],
        source: ColumnSource,
        sample: Sample,
        sampled: Floats,
        noise: Noise,
        previous: Model | None,
    ) -> Problem:
        """Make the problem of one column, with its hold-out and its noise.

        ``place`` numbers the output and its column. ``sampled`` are the source's values.
        """
        runs = Runs(sample.x, source.encode(sampled), sample.rows)
        storage = self.storage_of(place, sample.size)
        column = self.table.column(self.state.inputs, source, runs, sample.size, storage)
        # Without its values, which tasks that validate do not need.
        scales = source._replace(values=np.empty((0, 0)))
        decode = None if scales.transform == IDENTITY else scales.decode
        known, log_variance = noise
        validator = self.validator(known.ids if known and known.filled else None)
        validator = validator._replace(decode=decode)
        pools = self.state.method.pools
        if known and pools(np.append(known.counts, [1] * known.filled * len(known.ids))):
            validator = validator._replace(replicates=known)
        elif self.splitter.design.pooled:
            variance = partial(noise_variance, log_variance) if log_variance else None
            means, replicates = pooled_column(column, variance)
            if replicates and means.size >= _FEWEST_SITES and pools(replicates.counts):
                column = means
                validator = validator._replace(replicates=replicates)
        hints = Hints(previous, covariates=self._covariates)
        return Problem(name, column, validator, hints, log_variance)

    def fit(self, encoded: Sequence[Encoded]) -> list[tuple[Output, Model]]:
        _, journal = self.storage.resumable("estimates")
        try:
            models = self.state.method.fit_outputs([target for target, _ in encoded], journal)
        except ConflictError as error:
            raise self._conflict(error) from None
        pairs = zip(encoded, models, strict=True)
        return [(own.output(model), within(model, self.splitter.design)) for own, model in pairs]

    def _conflict(self, error: ConflictError) -> DataError:
        count, first, second = error.conflicts
        pairs = zip(self.table.names(first.ids[:6]), self.table.names(second.ids[:6]), strict=True)
        return DataError(
            f"{error.name} differs between runs with the same inputs, and nugget=0 allows no "
            f"noise. Their {self.table.naming}: {listing(pairs, total=count)}. Use nugget='auto', "
            "add the input that tells them apart, or drop one of each pair."
        )
