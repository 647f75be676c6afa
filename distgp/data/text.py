"""Tables in text files."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zlib
from collections import Counter

import pandas as pd

from distgp.data.location import Location
from distgp.errors import DataError, listing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Before 3.1, the default parser of pandas could be one bit off.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_SPACES = r"\s+"
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")


def _decode(content: bytes, where: Location) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(f"Line {line} of {where} is not UTF-8. Save the table as UTF-8.") from None
    if "\0" in text:
        raise DataError(f"{where} is not UTF-8 text. Save the table as UTF-8 CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _fields(line: str, separator: str) -> list[str]:
    line, separator = (line.strip(), " ") if separator == _SPACES else (line, separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _separator(header: str, first_row: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", header)
    marks = [mark for mark in "\t;,|" if mark in unquoted]
    agreed = [m for m in marks if len(_fields(header, m)) == len(_fields(first_row, m))]
    spaced = len(_fields(header, _SPACES)) == len(_fields(first_row, _SPACES)) > 1
    return (agreed or marks or [_SPACES if spaced else ","])[0]


def _check_row_lengths(lines: list[str], separator: str, width: int, where: Location) -> None:
    # Pandas pads a short row, and every value after the gap would land in the wrong column.
    for number, line in enumerate(lines, 1):
        if separator != _SPACES and line.count(separator) == width - 1 and '"' not in line:
            continue
        fields = _fields(line, separator) if line.strip() else []
        if any(fields) and (len(fields) < width or any(fields[width:])):
            raise DataError(
                f"Line {number} of {where} has {len(fields)} fields, and the header has {width}: "
                f"{line[:60]!r}. Give every row one value for each column, and start titles with "
                "'#'."
            )


def read_text(where: Location) -> pd.DataFrame:
    """A table with a header, separated by commas, semicolons, tabs or spaces; maybe compressed."""
    try:
        with where.fs.open(where.path, "rb", compression="infer") as file:
            lines = _decode(file.read(), where).split("\n")
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read {where}: {error}. Is the file whole?") from None
    lines = ["" if line.startswith("#") else line for line in lines]
    used = (number for number, line in enumerate(lines) if line.strip(" \t,;"))
    top, first = next(used, None), next(used, None)
    if top is None:
        raise DataError(f"{where} is empty. A table needs a header, then one row for each run.")
    separator = _separator(lines[top], lines[top if first is None else first])
    names = [name.strip() for name in _fields(lines[top], separator)]
    while len(names) > 1 and not names[-1]:
        names.pop()
    if all(_NUMBER.fullmatch(name) for name in names):
        raise DataError(f"Line {top + 1} of {where} holds numbers. Add a header of column names.")
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(f"{where} has several columns named {listing(repeated)}. Rename them.")
    _check_row_lengths(lines, separator, len(names), where)
    # With one column, an empty line between values is a missing value, and must keep its place.
    body = "\n".join(lines[top + 1 :]).rstrip("\n")
    with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
        frame = pd.read_csv(
            io.StringIO(body),
            sep=separator,
            names=range(len(names)),
            usecols=range(len(names)) if body else None,
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=len(names) > 1,
            low_memory=False,
            **_EXACT,
        )
    frame.columns = pd.Index(names)
    if names[0] == "" and frame.iloc[:, 0].notna().any() and "run" not in names:
        frame.columns = pd.Index(["row", *names[1:]])  # The row names of R and of pandas.
        frame = frame.set_index("row").rename_axis(None)
    return frame.loc[:, frame.columns != ""]
