"""From a file's bytes to lines of text."""

import codecs
import lzma
import zlib

from distgp.blocks import settings
from distgp.errors import DataError, size_text
from distgp.io.files.options import remedy
from distgp.io.location import Location

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def check_size(size: float, where: Location) -> None:
    if size > (limit := settings.table_limit()):
        raise DataError(
            f"{where} holds over {size_text(limit)}, the limit for a table that is read whole. "
            "Convert it to Parquet or Zarr, or raise the Dask setting distgp.table-limit."
        )


def _read_bytes(where: Location) -> bytes:
    check_size(where.fs.size(where.path), where)
    pieces = []
    size = 0
    try:
        with where.fs.open(where.path, "rb", compression="infer") as file:
            while piece := file.read(2**24):
                size += len(piece)
                check_size(size, where)
                pieces.append(piece)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"Cannot read {where}: {error}. Is the file whole?") from None
    return b"".join(pieces)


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
            f"{where} is not text. Save the table as CSV, or give it its proper suffix."
        )
    for line_end in "\r\r\n", "\r\n", "\r":
        text = text.replace(line_end, "\n")
    text = text.replace("\ufeff", "").replace("\u200b", "")  # Invisible characters.
    text = text.replace("\xa0", " ").replace("\u202f", " ")  # Non-breaking spaces.
    return text.split("\n"), guessed
