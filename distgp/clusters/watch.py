"""Notice that a cluster has no workers. Dask would wait for one for ever."""

import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import dask
import distributed
from distributed.comm import CommClosedError

from distgp.errors import ClusterError, OptionError, redact

_POLL_SECONDS = 0.5


class BatchJobs:
    """The submitted jobs, and a command that lists those that are queued or running."""

    def __init__(self, ids: set[str], command: list[str]) -> None:
        self._ids = ids
        self._command = command
        # Jobs that it has never shown, as on another cluster of a federation, prove nothing.
        self._visible = self._any_listed()

    def _any_listed(self) -> bool | None:
        try:
            done = subprocess.run(self._command, capture_output=True, check=True, timeout=60)
        except (OSError, subprocess.SubprocessError):
            return None
        return any(word.partition(".")[0] in self._ids for word in done.stdout.decode().split())

    def ended(self) -> bool:
        listed = self._any_listed()
        self._visible = self._visible or listed
        return bool(self._visible) and listed is False


def _absence(
    client: distributed.Client, wait: float, jobs: BatchJobs | None, pause: Callable[[float], Any]
) -> str | None:
    """Wait for a worker, unless ``pause`` returns true. Say why, if none will come."""
    start = time.monotonic()
    next_question = 1.0
    while not client.nthreads():
        waited = time.monotonic() - start
        if waited > wait:
            return f"No worker joined within {wait:g} s"
        if jobs and waited > next_question:
            next_question = waited + min(waited, 30)  # A batch system is shared by many.
            if jobs.ended():
                return "Every batch job has ended"
        if pause(0.05 if waited < 5 else _POLL_SECONDS):
            break
    return None


def wait_for_worker(client: distributed.Client, wait: float, jobs: BatchJobs | None) -> None:
    if reason := _absence(client, wait, jobs, time.sleep):
        raise OptionError(
            f"{reason}. Read the workers' logs, or raise 'wait' in the cluster file if the queue "
            "is long."
        )


def _lost(reason: str) -> ClusterError:
    return ClusterError(
        f"The cluster has lost its workers. {reason.rstrip('.')}. Read the workers' logs: they may "
        "need more memory or a longer walltime."
    )


@contextmanager
def watching(client: distributed.Client, wait: float, jobs: BatchJobs | None) -> Iterator[None]:
    """End the work inside with a `ClusterError` once no worker is left, and none will come."""
    finished = threading.Event()
    reasons: list[str] = []

    def refuse(*arguments: Any, **options: Any) -> NoReturn:
        raise _lost(reasons[0])

    def watch() -> None:
        while not reasons and not finished.wait(_POLL_SECONDS):
            try:
                reason = _absence(client, wait, jobs, finished.wait)
            except Exception as error:  # A scheduler that is busy may answer the next time.
                running = client.status in ("running", "connecting")
                reason = None if running else f"Its scheduler is gone: {redact(error)}"
            if reason and not finished.is_set():
                reasons.append(reason)
                client.close()  # Wakes whoever waits for a result.
                # With no client, Dask would go on with threads on this machine.
                stack.enter_context(dask.config.set(scheduler=refuse))

    thread = threading.Thread(target=watch, daemon=True)
    with ExitStack() as stack:
        try:
            thread.start()
            yield
        except Exception as error:
            if reasons:
                raise _lost(reasons[0]) from None
            if isinstance(error, distributed.KilledWorker | CommClosedError | CancelledError):
                raise _lost(redact(error)) from None
            raise
        finally:
            finished.set()
            if reasons:
                thread.join()
