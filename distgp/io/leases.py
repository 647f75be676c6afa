"""Small files that say "in use", and lapse if their holder dies.

Object stores have no locks, and those of a cluster's file system may not reach other nodes.
"""

from __future__ import annotations

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import psutil

from distgp.errors import StoreError
from distgp.io.location import Location

LEASE = 600.0
"""The seconds for which a holder on another machine is believed, unless it renews."""

_SUFFIX = ".lease"
_tokens: set[str] = set()
"""The tokens of the leases that this process holds.

A file that it failed to remove must not block it.
"""


def _machine() -> str:
    # Containers may share a host's name without seeing each other's processes.
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return f"{socket.gethostname()} {namespace}"


_MACHINE = _machine()


class Holder:
    """This process, as the holder of one lease."""

    def __init__(self) -> None:
        self.token = os.urandom(6).hex()

    def record(self, released: bool = False) -> bytes:
        holder = {"machine": _MACHINE, "pid": os.getpid(), "token": self.token}
        return json.dumps(holder | {"renewed": time.time(), "released": released}).encode()

    @contextlib.contextmanager
    def renewing(self, renew: Callable[[], None], seconds: float) -> Iterator[None]:
        stop = threading.Event()

        def keep_renewing() -> None:
            while not stop.wait(seconds / 10):
                with contextlib.suppress(Exception):  # An outage must not end the renewals.
                    renew()

        thread = threading.Thread(target=keep_renewing, daemon=True)
        try:
            _tokens.add(self.token)
            thread.start()
            yield
        finally:
            stop.set()
            _tokens.discard(self.token)
            if thread.is_alive() and thread is not threading.current_thread():
                thread.join()


def _alive(holder: Any) -> bool:
    if holder["machine"] != _MACHINE:
        return True
    if holder["pid"] == os.getpid() and "token" in holder:
        return holder["token"] in _tokens
    try:
        return bool(psutil.Process(holder["pid"]).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def holder_of(file: Location, seconds: float = LEASE) -> str | None:
    """The holder of the lease in ``file``, or None if it has ended or lapsed."""
    for wait in 0.5, 0:
        try:
            holder = json.loads(file.read())
            current = not holder.get("released") and time.time() < holder["renewed"] + seconds
            name = f"Process {holder['pid']} on {holder['machine'].split()[0]}"
            return name if current and _alive(holder) else None
        except FileNotFoundError:
            break
        except (ValueError, LookupError, TypeError, AttributeError):
            time.sleep(wait)  # It may be half written.
    return None


def is_bookkeeping(name: str) -> bool:
    """Whether a name is that of a lease, or of a file that is not written yet."""
    return name.endswith((_SUFFIX, ".partial"))


@contextlib.contextmanager
def lease(folder: Location, subject: str) -> Iterator[Location]:
    """Hold one of any number of leases on ``subject``. Its file is gone if it has lapsed."""
    holder = Holder()
    file = folder / f"{subject}.{holder.token}{_SUFFIX}"

    def renew() -> None:
        if file.exists():
            file.write(holder.record())

    try:
        with holder.renewing(renew, LEASE):
            file.write(holder.record())
            yield file
    finally:
        with contextlib.suppress(OSError):
            file.remove()


def holders(folder: Location, subject: str, besides: Location | None = None) -> list[str]:
    """The holders of leases on ``subject``. Lapsed leases are removed."""
    found = []
    for name in folder.children():
        ours = besides is not None and name.startswith(besides.name)
        if name.startswith(f"{subject}.") and _SUFFIX in name and not ours:
            if holder := holder_of(folder / name):
                found.append(holder)
            else:
                (folder / name).remove()
    return found


def last_renewal_elsewhere(folder: Location, subject: str) -> float | None:
    """The latest time at which a process on another machine renewed a lease on ``subject``."""
    times = []
    for name in folder.children():
        if name.startswith(f"{subject}.") and name.endswith(_SUFFIX):
            with contextlib.suppress(FileNotFoundError, ValueError, LookupError, TypeError):
                holder = json.loads((folder / name).read())
                times += [float(holder["renewed"])] * (holder["machine"] != _MACHINE)
    return max(times, default=None)


@contextlib.contextmanager
def exclusive(folder: Location) -> Iterator[None]:
    """Wait for the sole right to change a folder: the holder of its only lease has it."""
    deadline = time.monotonic() + 1.1 * LEASE
    longest_pause = 0.02
    while True:
        with lease(folder, "publishing") as file:
            others = holders(folder, "publishing", besides=file)
            if not others:
                yield
                return
        if time.monotonic() > deadline:
            raise StoreError(f"{others[0]} is still writing {folder}. Wait, or write elsewhere.")
        time.sleep(longest_pause * os.urandom(1)[0] / 255)
        longest_pause = min(2 * longest_pause, 2.0)
