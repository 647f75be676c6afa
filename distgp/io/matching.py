"""Which run of one source is which run of another.

A wrong pairing raises nothing later on, so whatever hints at one is an error or a warning here.
"""

import re
from collections import Counter
from collections.abc import Hashable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from distgp.errors import DataError, listing, warn
from distgp.io.datasets import INDEX_LIMIT, UNNAMED, Source
from distgp.types import Ints

NamePair = tuple[Hashable, Hashable]
"""The variable that holds the labels, in each of two sources."""


class Labels(NamedTuple):
    """How two sources are matched."""

    names: NamePair
    numbers: tuple[pd.Index, pd.Index] | None = None
    """The numbers within the text of the label variables, if they are what is compared."""


_RUN = "run|member|ens|ensemble|realization|sample|simulation|sim|case|experiment|exp|job|trial"
_TAG = "id|idx|index|no|nr|num|number|name|label|file|filename|path"
_LABEL = re.compile(rf"(({_RUN})s?[ _.-]?)+({_TAG})?|{_TAG}", re.IGNORECASE)


def is_label(name: object, variable: xr.Variable) -> bool:
    """Whether a variable is text, or whole numbers under a name such as ``run_id``."""
    kind = variable.dtype.kind
    return kind in "OSUT" or (kind in "iu" and _LABEL.fullmatch(str(name)) is not None)


def _are_whole_labels(name: object, variable: xr.Variable) -> bool:
    """Whether a variable holds run numbers that were written as floats, as by ``savetxt``."""
    if variable.dtype.kind != "f" or not _LABEL.fullmatch(str(name)):
        return False
    return bool((variable.values == np.round(variable.values)).all())


def _names_runs(name: Hashable, dim: str) -> bool:
    """Whether one of the `_candidates` is meant as labels."""
    return name == dim or _LABEL.fullmatch(str(name)) is not None


def _numeric(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iuf"


def _comparable(labels: xr.DataArray) -> pd.Index:
    """Convert labels to numbers where they all are, so that a table's 7 matches a file's '007'."""
    values = labels.values
    if values.dtype.kind not in "OSUT":
        return pd.Index(values)
    names = [(v.decode() if isinstance(v, bytes) else str(v)).strip() for v in values]
    while names and len({name[: name.find("/") + 1] for name in names}) == 1 and "/" in names[0]:
        names = [name.partition("/")[2] for name in names]  # A folder that all of them are in.
    text = pd.Index([name.removesuffix(".nc") for name in names])
    numbers = pd.to_numeric(text, errors="coerce")
    return text if numbers.hasnans or numbers.nunique() < text.nunique() else numbers


def _common_type(x: pd.Index, y: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Make two sets of labels text if either is.

    Numbers then still match beside one non-numeric label.
    """
    if _numeric(x) == _numeric(y):
        return x, y
    first, second = (v.astype(str).str.replace(r"^0+(?=\d+$)", "", regex=True) for v in (x, y))
    return first, second


def _candidates(data: xr.Dataset, dim: str) -> dict[Hashable, pd.Index]:
    """The variables that could label the runs: distinct integers or text.

    The dimension's coordinate comes first.
    """
    names = [n for n, v in data.variables.items() if v.dims == (dim,) and v.dtype.kind in "iuOSUT"]
    names += [n for n, v in data.variables.items() if v.dims == (dim,) and _are_whole_labels(n, v)]
    candidates = {n: _comparable(data[n]) for n in [dim] * (dim in data.variables) + names}
    return {name: labels for name, labels in candidates.items() if labels.is_unique}


def _off_by_one(x: pd.Index, y: pd.Index) -> bool:
    """Whether one set of labels counts from 0 what the other counts from 1."""
    if not (_numeric(x) and _numeric(y)) or min(len(x), len(y)) < 2:
        return False
    return {x.min(), y.min()} == {0, 1} and x.max() - x.min() == y.max() - y.min()


def _shifted(x: pd.Index, y: pd.Index) -> bool:
    """Whether two sets of labels count the runs in the same order, one from 0 and one from 1."""
    return _off_by_one(x, y) and len(x) == len(y) and len(set(x - y)) == 1


def _numbers_within(labels: pd.Index) -> list[pd.Index]:
    """The numbers in names like ``cam6_e007_1980`` that differ for every run.

    A name with more or fewer numbers than most gets a negative number, which matches nothing.
    """
    if _numeric(labels):
        return [labels]
    found = [[int(digits[-18:]) for digits in re.findall(r"\d+", str(name))] for name in labels]
    usual = Counter(map(len, found)).most_common(1)[0][0] if found else 0
    columns = (
        pd.Index([row[j] if len(row) == usual else -1 - i for i, row in enumerate(found)])
        for j in range(usual)
    )
    return [column for column in columns if column.is_unique]


def _by_number(
    first: Source,
    second: Source,
    a_labels: dict[Hashable, pd.Index],
    b_labels: dict[Hashable, pd.Index],
    dim: str,
) -> Labels | None:
    """Match by a number within the labels, provided that every such number pairs the runs alike."""
    a_numbers, b_numbers = (
        [
            (n, numbers)
            for n in labels
            if _names_runs(n, dim)
            for numbers in _numbers_within(labels[n])
        ]
        for labels in (a_labels, b_labels)
    )
    pairings: dict[bytes, Labels] = {}
    for (one, x), (other, y) in product(a_numbers, b_numbers):
        positions = np.where(x >= 0, y.get_indexer(x), -1)
        if (positions >= 0).sum() > min(len(x), len(y)) / 2:
            pairings.setdefault(positions.tobytes(), Labels((one, other), (x, y)))
    if len(pairings) > 1:
        one, other = next(iter(pairings.values())).names
        raise DataError(
            f"The runs of {first.name} and {second.name} can be paired in several ways, by "
            f"different numbers in labels such as {listing(a_labels[one][:1])} and "
            f"{listing(b_labels[other][:1])}. Label both alike: a table may have a column 'file' "
            "of the files' names."
        )
    return next(iter(pairings.values()), None)


def _check_file_order(source: Source, candidates: dict[Hashable, pd.Index]) -> None:
    """Refuse to join files by position if they are out of order.

    Files are in the order of their names, which need not be that of their member numbers.
    """
    if "file" not in candidates or "file" not in source.data.coords:
        return
    counters = [
        numbers
        for numbers in _numbers_within(candidates["file"])
        if numbers.min() in (0, 1) and numbers.max() - numbers.min() == len(numbers) - 1
    ]
    if counters and not any(numbers.is_monotonic_increasing for numbers in counters):
        raise DataError(
            f"The files of {source.name} cannot be joined by position: in the order of their "
            f"names, they are numbered {listing(counters[0], 4)}. Give the other source a column "
            "'member' of those numbers, or 'file' of the files' names."
        )


def find_labels(first: Source, second: Source, dim: str) -> Labels | None:
    """The variables by which to match two sources, or None to go by position."""
    a = first.data
    b = second.data
    by_coordinate = Labels((dim, dim)) if dim in a.variables and dim in b.variables else None
    if max(a.sizes[dim], b.sizes[dim]) > INDEX_LIMIT:
        return by_coordinate
    if by_coordinate:
        if "file" not in {*a.coords, *b.coords}:
            return by_coordinate
        x, y = _common_type(_comparable(a[dim]), _comparable(b[dim]))
        if x.isin(y).any():
            return by_coordinate
    a_labels = _candidates(a, dim)
    b_labels = _candidates(b, dim)
    for one, other in product(a_labels, b_labels):
        x, y = _common_type(a_labels[one], b_labels[other])
        declared = one == other != dim and (one in a.coords or other in b.coords)
        labels = all(
            _names_runs(n, dim) or is_label(n, d.variables[n]) for n, d in ((one, a), (other, b))
        )
        shared = x.isin(y).sum()
        fewer = min(len(x), len(y))
        if declared or (one == other and shared == fewer) or (labels and shared > fewer / 2):
            return None if _shifted(x, y) and one != other else Labels((one, other))
    if numbered := _by_number(first, second, a_labels, b_labels, dim):
        return None if numbered.numbers and _shifted(*numbered.numbers) else numbered
    if not by_coordinate and a.sizes[dim] == b.sizes[dim]:
        _check_file_order(first, a_labels)
        _check_file_order(second, b_labels)
        _warn_of_disorder(first, a_labels, b_labels, dim)
        _warn_of_disorder(second, b_labels, a_labels, dim)
    return by_coordinate


def _warn_of_disorder(
    source: Source, candidates: dict[Hashable, pd.Index], other: dict[Hashable, pd.Index], dim: str
) -> None:
    for name, labels in candidates.items():
        if not _numeric(labels) or labels.is_monotonic_increasing:
            continue
        known = _names_runs(name, dim)
        if known or (dim in other and labels.isin(other[dim]).all()):
            warn(
                f"The runs are joined by position, though {name!r} in {source.name} is not in "
                f"order: {listing(labels, 4)}. If it labels the runs, sort by it, or give every "
                f"source a column or coordinate named {dim!r}."
            )
            return


def _check_numbering(
    sources: tuple[Source, Source], names: NamePair, x: pd.Index, y: pd.Index
) -> None:
    for source, name, labels, other in zip(sources, names, (x, y), (y, x), strict=True):
        rows = source.data[name].encoding.get(UNNAMED) and _numeric(labels) and _numeric(other)
        if rows and other.min() > 0 and set(labels) != set(other):
            raise DataError(
                f"The index of {source.name} has no name, so it may count rows from 0, and the "
                f"other source's labels start at {other.min()}. Give the table a column of labels "
                f"named {name!r}, or use reset_index(drop=True) to join by position."
            )
    if _off_by_one(x, y):
        raise DataError(
            f"{sources[0].name} counts its runs from {x.min()} to {x.max()}, and "
            f"{sources[1].name} from {y.min()} to {y.max()}. Relabel one, so that a run has the "
            "same label in both."
        )


def match(first: Source, second: Source, by: Labels) -> tuple[Ints, Ints]:
    """The positions of the runs that both sources have, in the order of the first."""
    names = by.names
    x, y = by.numbers or _common_type(
        _comparable(first.data[names[0]]), _comparable(second.data[names[1]])
    )
    for source, labels in (first, x), (second, y):
        if labels.has_duplicates:
            raise DataError(
                f"{source.name} repeats the run labels {listing(labels[labels.duplicated()])}, so "
                "it cannot be joined by label. Make them unique, or drop them to join by position."
            )
    _check_numbering((first, second), names, x, y)
    positions = y.get_indexer(x)
    if (positions < 0).all():
        raise DataError(
            f"{first.name} and {second.name} share no run label: {listing(x, 3)} against "
            f"{listing(y, 3)}. Relabel one, or drop its labels to join by position."
        )
    unmatched = [*x[positions < 0], *y[~y.isin(x)]]
    if unmatched:
        warn(
            f"Left out {len(unmatched):,} runs that are in only one of {first.name} and "
            f"{second.name}: {listing(unmatched)}."
        )
    return np.flatnonzero(positions >= 0), positions[positions >= 0]
