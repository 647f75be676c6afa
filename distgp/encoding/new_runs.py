"""New runs for an emulator: read them against its schema, and add them to its table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.storage import ArrayStore
from distgp.blocks.tasks import compute
from distgp.encoding.fields.basis import refuse_gaps
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.inputs import InputSpace
from distgp.encoding.outputs import Output, true_values
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.table import Table
from distgp.errors import DataError, listing, warn
from distgp.io.ensemble import coordinates
from distgp.io.sources import Source
from distgp.types import Floats

_BLANKS = {"f": np.nan, "M": np.datetime64("NaT"), "m": np.timedelta64("NaT"), "b": False}


class NewRuns(NamedTuple):
    inputs: Floats
    """(run, input), NaN for a failed run."""
    scalars: Floats
    fields: dict[str, Any]
    """(run, *cells), perhaps lazy."""
    scores: dict[str, Floats]
    """Their weights on the basis as it stands."""
    labels: dict[Any, xr.Variable]


def _project(field: FieldOutput, values: Any) -> tuple[Any, Any]:
    """Each run's weights, and its count of finite cells outside the mask."""
    centre = field.array("centre")
    axes = tuple(range(1, values.ndim))
    patterns = np.concatenate([field.array("patterns"), field.array("spare")])
    patterns = patterns[: field.scores.shape[1]]
    dual = patterns * field.array("cell_weights")
    finite = np.isfinite(values) & np.isfinite(centre)
    anomalies = np.where(finite, (values - centre) / field.scale, 0.0)
    weights = np.tensordot(anomalies, dual, (axes, axes)) / (dual * patterns).sum(axes)
    return weights, finite.sum(axes)


def read_new_runs(
    source: Source, space: InputSpace, outputs: Sequence[Output], run_dim: str, gaps: str
) -> NewRuns:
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
    fields = [o for o in outputs if isinstance(o, FieldOutput)]
    inputs, scalars, projected, cells = compute(
        points.values.reshape(count, len(space.names)),
        [values[o.name] for o in outputs if isinstance(o, ScalarOutput)],
        [_project(o, values[o.name]) for o in fields],
        [np.isfinite(o.array("centre")).sum() for o in fields],
        name="Reading runs",
    )
    scalars = np.array(scalars, float).reshape(len(scalars), count).T
    valid = np.isfinite(inputs).all(axis=1) & np.isfinite(scalars).all(axis=1)
    for field, (_, present), whole in zip(fields, projected, cells, strict=True):
        short = np.flatnonzero(valid & (present > 0) & (present < whole))
        if len(short) and gaps != "drop_runs":
            raise refuse_gaps(
                field.name,
                f"new runs lack cells that the emulator has. Their positions: {listing(short)}",
            )
        valid &= present == whole

    def masked(array: Floats) -> Floats:
        return np.where(valid[:, None], array, np.nan)

    dim = (run_dim,)
    labels = {
        dim[0] if points.dims == (name,) else name: xr.Variable(dim, c.values.ravel())
        for name, c in points.coords.items()
        if c.size == count
    }
    scores = {o.name: masked(weights) for o, (weights, _) in zip(fields, projected, strict=True)}
    return NewRuns(
        masked(inputs), masked(scalars), {o.name: values[o.name] for o in fields}, scores, labels
    )


def _longer_labels(table: Table, new: NewRuns) -> xr.Coordinates:
    """Numbered runs count on where the new ones have no number. Other labels are left blank."""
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
    )
    if len(failed := old + np.flatnonzero(~valid)):
        warn(
            f"Left out {len(failed):,} of {len(valid):,} new runs, which have NaN or infinite "
            "values. "
            f"Their {longer.naming}: {listing(longer.names(failed[:12]), total=len(failed))}."
        )
    return longer
