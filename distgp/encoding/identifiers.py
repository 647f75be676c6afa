"""Columns that only count or name the runs. They are outputs only if the user lists them."""

import logging
import re

import dask
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from distgp.errors import listing, warn
from distgp.io.sources import Source

log = logging.getLogger("distgp")

_HEAD = 1000
_RUN = "run|member|ens|reali[sz]ation|sample|simulation|sim|case|experiment|job|trial|eval|row"
_NAME = re.compile(
    rf"(?i:(.*[ _.-])?(id|idx|uid|seed)|({_RUN})[ _.-]?(id|index|no|nr|num|number|#)?|index)"
    r"|.*[a-z](Id|ID)"
)
# A number with a sign, brackets or a unit, such as "(0.9)", "12 kg" or "EUR 1.50".
_DECORATED_NUMBER = re.compile(
    r"\W*\d[\d.,' ]*([eEdD][-+]?\d+)?(\D*|\s.*)|\D*[\s=]\W*\d+[.,]\d+\D*"
)


def without_identifiers(source: Source, names: list[str]) -> list[str]:
    """The ``names`` that are results, and not identifiers. If that leaves none, all are kept."""
    variables = source.data.variables
    columns = {name: variables[name] for name in names if variables[name].ndim == 1}
    # A chunk may be beyond memory, so lazy floats are read only if their name suggests it.
    columns = {
        name: column
        for name, column in columns.items()
        if column.chunks is None or column.dtype.kind != "f" or _NAME.fullmatch(name)
    }
    heads = dask.compute(*(column[:_HEAD].data for column in columns.values()))
    identifiers = []
    categories: list[str] = []
    for (name, column), head in zip(columns.items(), heads, strict=True):
        if column.dtype.kind in "iuf":
            if _is_counter(name, column, np.asarray(head)):
                identifiers.append(name)
        elif column.dtype.kind in "OSUT" and _are_words(head):
            distinct = len(set(map(str, head)))
            (identifiers if distinct in (1, len(head)) else categories).append(name)
    left_out = {*identifiers, *categories}
    if len(left_out) == len(names):
        return names
    if identifiers:
        log.info("Not outputs, since they count or name the runs: %s.", listing(identifiers))
    if categories:
        warn(
            f"Left out the text in {listing(categories)} of {source.name}. If it changes the "
            "results, list it among the inputs; otherwise name the outputs."
        )
    return [name for name in names if name not in left_out]


def _are_words(values: NDArray) -> bool:
    """Whether this is text, and not numbers that are badly written or beside a stray word."""
    cells = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values]
    cells = [cell for cell in cells if not (pd.api.types.is_scalar(cell) and pd.isna(cell))]
    if not cells or not all(isinstance(cell, str) for cell in cells):
        return False
    return not any(_DECORATED_NUMBER.fullmatch(cell.strip()) for cell in cells)


def _are_whole(values: NDArray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def _is_counter(name: str, column: xr.Variable, head: NDArray) -> bool:
    if len(head) < 3 or not _are_whole(head):
        return False
    if _NAME.fullmatch(name):
        return True
    steps = np.diff(head.astype(float))
    if max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.8:
        return True  # It may skip failed runs, or start again with each batch.
    if len(np.unique(head)) < len(head):
        return False
    # A table that was sorted by another column. Results that are whole numbers would repeat: n
    # draws from a span of s values all differ with a probability below exp(-n (n - 1) / 2s).
    values = np.asarray(column.values, float)
    count = len(values)
    if not _are_whole(values) or len(np.unique(values)) < count:
        return False
    span = np.ptp(values) + 1
    return bool(span <= 2 * count and count * (count - 1) / (2 * span) > 4.5)
