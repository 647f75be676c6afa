"""Refuse a file that asks for more than the machine has, before it is given any."""

import math
import sys

from distgp.blocks import settings
from distgp.errors import DataError, size_text

MAX_CHUNKS = 20_000_000
_SMALL = 20e6
_COPIES = 5
"""The number of copies that parsing holds of a table.

They are the bytes, the text, the lines, the parser's input and its tokens.
"""
_PLAUSIBLE = 2e9
_COMPRESSION = 2000
"""The highest ratio of compression that is plausible for an array of results."""


def memory_available() -> float:
    """The machine's or container's memory, or what is left under a limit such as ``ulimit -v``."""
    import psutil
    from distributed.system import MEMORY_LIMIT

    if sys.platform == "win32":
        return MEMORY_LIMIT
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap == resource.RLIM_INFINITY:
        return MEMORY_LIMIT
    return min(MEMORY_LIMIT, cap - psutil.Process().memory_info().vms)


def check_memory(needed: float, where: object) -> None:
    if needed > _SMALL and needed > (available := memory_available()):
        raise DataError(
            f"{where} is too large to read: it needs over {size_text(needed)} of memory, and the "
            f"limit is {size_text(max(available, 0))}. Convert it to Parquet or Zarr."
        )


def check_size(size: float, where: object, copies: int = _COPIES, overhead: int = 0) -> None:
    """Refuse a file that is read whole, if its ``size`` in bytes, unpacked, is too large."""
    if size > (limit := settings.table_limit()):
        raise DataError(
            f"{where} holds over {size_text(limit)}, the limit for a table that is read whole. "
            "Convert it to Parquet or Zarr, or raise the Dask setting distgp.table-limit."
        )
    check_memory(size * copies + overhead, where)


def check_shape(
    name: object,
    shape: tuple[int, ...],
    chunks: tuple[int, ...] | None,
    itemsize: int,
    stored: float,
    where: object,
) -> None:
    """Refuse a lazily read array whose shape or chunks are implausible or too large.

    At most ``stored`` bytes of it were written.
    """
    size = math.prod(shape) * itemsize
    pieces = [-(-side // max(chunk, 1)) for side, chunk in zip(shape, chunks or shape, strict=True)]
    if size > _PLAUSIBLE and size > _COMPRESSION * stored:
        fault = f"which is {size_text(size)}, and almost none of that was written"
        remedy = "If the shape is not damaged, copy the finished runs to a new file."
    elif max(math.prod(pieces), sum(pieces)) > MAX_CHUNKS:
        fault = f"in over {MAX_CHUNKS:,} chunks, the limit"
        remedy = "If the shape is not damaged, write it with larger chunks."
    elif chunks and _SMALL < math.prod(chunks) * itemsize > memory_available():
        fault = f"in chunks of {size_text(math.prod(chunks) * itemsize)}, too large for memory"
        remedy = "If the chunks' shape is not damaged, write it with smaller chunks."
    else:
        return
    raise DataError(f"{name!r} in {where} states the shape {shape}, {fault}. {remedy}")
