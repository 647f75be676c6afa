"""Read an ensemble once: its table, its fields' tiles, and which runs failed."""

from typing import Any

import numpy as np

from distgp.blocks.storage import ArrayStore
from distgp.encoding.encoders import LinearEncoder
from distgp.encoding.fields.basis import refuse_gaps
from distgp.encoding.fields.tiles import Tiles, stage_field
from distgp.encoding.inputs import InputSpace
from distgp.encoding.schema import Schema, plain_attrs
from distgp.encoding.table import RunStatistics, Table, build_table
from distgp.errors import DataError, listing, warn
from distgp.io.ensemble import coordinates_along
from distgp.io.sources import Source

_MIN_RUNS = 3
_USUAL_FILLS = np.array([999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 1e20, 1e30, 1e35, 1e36])


def read_runs(
    source: Source, schema: Schema, gaps: str, storage: ArrayStore, scratch: ArrayStore
) -> tuple[Table, RunStatistics, dict[str, Tiles]]:
    dim = schema.run_dim
    if source.data.sizes[dim] == 0:
        raise DataError(f"Too few runs to fit: {source.name} has none.")
    scalars = {name: v.data for name, v in schema.outputs.items() if v.ndim == 1}
    tiles: dict[str, Tiles] = {}
    counts: dict[str, Any] = {}
    for name in (name for name in schema.outputs if name not in scalars):
        tiles[name], counts[name] = stage_field(schema.outputs[name].data, scratch.scratch())
    needed = {
        name: max(cells.max() if gaps == "drop_runs" else 1, 1) for name, cells in counts.items()
    }
    flags = [np.where(counts[n] >= needed[n], np.float16(0), np.float16(np.nan)) for n in counts]
    inputs = [v.data for v in schema.inputs.values()]
    labels = coordinates_along(source.data, [dim])
    table, statistics = build_table(inputs, list(scalars.values()), flags, dim, labels, storage)
    _check_runs(source, [*schema.inputs, *scalars, *tiles], table, statistics)
    largest = np.maximum(-statistics.low, statistics.high)[len(inputs) :]
    _warn_of_fills(
        dict(zip(scalars, largest, strict=False)) | {n: t.largest for n, t in tiles.items()}
    )
    for name, cells in counts.items() if gaps == "refuse" else ():
        valid = table.valid()
        short = np.flatnonzero(valid & (cells < cells[valid].max()))
        if len(short):
            named = listing(table.names(short[:12]), total=len(short))
            lacking = cells[valid].max() - cells[short].min()
            raise refuse_gaps(
                name,
                f"{len(short):,} of {table.size:,} runs lack up to {lacking:,} cells that others "
                f"have. Their {table.naming}: {named}",
            )
    return table, statistics, tiles


def _warn_of_fills(largest: dict[str, float]) -> None:
    for name, size in largest.items():
        if np.isclose(size, _USUAL_FILLS, rtol=1e-7).any():
            warn(
                f"The largest magnitude in {name!r} is {size:g}, which often marks a missing "
                "value. It is fitted as data. If it is none, replace it with NaN."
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


def input_space(source: Source, schema: Schema, statistics: RunStatistics) -> InputSpace:
    """Choose each input's encoder."""
    spans = np.column_stack([statistics.low, statistics.high])[: len(schema.inputs)].tolist()
    encoders = tuple(LinearEncoder(low, high, (low, high)) for low, high in spans)
    attrs = tuple(plain_attrs(variable) for variable in schema.inputs.values())
    constant = [name for name, e in zip(schema.inputs, encoders, strict=True) if not e.used]
    if len(constant) == len(encoders):
        raise DataError(f"No input varies over the runs of {source.name}. Name inputs that do.")
    if constant:
        warn(f"Ignoring the input {listing(constant)}, which has the same value in every run.")
    return InputSpace(tuple(schema.inputs), encoders, attrs, schema.holder)
