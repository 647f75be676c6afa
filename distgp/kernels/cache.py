"""Compiled kernels on disk. It cannot fail: at worst, a kernel is compiled again.

Numba's own cache depends on the path and the time stamp of a source file, which copying an
installation changes, and it misses changes in other files. Here a kernel is one file, named after
all that its code depends on.
"""

import contextlib
import hashlib
import logging
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

log = logging.getLogger("distgp")

_PATIENCE = 60
"""The seconds to wait for a kernel that another process is compiling."""


def shared_folder() -> Path:
    """The folder where `distgp compile --shared` puts kernels for this installation's users."""
    return Path(os.environ.get("DISTGP_SHARED_KERNELS") or Path(sys.prefix, "share", "distgp"))


def user_folder() -> Path:
    config: Any = numba.config
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(config.CACHE_DIR or user_cache, "distgp")


@cache
def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _lock(file: Any, patience: float) -> bool:
    """Lock a file, or return False if another process still holds it.

    Where locks do not work, nobody holds one.
    """
    deadline = time.monotonic() + patience
    while True:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.02)
            continue
        except (ImportError, OSError):
            pass
        return True


class KernelCache(NullCache):
    """One kernel's files. ``fingerprint`` stands for its sources and the compiler's options."""

    warned = False
    folders: tuple[Path, ...] = (user_folder(), shared_folder())
    """The folders of the cache. All are read, and the first is written."""

    def __init__(self, name: str, fingerprint: str, codegen: Any) -> None:
        self.name = name
        self._fingerprint = fingerprint
        self._codegen = codegen

    @property
    def cache_path(self) -> str:
        return str(self.folders[0])

    def file_name(self, signature: Any) -> str:
        # The CPU is in the key, because nodes that share a home folder may differ.
        key = self._fingerprint, self._codegen.magic_tuple(), tuple(map(str, signature))
        return f"{self.name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.nbc"

    def holds(self, signature: Any) -> bool:
        return any(os.path.isfile(folder / self.file_name(signature)) for folder in self.folders)

    @contextlib.contextmanager
    def claim(self, signature: Any, wait: bool = True) -> Iterator[bool]:
        """Keep other processes from compiling this kernel, and say whether none is doing so."""
        path = self.folders[0] / f"{self.file_name(signature)}.lock"
        with contextlib.ExitStack() as stack:
            claimed = True
            with contextlib.suppress(OSError):
                claimed = _lock(stack.enter_context(open(path, "ab")), _PATIENCE * wait)
            try:
                yield claimed
            finally:
                if claimed:
                    with contextlib.suppress(OSError):
                        path.unlink()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for folder in self.folders:
            # A damaged pickle can raise anything.
            with contextlib.suppress(Exception), open(folder / self.file_name(sig), "rb") as file:
                signature, needs_runtime, payload = pickle.load(file)
                if signature != tuple(sig):
                    continue
                if needs_runtime:  # This loads all of numba, which takes as long as a small fit.
                    target_context.refresh()
                return CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        folder = self.folders[0]
        if data.library.has_dynamic_globals or not is_writable(folder):
            return
        module = data.library._get_module_for_linking()
        needs_runtime = any(f.is_declaration and "NRT_" in f.name for f in module.functions)
        partial = folder / f"{self.name}-{os.urandom(8).hex()}.partial"
        try:
            with open(partial, "wb") as file:
                file.write(serialize.dumps((tuple(sig), needs_runtime, data._reduce())))
            partial.replace(folder / self.file_name(sig))
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            if not KernelCache.warned:
                KernelCache.warned = True
                log.warning(
                    "Cannot keep compiled kernels in %s: %s. Free some space, or set "
                    "NUMBA_CACHE_DIR.",
                    folder,
                    error.strerror,
                )
