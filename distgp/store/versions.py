"""A job's destination: versions that never change, and one small file that names the current."""

from __future__ import annotations

import contextlib
import json
import os
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from distgp.errors import OptionError, StoreError, redact, unreachable, warn
from distgp.io.location import Location
from distgp.store.readers import is_being_read

if TYPE_CHECKING:
    from distgp.types import JSON

_T = TypeVar("_T")
POINTER = "current.json"
FORMAT_VERSION = 1
_VERSION = re.compile(r"\d{6,}-[0-9a-f]{8}")


def read_json(where: Location) -> Any:
    """Read a JSON file, or return None if it is absent."""
    try:
        where.fs.invalidate_cache()
        return json.loads(where.read())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, RecursionError):
        raise StoreError(f"{where} is damaged. Restore it, or use a new destination.") from None


def write_json(where: Location, value: object) -> None:
    where.commit(json.dumps(value, indent=1).encode())


class Destination:
    def __init__(self, where: Location) -> None:
        self.where = where.writable()

    def version(self, name: str) -> Location:
        if not _VERSION.fullmatch(name):
            raise StoreError(f"{self.where / POINTER} is damaged: {name!r} is no version.")
        return self.where / "versions" / name

    def state(self) -> JSON:
        """The current and kept versions, and the last job's outcome and input digest, ``saw``."""
        state: JSON | None = read_json(self.where / POINTER)
        if not isinstance(state, dict) or "distgp_job" not in state:
            if self.where.exists() and self._holds_other_files():
                raise OptionError(
                    f"The destination {self.where} holds other files. Give the job a folder of its "
                    "own."
                )
            return {"distgp_job": FORMAT_VERSION, "current": None, "history": [], "published": 0}
        if isinstance(state["distgp_job"], int) and state["distgp_job"] > FORMAT_VERSION:
            raise StoreError(f"{self.where} was written by a newer distgp. Upgrade.")
        history = state.get("history")
        listed = isinstance(history, list) and all(isinstance(name, str) for name in history)
        counted = isinstance(state.get("published"), int)
        if not (listed and counted and state.get("current", 0) in [None, *state["history"]]):
            raise StoreError(
                f"{self.where / POINTER} is damaged. Restore it, or use a new destination."
            )
        return state

    def _holds_other_files(self) -> bool:
        if not self.where.is_folder():
            return True
        return any(n != "lock" and not n.endswith(".partial") for n in self.where.children())

    def commit(self, state: JSON) -> None:
        write_json(self.where / POINTER, state)
        self.link(state)

    def link(self, state: JSON) -> None:
        """Point the link ``current`` at the current version, on a file system."""
        link = (self.where / "current").path
        target = f"versions/{state['current']}"
        linked = self.where.local and os.path.islink(link) and os.readlink(link) == target
        if self.where.local and state["current"] and not linked:
            with contextlib.suppress(OSError):  # Not every file system has links.
                os.symlink(target, draft := f"{link}.{os.urandom(4).hex()}.partial")
                os.replace(draft, link)

    def is_tidy(self, state: JSON) -> bool:
        """Whether the link is up to date and no expired version is left."""
        folder = self.where / "versions"
        link = self.where / "current"
        if not state["current"]:
            return True
        if self.where.local and not link.same(self.version(state["current"])):
            return False
        return set(filter(_VERSION.fullmatch, folder.children())) <= set(state["history"])

    def sweep(self, kept: list[str]) -> None:
        """Remove expired versions, and the work of jobs that will not be resumed.

        One that is being read, or that cannot be removed, is left for a later job.
        """
        for name in filter(_VERSION.fullmatch, (self.where / "versions").children()):
            folder = self.version(name)
            try:
                if name not in kept and not _is_in_use(folder / "model.zarr"):
                    (folder / "steps.json").remove()  # What is half removed must not be resumed.
                    folder.remove()
            except OSError as error:
                reason = redact(error.strerror or error)
                warn(f"Could not remove the old version {folder}: {reason}. Remove it by hand.")


def _is_in_use(model: Location) -> bool:
    return any(is_being_read(model / name) for name in model.children())


def _current_model(where: Location) -> Location:
    """The emulator at ``where``, or the one in it if it is a job's destination or version."""
    try:
        if (where / POINTER).exists():
            name = Destination(where).state()["current"]
            if name is None:
                raise StoreError(f"The job at {where} has published no version yet.")
            return Destination(where).version(name) / "model.zarr"
        if (where / "version.json").exists():
            where = where / "model.zarr"
    except StoreError:
        raise
    except OSError as error:
        raise unreachable(where, error) from None
    # The link may be repointed while the emulator is in use.
    return Location(where.fs, os.path.realpath(where.path), where.shown) if where.local else where


def read_current(where: Location, read: Callable[[Location], _T]) -> _T:
    """Call ``read`` on the emulator that ``where`` leads to.

    Call it again if a job replaces the emulator meanwhile.
    """
    while True:
        model = _current_model(where)
        try:
            return read(model)
        except StoreError:
            if _current_model(where).path == model.path:
                raise
