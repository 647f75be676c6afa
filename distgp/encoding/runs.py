"""Read an ensemble once: its table, its fields' tiles, and which runs failed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from distgp.blocks.journal import Journal
from distgp.blocks.storage import ArrayStore
from distgp.encoding.declared import Declared, Stated
from distgp.encoding.encoders import CategoryEncoder, InputEncoder, NumberEncoder, spans_decades
from distgp.encoding.fields.basis import refuse_gaps
from distgp.encoding.fields.tiles import Tiles, stage_field
from distgp.encoding.inputs import InputSpace
from distgp.encoding.schema import Schema, plain_attrs
from distgp.encoding.table import Table
from distgp.encoding.table_building import RunStatistics, build_table
from distgp.errors import DataError, listing, warn
from distgp.io.ensemble import coordinates_along
from distgp.io.files.missing import marker_text, missing_remedy
from distgp.io.sources import Source
from distgp.types import Bools, Floats

_MIN_RUNS = 3
_USUAL_FILLS = np.array([999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 1e20, 1e30, 1e35, 1e36])


Spills = Mapping[str, tuple[ArrayStore, Journal]]
"""The store and the journal in which each field's runs are kept during the fit."""


class StagedField(NamedTuple):
    tiles: Tiles
    present: Bools
    """The mask of the runs that have the field, and did not fail."""
    has_gaps: bool = False
    """Whether the runs may differ in the cells that they have."""


def read_runs(
    source: Source, schema: Schema, gaps: str, storage: ArrayStore, spills: Spills
) -> tuple[Table, RunStatistics, dict[str, StagedField]]:
    dim = schema.run_dim
    if source.data.sizes[dim] == 0:
        raise DataError(f"Too few runs to fit: {source.name} has none.")
    scalars = {name: v.data for name, v in schema.outputs.items() if v.ndim == 1}
    tiles: dict[str, Tiles] = {}
    counts: dict[str, Any] = {}
    for name in (name for name in schema.outputs if name not in scalars):
        tiles[name], counts[name] = stage_field(schema.outputs[name].data, *spills[name])
    needed = {
        name: max(cells.max() if gaps == "drop_runs" else 1, 1) for name, cells in counts.items()
    }
    flags = [np.where(counts[n] >= needed[n], np.float16(0), np.float16(np.nan)) for n in counts]
    inputs = [v.data for v in schema.inputs.values()]
    labels = coordinates_along(source.data, [dim])
    noises = [v.data for v in schema.noises.values()]
    table, statistics = build_table(
        inputs, list(scalars.values()), noises, flags, dim, labels, storage, bool(source.stamp)
    )
    _check_runs(source, [*schema.inputs, *scalars, *schema.noises, *tiles], table, statistics)
    valid = table.valid() if tiles else np.empty(0, bool)
    fields = {
        name: StagedField(tiles[name], valid & (counts[name] >= needed[name]), gaps == "fill")
        for name in tiles
    }
    for i, name in enumerate(scalars):
        if statistics.lacking[len(inputs) + i]:
            _check_output(source, name, table, np.isfinite(table.scalars[:, i]))
    for name, field in fields.items():
        _check_output(source, name, table, field.present)
    spans = np.column_stack([statistics.low, statistics.high])[len(inputs) :]
    for name, span in zip(scalars, spans, strict=False):
        _warn_of_fills(name, *span)
    for name, field_tiles in tiles.items():
        _warn_of_fills(name, *field_tiles.span)
    for name, cells in counts.items() if gaps == "refuse" else ():
        valid = fields[name].present
        short = np.flatnonzero(valid & (cells < cells[valid].max()))
        if len(short):
            named = listing(table.names(short[:12]), total=len(short))
            lacking = cells[valid].max() - cells[short].min()
            raise refuse_gaps(
                name,
                f"{len(short):,} of {table.size:,} runs lack up to {lacking:,} cells that others "
                f"have. Their {table.naming}: {named}",
            )
    return table, statistics, fields


def _check_output(source: Source, name: str, table: Table, present: Bools) -> None:
    count = int(present.sum())
    if count < _MIN_RUNS:
        has = f"a value in only {count} usable runs" if count else "no value in any run"
        raise DataError(
            f"Too few runs to fit: {name!r} has {has} of {source.name}, and an emulator needs at "
            f"least {_MIN_RUNS}. Leave it out by naming the outputs."
        )
    if count < table.size:
        lacking = np.flatnonzero(table.valid() & ~present)
        warn(
            f"Left out of {name!r} alone {len(lacking):,} of {table.size:,} runs, which have NaN "
            f"or infinite values in it. Their {table.naming}: "
            f"{listing(table.names(lacking[:12]), total=len(lacking))}."
        )


def _warn_of_fills(name: str, low: float, high: float) -> None:
    largest = max(-low, high)
    if np.isclose(largest, _USUAL_FILLS, rtol=1e-7).any():
        fills = [end for end in sorted({low, high}) if abs(end) == largest]
        warn(
            f"The largest magnitude in {name!r} is that of {' and '.join(map(marker_text, fills))}"
            ", which often marks a missing value. It is fitted as data. To leave it out, "
            f"{missing_remedy(fills)}"
        )


def _check_runs(source: Source, names: list[str], table: Table, statistics: RunStatistics) -> None:
    total = table.inputs.shape[0]
    failed = total - statistics.valid
    culprits = listing(name for name, count in zip(names, statistics.missing, strict=True) if count)
    if statistics.valid < _MIN_RUNS:
        empty = [
            name for name, count in zip(names, statistics.missing, strict=True) if count == total
        ]
        cause = f" The others have NaN or infinite values in {culprits}." if failed else ""
        cause = f" {listing(empty)} has no value in any run: leave it out." if empty else cause
        raise DataError(
            f"Too few runs to fit: {source.name} has {statistics.valid} usable, and an emulator "
            f"needs at least {_MIN_RUNS}.{cause}"
        )
    if failed:
        warn(
            f"Left out {failed:,} of {total:,} runs, which have NaN or infinite values in "
            f"{culprits}. Their {table.naming}: "
            f"{listing(table.names(statistics.failed), total=failed)}."
        )


def _encoder(
    name: str,
    schema: Schema,
    span: tuple[float, float],
    whole: bool,
    sample: Floats,
    stated: Stated,
) -> InputEncoder:
    if name in schema.levels:
        return CategoryEncoder.unlearnt(schema.levels[name])
    if stated == "log" and span[0] <= 0:
        raise DataError(
            f"transforms asks for the logarithm of {name!r}, which goes down to {span[0]:g}. Shift "
            "it, or leave those runs out."
        )
    log = stated == "log" or (stated is None and span[0] > 0 and spans_decades(sample))
    kind = "boolean" if schema.dtype_kinds[name] == "b" else "integer" if whole else "real"
    return NumberEncoder(*span, span, log, kind)


def input_space(
    source: Source, schema: Schema, statistics: RunStatistics, sample: Floats, declared: Declared
) -> InputSpace:
    """Choose each input's encoder. ``sample`` is (run, input). Categories are yet to be placed."""
    spans = np.column_stack([statistics.low, statistics.high]).tolist()
    # If every input is a whole float, they are more likely the round numbers of a grid.
    grid = statistics.whole.all() and set(schema.dtype_kinds.values()) == {"f"}
    counted = statistics.whole & (not grid)
    encoders = tuple(
        _encoder(
            name,
            schema,
            tuple(spans[i]),
            counted[i] and declared.transforms.get(name) != "none",
            sample[:, i],
            declared.stated(name),
        )
        for i, name in enumerate(schema.inputs)
    )
    attrs = tuple(plain_attrs(variable) for variable in schema.inputs.values())
    constant = [name for name, e in zip(schema.inputs, encoders, strict=True) if not e.used]
    if len(constant) == len(encoders):
        raise DataError(f"No input varies over the runs of {source.name}. Name inputs that do.")
    if constant:
        warn(f"Ignoring the input {listing(constant)}, which has the same value in every run.")
    return InputSpace(tuple(schema.inputs), encoders, attrs, schema.holder)
