"""A scalar output's runs, and how they become its column: the transform, and any known noise."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.duplicates import find_conflicts
from distgp.blocks.replicates import Replicates
from distgp.emulator.columns import Encoded, Fitter, Noise, Sample
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.table import Table, take_rows
from distgp.encoding.transform_choice import OutputSample, choose_transform
from distgp.errors import DataError, listing
from distgp.methods.method import Problem, Target
from distgp.methods.moves import TRANSFORM
from distgp.methods.noise import known_log_variance, replicate_log_variance
from distgp.models.model import Model
from distgp.types import JSON, Floats, Ints


def _known_noise(output: ScalarOutput, fitter: Fitter, sample: Sample) -> Noise:
    declared = fitter.state.declared
    sd = declared.noise_sd[output.name]
    table = fitter.table
    values = table.scalars[:, output.position]
    rows = np.flatnonzero(np.isfinite(values))
    if isinstance(sd, float):
        sds = np.full(len(rows), sd)
    else:
        names = declared.noise_variables
        sds = table.scalars[:, table.scalars.shape[1] - len(names) + names.index(sd)][rows]
    if len(wrong := rows[~(sds >= 0)]):
        raise DataError(
            f"The noise sd {sd!r} is missing or negative in runs that have {output.name!r}. Their "
            f"{table.naming}: {listing(table.names(wrong[:12]), total=len(wrong))}."
        )
    slopes = output.transform.slope(output.transform.forward(values[rows]))
    variances = np.minimum(sds / (output.scale * slopes + 1e-300), 1e3) ** 2
    mean = float(variances.mean())
    if not mean:
        return Noise()
    log_variance = known_log_variance(sample.x, variances[np.searchsorted(rows, sample.rows)])
    counts = mean / np.maximum(variances, 1e-12 * mean)
    return Noise(Replicates(rows, counts, mean), log_variance)


@dataclass(frozen=True, eq=False)
class ScalarRuns:
    """The runs of a scalar output, which are a column of the table."""

    name: str
    attrs: JSON
    position: int
    span: Floats
    whole: bool
    """Whether every run that did not fail has a value of the output."""
    kept: ScalarOutput | None = None
    """An earlier encoding that is to stay."""

    in_table: ClassVar[bool] = True

    @staticmethod
    def of(output: ScalarOutput, table: Table, keep: bool) -> "ScalarRuns":
        """The runs of an output that has been fitted before."""
        values = table.scalars[:, output.position]
        present = values[np.isfinite(values)]
        span = np.array([present.min(), present.max()])
        whole = len(present) == table.size
        return ScalarRuns(
            output.name, output.attrs, output.position, span, whole, output if keep else None
        )

    def leading(self, table: Table, rows: Ints) -> Floats:
        return take_rows(table.scalars, rows, table.part, slice(self.position, self.position + 1))

    def _output(self, fitter: Fitter, runs: Runs, stochastic: bool) -> ScalarOutput:
        state = fitter.state
        x, values, rows = runs.take(slice(TRANSFORM.tested))
        seen = OutputSample(x, values[:, None], rows, *self.span)
        stated = state.declared.stated(self.name)
        # A trend that the user names is linear in the output itself.
        reshape = not stochastic and (stated is not None or not state.method.covariates)
        transform = choose_transform(self.name, stated, seen, fitter.splitter, reshape)
        described = self.name, self.attrs, self.position
        return ScalarOutput.of(*described, runs.y, self.span, state.method.centred, transform)

    def encoded(self, number: int, fitter: Fitter, previous: Model | None) -> Encoded:
        table = fitter.table
        sample = fitter.sample
        values = fitter.scalars[:, self.position]
        if not self.whole:
            sample = fitter.sample_of(np.isfinite(table.scalars[:, self.position]))
            values = self.leading(table, sample.rows)[:, 0]
        runs = Runs(sample.x, values, sample.rows)
        low, high = self.span
        unit = runs._replace(y=(values - low) / (high - low or 1.0))
        replicated = fitter.splitter.design.pooled and bool(find_conflicts(unit).pairs)
        stated = self.name in fitter.state.declared.noise_sd
        output = self.kept or self._output(fitter, runs, replicated or stated)
        problems = []
        if output.width:
            output = replace(output, stochastic=replicated or stated)
            noise = Noise()
            if stated:
                noise = _known_noise(output, fitter, sample)
            elif replicated:
                noise = Noise(None, replicate_log_variance(runs._replace(y=output.encode(values))))
            column = (number, 0), output.source(table, 0), sample, values, noise
            problems = [fitter.problem(repr(self.name), *column, previous if self.kept else None)]
        truncation = np.append(output.explained, 0.0)

        def together(count: int) -> Problem:
            return problems[0]._replace(column=problems[0].column.changed(Runs.as_columns))

        columns = (lambda start, stop: problems), output.explained, truncation, output.width
        target = Target(*columns, together, sample.size, fitter.splitter.design, fitter.state.seed)
        return Encoded(target, lambda model: output)
