"""How to read one file, where that cannot be told from the file."""

import codecs
import contextlib
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from distgp.errors import OptionError, check_choice, check_count

Markers = float | str | Sequence[float | str]


@dataclass(frozen=True)
class File:
    """A path, URL or glob with options for reading it. It serves wherever a path does.

    Parameters
    ----------
    encoding, separator, decimal
        Of a text table. ``separator=" "`` is any run of blanks.
    header
        The line of a table that names its columns, counted from 1.
    columns
        Names for a table that has none or has others, or for the columns of a matrix.
    sheet
        Of a workbook.
    curves
        Outputs that a wide table spreads over columns: for each name, a list of columns or a
        pattern such as ``"v_*"``. The numbers in the columns' names become the coordinate.
    along
        The name of that coordinate.
    variables
        The only ones to keep.
    scale
        Factors for some variables, by name.
    prefix
        Goes before each variable's name, to tell it from those of another source.
    unreadable
        ``"refuse"`` a glob with a file that cannot be used, or ``"skip"`` it as a failed run.
    missing
        What marks a failed run: a number such as ``-1``, a word such as ``"FAILED"``, or a list of
        them. It applies to every variable, or, as in ``{"flow": -1}``, to those that are named.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    columns: Sequence[str] | None = None
    sheet: str | None = None
    curves: Mapping[str, str | Sequence[str]] | None = None
    along: str | None = None
    variables: Sequence[str] | None = None
    scale: Mapping[str, float] | None = None
    prefix: str = ""
    unreadable: str = "refuse"
    missing: Markers | Mapping[str, Markers] | None = None

    def __post_init__(self) -> None:
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise OptionError(
                f"encoding={self.encoding!r} is not known. Try 'cp1252' or 'utf-16'."
            ) from None
        check_choice("decimal", self.decimal or ".", (".", ","))
        check_choice("unreadable", self.unreadable, ("refuse", "skip"))
        if self.header is not None:
            check_count("header", self.header)
        rules = {
            "separator": ("one character, and no quote or line break", _is_separator),
            "columns": ("a list of names", _are_names),
            "variables": ("a list of names", _are_names),
            "curves": ("a mapping from names to patterns or lists of columns", _are_curves),
            "scale": ("a mapping from names to numbers", _are_factors),
            "missing": (
                "a number, a word, a list of them, or a mapping from names to those",
                _are_missing,
            ),
        } | dict.fromkeys(("sheet", "along", "prefix"), ("text", lambda v: isinstance(v, str)))
        for name, (kind, test) in rules.items():
            if getattr(self, name) is not None and not test(getattr(self, name)):
                raise OptionError(f"{name} must be {kind}, not {getattr(self, name)!r}.")


def markers(file: File, name: object = None) -> list[float | str]:
    """What marks a missing value in a variable; or, with no name, in any."""
    given = file.missing
    if not isinstance(given, Mapping):
        return _listed(given)
    chosen = given.values() if name is None else [given.get(str(name))]
    return [marker for listed in chosen for marker in _listed(listed)]


def number_markers(file: File, name: object) -> list[float]:
    """The markers that are numbers, including those that a command line gave as text."""
    numbers = []
    for marker in markers(file, name):
        with contextlib.suppress(ValueError):
            numbers.append(float(marker))
    return [number for number in numbers if math.isfinite(number)]


def word_markers(file: File, name: object = None) -> set[str]:
    """The markers that are no numbers, in lower case."""
    texts = (marker for marker in markers(file, name) if isinstance(marker, str))
    return {text.strip().lower() for text in texts if not re.fullmatch(r"[-+]?\d[\d.eE+-]*", text)}


def _listed(v: Any) -> list[Any]:
    return [] if v is None else list(v) if isinstance(v, list | tuple) else [v]


def _are_missing(v: object) -> bool:
    groups = v.values() if isinstance(v, Mapping) else [v]
    every = (marker for group in groups for marker in _listed(group))
    return all(isinstance(m, Real | str) and not isinstance(m, bool) for m in every)


def _is_separator(v: object) -> bool:
    return isinstance(v, str) and len(v) == 1 and v not in '"\r\n'


def _are_names(v: object) -> bool:
    return isinstance(v, list | tuple) and bool(v) and all(isinstance(name, str) for name in v)


def _are_curves(v: object) -> bool:
    return isinstance(v, Mapping) and all(isinstance(c, str) or _are_names(c) for c in v.values())


def _are_factors(v: object) -> bool:
    return isinstance(v, Mapping) and all(isinstance(factor, Real) for factor in v.values())


def remedy(option: str, example: str) -> str:
    return f"Give the option {option}={example}: in distgp.File, in --read, or in a job's source."
