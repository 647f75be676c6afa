"""Tables in text files."""

import csv
import io
import re
import warnings
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from distgp.errors import DataError, listing, warn
from distgp.io.datasets import Source, from_frame, table_source
from distgp.io.files.decoding import read_lines
from distgp.io.files.layout import (
    BLANKS,
    COMMENT,
    Layout,
    fields,
    find_layout,
    is_blank,
    is_comment,
)
from distgp.io.files.numerals import MISSING, holds_numbers, is_missing, is_number, parse_numbers
from distgp.io.files.options import File, remedy, word_markers
from distgp.io.files.quoting import ends_within_quotes, join_quoted_lines
from distgp.io.location import Location

# Before 3.1, the default parser of pandas could be one bit off.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


_TOTAL = r"(?:grand )?totals?|sum|mean|average"
_SUMMARY = re.compile(
    rf'[\s,;"]*({_TOTAL}|std|stdev|sd|min|max|median|count)\b[^-_\w]', re.IGNORECASE
)


def _without_totals(rows: list[str], where: Location) -> list[str]:
    """Drop closing summary rows. One named "max" may be a run, unless a total or mean is there."""
    names = [match[1] for match in takewhile(bool, map(_SUMMARY.match, reversed(rows))) if match]
    if not any(re.fullmatch(_TOTAL, name, re.IGNORECASE) for name in names):
        return rows
    warn(f"Left out {listing(reversed(names))} at the end of {where}: such rows are no runs.")
    return rows[: -len(names)]


def _without_note(line: str, layout: Layout) -> str:
    """A line without its closing note.

    A note starts at the first '#' after a whole row. In text such as "mesh #2", none does.
    """
    for mark in re.finditer(" #(?!N/A)", line, re.IGNORECASE):
        row = fields(line[: mark.start()], layout.separator)
        if len(row) >= len(layout.names):
            last = row[-1]
            apart = layout.separator == BLANKS or line[mark.end() : mark.end() + 1] in (
                "",
                " ",
                "#",
            )
            if apart or is_number(last) or is_missing(last):
                return line[: mark.start()]
    return line


def _check_quotes(line: str, number: int, layout: Layout, where: Location) -> None:
    """Refuse a stray quote, which would swallow the rows up to the next one."""
    parts = [fields(part.replace('"', ""), layout.separator) for part in line.split("\n")]
    rows = [row for row in parts if len(row) == len(layout.names) and any(map(is_number, row))]
    if len(rows) > 1 or ends_within_quotes(line):
        raise DataError(
            f"Line {number} of {where} opens a quote that its row does not close: {line[:60]!r}. "
            "Close it, or remove it."
        )


def _data_rows(lines: list[str], layout: Layout, where: Location) -> list[str]:
    """The lines of data. Pandas would pad a short one, and misplace the values after its gap."""
    separator = layout.separator
    width = len(layout.names)
    header = [name for name in layout.names if name]
    rows = []
    for number, line in enumerate(lines[layout.first :], layout.first + 1):
        plain = separator != BLANKS and line[:1].isdigit() and '"' not in line and "#" not in line
        if plain and line.count(separator) == width - 1:
            rows.append(line)
        elif is_blank(line):
            if width == 1:  # In a lone column it is a missing value, and keeps its place.
                rows.append("NA")
        elif not is_comment(line):
            if '"' not in line:
                line = _without_note(line, layout)
            elif "\n" in line or line.count('"') % 2:
                _check_quotes(line, number, layout, where)
            row = fields(line, separator)
            if [name for name in row if name] == header:
                continue  # A repeated header, where files were concatenated.
            if len(row) < width or any(row[width:]):
                raise DataError(
                    f"Line {number} of {where} has {len(row)} fields, and the header has {width}: "
                    f"{line[:60]!r}. Give every row one value for each column, and start notes "
                    f"with '#'. If the separator is not {separator!r}, give the option separator."
                )
            rows.append(line.replace("\t", " ").strip() if separator == BLANKS else line)
    while width == 1 and rows and rows[-1] == "NA" and is_blank(lines.pop()):
        rows.pop()
    return rows if width == 1 else _without_totals(rows, where)


def _without(text: pd.Series, words: set[str]) -> pd.Series:
    return text.mask(text.astype("string").str.strip().str.lower().isin(words)) if words else text


def parse_table(lines: list[str], file: File, where: Location) -> pd.DataFrame:
    try:
        return _parse(lines, file, where)
    except csv.Error as error:
        raise DataError(f"{where} is no table: {error}.") from None
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        raise


def _parse(lines: list[str], file: File, where: Location) -> pd.DataFrame:
    join_quoted_lines(lines, COMMENT)
    layout = find_layout(lines, file, where)
    rows = _data_rows(lines, layout, where)
    count = len(rows)
    body = "\n".join(rows).encode()
    del rows
    width = len(layout.names)

    def read(**options: Any) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
            return pd.read_csv(
                io.BytesIO(body),
                sep=layout.separator,
                names=range(width),
                usecols=range(width) if body else None,
                index_col=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=MISSING,
                low_memory=False,
                **options,
            )

    frame = read(**_EXACT)
    if len(frame) != count:
        raise DataError(f"{where} has {count:,} rows, of which quotes hide some. Close each quote.")
    words = [word_markers(file, name) for name in layout.names]
    text = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"]
    if count and (
        file.decimal == "," or any(holds_numbers(_without(frame[j], words[j])) for j in text)
    ):
        cells = pd.DataFrame({j: _without(v, words[j]) for j, v in read(dtype=str).items()})
        parsed = parse_numbers(cells, file.decimal, where)
        frame = pd.DataFrame({j: v if v.dtype == bool else parsed[j] for j, v in frame.items()})
    elif count and text:
        stripped = parse_numbers(frame[text], file.decimal, where)
        frame = pd.DataFrame({j: stripped.get(j, v) for j, v in frame.items()})
    names = dict(enumerate(layout.names))
    unnamed = [j for j in names if not names[j] and frame[j].notna().any()]
    if unnamed and "run" not in layout.names and not any(layout.names[: unnamed[0]]):
        # R and pandas write row names first. They label the runs, unless they only count rows.
        labels = frame[unnamed[0]]
        if not any(np.array_equal(labels, start + np.arange(len(frame))) for start in (0, 1)):
            frame.index = pd.Index(labels.to_numpy())
    frame = frame[[j for j in names if names[j]]].rename(columns=names)
    units = zip(layout.names, layout.units, strict=False)
    frame.attrs["units"] = {name: unit for name, unit in units if unit.strip("-")}
    return frame


def read_text(where: Location, file: File, run_dim: str | None) -> Source:
    lines, guessed = read_lines(where, file.encoding)
    frame = parse_table(lines, file, where)
    if guessed and (non_ascii := [name for name in frame if not name.isascii()]):
        warn(
            f"{where} is not UTF-8, and was read as Windows-1252, with the names "
            f"{listing(non_ascii)}. If those are wrong: {remedy('encoding', repr('cp1250'))}"
        )
    return table_source(from_frame(frame, run_dim), str(where))
