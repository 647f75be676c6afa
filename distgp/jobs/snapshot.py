"""What a job's files look like from outside, without opening any."""

from __future__ import annotations

import hashlib
import json
import time
from typing import Any, NamedTuple

from distgp.errors import DataError, redact
from distgp.io.files.listing import Entry, is_glob, list_files
from distgp.io.location import Location
from distgp.jobs.spec import Job, Reading


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


class Snapshot(NamedTuple):
    files: dict[str, list[Entry]]
    """By the path in the job file. A glob lacks its files that are still being written."""
    pending: list[str]
    blocked: bool
    """Whether a source cannot be used until those are finished."""
    used: set[str]
    """The paths of the globs' files, bar those in ``young``."""
    young: set[str]

    def key(self, readings: list[Reading], *more: Any) -> str:
        return digest([[(own.model_dump(), self.files[own.path]) for own in readings], *more])

    def of_job(self, job: Job) -> str:
        return self.key(job.readings(), job.model_dump(exclude={"cluster", "settle"}))


def take_snapshot(job: Job, now: float | None = None) -> Snapshot:
    files = {}
    pending = []
    blocked = False
    now = now or time.time()
    used = set[str]()
    unused = set[str]()
    for path in dict.fromkeys(reading.path for reading in job.readings()):
        where = Location.of(path)
        try:
            entries = list_files(where)
        except OSError as error:
            raise DataError(f"Cannot list {where}: {redact(error)}.") from None
        if not entries:
            raise DataError(f"{where} {'matches no file' if is_glob(where) else 'does not exist'}.")
        # A clock that runs a little ahead must not hide a file, nor one far ahead block it.
        young = {e for e in entries if now - job.settle < e.changed < now + 3600 and job.settle}
        if is_glob(where):
            entries = [entry for entry in entries if entry not in young]
            pending += [entry.path.rsplit("/", 1)[-1] for entry in sorted(young)]
            used.update(entry.path for entry in entries)
            unused.update(entry.path for entry in young)
        elif young:
            pending.append(where.name)
        files[path] = entries
        blocked = blocked or not entries or bool(young and not is_glob(where))
    return Snapshot(files, pending, blocked, used, unused)
