"""What a killed fit leaves in its store, or a prediction beside its result, to go on from."""

import contextlib
import json
import logging
import time
from collections.abc import Iterator
from dataclasses import replace

from distgp.errors import ClusterError, DistGPError, Unreachable, reaching, storage_failure
from distgp.io import leases
from distgp.io.location import Location
from distgp.store.arrays import SCRATCH, ZarrArrayStore

log = logging.getLogger("distgp")
PROGRESS = "progress"
_PLAN = "plan.json"


def is_interruption(error: BaseException) -> bool:
    """Whether the same work may well succeed later. A mistake or a full disk keeps nothing."""
    if isinstance(error, ClusterError | Unreachable | ConnectionError):
        return True
    of_dask = type(error).__module__.startswith("distributed.")
    return of_dask or not isinstance(error, DistGPError | OSError)


def write_plan(content: Location, key: str) -> None:
    plan = {"key": key, "started": time.time()}
    (content / PROGRESS / _PLAN).write(json.dumps(plan).encode())


def remove_plan(content: Location) -> None:
    (content / PROGRESS / _PLAN).remove()


def started(content: Location, key: str) -> float | None:
    """The time at which the content was begun, if that was by a fit with this key."""
    try:
        plan = json.loads((content / PROGRESS / _PLAN).read())
        return float(plan["started"]) if plan["key"] == key else None
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        return None


def has_progress(content: Location) -> bool:
    return any(name != _PLAN for name in (content / PROGRESS).children())


def await_lapse(where: Location, name: str, began: float) -> None:
    """Wait for the lease of a fit that may have been killed on another machine, if that pays.

    It does if the wait is shorter than that fit has worked. A renewal shows that it is alive.
    """
    renewed = leases.last_renewal_elsewhere(where, name)
    if renewed is None or not 0 < renewed + leases.LEASE - time.time() < renewed - began:
        return
    log.warning("Waiting to see whether the fit that was writing %s has ended.", where)
    while leases.holders(where, name) and leases.last_renewal_elsewhere(where, name) == renewed:
        time.sleep(leases.LEASE / 100)


def tidy(content: Location) -> None:
    """Remove the scratch stores and the half-written files, which nothing would find again."""
    debris = set()
    for path in content.files():
        before, scratch, after = f"/{path}".partition(f"/{SCRATCH}")
        if scratch:
            debris.add(f"{before}{scratch}{after.partition('/')[0]}"[1:])
        elif leases.is_bookkeeping(path):
            debris.add(path)
    for path in debris:
        (content / path).remove()


def of_data(storage: ZarrArrayStore, key: str, kept: str) -> ZarrArrayStore:
    """The store, with the journals of the data that ``key`` names.

    If a killed fit had other data, all that it left goes, except the child ``kept``.
    """
    if storage.progress is None:
        return storage
    progress = storage.progress / f"data-{key}"
    others = [
        n for n in storage.progress.children() if n.startswith("data-") and n != progress.name
    ]
    if others:
        for name in storage.where.children():
            if name not in (kept, PROGRESS) and not name.startswith(SCRATCH):
                (storage.where / name).remove()
        for name in others:
            (storage.progress / name).remove()
    return replace(storage, progress=progress)


@contextlib.contextmanager
def progress_beside(where: Location) -> Iterator[Location]:
    """A folder next to a result. It outlasts an interruption, and otherwise its last user."""
    folder = where.sibling(f".progress.{where.name[-200:]}")
    interrupted = False
    try:
        with reaching(where), leases.lease(folder, "writing") as lease:
            if not leases.holders(folder, "writing", besides=lease):
                for name in folder.children():
                    if name.startswith("."):  # A result that was being written.
                        (folder / name).remove()
            yield folder
    except BaseException as error:
        interrupted = is_interruption(error)
        if isinstance(error, OSError) and not interrupted:
            raise storage_failure(where, error) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            if not interrupted and not leases.holders(folder, "writing"):
                folder.remove()
