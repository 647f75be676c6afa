"""Which inputs are categories, what their levels are, and the number of each value's level."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from distgp.blocks.tasks import compute, task
from distgp.errors import DataError, listing, suggestion, warn
from distgp.io.datasets import CATEGORY
from distgp.types import DuckArray, Floats

Level = str | int | float
MOST_LEVELS = 5000
_NAMED = 5
_NUMBER = r"[\W_]*\d[\d\W_]*(?:[deDE][-+−]?\d+\W*)?"
_WITH_UNITS = _NUMBER + r"[^\W\d]{1,6}[\w/^\-]{0,6}"
_NO_VALUE = {"", "nan", "na", "n/a", "#n/a", "<na>", "null"}


def _level(value: Any) -> Level | None:
    """A value as a level, or None for a gap."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, int | float):
        return None if not math.isfinite(value) else int(value) if value == int(value) else value
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    return None if value is None or text.lower() in _NO_VALUE else text


def _spellings(level: Level) -> list[Level]:
    """The ways in which a level may be spelt, the most exact first.

    A number may have passed through text or float32, and text through the guard against formulas in
    a CSV file.
    """
    text = str(level)
    try:
        with np.errstate(over="ignore"):
            return [text, float(text), float(np.float32(text)) if float(text) % 1 else text]
    except ValueError:
        return [text, text.removeprefix("'")]


def _numbers(found: Sequence[Level | None], levels: Sequence[Level]) -> Floats:
    """The number of each value's level: NaN for a gap, and -1 if it is not clearly one of them."""
    exact = {str(level): number for number, level in enumerate(levels)}
    loose: dict[Level, int] = {}
    for number, level in enumerate(levels):
        for spelling in set(_spellings(level)):
            loose[spelling] = -1 if spelling in loose else number

    def number_of(level: Level) -> int:
        matches = (loose[spelling] for spelling in _spellings(level) if spelling in loose)
        return exact.get(str(level), next(matches, -1))

    return np.array([np.nan if level is None else number_of(level) for level in found], float)


def _factorise(values: Any) -> tuple[NDArray, list[Level | None]]:
    """Each value's position among the distinct values, and those values.

    The last stands for a gap.
    """
    values = np.asarray(values).ravel()
    if values.dtype.kind in "US" and values.dtype.itemsize:  # Far faster than as objects.
        size = values.dtype.itemsize // (4 if values.dtype.kind == "U" else 1)
        letters = values.view(np.uint32 if values.dtype.kind == "U" else np.uint8).reshape(-1, size)
        weights = np.random.default_rng(0).integers(2**64, size=size, dtype=np.uint64)
        positions, hashes = pd.factorize(letters @ weights)
        distinct = np.empty(len(hashes), np.int64)
        distinct[positions] = np.arange(len(values))
        return positions, [*map(_level, values[distinct]), None]
    positions, found = pd.factorize(
        values.astype(object if values.dtype.kind in "OT" else values.dtype.newbyteorder("="))
    )
    return positions, [*map(_level, found), None]


def _count(values: Any) -> dict[Level, int]:
    positions, levels = _factorise(values)
    counts: dict[Level, int] = {}
    for level, count in zip(levels, np.bincount(positions % len(levels)), strict=False):
        if level is not None:
            counts[level] = counts.get(level, 0) + int(count)
    return counts


def count_levels(variable: xr.Variable) -> dict[Level, int]:
    if variable.chunks is None:
        return _count(variable.values)
    counts: dict[Level, int] = {}
    for part in compute(*(task(_count, b) for b in variable.data.to_delayed().ravel())):
        counts |= {level: counts.get(level, 0) + count for level, count in part.items()}
    return counts


def _is_numbers(counts: dict[Level, int]) -> bool:
    """Whether text is a column of numbers that has faults, or that has another spelling."""
    total = sum(counts.values())
    pattern = _NUMBER if len(counts) <= min(20, total / 2) else f"{_NUMBER}|{_WITH_UNITS}"
    numeric = sum(count for level, count in counts.items() if re.fullmatch(pattern, str(level)))
    return 2 * numeric >= total


def find_levels(
    variable: xr.Variable, name: str, source: str, named: bool
) -> tuple[Level, ...] | None:
    """The levels of an input, in order; or None for a number.

    ``named`` says that it is a category.
    """
    named = (
        named or isinstance(variable.dtype, pd.CategoricalDtype) or CATEGORY in variable.encoding
    )
    if variable.dtype.kind == "b" or (not named and variable.dtype.kind not in "OSUT"):
        return None
    counts = count_levels(variable)
    if not named and _is_numbers(counts):
        return None
    total = sum(counts.values())
    if len(counts) > MOST_LEVELS or (len(counts) > 5 and 1.5 * len(counts) > total):
        raise DataError(
            f"Input {name!r} in {source} has {len(counts):,} distinct values in {total:,} runs, "
            f"such as {next(iter(counts))!r}. A category has at most {MOST_LEVELS:,} levels, and "
            "several runs of each. If it is a number, convert it; if it names the runs, leave it "
            "out."
        )
    warn_of_lookalikes(counts, name, source)
    return ordered(list(counts))


def _appearance(level: Level) -> str:
    """A level's text without case, spacing, a final full stop, and Unicode's several spellings."""
    return "".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).removesuffix(".")


def warn_of_lookalikes(counts: dict[Level, int], name: str, source: str) -> None:
    """Warn of levels that look alike. They stay apart, since 'Co' is not 'CO'."""
    groups: dict[str, list[Level]] = {}
    for level in sorted(counts, key=lambda level: -counts[level]):
        groups.setdefault(_appearance(level), []).append(level)
    alike = [
        " and ".join(
            f"{level!r} ({counts[level]:,} run{'s' * (counts[level] != 1)})" for level in group
        )
        for group in groups.values()
        if len(group) > 1
    ]
    if alike:
        more = f"; and {len(alike) - _NAMED:,} more" if len(alike) > _NAMED else ""
        warn(
            f"Input {name!r} in {source} has levels that look alike: "
            f"{'; '.join(alike[:_NAMED])}{more}. They are fitted as different levels. If they mean "
            "the same, spell them alike."
        )


def ordered(levels: Sequence[Level]) -> tuple[Level, ...]:
    if any(isinstance(level, str) for level in levels):
        levels = [str(level) for level in levels]
    return tuple(sorted(set(levels)))


def unseen_levels(found: Sequence[Level | None], levels: Sequence[Level]) -> list[Level]:
    pairs = zip(found, _numbers(found, levels), strict=True)
    return [level for level, number in pairs if level is not None and number < 0]


def level_numbers(values: NDArray, levels: Sequence[Level], name: str, source: str) -> Floats:
    """The number of each value's level, or NaN for a gap."""
    positions, found = _factorise(values)
    if unseen := unseen_levels(found, levels):
        raise DataError(
            f"Input {name!r} in {source} has the level {listing(unseen, 5)}, which no run has."
            f"{suggestion(str(unseen[0]), list(map(str, levels)))} The runs have: "
            f"{listing(levels, 30)}."
        )
    return np.asarray(_numbers(found, levels)[positions].reshape(np.shape(values)))


def numbered(variable: xr.Variable, levels: Sequence[Level], name: str, source: str) -> DuckArray:
    """A category as the numbers of its levels. It is lazy if the variable is."""
    if variable.chunks is None:
        return level_numbers(variable.values, levels, name, source)
    function = partial(level_numbers, levels=levels, name=name, source=source)
    return da.map_blocks(function, variable.data, meta=np.empty((0,) * variable.ndim))
