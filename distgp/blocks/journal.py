"""Records of finished tasks, from which work that was killed goes on.

A journal is named by a digest of all that its tasks depend on, so a record is never taken for one
of other data or options.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, Protocol

import google_crc32c
import numpy as np
from numpy.typing import NDArray

Record = Mapping[str, NDArray[Any]]


class Journal(Protocol):
    """A store of the records of finished tasks, which can itself be sent to a task."""

    @property
    def active(self) -> bool:
        """Whether records are kept at all."""

    def names(self) -> set[str]: ...

    def read(self, name: str) -> Record | None:
        """Read a record, or return None if there is no such record or it is not whole."""

    def write(self, name: str, record: Record) -> None: ...

    def clear(self) -> None: ...


class NoJournal:
    """A journal that keeps nothing, for work that is not worth resuming, or cannot be resumed."""

    active = False

    def names(self) -> set[str]:
        return set()

    def read(self, name: str) -> Record | None:
        return None

    def write(self, name: str, record: Record) -> None:
        """Discard the record."""

    def clear(self) -> None:
        """Do nothing, since there is no record to remove."""


def digest(*values: Any) -> str:
    """A hash of arrays, and of any other value by its ``repr``, which must show all of it."""
    hashed = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            hashed.update(f"{value.dtype}{value.shape}".encode())
            hashed.update(_as_bytes(value).data)
        else:
            hashed.update(f"{value!r},".encode())
    return hashed.hexdigest()[:24]


def checksum(values: NDArray[Any]) -> int:
    """The CRC-32C of an array, as Zarr takes it of a chunk.

    It is several times as fast as `digest`.
    """
    return int(google_crc32c.value(_as_bytes(values)))


def _as_bytes(values: NDArray[Any]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def with_attrs(attrs: Any, arrays: Record) -> Record:
    """A record of arrays and of plain data."""
    return {**arrays, "attrs": np.frombuffer(json.dumps(attrs).encode(), np.uint8)}


def attrs_of(record: Record) -> Any:
    return json.loads(record["attrs"].tobytes())
