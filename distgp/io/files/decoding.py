"""The decoding of a file's bytes into lines of text."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

from distgp.errors import DataError, redact
from distgp.io.files.limits import check_size
from distgp.io.files.options import remedy
from distgp.io.location import Location

_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_KEPT_BYTES = 2**27
# What Python takes for a line, and pandas for a cell, beside the text.
_LINE_BYTES = 70
_CELL_BYTES = 24
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _pieces(where: Location) -> Iterator[bytes]:
    """The file's content, unpacked if its first bytes say that it is compressed."""
    try:
        with where.fs.open(where.path, "rb") as stream:
            head = stream.read(10)
        unpack = next((o for mark, o in _COMPRESSIONS.items() if re.match(mark, head)), nullcontext)
        with where.fs.open(where.path, "rb") as stream, unpack(stream) as content:
            while piece := content.read(2**24):
                yield piece
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"Cannot read {where}: {redact(error)}. Is the file whole?") from None


def _read_bytes(where: Location) -> bytes:
    """Read a file's content, unpacked.

    A large file is measured before any of it is kept, so that one past the limit costs none.
    """
    check_size(where.fs.size(where.path) or 0, where)
    kept = []
    size = 0
    overhead = 0
    for piece in _pieces(where):
        size += len(piece)
        overhead += _LINE_BYTES * piece.count(b"\n")
        overhead += _CELL_BYTES * sum(map(piece.count, b",;\t|\n"))
        check_size(size, where, overhead=overhead)
        if size <= _KEPT_BYTES:
            kept.append(piece)
    return b"".join(kept if size <= _KEPT_BYTES else _pieces(where))


def _detect_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zeros in UTF-16 digits."""
    head = content[:400]
    zeros = {"utf-16-be": head[::2].count(0), "utf-16-le": head[1::2].count(0)}
    wide = next((name for name, count in zeros.items() if count > len(head) / 4), None)
    return next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), wide)


def read_lines(where: Location, encoding: str | None) -> tuple[list[str], bool]:
    """The lines, and whether their encoding is only a guess."""
    content = _read_bytes(where)
    guessed = False
    encoding = encoding or _detect_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise DataError(
                f"{where} is not whole {encoding} text. {remedy('encoding', repr('cp1252'))}"
            ) from None
        # Numbers read the same in every Windows code page, and only names can come out wrong.
        text = content.decode("cp1252", errors="replace")
        guessed = True
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise DataError(
            f"{where} is not text, nor a format that distgp knows. Save the table as CSV, or give "
            "it its proper suffix."
        )
    for line_end in "\r\r\n", "\r\n", "\r":
        text = text.replace(line_end, "\n")
    text = text.replace("\ufeff", "").replace("\u200b", "")  # Invisible characters.
    text = text.replace("\xa0", " ").replace("\u202f", " ")  # Non-breaking spaces.
    return text.split("\n"), guessed
