"""A lock that works on a shared file system and on an object store, and lapses if its holder dies.

Each holder creates the next numbered file, which only one contender can do. It may do so once the
last holder has let go, has died on this machine, or has not renewed its lease.
"""

from __future__ import annotations

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import psutil

from distgp.errors import DistGPError
from distgp.io.location import Location

if TYPE_CHECKING:
    from distgp.types import JSON

LEASE = 600.0


class Busy(DistGPError):
    """Another job holds the destination."""


def _machine() -> str:
    # Containers may share a host's name without seeing each other's processes.
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{socket.gethostname()} {namespace}"


def _still_holds(holder: JSON) -> bool:
    if holder.get("released"):
        return False
    if holder.get("machine") == _machine():
        try:
            process = psutil.Process(holder["pid"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
        except psutil.NoSuchProcess:
            return False
    return bool(time.time() < holder["renewed"] + LEASE)


class Lock:
    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._number = 0

    def _numbers(self) -> list[int]:
        names = self._folder.children() if self._folder.exists() else []
        return sorted(int(name) for name in names if name.isdigit())

    def _record(self, released: bool = False) -> bytes:
        holder = {"machine": _machine(), "pid": os.getpid(), "renewed": time.time()}
        return json.dumps(holder | {"released": released}).encode()

    def _acquire(self) -> None:
        numbers = self._numbers()
        folder = self._folder
        taken = Busy(f"Another job has just taken {folder}.")
        try:
            holder = json.loads((folder / str(numbers[-1])).read()) if numbers else None
        except FileNotFoundError:
            raise taken from None
        except ValueError:
            holder = None
        if holder and _still_holds(holder):
            raise Busy(
                f"Process {holder['pid']} on {holder['machine'].split()[0]} holds {folder}. If it "
                f"has died, its lock lapses within {LEASE / 60:g} minutes."
            )
        self._number = max(numbers, default=0) + 1
        created = (folder / str(self._number)).create(self._record())
        if not created or self._numbers()[-1] != self._number:
            raise taken
        for number in numbers:
            (folder / str(number)).remove()

    def check(self) -> None:
        """Raise `Busy` if the lock was lost. Call this before publishing anything."""
        if self._numbers()[-1:] != [self._number]:
            raise Busy(
                f"Another job took {self._folder} while this one stood still. Nothing was "
                "published."
            )

    def _renew(self, released: bool) -> None:
        # An outage must not end the renewals, and cloud clients have errors of their own.
        with contextlib.suppress(Exception):
            self.check()
            (self._folder / str(self._number)).write(self._record(released))

    @contextlib.contextmanager
    def held(self) -> Iterator[Lock]:
        self._acquire()
        stop = threading.Event()

        def keep_renewing() -> None:
            while not stop.wait(LEASE / 10):
                self._renew(released=False)

        thread = threading.Thread(target=keep_renewing, daemon=True)
        try:
            thread.start()
            yield self
        finally:
            stop.set()
            if thread.is_alive():
                thread.join()
            self._renew(released=True)
