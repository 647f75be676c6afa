"""A lock that works on a shared file system and on an object store, and outlives no holder.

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
from typing import Any

import psutil

from distgp.errors import DistGPError
from distgp.io.location import Location

LEASE = 600.0


class Busy(DistGPError):
    """Another job holds the destination."""


def _machine() -> str:
    # Containers may share a host's name without seeing each other's processes.
    space = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{socket.gethostname()} {space}"


def _alive(holder: dict[str, Any]) -> bool:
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
        about = {"machine": _machine(), "pid": os.getpid(), "renewed": time.time()}
        return json.dumps(about | {"released": released}).encode()

    def _acquire(self) -> None:
        numbers = self._numbers()
        folder = self._folder
        rival = Busy(f"Another job has just taken {folder}.")
        try:
            holder = (
                json.loads(folder.fs.cat_file((folder / str(numbers[-1])).path))
                if numbers
                else None
            )
        except FileNotFoundError:
            raise rival from None
        except ValueError:
            holder = None
        if holder and _alive(holder):
            raise Busy(
                f"Process {holder['pid']} on {holder['machine'].split()[0]} holds {folder}. If it "
                f"has died, its lock lapses within {LEASE / 60:g} minutes."
            )
        self._number = max(numbers, default=0) + 1
        if (
            not (folder / str(self._number)).create(self._record())
            or self._numbers()[-1] != self._number
        ):
            raise rival
        for number in numbers:
            (folder / str(number)).remove()

    def check(self) -> None:
        """Call this before anything that readers would see."""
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
        done = threading.Event()

        def keep_renewing() -> None:
            while not done.wait(LEASE / 10):
                self._renew(False)

        thread = threading.Thread(target=keep_renewing, daemon=True)
        try:
            thread.start()
            yield self
        finally:
            done.set()
            if thread.is_alive():
                thread.join()
            self._renew(True)
