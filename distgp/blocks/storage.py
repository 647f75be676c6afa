"""What blocks need from a store, and a stand-in that keeps everything in memory."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from distgp.blocks.journal import Journal, NoJournal
from distgp.types import Floats


class Array(Protocol):
    """A numpy array, or a picklable handle to a stored one."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> Any: ...
    def __getitem__(self, key: Any, /) -> Any: ...
    def __setitem__(self, key: Any, value: Any, /) -> None: ...


class ArrayStore(Protocol):
    @property
    def shared(self) -> bool:
        """Whether tasks in other processes see the same contents."""

    @property
    def remote(self) -> bool:
        """Whether each read waits for a request over a network."""

    def child(self, name: str) -> ArrayStore:
        """A store nested within this one."""

    def scratch(self) -> ArrayStore:
        """An empty store for temporary arrays, which is not saved."""

    def resumable(self, key: str) -> tuple[ArrayStore, Journal]:
        """A `scratch` store and a journal, which a killed fit leaves for the next with this key.

        The archive and the options are allowed for already. Clearing the store clears both.
        """

    def reopen(self, name: str, sizes: dict[str, int], chunks: tuple[int, ...]) -> Array:
        """Create an array, but keep any chunks that one of this shape already has there."""

    def create(
        self,
        name: str,
        sizes: dict[str, int],
        chunks: tuple[int, ...],
        dtype: DTypeLike = np.float64,
    ) -> Array:
        """A new array, of which each chunk must have one writer."""

    def extend(
        self, name: str, dims: tuple[str, ...], old: Array, new: Any, chunks: tuple[int, ...]
    ) -> Array:
        """A new array of ``old`` and then ``new``, sharing what it can with ``old``."""

    def put(self, name: str, values: Any, dtype: DTypeLike = np.float64) -> None:
        """Store plain numbers, to be read back in ranges."""

    def get(self, name: str, start: int, stop: int, dtype: DTypeLike = np.float64) -> Floats:
        """A flat range of what `put` stored."""

    def clear(self) -> None:
        """Remove the store and its contents."""


class MemoryArrayStore:
    shared = False
    remote = False

    def __init__(self) -> None:
        self._values: dict[str, Floats] = {}

    def child(self, name: str) -> MemoryArrayStore:
        return MemoryArrayStore()

    def scratch(self) -> MemoryArrayStore:
        return MemoryArrayStore()

    def resumable(self, key: str) -> tuple[MemoryArrayStore, Journal]:
        return MemoryArrayStore(), NoJournal()

    def reopen(self, name: str, sizes: dict[str, int], chunks: tuple[int, ...]) -> Array:
        return self.create(name, sizes, chunks)

    def create(
        self,
        name: str,
        sizes: dict[str, int],
        chunks: tuple[int, ...],
        dtype: DTypeLike = np.float64,
    ) -> Array:
        return np.zeros(tuple(sizes.values()), dtype)

    def extend(
        self, name: str, dims: tuple[str, ...], old: Array, new: Any, chunks: tuple[int, ...]
    ) -> Array:
        return np.concatenate([old[...], new], dtype=old.dtype)

    def put(self, name: str, values: Any, dtype: DTypeLike = np.float64) -> None:
        self._values[name] = values.ravel()

    def get(self, name: str, start: int, stop: int, dtype: DTypeLike = np.float64) -> Floats:
        return self._values[name][start:stop]

    def clear(self) -> None:
        self._values.clear()
