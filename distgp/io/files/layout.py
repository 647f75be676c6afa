"""Where a text table's header and rows are, and what separates its fields."""

from __future__ import annotations

import csv
import re
from collections import Counter
from typing import NamedTuple

from distgp.errors import DataError, listing
from distgp.io.files.numerals import is_missing, is_number
from distgp.io.files.options import File, remedy

BLANKS = " "
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|NUM!|VALUE!)|%|!|//)+")
_SAMPLE = 300


class Layout(NamedTuple):
    separator: str
    names: list[str]
    """One for each field of a row. That of row names, or of an empty column, is blank."""
    units: list[str]
    first: int
    """The first line of data, from 0."""


def fields(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == BLANKS else line
    return [
        field.strip()
        for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"')


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((i + 1 for i, field in enumerate(row) if field), default=0)]


def _separator(lines: list[str], columns: int | None) -> str:
    """From lines that are neither blank nor comments. The last are surely data."""
    bare = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    data = bare[len(bare) // 2 :]
    for mark in "\t;|":
        if sum(mark in line for line in data) > len(data) / 2:
            mixed = mark == "\t" and all(
                ", " in line
                or ",\t" in line
                or (len(line.split()) > line.count("\t") + 1 and all(map(is_number, line.split())))
                for line in data
            )
            if not mixed:
                return mark
    tokens = [line.split() for line in data]
    if any("," in line for line in data):
        if all(
            len(own) > 1
            and sum(map(is_number, own)) >= len(own) - 1
            and not any(t[0] == "," or t[-1] == "," or t.count(",") > 1 for t in own)
            for own in tokens
        ):
            return BLANKS
        names = [
            line for line in bare if not is_number(line.strip()) and not is_missing(line.strip())
        ]
        lone = columns == 1 or (
            columns is None and names and not any("," in line for line in names)
        )
        return ";" if lone and all(is_number(line.strip()) for line in data) else ","
    return BLANKS if any(len(own) > 1 for own in tokens) else ";"


def _first_row(rows: dict[int, list[str]]) -> tuple[int, int]:
    """The line on which the data start, and their number of fields."""
    body = list(rows.values())[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    body = [row for row in body if len(row) == width]
    numeric = [
        j
        for j in range(width)
        if sum(is_number(row[j]) for row in body)
        > sum(not is_number(row[j]) and not is_missing(row[j]) for row in body)
    ]
    for line, row in rows.items():
        own = [row[j] for j in numeric if j < len(row)]
        full = len(row) >= width or (all(map(is_number, row)) and len(row) > 1)
        if full and any(map(is_number, own)) and all(is_number(f) or is_missing(f) for f in own):
            return line, width
    return max(rows) + 1, width


def _header(
    lines: list[str], rows: dict[int, list[str]], separator: str, where: object
) -> tuple[int | None, int, int]:
    """The header's line, if there is one; the first line of data; and the fields in a row."""
    first, width = _first_row(rows)
    used = sum(
        any(row[j : j + 1] not in ([], [""]) for line, row in rows.items() if line >= first)
        for j in range(width)
    )

    def fits(row: list[str]) -> bool:
        named = sum(map(bool, row))
        return (
            named >= max(used - 1, min(used, 2), 1) - (row[:1] == [""] and used == 2)
            and width - 1 <= len(row)
            and len(_trimmed(row)) <= width
        )

    above = [
        line
        for line, row in rows.items()
        if (line < first and fits(row))
        or (line < first and len(row) == 1 == width - 1 and lines[line].startswith('"'))
    ]
    if above and any(len(rows[line]) >= width for line in above):
        above = [line for line in above if len(rows[line]) >= width]
    worded = [
        line
        for line in above
        if sum(map(is_number, rows[line])) <= len(rows[line]) / 2 or line == above[0]
    ]
    if (
        len(worded) > 1
        and (separator == BLANKS or width == 1)
        and not re.match(r"\s*[\[(]", lines[worded[1]])
    ):
        raise DataError(
            f"Lines {listing(line + 1 for line in worded)} of {where} could each be the header. "
            f"{remedy('header', str(worded[-1] + 1))}"
        )
    if above:
        return above[0], first, width
    comments = [
        line
        for line in range(first)
        if is_comment(lines[line]) and _COMMENT.sub("", lines[line], 1).strip(" -=#")
    ]
    return (comments[-1] if comments else None), first, width


def find_layout(lines: list[str], file: File, where: object) -> Layout:
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0])
    start = (file.header or 1 + bool(declared)) - 1
    kept = (
        i for i in range(start, len(lines)) if not is_blank(lines[i]) and not is_comment(lines[i])
    )
    sample = [i for i, _ in zip(kept, range(_SAMPLE), strict=False)]
    if not sample:
        raise DataError(f"{where} is empty. A table needs a header, then one row for each run.")
    separator = (
        file.separator
        or (declared and declared[1])
        or _separator([lines[i] for i in sample], (file.columns and len(file.columns)) or None)
    )
    rows = {i: fields(lines[i], separator) for i in sample}
    if file.header:
        rows.pop(start, None)
        header: int | None = start
        first, width = _first_row(rows) if rows else (len(lines), 0)
    else:
        header, first, width = _header(lines, rows, separator, where)
    names = [] if header is None else _names(lines[header], separator, width)
    if (
        header is not None
        and is_comment(lines[header])
        and not file.header
        and len(_trimmed(names)) not in (width, len(_trimmed(rows.get(first, []))))
    ):
        header = None
        names = []
    if not names and not file.columns:
        raise DataError(
            f"{where} has no header: line {first + 1} holds numbers. Add one, or name the columns. "
            f"{remedy('columns', repr(['a', 'b']))}"
        )
    between = [line for line in rows if header is not None and header < line < first]
    units = rows[between[0]] if between and _are_units(rows[between[0]], rows[max(rows)]) else []
    first = min([*between[bool(units) :], first])
    if len(names) == width - 1 and _has_row_names(rows, first, len(_trimmed(names))):
        names = ["", *names]
    if file.columns:
        names = _renamed(
            names or ["?"] * len(_trimmed(rows.get(first, []))), list(file.columns), where
        )
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(
            f"{where} has several columns named {listing(repeated)}. Rename them. "
            f"{remedy('columns', '[...]')}"
        )
    return Layout(separator, _trimmed(names), [unit.strip("[]()") for unit in units], first)


def _are_units(row: list[str], data: list[str]) -> bool:
    """A failed first run also has no number, but nothing else where ``data`` has them."""
    above = [field for field, own in zip(row, data, strict=False) if is_number(own)]
    worded = not all(map(is_missing, above)) or set(row) <= {"-", ""}
    return worded and not any(map(is_number, row))


def _names(line: str, separator: str, width: int) -> list[str]:
    if not is_comment(line):
        return fields(line, separator)
    line = _COMMENT.sub("", line, 1)
    tried = (fields(line, own) for own in (separator, ",", BLANKS))
    return next((names for names in tried if len(names) == width), fields(line, separator))


def _has_row_names(rows: dict[int, list[str]], first: int, named: int) -> bool:
    """R leaves them out of the header. A row that only ends in a separator has none."""
    data = [row for line, row in rows.items() if line >= first]
    labels = [row[0] for row in data]
    return (
        any(len(_trimmed(row)) == named + 1 for row in data)
        and len(set(labels)) == len(labels)
        and all(label.isdigit() or not is_number(label) for label in labels)
    )


def _renamed(names: list[str], columns: list[str], where: object) -> list[str]:
    if len(columns) != sum(map(bool, names)):
        raise DataError(
            f"columns has {len(columns)} names, and {where} has {sum(map(bool, names))} columns."
        )
    given = iter(columns)
    return [name and next(given) for name in names]
