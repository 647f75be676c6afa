"""A lock that works on a shared file system and on an object store, and lapses if its holder dies.

Each holder creates the next numbered file, which only one contender can do. It may do so once the
last holder has let go, has died on this machine, or has not renewed its lease.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from distgp.errors import DistGPError
from distgp.io.leases import LEASE, Holder, holder_of
from distgp.io.location import Location


class Busy(DistGPError):
    """Another job holds the destination."""


class Lock:
    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._number = 0
        self._holder = Holder()

    def _numbers(self) -> list[int]:
        return sorted(int(name) for name in self._folder.children() if name.isdecimal())

    def _acquire(self) -> None:
        numbers = self._numbers()
        folder = self._folder
        if numbers and (holder := holder_of(folder / str(numbers[-1]), LEASE)):
            raise Busy(
                f"{holder} holds {folder}. If it has died, its lock lapses within "
                f"{LEASE / 60:g} minutes."
            )
        number = max(numbers, default=0) + 1
        created = (folder / str(number)).create(self._holder.record())
        self._number = number if created else 0
        if not created or self._numbers()[-1:] != [number]:
            raise Busy(f"Another job has just taken {folder}.")
        for earlier in numbers:
            with contextlib.suppress(OSError):  # Only the last one counts.
                (folder / str(earlier)).remove()

    def check(self) -> None:
        """Raise `Busy` if the lock was lost. Call this before publishing anything."""
        if self._numbers()[-1:] != [self._number]:
            raise Busy(
                f"Another job took {self._folder} while this one stood still. Nothing was "
                "published."
            )

    def _renew(self, released: bool = False) -> None:
        with contextlib.suppress(Exception):  # An outage may pass, and a lease lapses anyway.
            self.check()
            (self._folder / str(self._number)).write(self._holder.record(released))

    @contextlib.contextmanager
    def held(self) -> Iterator[Lock]:
        self._number = 0
        self._holder = Holder()
        try:
            with self._holder.renewing(self._renew, LEASE):
                self._acquire()
                yield self
        finally:
            if self._number:
                self._renew(released=True)
