"""Compiling kernels before they are called, for `distgp compile`.

Numba compiles one function at a time in a process, so helpers are processes. They do nothing but
fill the cache. Each goes through the same list, and skips what another has claimed.
"""

import contextlib
import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from distgp.kernels.cache import KernelCache
from distgp.kernels.signatures import decode, find_kernel, read_table


def _compile(name: str, wait: bool) -> None:
    """Compile one kernel. Unless ``wait``, leave it if another process is compiling it."""
    dispatcher = find_kernel(name)
    for entry in read_table()[name]:
        signature = tuple(map(decode, entry))
        if wait or not dispatcher._cache.holds(signature):
            dispatcher.compile(signature, wait)


def _start_helper(names: Sequence[str]) -> subprocess.Popen[bytes]:
    folders = os.pathsep.join(map(str, KernelCache.folders))
    command = [sys.executable, "-P", "-m", __name__, folders, *names]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, stdout=quiet, stderr=quiet, env=environment)


def compile_all(names: Sequence[str], processes: int) -> None:
    """Fill the cache with these kernels. The ``processes`` include this one."""
    with contextlib.ExitStack() as stack:
        for _ in range(processes - 1):
            helper = stack.enter_context(_start_helper(names[::-1]))
            stack.callback(helper.kill)
        for wait in False, True:
            for name in names:
                _compile(name, wait)


def _help(folders: str, *names: str) -> None:
    logging.disable()
    KernelCache.folders = tuple(map(Path, folders.split(os.pathsep)))
    for name in names:
        with contextlib.suppress(Exception):  # The parent meets it too, and reports it.
            _compile(name, wait=False)


if __name__ == "__main__":
    _help(*sys.argv[1:])
