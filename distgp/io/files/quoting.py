"""Quoted cells that hold line breaks."""

import re

CONTINUED = "#"
"""The placeholder for a line that was joined to the one before. It reads as a comment."""

_CLOSED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"')
_OPENING = re.compile(r'(?<![^\s,;|])"')
_CLOSING = re.compile(r'(?:[^"]|"")*+"')


def ends_within_quotes(line: str) -> bool:
    """Whether a cell starts with a quote that does not close. One within a cell is a character."""
    return _OPENING.search(_CLOSED.sub("_", line)) is not None


def _last_line(lines: list[str], first: int) -> int | None:
    """The line that ends a record whose first line ends within quotes, if its quotes close."""
    for number in range(first + 1, len(lines)):
        if closing := _CLOSING.match(lines[number]):
            rest = lines[number][closing.end() :]
            if rest[:1] not in " \t,;|":
                return None
            if not ends_within_quotes(rest):
                return number
    return None


def join_quoted_lines(lines: list[str], is_comment: re.Pattern[str]) -> None:
    """Put each record on its first line. The list keeps its length, and lines their numbers."""
    for number, line in enumerate(lines):
        if '"' in line and not is_comment.match(line) and ends_within_quotes(line):
            last = _last_line(lines, number)
            if last is not None:
                lines[number] = "\n".join(lines[number : last + 1])
                lines[number + 1 : last + 1] = [CONTINUED] * (last - number)
