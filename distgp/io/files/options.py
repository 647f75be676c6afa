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
    r"""A path with options for reading it. It serves wherever a path to data does.

    Most files need no options, because distgp recognises their layout. Where it cannot, the error
    names the option to give.

    Parameters
    ----------
    path : path or URL or glob
        What to read.
    encoding : str, optional
        The encoding of a text table, such as ``"cp1252"``. By default, it is recognised.
    separator : str, optional
        The character between the columns of a text table. ``" "`` stands for any run of blanks. By
        default, it is recognised.
    decimal : str, optional
        The decimal mark of a text table, ``"."`` or ``","``. By default, it is recognised.
    header : int, optional
        The line of a table that names its columns, counted from 1. By default, it is recognised.
    columns : list of str, optional
        Names for the columns of a table, in place of any that it has, or for those of a matrix.
    sheet : str, optional
        The sheet to read from a workbook that has several.
    curves : mapping, optional
        Outputs that a wide table spreads over columns. For each name, give a list of columns or a
        pattern such as ``"v_*"``. The numbers in the columns' names become the coordinate.
    along : str, optional
        The name of that coordinate. By default, a curve ``v`` lies along ``v_at``.
    variables : list of str, optional
        The only variables to keep. By default, all are kept.
    scale : mapping, optional
        Factors by which some variables are multiplied, by name.
    prefix : str, default ""
        Text that goes before each variable's name, to tell it from those of another source.
    unreadable : str, default "refuse"
        What to do if a file of a glob cannot be used: ``"refuse"`` the glob, or ``"skip"`` the
        file. A skipped NetCDF file counts as a failed run, and a skipped table's runs are left out.
    missing : float or str or list or mapping, optional
        What marks a failed run: a number such as ``-1``, a word such as ``"FAILED"``, or a list of
        them. It applies to every variable. A mapping such as ``{"flow": -1}`` applies only to those
        that it names.

    Raises
    ------
    OptionError
        If an option is not valid. The file itself is not opened until it is used.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import distgp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "runs.csv")
    ...     _ = path.write_text("length,period\n1,2.0\n4,FAILED\n9,6.0\n")
    ...     runs = distgp.open_ensemble(distgp.File(path, missing="FAILED"))
    >>> runs.period.values
    array([ 2., nan,  6.])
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
    """The markers of a missing value in a variable; or, with no name, in any."""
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
