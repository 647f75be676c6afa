"""Workbooks. A sheet is read as text, so that its titles and gaps are dealt with as in a CSV."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from distgp.errors import DataError, listing, missing_extra, suggestion
from distgp.io.datasets import Source, from_frame, table_source
from distgp.io.files.limits import check_memory, check_size
from distgp.io.files.options import File, remedy
from distgp.io.files.tables import parse_table
from distgp.io.location import Location

_MAX_ROWS = 2**20
_CELL_BYTES = 8


def _rows(sheet: Any, where: Location) -> Iterator[tuple[int, dict[int, str]]]:
    """The number of each row that holds anything, from 0, and its cells by column."""
    sheet.reset_dimensions()  # The size that a sheet states may be stale, or far too large.
    scanned = 0
    for number, row in enumerate(sheet.values):
        if number >= _MAX_ROWS:
            raise DataError(f"{where} has rows past {_MAX_ROWS:,}, the limit. Save it again.")
        if row:
            scanned += len(row)
            _check_extent(scanned, sheet, where)
            if filled := len(row) - row.count(None):
                yield number, _cells(row, filled)


def _cells(row: tuple[Any, ...], filled: int) -> dict[int, str]:
    """The text of a row's filled cells, by column.

    A row ends in a cell that exists, so one far to the right is found without a search.
    """
    last = len(row) - 1
    cells = {} if row[last] is None else {last: row[last]}
    for column, value in enumerate(row):
        if len(cells) == filled:
            break
        if value is not None:
            cells[column] = value
    return {column: " ".join(str(value).split()) for column, value in cells.items()}


def _check_extent(cells: int, sheet: Any, where: Location) -> None:
    what = f"The sheet {sheet.title!r} of {where}, with the empty cells between its values,"
    check_size(_CELL_BYTES * cells, what, copies=0)


def _lines(sheet: Any, where: Location) -> list[str]:
    rows = {}
    width = 0
    for number, cells in _rows(sheet, where):
        rows[number] = cells
        width = max(width, max(cells) + 1)
        _check_extent((number + 1) * width, sheet, where)
    columns = sorted(set().union(*rows.values()))
    check_memory(8 * _CELL_BYTES * len(rows) * len(columns), where)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for number in range(max(rows) + 1):
        writer.writerow([rows[number].get(j, "") for j in columns] if number in rows else [])
    return text.getvalue().split("\n")


def read_workbook(where: Location, file: File, run_dim: str | None) -> Source:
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
        names = [sheet.title for sheet in book.worksheets if any(_rows(sheet, where))]
        if file.sheet not in names and (file.sheet or len(names) != 1):
            hint = suggestion(file.sheet, names) if file.sheet else ""
            raise DataError(
                f"The sheets with data in {where}: {listing(names)}.{hint} "
                f"{remedy('sheet', 'NAME')}"
            )
        lines = _lines(book[file.sheet or names[0]], where)
    frame = parse_table(lines, replace(file, separator="\t"), where)
    return table_source(from_frame(frame, run_dim), str(where))
