"""Run a job: look, lock, build, publish. With nothing to do, nothing heavy is imported."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from distgp.errors import DataError, DistGPWarning, OptionError, listing, storage_failure, warn
from distgp.io.location import Location
from distgp.jobs.lock import Busy, Lock
from distgp.jobs.snapshot import Snapshot, take_snapshot
from distgp.jobs.spec import Job, fit_options, read_job
from distgp.store.versions import Destination, read_json, write_json

Summary = dict[str, Any]
Working = Callable[[str | None], AbstractContextManager[None]]


def _idle(job: Job, snapshot: Snapshot, state: dict[str, Any], force: bool) -> Summary | None:
    if snapshot.blocked:
        return {
            "status": "waiting",
            "reason": f"{listing(snapshot.pending)} changed in the last {job.settle:g} s",
        }
    if force or state.get("saw") != snapshot.of_job(job):
        return None
    last = {"warnings": state.get("warnings", [])}
    if state.get("rejected"):
        return {"status": "rejected", "reason": state["rejected"]} | last
    return {"status": "unchanged", "reason": "no file and no option has changed"} | last


@contextmanager
def _listening(heard: list[str]) -> Iterator[None]:
    """Note distgp's warnings as they are shown: nobody watches a scheduled job."""
    show = warnings.showwarning

    def note(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, DistGPWarning) and str(message) not in heard:
            heard.append(str(message))
        show(message, category, *place)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        yield


def _advance(
    job: Job,
    options: Any,
    snapshot: Snapshot,
    now: float,
    force: bool,
    lock: Lock | None,
    heard: list[str],
) -> Summary:
    """Without a lock, only say what would be done. ``heard`` grows with each warning."""
    from distgp.jobs.builder import VersionBuilder

    place = Destination(Location.of(job.destination))
    state = place.state()
    key = snapshot.of_job(job)
    if idle := _idle(job, snapshot, state, force):  # A rival may have finished meanwhile.
        return idle
    current = state["current"] and place.version(state["current"])
    used = read_json(current / "files.json") if current and snapshot.young else None
    if held := snapshot.young.intersection(used or ()):
        names = listing(path.rsplit("/", 1)[-1] for path in sorted(held))
        reason = f"{names}, which the current version holds, changed in the last {job.settle:g} s"
        return {"status": "waiting", "reason": reason}
    try:
        builder = VersionBuilder(job, options, snapshot, current)
    except DataError as error:
        if not snapshot.pending:
            raise
        return {
            "status": "waiting",
            "reason": f"{listing(snapshot.pending)} may be unfinished. Without them: {error}",
        }
    plan = builder.plan(force)
    summary = {"action": plan.action, "reason": plan.reason, "runs": plan.counts}
    if lock is None:
        return summary | {"status": "planned", "predictions": [t.file for t in job.predictions]}
    if plan.action == "nothing":
        place.commit(state | {"saw": key, "rejected": None, "warnings": heard})
        return summary | {"status": "unchanged"}
    place.commit(state)
    # The name holds all that the work depends on, so only the same work is ever resumed.
    name = f"{state['published'] + 1:06}-{snapshot.key([], key, state['current'], force)[:8]}"
    place.sweep([*state["history"], name])
    record = builder.build(plan, place.version(name), force)
    summary |= {own: record[own] for own in ("action", "reason", "scores", "resumed")}
    lock.check()
    if _disturbed(snapshot, take_snapshot(job, now)):
        return summary | {"status": "waiting", "reason": "a source changed while it was being read"}
    state |= {"warnings": heard}
    if record["objections"] and not force:
        state |= {"saw": key, "rejected": "; ".join(record["objections"])}
        summary |= {"status": "rejected", "reason": state["rejected"]}
    else:
        for objection in record["objections"]:
            warn(f"Published by force, though {objection}.")
        write_json(place.version(name) / "version.json", record | {"warnings": heard})
        history = [*state["history"], name][-job.keep :]
        state |= {
            "current": name,
            "history": history,
            "published": state["published"] + 1,
            "saw": key,
            "rejected": None,
        }
        summary |= {"status": "published"}
    place.commit(state)
    place.sweep(state["history"])
    return summary


def _disturbed(before: Snapshot, after: Snapshot) -> bool:
    """Files that have only been added are left for the next time."""
    return any(not set(files) <= set(after.files[path]) for path, files in before.files.items())


def _roll_back(place: Destination, wanted: str) -> Summary:
    state = place.state()
    history = state["history"]
    earlier: list[Any] = []
    if current := state["current"]:
        # The version before it in time may be one that was rolled back from.
        parent = (read_json(place.version(current) / "version.json") or {}).get("parent")
        earlier = [parent] if parent in history else history[: history.index(current)][-1:]
    found = (
        earlier
        if wanted == "previous"
        else [n for n in history if wanted in (n, n[:6], n[:6].lstrip("0"))]
    )
    if not found:
        raise OptionError(
            f"There is no version {wanted!r} to go back to. Kept versions: {listing(history)}."
        )
    place.commit(state | {"current": found[0], "rejected": None})
    return {
        "status": "rolled back",
        "reason": f"from {state['current']}; it stays until a file or an option changes",
    }


def run_job(
    path: str,
    working: Working,
    *,
    dry_run: bool = False,
    force: bool = False,
    rollback: str | None = None,
) -> Summary:
    """A summary whose ``status`` says what happened."""
    job = read_job(path)
    now = time.time()
    place = Destination(Location.of(job.destination))
    state = place.state()
    lock = Lock(place.where / "lock")
    if rollback and (dry_run or force):
        raise OptionError("--rollback does not go with --dry-run or --force.")
    snapshot = Snapshot({}, [], False, set(), set()) if rollback else take_snapshot(job, now)
    heard: list[str] = []
    try:
        if rollback:
            with lock.held():
                summary = _roll_back(place, rollback)
        elif idle := _idle(job, snapshot, state, force):
            summary = idle
            # A job may have been killed just after it published.
            if not dry_run and not snapshot.blocked and not place.is_tidy(state):
                with lock.held():
                    place.link(state := place.state())
                    place.sweep(state["history"])
        elif dry_run:
            with working(None), _listening(heard):
                summary = _advance(job, _checked(job, path), snapshot, now, force, None, heard)
        else:
            options = _checked(job, path)
            with lock.held(), working(job.cluster), _listening(heard):
                summary = _advance(job, options, snapshot, now, force, lock, heard)
    except Busy as error:
        summary = {"status": "busy", "reason": str(error)}
    except OSError as error:
        raise storage_failure(place.where, error) from None
    first = {"status": summary["status"], "version": place.state()["current"]}
    summary.setdefault("warnings", heard)
    return first | summary | {"pending": snapshot.pending, "seconds": round(time.time() - now, 3)}


def _checked(job: Job, path: str) -> dict[str, Any]:
    if job.cluster:
        from distgp.clusters.config import read_config

        read_config(job.cluster)
    return fit_options(job, path)
