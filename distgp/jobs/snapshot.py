"""The names, sizes and times of a job's files, found without opening any."""

import hashlib
import json
import time
from typing import NamedTuple

from distgp.errors import DataError, redact
from distgp.io.files.listing import Entry, is_glob, list_files
from distgp.io.location import Location
from distgp.jobs.spec import Job, Reading


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


class Snapshot(NamedTuple):
    files: dict[str, list[Entry]]
    """The files of each source, by its path in the job file.

    A glob lacks its files that are still being written.
    """
    pending: list[str]
    blocked: bool
    """Whether a source cannot be used until the `pending` files are finished."""
    used: set[str]
    """The paths of the globs' files, except those in ``recent``."""
    recent: set[str]
    """The paths of the globs' files that changed within the last ``settle`` seconds."""

    def key(self, readings: list[Reading], *extras: object) -> str:
        return digest([[(r.model_dump(), self.files[r.path]) for r in readings], *extras])

    def results_key(self, job: Job) -> str:
        points = [target.points for target in job.predictions]
        return self.key(points, job.model_dump(include={"predictions", "validation"}))

    def job_key(self, job: Job) -> str:
        return self.key(job.readings(), job.model_dump(exclude={"cluster", "settle"}))


def take_snapshot(job: Job, now: float | None = None) -> Snapshot:
    files = {}
    pending = []
    blocked = False
    now = now or time.time()
    used = set[str]()
    all_recent = set[str]()
    for path in dict.fromkeys(reading.path for reading in job.readings()):
        where = Location.of(path)
        try:
            entries = list_files(where)
        except OSError as error:
            raise DataError(f"Cannot list {where}: {redact(error)}.") from None
        if not entries:
            raise DataError(f"{where} {'matches no file' if is_glob(where) else 'does not exist'}.")
        # A clock that runs a little ahead must not hide a file, nor one far ahead block it.
        recent = {e for e in entries if now - job.settle < e.changed < now + 3600 and job.settle}
        if is_glob(where):
            entries = [entry for entry in entries if entry not in recent]
            pending += [entry.path.rsplit("/", 1)[-1] for entry in sorted(recent)]
            used.update(entry.path for entry in entries)
            all_recent.update(entry.path for entry in recent)
        elif recent:
            pending.append(where.name)
        files[path] = entries
        blocked = blocked or not entries or bool(recent and not is_glob(where))
    return Snapshot(files, pending, blocked, used, all_recent)
