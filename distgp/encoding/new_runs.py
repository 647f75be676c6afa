"""New runs for an emulator: read them against its schema, and add them to its table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import compute
from distgp.encoding.categories import count_levels, ordered, unseen_levels
from distgp.encoding.encoders import CategoryEncoder
from distgp.encoding.fields.basis import refuse_gaps
from distgp.encoding.inputs import InputSpace
from distgp.encoding.outputs import Output, true_values
from distgp.encoding.schema import find_input, noise_values
from distgp.encoding.table import Table, thinned
from distgp.errors import DataError, listing, warn
from distgp.io.ensemble import coordinates
from distgp.io.sources import Source
from distgp.types import Bools, Floats

_BLANKS = {"f": np.nan, "M": np.datetime64("NaT"), "m": np.timedelta64("NaT"), "b": False}


class NewRuns(NamedTuple):
    inputs: Floats
    """The new runs' inputs, as (run, input), NaN for a failed run."""
    scalars: Floats
    values: dict[str, Any]
    """The values of each output, as (run, *cells). They may be lazy."""
    columns: dict[str, Floats]
    """The columns of each output, as it is encoded now. They are NaN for a run that lacks it."""
    spans: dict[str, Floats]
    lacking: Bools
    """The mask of the runs that lack some output."""
    crashed: Floats
    labels: dict[Any, xr.Variable]


def with_new_levels(source: Source, space: InputSpace) -> InputSpace:
    """The inputs with the levels that only the new runs have, after the others, not yet placed."""
    changed = {}
    for i, (name, levels) in enumerate(zip(space.names, space.levels, strict=True)):
        if levels and (len(levels) > 1 or name in source.data.variables):
            found = count_levels(find_input(source, name, space.holder)[0])
            if added := unseen_levels(list(found), levels):
                both = (*levels, *ordered(added))
                as_text = any(isinstance(level, str) for level in both)
                changed[i] = CategoryEncoder.unlearnt(tuple(map(str, both)) if as_text else both)
    return space.with_encoders(changed) if changed else space


def read_new_runs(
    source: Source,
    space: InputSpace,
    outputs: Sequence[Output],
    run_dim: str,
    gaps: str,
    noises: Sequence[str],
    fills: bool,
) -> NewRuns:
    """Read new runs against an emulator's inputs and outputs.

    ``fills`` says that the basis will be found again, which can then use runs with gaps.
    """
    points = space.points(source)
    if len(points.dims) > 1:
        raise DataError(
            f"New runs must lie along one dimension, and those of {source.name} lie along "
            f"{listing(points.dims)}. Stack them."
        )
    count = points.values[..., 0].size
    settings.require_memory(
        40.0 * count * (len(space.names) + sum(o.width for o in outputs)),
        f"Adding {count:,} runs",
        "Add them in parts, or fit afresh.",
    )
    values = {o.name: true_values(source, o, points.dims).reshape(count, *o.shape) for o in outputs}
    inputs, scalars, projected = compute(
        points.values.reshape(count, len(space.names)),
        [own for own in values.values() if own.ndim == 1]
        + [noise_values(source, name, points.dims).data.reshape(count) for name in noises],
        [tuple(o.project(values[o.name])) for o in outputs],
        name="Reading runs",
    )
    scalars = np.array(scalars, float).reshape(len(scalars), count).T
    scalars[np.isinf(scalars)] = np.nan
    placed = np.isfinite(inputs).all(axis=1)
    valid = np.zeros(count, bool)
    columns = {}
    spans = {}
    lacking = np.zeros(count, bool)
    for name, (weights, present, whole, span) in zip(values, projected, strict=True):
        short = np.flatnonzero(placed & (present > 0) & (present < whole))
        usable = placed & (present == whole)
        if len(short) and gaps == "fill":
            valid[short] = True
            usable[short] = fills
        elif len(short) and gaps != "drop_runs":
            raise refuse_gaps(
                name,
                f"new runs lack cells that the emulator has. Their positions: {listing(short)}",
            )
        columns[name] = np.where(usable[:, None], weights, np.nan)
        spans[name] = np.array(span, float)
        valid |= usable
        lacking |= ~usable

    def masked(array: Floats) -> Floats:
        return np.where(valid[:, None], array, np.nan)

    dim = (run_dim,)
    labels = {
        dim[0] if points.dims == (name,) else name: xr.Variable(dim, c.values.ravel())
        for name, c in points.coords.items()
        if c.size == count
    }
    crashed = inputs[placed & ~valid]
    return NewRuns(
        masked(inputs), masked(scalars), values, columns, spans, lacking, crashed, labels
    )


def _longer_labels(table: Table, new: NewRuns) -> xr.Coordinates:
    """The table's labels, followed by those of the new runs.

    Numbered runs count on where the new ones have no number. Other labels are left blank.
    """
    joined = {}
    count = len(new.inputs)
    for name, old in table.labels.items():
        added = new.labels.get(name)
        kind = old.dtype.kind
        if added is None or (added.dtype.kind in "iuf") != (kind in "iuf"):
            counted = kind in "iu" and int(old.max()) + 1 + np.arange(count)
            blank = np.full(count, _BLANKS.get(kind, ""))
            added = xr.Variable(old.dims, counted if kind in "iu" else blank)
        joined[name] = xr.Variable.concat([old.variable.to_base_variable(), added], table.run_dim)
    return coordinates(joined)


def longer_table(table: Table, new: NewRuns, storage: ArrayStore) -> Table:
    old = table.inputs.shape[0]
    valid = np.isfinite(new.inputs[:, 0])
    rows = min(table.part, old + len(valid))
    parts = (old + np.arange(len(valid))) // table.part
    counts = np.bincount(parts[valid], minlength=-(-(old + len(valid)) // table.part))
    counts[: len(table.counts)] += table.counts
    longer = Table(
        storage.extend(
            "inputs", ("run", "input"), table.inputs, new.inputs, (rows, new.inputs.shape[1])
        ),
        storage.extend("scalars", ("run", "scalar"), table.scalars, new.scalars, (rows, 1)),
        table.part,
        counts,
        table.run_dim,
        _longer_labels(table, new),
        thinned(np.concatenate([table.crashed, new.crashed])),
    )
    if len(failed := old + np.flatnonzero(~valid)):
        warn(
            f"Left out {len(failed):,} of {len(valid):,} new runs, which have NaN or infinite "
            "values. "
            f"Their {longer.naming}: {listing(longer.names(failed[:12]), total=len(failed))}."
        )
    if len(partial := old + np.flatnonzero(valid & new.lacking)):
        warn(
            f"Left {len(partial):,} of {len(valid):,} new runs out of the outputs that they lack. "
            f"Their {longer.naming}: {listing(longer.names(partial[:12]), total=len(partial))}."
        )
    return longer
