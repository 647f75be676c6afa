"""Run a job: look, lock, build, publish. With nothing to do, nothing heavy is imported."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any

from distgp.errors import DataError, DistGPWarning, OptionError, listing, storage_failure, warn
from distgp.io.location import Location
from distgp.jobs.lock import Busy, Lock
from distgp.jobs.restore import lost_predictions, restore
from distgp.jobs.snapshot import Snapshot, take_snapshot
from distgp.jobs.spec import Job, fit_options, read_job
from distgp.store.versions import Destination, read_json, write_json

if TYPE_CHECKING:
    from distgp.types import JSON

WorkContext = Callable[[str | None], AbstractContextManager[None]]


def _idle_summary(job: Job, snapshot: Snapshot, state: JSON, force: bool) -> JSON | None:
    if snapshot.blocked:
        reason = f"{listing(snapshot.pending)} changed in the last {job.settle:g} s"
        return {"status": "waiting", "reason": reason}
    if force or state.get("saw") != snapshot.job_key(job):
        return None
    last = {"warnings": state.get("warnings", [])}
    if state.get("rejected"):
        return {"status": "rejected", "reason": state["rejected"]} | last
    return {"status": "unchanged", "reason": "no file and no option has changed"} | last


@contextmanager
def _recording_warnings(warned: list[str]) -> Iterator[None]:
    """Record distgp's warnings as they are shown, since nobody watches a scheduled job."""
    show = warnings.showwarning

    def note(message: Any, category: type[Warning], *origin: Any) -> None:
        if issubclass(category, DistGPWarning) and str(message) not in warned:
            warned.append(str(message))
        show(message, category, *origin)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        yield


@contextmanager
def _failures(destination: Destination) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise storage_failure(destination.where, error) from None


def _update(
    job: Job,
    options: JSON,
    snapshot: Snapshot,
    now: float,
    force: bool,
    lock: Lock | None,
    warned: list[str],
) -> JSON:
    """Build and publish a version, or with no lock only plan it. ``warned`` collects warnings."""
    from distgp.jobs.builder import VersionBuilder

    destination = Destination(Location.of(job.destination))
    state = destination.state()
    key = snapshot.job_key(job)
    if idle := _idle_summary(job, snapshot, state, force):  # Another job may just have finished.
        return idle
    current = state["current"] and destination.version(state["current"])
    used = read_json(current / "files.json") if current and snapshot.recent else None
    if held := snapshot.recent.intersection(used or ()):
        names = listing(path.rsplit("/", 1)[-1] for path in sorted(held))
        reason = f"{names}, which the current version holds, changed in the last {job.settle:g} s"
        return {"status": "waiting", "reason": reason}
    try:
        builder = VersionBuilder(job, options, snapshot, current)
    except DataError as error:
        if not snapshot.pending:
            raise
        reason = f"{listing(snapshot.pending)} may be unfinished. Without them: {error}"
        return {"status": "waiting", "reason": reason}
    plan = builder.plan(force)
    summary = {"action": plan.action, "reason": plan.reason, "runs": plan.counts}
    for finding in plan.review.findings if plan.review else ():
        warn(finding.message)
    if lock is None:
        return summary | {"status": "planned", "predictions": [t.file for t in job.predictions]}
    if plan.action == "nothing":
        destination.commit(state | {"saw": key, "rejected": None, "warnings": warned})
        return summary | {"status": "unchanged"}
    destination.commit(state)
    # The name holds all that the work depends on, so only the same work is ever resumed.
    name = f"{state['published'] + 1:06}-{snapshot.key([], key, state['current'], force)[:8]}"
    destination.sweep([*state["history"], name])
    record = builder.build(plan, destination.version(name), force)
    summary |= {field: record[field] for field in ("action", "reason", "scores", "resumed")}
    summary |= {field: record[field] for field in ("hold_out", "findings")}
    lock.check()
    if _files_changed(snapshot, take_snapshot(job, now)):
        return summary | {"status": "waiting", "reason": "a source changed while it was being read"}
    state |= {"warnings": warned}
    if record["objections"] and not force:
        state |= {"saw": key, "rejected": _rejection(record)}
        summary |= {"status": "rejected", "reason": state["rejected"]}
    else:
        for objection in record["objections"]:
            warn(f"Published by force, though {objection}.")
        write_json(destination.version(name) / "version.json", record | {"warnings": warned})
        history = [*state["history"], name][-job.keep :]
        state |= {"current": name, "history": history, "published": state["published"] + 1}
        state |= {"saw": key, "rejected": None}
        summary |= {"status": "published"}
    destination.commit(state)
    destination.sweep(state["history"])
    return summary


def _rejection(record: JSON) -> str:
    """The reason why a version was rejected.

    It is all that later jobs repeat, so it also names the runs at fault.
    """
    causes = [f["message"] for f in record["findings"] if f["kind"] == "disagreeing_runs"]
    objections = "; ".join(record["objections"])
    return f"{objections}. {' '.join(causes)}" if causes else objections


def _files_changed(before: Snapshot, after: Snapshot) -> bool:
    """Whether a file was altered or removed. New files do not count: the next job takes them."""
    return any(not set(files) <= set(after.files[path]) for path, files in before.files.items())


def _roll_back(destination: Destination, wanted: str) -> JSON:
    state = destination.state()
    history = state["history"]
    earlier: list[Any] = []
    if current := state["current"]:
        # The version before it in time may be one that was rolled back from.
        parent = (read_json(destination.version(current) / "version.json") or {}).get("parent")
        earlier = [parent] if parent in history else history[: history.index(current)][-1:]
    named = [name for name in history if wanted in (name, name[:6], name[:6].lstrip("0"))]
    matches = earlier if wanted == "previous" else named
    if not matches:
        raise OptionError(
            f"There is no version {wanted!r} to go back to. Kept versions: {listing(history)}."
        )
    destination.commit(state | {"current": matches[0], "rejected": None})
    reason = f"from {state['current']}; it stays until a file or an option changes"
    return {"status": "rolled back", "reason": reason}


def _restored(
    job: Job, snapshot: Snapshot, summary: JSON, working: WorkContext, lock: Lock | None
) -> JSON:
    """Write again the predictions that the current version has lost; with no lock, only plan it."""
    destination = Destination(Location.of(job.destination))
    current = destination.state()["current"]
    lost = lost_predictions(job, snapshot, destination.version(current)) if current else []
    if lost and lock:
        with lock.held(), working(job.cluster):
            if destination.state()["current"] != current:
                return summary
            restore(lost, snapshot, destination.version(current))
    files = [target.file for target in lost]
    if not lost or summary["status"] == "rejected":
        return summary
    outcome = {"status": "restored"} if lock else {"status": "planned", "action": "restore"}
    reason = f"the current version had lost {listing(files)}"
    return summary | outcome | {"reason": reason, "predictions": files}


def run_job(
    path: str,
    working: WorkContext,
    *,
    dry_run: bool = False,
    force: bool = False,
    rollback: str | None = None,
) -> JSON:
    """Run a job, and return a summary whose ``status`` says what happened."""
    job = read_job(path)
    now = time.time()
    destination = Destination(Location.of(job.destination))
    lock = Lock(destination.where / "lock")
    if rollback and (dry_run or force):
        raise OptionError("--rollback does not go with --dry-run or --force.")
    with _failures(destination):
        state = destination.state()
    snapshot = Snapshot({}, [], False, set(), set()) if rollback else take_snapshot(job, now)
    warned: list[str] = []
    try:
        if rollback:
            with lock.held():
                summary = _roll_back(destination, rollback)
        elif idle := _idle_summary(job, snapshot, state, force):
            summary = idle
            # A job may have been killed just after it published.
            if not dry_run and not snapshot.blocked and not destination.is_tidy(state):
                with lock.held(), _recording_warnings(summary["warnings"]):
                    destination.link(state := destination.state())
                    destination.sweep(state["history"])
        elif dry_run:
            with working(None), _recording_warnings(warned):
                options = _checked_options(job, path)
                summary = _update(job, options, snapshot, now, force, None, warned)
        else:
            options = _checked_options(job, path)
            with lock.held(), working(job.cluster), _recording_warnings(warned):
                summary = _update(job, options, snapshot, now, force, lock, warned)
        if summary["status"] in ("unchanged", "rejected"):
            summary = _restored(job, snapshot, summary, working, None if dry_run else lock)
    except Busy as error:
        summary = {"status": "busy", "reason": str(error)}
    except OSError as error:
        raise storage_failure(destination.where, error) from None
    with _failures(destination):
        first = {"status": summary["status"], "version": destination.state()["current"]}
    summary.setdefault("warnings", warned)
    return first | summary | {"pending": snapshot.pending, "seconds": round(time.time() - now, 3)}


def _checked_options(job: Job, path: str) -> JSON:
    if job.cluster:
        from distgp.clusters.config import read_config

        read_config(job.cluster)
    return fit_options(job, path)
