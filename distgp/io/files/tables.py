"""Tables in text files and workbooks."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from distgp.errors import DataError, listing, missing_extra, suggestion, warn
from distgp.io.datasets import Source, from_frame, table_source
from distgp.io.files.decoding import check_size, read_lines
from distgp.io.files.layout import BLANKS, Layout, fields, find_layout, is_blank, is_comment
from distgp.io.files.numerals import MISSING, parse_numbers
from distgp.io.files.options import File, remedy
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


def _data_rows(lines: list[str], layout: Layout, where: Location) -> list[str]:
    """The lines of data. Pandas would pad a short one, and misplace the values after its gap."""
    separator = layout.separator
    width = len(layout.names)
    rows = []
    for number, line in enumerate(lines[layout.first :], layout.first + 1):
        plain = separator != BLANKS and line[:1].isdigit() and '"' not in line and "#" not in line
        if plain and line.count(separator) == width - 1:
            rows.append(line)
        elif is_blank(line):
            if width == 1:  # In a lone column it is a missing value, and keeps its place.
                rows.append("NA")
        elif not is_comment(line):
            if '"' not in line:  # A note starts at the first '#' after a whole row.
                cuts = (line[: mark.start()] for mark in re.finditer(" #(?!N/A)", line))
                line = next((cut for cut in cuts if len(fields(cut, separator)) >= width), line)
            row = fields(line, separator)
            if [name for name in row if name] == [name for name in layout.names if name]:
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


def _parse(lines: list[str], file: File, where: Location) -> pd.DataFrame:
    layout = find_layout(lines, file, where)
    body = "\n".join(_data_rows(lines, layout, where))
    width = len(layout.names)

    def read(**options: Any) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
            return pd.read_csv(
                io.StringIO(body),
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
    has_text = any(dtype.kind not in "biuf" for dtype in frame.dtypes)
    if len(frame) and (file.decimal == "," or has_text):
        booleans = frame.select_dtypes(bool)
        frame = parse_numbers(read(dtype=str), file.decimal, where)
        frame[booleans.columns] = booleans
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
    try:
        frame = _parse(lines, file, where)
    except csv.Error as error:
        raise DataError(f"{where} is no table: {error}.") from None
    if guessed and (non_ascii := [name for name in frame if not name.isascii()]):
        warn(
            f"{where} is not UTF-8, and was read as Windows-1252, with the names "
            f"{listing(non_ascii)}. If those are wrong: {remedy('encoding', repr('cp1250'))}"
        )
    return table_source(from_frame(frame, run_dim), str(where))


def read_workbook(where: Location, file: File, run_dim: str | None) -> Source:
    """A sheet is read as text, so that its titles and gaps are dealt with in the same way."""
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("openpyxl", "excel", f"Reading {where}") from None
    with where.fs.open(where.path, "rb") as stream, warnings.catch_warnings(action="ignore"):
        try:
            members = zipfile.ZipFile(stream).infolist()
        except zipfile.BadZipFile:
            raise DataError(f"{where} is not a whole .xlsx workbook. Save it again.") from None
        check_size(sum(member.file_size for member in members), where)
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        names = [
            sheet.title
            for sheet in book.worksheets
            if any(any(c is not None for c in row) for row in sheet.values)
        ]
        if file.sheet not in names and (file.sheet or len(names) != 1):
            hint = suggestion(file.sheet, names) if file.sheet else ""
            raise DataError(
                f"The sheets with data in {where}: {listing(names)}.{hint} "
                f"{remedy('sheet', 'NAME')}"
            )
        text = io.StringIO()
        rows = [
            ["" if c is None else " ".join(str(c).split()) for c in row]
            for row in book[file.sheet or names[0]].values
        ]
        width = max(map(len, rows))
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerows(row + [""] * (width - len(row)) for row in rows)
    options = replace(file, separator="\t")
    frame = _parse(text.getvalue().split("\n"), options, where)
    return table_source(from_frame(frame, run_dim), str(where))
