"""Stopping on a signal by an exception, which cancels batch jobs and removes half-written work."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import NoReturn

_RETRY_SECONDS = 0.2


class _Stopped(SystemExit):
    """The exception that a signal raises in the main thread, wherever that thread is."""


def _is_unwinding() -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, _Stopped):
        error = error.__context__
    return error is not None


def _exit(status: int) -> NoReturn:
    # All is cleaned up, and Python would wait for threads deep in a kernel.
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(status)


def run_until_stopped(work: Callable[[], int]) -> int:
    """The exit status that ``work`` gives. A signal unwinds it, and ends the process.

    Python drops an exception that is raised in a finaliser or in a callback from C, as during
    compilation. So the signal is repeated until it has had its effect.
    """
    received: list[int] = []
    first = threading.Event()
    main_thread = threading.get_ident()
    running = True

    def handle(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:
            first.set()
        if not running:
            _exit(128 + received[0])
        if not _is_unwinding():
            raise _Stopped(128 + received[0])

    def repeat() -> None:
        first.wait()
        while hasattr(signal, "pthread_kill"):
            time.sleep(_RETRY_SECONDS)
            signal.pthread_kill(main_thread, received[0])

    threading.Thread(target=repeat, daemon=True).start()
    for name in "SIGTERM", "SIGHUP":
        # Under nohup a hang-up is ignored, and must stay so.
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), handle)
    try:
        status = work()
    finally:
        running = False
        if received:  # Also if a library has made another error of ours.
            _exit(128 + received[0])
    if status > 128:
        _exit(status)
    return status
