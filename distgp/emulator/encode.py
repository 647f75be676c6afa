"""Learn the encoders from the runs: levels' coordinates, transforms, noise, scales of cells."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.duplicates import find_conflicts
from distgp.blocks.replicates import Replicates
from distgp.emulator.models import ColumnFitter, Noise, Sample, Target
from distgp.encoding import transform_choice
from distgp.encoding.declared import Declared
from distgp.encoding.encoders import CategoryEncoder
from distgp.encoding.fields.assembly import Grid
from distgp.encoding.fields.basis import Basis, rank_of
from distgp.encoding.fields.decomposition import Anomalies
from distgp.encoding.fields.gaps import fill_gaps
from distgp.encoding.fields.quantities import quantity_weights
from distgp.encoding.fields.subgrid import sampled_runs
from distgp.encoding.inputs import InputSpace
from distgp.encoding.runs import FieldRuns
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.table import ColumnSource, Table, take_rows
from distgp.encoding.transform_choice import OutputSample, choose_transform
from distgp.encoding.transforms import Transform
from distgp.errors import DataError, listing
from distgp.methods import latent_levels
from distgp.methods.noise import known_log_variance, replicate_log_variance
from distgp.types import JSON, Floats, Ints

log = logging.getLogger("distgp")
_MOST_COLUMNS = 3
"""Columns whose likelihood places the levels."""


class ScalarColumn(NamedTuple):
    name: str
    attrs: JSON
    position: int
    span: Floats
    whole: bool
    """Whether every run that did not fail has it."""


def _standardised(values: Floats) -> Floats:
    """The columns of (run, column) that vary. Those that span decades are taken by their logs."""
    values = np.ma.masked_invalid(values)
    values = values[:, np.ma.filled(values.max(axis=0) > values.min(axis=0), False)]
    decades = np.ma.filled(
        (values.min(axis=0) > 0) & (values.max(axis=0) > 100 * values.min(axis=0))
    )
    values = np.ma.where(decades, np.ma.log(values), values)
    values = (values - values.min(axis=0)) / (values.max(axis=0) - values.min(axis=0))
    return np.ma.filled((values - values.mean(axis=0)) / values.std(axis=0), np.nan)


def leading_weights(values: Floats) -> Floats:
    """(run, 3 or fewer): the first principal components of (run, ...), NaN for an empty run."""
    flat = np.ma.masked_invalid(values.reshape(len(values), -1))
    anomalies = np.ma.filled(flat - flat.mean(axis=0), 0.0)
    left, singular, _ = np.linalg.svd(
        anomalies / (np.abs(anomalies).max() or 1), full_matrices=False
    )
    kept = left[:, singular > 0.03 * singular[0]][:, :_MOST_COLUMNS]
    return np.where(np.ma.getmaskarray(flat).all(axis=1, keepdims=True), np.nan, kept)


def level_sample(inputs: InputSpace, table: Table, seed: int) -> Ints:
    """The runs that place the levels."""
    counts = [len(encoder.levels) for encoder in inputs.categories.values()]
    return table.sample_rows(latent_levels.sample_size(counts), seed)


def place_levels(
    inputs: InputSpace, table: Table, rows: Ints, outputs: Sequence[Floats]
) -> InputSpace:
    """With the coordinates of every category. ``outputs`` hold (run, column) at ``rows``."""
    y = _standardised(np.hstack(outputs))
    categories = inputs.categories
    counts = [len(encoder.levels) for encoder in categories.values()]
    if not y.size or max(counts) == 2:
        return inputs
    values = take_rows(table.inputs, rows, table.part)
    x = inputs.encode(values)[:, : len(inputs.numbers)]
    codes = values[:, list(categories)].astype(np.int64)
    y = y if y.shape[1] <= _MOST_COLUMNS else _standardised(leading_weights(y))
    placed = zip(
        categories.items(), latent_levels.learn_coordinates(x, codes, y, counts), strict=True
    )
    return inputs.with_encoders({i: CategoryEncoder(e.levels, at) for (i, e), at in placed})


def _known_noise(
    output: ScalarOutput, sd: str | float, declared: Declared, fitter: ColumnFitter, sample: Sample
) -> Noise:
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
    return Noise(Replicates(rows, counts, mean, log_variance is not None), log_variance)


def scalar_target(
    number: int,
    column: ScalarColumn,
    declared: Declared,
    fitter: ColumnFitter,
    earlier: ScalarOutput | None = None,
) -> tuple[ScalarOutput, Target | None]:
    """A scalar's encoding, and its column unless it is constant. ``earlier`` is one to keep."""
    name, attrs, position, span, whole = column
    table = fitter.table
    sample = fitter.sample
    values = fitter.scalars[:, position]
    if not whole:
        sample = fitter.sample_of(np.isfinite(table.scalars[:, position]))
        values = take_rows(table.scalars, sample.rows, table.part, slice(position, position + 1))[
            :, 0
        ]
    runs = Runs(sample.x, values, sample.rows)
    replicated = fitter.splitter.design.pooled and bool(
        find_conflicts(runs._replace(y=_unit(values, span))).pairs
    )
    stochastic = replicated or name in declared.noise_sd
    output = earlier
    if output is None:
        first = slice(transform_choice.SAMPLE)
        seen = OutputSample(sample.x[first], values[first, None], sample.rows[first], *span)
        transform = _chosen(name, declared, seen, fitter, not stochastic)
        output = ScalarOutput.of(
            name, attrs, position, values, span, fitter.method.centred, transform
        )
    if not output.width:
        return output, None
    noise = Noise()
    if name in declared.noise_sd:
        noise = _known_noise(output, declared.noise_sd[name], declared, fitter, sample)
    elif replicated:
        noise = Noise(None, replicate_log_variance(runs._replace(y=output.encode(values))))
    output = replace(output, stochastic=stochastic, log_noise=noise.log_variance)
    source = ColumnSource(table.scalars, position, output.centre, output.scale, output.transform)
    return output, Target(
        repr(name), (number, 0), source, sample, values, noise=noise, summed=False
    )


def _unit(values: Floats, span: Floats) -> Floats:
    return (values - span[0]) / (span[1] - span[0] or 1.0)


def _chosen(
    name: str, declared: Declared, seen: OutputSample, fitter: ColumnFitter, reshape: bool
) -> Transform:
    transform = choose_transform(name, declared.stated(name), seen, fitter.splitter, reshape)
    log.info("Chose for %r: %s", name, transform)
    return transform


def field_anomalies(
    grid: Grid,
    runs: FieldRuns,
    weights: Floats | None,
    basis: Basis,
    declared: Declared,
    fitter: ColumnFitter,
    transform: Transform | None = None,
) -> tuple[Grid, Anomalies]:
    """A field's runs as the basis sees them: transformed, scaled and filled.

    ``transform`` is one to keep. A rank or a share of the variance speaks of the physical values,
    so with either the field is reshaped only on request.
    """
    name = grid.name
    physical, present, has_gaps = runs
    sample = fitter.sample_of(present)
    first = slice(transform_choice.SAMPLE)
    values, subgrid = sampled_runs(physical, sample.rows[first])
    if transform is None:
        asked = declared.stated(name) is not None or not (rank_of(basis, name) or basis.variance)
        flat = values.reshape(len(values), -1)
        seen = OutputSample(sample.x[first], flat, sample.rows[first], *physical.span)
        transform = _chosen(name, declared, seen, fitter, asked)
    tiles = physical
    if transform.reshapes:
        tiles = tiles.changed(transform.forward, transform.forward(np.array(tiles.span)))
    scales = None
    if weights is None:
        scales, along = quantity_weights(
            transform.forward(values), subgrid.strides, grid.dims, grid.coords
        )
        grid = grid._replace(scaled_along=along)
    if has_gaps:
        tiles, lost, filled = fill_gaps(name, tiles, sample.rows, scales, fitter.seed)
        grid = grid._replace(
            lost=(tiles.largest, lost), filled=filled[present[filled[:, 0].astype(int)]]
        )
    grid = grid._replace(transform=transform, physical=None if tiles is physical else physical)
    return grid, Anomalies(tiles, present, scales if weights is None else weights)
