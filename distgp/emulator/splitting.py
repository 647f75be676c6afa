"""The design of an emulator's table, and the groups that cross-validation holds out."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from distgp.blocks.storage import Array
from distgp.blocks.tasks import run
from distgp.encoding.inputs import InputSpace
from distgp.encoding.table import Table, take_rows
from distgp.errors import OptionError, listing, suggestion
from distgp.types import Floats, Labels
from distgp.validation.design import SAMPLE, Design, recognise
from distgp.validation.holdout import Splitter

Groups: TypeAlias = str | Sequence[str] | Any
"""Names of inputs or of the runs' coordinates, or else an array with a label for each run."""


def sampled_inputs(table: Table, inputs: InputSpace, seed: int, count: int = SAMPLE) -> Floats:
    return inputs.encode(take_rows(table.inputs, table.sample_rows(count, seed), table.part))


def find_design(sample: Floats, inputs: InputSpace) -> Design:
    numbers = [inputs.encoders[i] for i in inputs.numbers]
    frames = np.array([encoder.frame for encoder in numbers]).reshape(-1, 2)
    real = [j for j, encoder in enumerate(numbers) if not encoder.discrete]
    return recognise(sample, frames, [e.coordinates for e in inputs.categories.values()], real)


def _label_part(
    rows: slice, stored: Array, inputs: InputSpace, design: Design
) -> tuple[Labels, Labels]:
    x = np.nan_to_num(inputs.encode(stored[rows]))  # A failed run is in no index.
    return design.group_labels(x), design.level_labels(x)


def design_splitter(design: Design, table: Table, inputs: InputSpace) -> Splitter:
    if not design.structured:
        return Splitter.leave_one_out(design)
    local = isinstance(table.inputs, np.ndarray)
    parts = run(_label_part, table.parts(), table.inputs, inputs, design, local=local)
    groups, levels = (np.concatenate(labels, axis=1) for labels in zip(*parts, strict=True))
    return Splitter(design, groups, levels)


def group_names(by: Groups) -> list[str] | None:
    """The names in ``by``, unless it holds the labels themselves."""
    if isinstance(by, str):
        return [by]
    names = isinstance(by, list | tuple) and all(isinstance(name, str) for name in by)
    return list(by) if names and len(set(by)) == len(by) else None


def _column(name: str, table: Table, inputs: InputSpace) -> Any:
    if name in inputs.names:
        return table.inputs[:, inputs.names.index(name)]
    known = [*inputs.names, *map(str, table.labels)]
    if name not in table.labels:
        raise OptionError(
            f"by names {name!r}, which is neither an input nor a coordinate of the runs."
            f"{suggestion(name, known)} Those are: {listing(known, 20)}. Or pass an array with a "
            "label for each run."
        )
    return table.labels[name].values


def named_splitter(by: Groups, default: Splitter, table: Table, inputs: InputSpace) -> Splitter:
    """Hold out together the runs that agree in all of ``by``."""
    names = group_names(by)
    columns = [_column(name, table, inputs) for name in names] if names else [np.asarray(by)]
    count = table.inputs.shape[0]
    if any(column.shape != (count,) for column in columns):
        raise OptionError(
            f"by must name inputs or coordinates of the runs, or give a label for each of the "
            f"{count:,} runs. It has the shape {columns[0].shape}."
        )
    frame = pd.DataFrame(dict(enumerate(columns)))
    numbers = frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()
    if len(np.unique(numbers[table.valid()])) < 2:
        raise OptionError(
            "by puts all the runs in one group, which leaves none to predict it from."
        )
    groups = [numbers.astype(np.uint16)]
    if default.design.pooled:  # A site's mean must go, whichever group its first run is in.
        sites = Design(default.design.inputs, count, sites=[range(len(inputs.owners))])
        groups = [*design_splitter(sites, table, inputs).groups, *groups]
    category = None
    for i, encoder in inputs.categories.items():
        if names == [inputs.names[i]]:
            category = np.flatnonzero(inputs.owners == i), encoder.coordinates
    return Splitter(default.design, np.array(groups), default.levels, True, category=category)
