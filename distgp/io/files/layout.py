"""Where a text table's header and rows are, and what separates its fields."""

import csv
import re
from collections import Counter
from itertools import islice, pairwise
from typing import NamedTuple

from distgp.errors import DataError, listing, warn
from distgp.io.files.numerals import is_missing, is_number
from distgp.io.files.options import File, remedy, word_markers

BLANKS = " "
COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|NUM!|VALUE!)|%|!|//)+")
_SAMPLE_LINES = 300
_MAX_COLUMNS = 500_000


class Layout(NamedTuple):
    separator: str
    names: list[str]
    """The name of each field of a row. That of row names, or of an empty column, is blank."""
    units: list[str]
    first: int
    """The first line of data, from 0."""


def fields(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == BLANKS else line
    reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return [field.strip() for field in next(reader, [])]


def is_comment(line: str) -> bool:
    return COMMENT.match(line) is not None


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"')


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((i + 1 for i, field in enumerate(row) if field), default=0)]


def _separator(lines: list[str], columns: int | None) -> str:
    """Guess from lines that are neither blank nor comments. Their second half is surely data.

    The commonest mark may belong to notes or to decimal commas. Then the header lacks it.
    """
    usual = _commonest_mark(lines, columns)
    if columns or _plain_header(lines, usual) is not None:
        return usual
    for mark in "\t;|, ":
        header = _plain_header(lines, mark)
        if header is not None and usual not in header and len(fields(header, mark)) > 1:
            return mark
    return usual


def _plain_header(lines: list[str], separator: str) -> str | None:
    """A line that has a word for each column of numbers, if ``separator`` gives any."""
    try:
        rows = {i: fields(line, separator) for i, line in enumerate(lines)}
    except csv.Error:
        return None
    numeric, width = _number_columns(rows)
    for i, row in rows.items():
        if numeric and len(row) == width and not any(_is_value(row[j]) for j in numeric):
            return lines[i]
    return None


def _commonest_mark(lines: list[str], columns: int | None) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    data = unquoted[len(unquoted) // 2 :]
    for mark in "\t;|":
        frequent = sum(mark in line for line in data) > len(data) / 2
        if frequent and not (mark == "\t" and all(map(_tabs_only_align, data))):
            return mark
    rows = [line.split() for line in data]
    if not any("," in line for line in data):
        return BLANKS if any(len(row) > 1 for row in rows) else ";"
    if all(map(_commas_within_numbers, rows)):
        return BLANKS
    names = [line for line in map(str.strip, unquoted) if not _is_value(line)]
    one_column = columns == 1 or (columns is None and names and "," not in "".join(names))
    return ";" if one_column and all(is_number(line.strip()) for line in data) else ","


def _tabs_only_align(line: str) -> bool:
    words = line.split()
    spaced = len(words) > line.count("\t") + 1 and all(map(is_number, words))
    return spaced or ", " in line or ",\t" in line


def _commas_within_numbers(words: list[str]) -> bool:
    separating = any(word[0] == "," or word[-1] == "," or word.count(",") > 1 for word in words)
    return len(words) > 1 and sum(map(is_number, words)) >= len(words) - 1 and not separating


def _is_value(field: str) -> bool:
    return is_number(field) or is_missing(field)


def _number_columns(rows: dict[int, list[str]]) -> tuple[list[int], int]:
    """The fields that hold numbers in the second half of the rows, and the count of all."""
    body = list(rows.values())[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    # Of three lines, the middle one may be the header.
    body = [row for row in body if len(row) == width][-max(len(rows) // 2, 1) :]
    numeric = [
        j
        for j in range(width)
        if sum(is_number(row[j]) for row in body) > sum(not _is_value(row[j]) for row in body)
    ]
    return numeric, width


def _first_row(rows: dict[int, list[str]]) -> tuple[int, int]:
    """The line on which the data start, and their number of fields."""
    numeric, width = _number_columns(rows)
    for line, row in rows.items():
        values = [row[j] for j in numeric if j < len(row)]
        full = len(row) >= width or (all(map(is_number, row)) and len(row) > 1)
        if full and any(map(is_number, values)) and all(map(_is_value, values)):
            return line, width
    return max(rows) + 1, width


def _second_header(lines: list[str], rows: dict[int, list[str]]) -> int | None:
    """The line that names the runs' columns, if a smaller table lies above it.

    A failed run may also have words in place of its numbers, so there must be a further sign.
    """
    numeric, width = _number_columns(rows)
    found = None
    start = min(rows)
    for position, (before, line) in enumerate(pairwise(rows), 1):
        row = rows[line]
        if position > len(rows) - position - 1:
            break
        if len(row) != width or len(numeric) < 2 or any(_is_value(row[j]) for j in numeric):
            continue
        above = [rows[i] for i in rows if start <= i < line]
        names = {name.lower() for name in row if name}
        repeated = any(names == {name.lower() for name in other if name} for other in above)
        units = any(name[:1] in "[(" for name in names)
        if repeated or units or len({row[j] for j in numeric}) < len(numeric):
            continue
        gap = any(map(is_blank, lines[before + 1 : line]))
        together = len(above) > 1 and not any(map(is_blank, lines[start:before]))
        settings = [other for other in above if any(map(is_number, other))]
        unlike = settings and not any(
            len(other) == width and all(_is_value(other[j]) for j in numeric) for other in settings
        )
        if (gap and (together or unlike)) or (unlike and len(settings) > 1):
            found = line
            start = line
    return found


def _below_settings(
    lines: list[str], rows: dict[int, list[str]], where: object
) -> dict[int, list[str]]:
    """The rows without a table of settings above them. One that could hold runs is named."""
    header = _second_header(lines, rows)
    if header is None:
        return rows
    if _first_row(rows)[0] < header:
        warn(
            f"Line {header + 1} of {where} is read as the header, and the smaller table above it "
            f"is left out. To confirm that: {remedy('header', str(header + 1))}"
        )
    return {line: row for line, row in rows.items() if line >= header}


def _header(
    lines: list[str], rows: dict[int, list[str]], separator: str, where: object
) -> tuple[int | None, int, int]:
    """The header's line, if there is one; the first line of data; and the fields in a row."""
    first, width = _first_row(rows)
    data = [row for line, row in rows.items() if line >= first]
    used = sum(any(j < len(row) and row[j] for row in data) for j in range(width))

    def could_be_header(line: int) -> bool:
        row = rows[line]
        if len(row) == 1 == width - 1 and lines[line].startswith('"'):
            return True  # R's header for one column, beside its row names.
        row_names = row[:1] == [""] and used == 2 and any(other[0] for other in data)
        needed = max(used - 1, min(used, 2), 1) - row_names
        fits = len(row) >= width - 1 and len(_trimmed(row)) <= width
        return fits and sum(map(bool, row)) >= needed

    above = [line for line in rows if line < first and could_be_header(line)]
    if any(len(rows[line]) >= width for line in above):
        above = [line for line in above if len(rows[line]) >= width]
    worded = above[:1] + [i for i in above[1:] if sum(map(is_number, rows[i])) <= len(rows[i]) / 2]
    prose_fits = separator == BLANKS or width == 1
    if len(worded) > 1 and prose_fits and not re.match(r"\s*[\[(]", lines[worded[1]]):
        raise DataError(
            f"Lines {listing(line + 1 for line in worded)} of {where} could each be the header. "
            f"{remedy('header', str(worded[-1] + 1))}"
        )
    if above:
        return above[0], first, width
    comments = [i for i in range(first) if is_comment(lines[i])]
    comments = [i for i in comments if COMMENT.sub("", lines[i], 1).strip(" -=#")]
    return (comments[-1] if comments else None), first, width


def find_layout(lines: list[str], file: File, where: object) -> Layout:
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0])
    start = (file.header or 1 + bool(declared)) - 1
    kept = (i for i in range(start, len(lines)) if not (is_blank(lines[i]) or is_comment(lines[i])))
    sample = list(islice(kept, _SAMPLE_LINES))
    if not sample:
        raise DataError(f"{where} is empty. A table needs a header, then one row for each run.")
    for i in (i for i in sample if len(lines[i]) > _MAX_COLUMNS):
        marks = re.finditer(r"[,;\t|]| +", lines[i])
        if next(islice(marks, 2 * _MAX_COLUMNS, None), None):
            raise DataError(
                f"Line {i + 1} of {where} has over {_MAX_COLUMNS:,} columns, the limit. Keep "
                "fields of that size as arrays, in Zarr or NetCDF."
            )
    stated = file.separator or (declared and declared[1])
    separator = stated or _separator([lines[i] for i in sample], len(file.columns or ()) or None)
    words = word_markers(file)
    rows = {
        i: ["NA" if f.lower() in words else f for f in fields(lines[i], separator)] for i in sample
    }
    if file.header:
        rows.pop(start, None)
        header: int | None = start
        first, width = _first_row(rows) if rows else (len(lines), 0)
    else:
        rows = _below_settings(lines, rows, where)
        header, first, width = _header(lines, rows, separator, where)
    names = [] if header is None else _names(lines[header], separator, width)
    names = [re.sub(r"\s*\n\s*", " ", name) for name in names]
    fits = len(_trimmed(names)) in (width, len(_trimmed(rows.get(first, []))))
    if header is not None and is_comment(lines[header]) and not file.header and not fits:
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
        placeholders = ["?"] * len(_trimmed(rows.get(first, [])))
        names = _renamed(names or placeholders, list(file.columns), where)
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(
            f"{where} has several columns named {listing(repeated)}. Rename them. "
            f"{remedy('columns', '[...]')}"
        )
    return Layout(separator, _trimmed(names), [unit.strip("[]()") for unit in units], first)


def _are_units(row: list[str], data: list[str]) -> bool:
    """Whether a row holds units: words above the numbers of ``data``.

    A failed run has missing values there.
    """
    above = [field for field, value in zip(row, data, strict=False) if is_number(value)]
    worded = not all(map(is_missing, above)) or set(row) <= {"-", ""}
    return worded and not any(map(is_number, row))


def _names(line: str, separator: str, width: int) -> list[str]:
    if not is_comment(line):
        return fields(line, separator)
    line = COMMENT.sub("", line, 1)
    tried = (fields(line, mark) for mark in (separator, ",", BLANKS))
    return next((names for names in tried if len(names) == width), fields(line, separator))


def _has_row_names(rows: dict[int, list[str]], first: int, named: int) -> bool:
    """Whether the rows start with row names, which R leaves out of the header.

    A row that only ends in a separator has none.
    """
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
    new_names = iter(columns)
    return [name and next(new_names) for name in names]
