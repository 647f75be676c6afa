"""One chunk of numbers, read or written as its file: the bytes, then their CRC-32C.

Through Zarr, each chunk is copied twice more and passes between three threads, which took a third
of a large fit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distgp.blocks.journal import checksum
from distgp.io.location import Location

_CRC_BYTES = 4
_LARGE_BYTES = 500_000


class ChunkSelection(NamedTuple):
    path: str
    within: tuple[int | slice, ...]
    whole: bool
    """Whether the selection is all of the chunk that lies inside the array."""


def select_chunk(
    key: Any, shape: tuple[int, ...], chunks: tuple[int, ...]
) -> ChunkSelection | None:
    """The part of one chunk that ``key`` selects.

    It is None unless ``key`` is integers and plain slices that lie in one chunk.
    """
    parts = () if key is Ellipsis else key if isinstance(key, tuple) else (key,)
    if len(parts) > len(shape) or not shape:
        return None
    parts += (slice(None),) * (len(shape) - len(parts))
    numbers = []
    within: list[int | slice] = []
    whole = True
    for part, size, chunk in zip(parts, shape, chunks, strict=True):
        if isinstance(part, slice):
            start, stop, step = part.indices(size)
        elif isinstance(part, int | np.integer):
            start, stop, step = int(part), int(part) + 1, 1
        else:
            return None
        number, offset = divmod(start, chunk)
        end = min((number + 1) * chunk, size)
        if step != 1 or not 0 <= start < stop <= end:
            return None
        numbers.append(str(number))
        within.append(slice(offset, offset + stop - start) if isinstance(part, slice) else offset)
        whole = whole and not offset and stop == end
    return ChunkSelection("/".join(["c", *numbers]), tuple(within), whole)


def read_chunk(file: Location, chunks: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    size = math.prod(chunks) * dtype.itemsize
    # The extra byte shows a file that is too long.
    content = np.empty(size + _CRC_BYTES + 1, np.uint8)
    if file.read_into(content.data) != size + _CRC_BYTES:
        raise ValueError("a chunk has the wrong length")
    if checksum(content[:size]) != int.from_bytes(content[size:-1].tobytes(), "little"):
        raise ValueError("a chunk does not match its checksum")
    return content[:size].view(dtype.newbyteorder("<")).reshape(chunks)


def write_chunk(
    file: Location,
    chunks: tuple[int, ...],
    dtype: np.dtype[Any],
    within: tuple[int | slice, ...],
    values: Any,
    *,
    durable: bool,
) -> None:
    """Write one chunk as its file.

    A large, ``durable`` chunk starts on its way to the disk, ahead of the final flush.
    """
    stored = dtype.newbyteorder("<")
    if np.size(values) == math.prod(chunks):
        chunk = np.ascontiguousarray(values, stored)
    else:
        chunk = np.zeros(chunks, stored)
        chunk[within] = values
    large = chunk.nbytes >= _LARGE_BYTES
    trailer = checksum(chunk).to_bytes(_CRC_BYTES, "little")
    file.write(chunk.reshape(-1).view(np.uint8).data, trailer, write_back=durable and large)
