"""Refuse a file that asks for more than the machine has, before it is given any."""

import math
import sys

from distgp.blocks import settings
from distgp.errors import DataError, size_text

MAX_CHUNKS = 20_000_000
_SMALL = 20e6
_COPIES = 5
"""Parsing holds a table as bytes, as text, as lines, as the parser's input and as its tokens."""
_PLAUSIBLE = 2e9
_COMPRESSION = 2000
"""No array of results is stored in less than this fraction of its size."""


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
    """For a file that is read whole, and takes ``size`` bytes unpacked."""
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
    """For an array that is read lazily, of which at most ``stored`` bytes were written."""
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
