"""Compiling kernels before they are called, and side by side.

Numba compiles one function at a time in a process, so helpers are processes. They do nothing but
fill the cache. Each goes through the same list, and skips what another has claimed.
"""

import contextlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from distgp.kernels.cache import KernelCache, is_writable
from distgp.kernels.jit import before_compiling
from distgp.kernels.signatures import decode, find_kernel, read_table

# What a helper compiles for a fit. The fit starts on the tree and the search, so these lists have
# what it needs after those. Kernels that share their steps stand together.
_EXACT = ("exact._covariances", "exact._derivative_products", "exact._whitened_products")
_VECCHIA = ("likelihood._accumulate", "conditional._condition", "adjoint._sensitivities")
_TRENDS = ("radial._features", "radial._sum", "exact._weighted_sums", "maximin._order")
LATER_KERNELS = {
    "ExactGP": (*_EXACT, "warp.fill_warp", "nearby._nearby_mean"),
    "Vecchia": (*_VECCHIA, *_TRENDS),
    "LocalGP": ("local._local_gp", "greedy._alc", *_VECCHIA[:2]),
    "DeepGP": ("gibbs.sweep", *_VECCHIA[:2]),
}


def compile_kernel(name: str, wait: bool) -> None:
    """Unless ``wait``, leave it if another process is compiling it."""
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
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment
    )


@contextlib.contextmanager
def side_by_side(names: Sequence[str], helpers: int) -> Iterator[None]:
    """If a kernel has to be compiled within, start helpers on ``names``. None outlives it."""
    processes: list[subprocess.Popen[bytes]] = []
    # In a program that embeds Python, the executable is that program.
    is_python = Path(sys.executable or "").name.lower().startswith("python")

    def start() -> None:
        with contextlib.suppress(ValueError, OSError):
            before_compiling.remove(start)
            if is_python and is_writable(KernelCache.folders[0]):
                processes.extend(_start_helper(names) for _ in range(helpers))

    before_compiling.append(start)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            before_compiling.remove(start)
        for process in processes:
            with process:
                process.kill()


def _exit_with_parent() -> None:
    """The pipe closes when the parent ends, however that happens."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _help(folders: str, *names: str) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    logging.disable()
    KernelCache.folders = tuple(map(Path, folders.split(os.pathsep)))
    for name in names:
        with contextlib.suppress(Exception):  # The parent reports it, if it needs this kernel.
            compile_kernel(name, wait=False)


if __name__ == "__main__":
    _help(*sys.argv[1:])
