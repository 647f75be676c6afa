"""Numba's options and its cache, set in one place."""

import contextlib
import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import event
from numpy.typing import ArrayLike

from distgp.kernels.cache import TolerantCache
from distgp.types import Floats, Ints

_F = TypeVar("_F", bound=Callable[..., Any])
# Callers allocate, so kernels count no references: threads would contend for an array's count.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_config: Any = numba.config
_njit: Any = numba.njit  # Its annotations leave out the options above.
log = logging.getLogger("distgp")


def _lane_width() -> int:
    """Eight with AVX-512, else four. Eight on AVX2 overflow the registers and the cache."""
    if os.environ.get("DISTGP_LANES") in ("4", "8"):
        return int(os.environ["DISTGP_LANES"])
    features = _config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    return 8 if "+avx512f" in features.split(",") else 4


LANES = _lane_width()


def _sources(name: str, texts: dict[str, bytes]) -> dict[str, bytes]:
    """The text of a module of kernels, and of those that it imports."""
    if name not in texts:
        texts[name] = Path(__file__).with_name(f"{name}.py").read_bytes()
        for other in re.findall(rb"^from distgp\.kernels\.(\w+) import", texts[name], re.MULTILINE):
            _sources(other.decode(), texts)
    return texts


@cache
def _fingerprint(module: str) -> str:
    # Numba watches only the file that defines a kernel, not the files that it calls into. The CPU
    # is in the key because different nodes that share a home folder would race for a file name.
    digest = hashlib.sha256(b"".join(_sources(module.rpartition(".")[2], {}).values()))
    target = (_config.CPU_NAME, _config.CPU_FEATURES, _config.BOUNDSCHECK, LANES)
    digest.update(repr((numba.__version__, llvm.get_host_cpu_name(), target)).encode())
    return digest.hexdigest()[:16]


def _cache_folder() -> Path | None:
    """The folder for compiled kernels, or None if it cannot be written."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(_config.CACHE_DIR or user_cache, "distgp")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


_CACHE = _cache_folder()


class _CompileNotice(event.Listener):
    """Explains the wait, once in each process. Numba sends no event for a cached kernel."""

    announced = False

    def on_start(self, event: Any) -> None:
        module = getattr(event.data["dispatcher"].py_func, "__module__", None) or ""
        if self.announced or not module.startswith(__package__):
            return
        self.announced = True
        advice = (
            "Later runs use the cache."
            if _CACHE
            else "No cache folder is writable: set NUMBA_CACHE_DIR to keep the result."
        )
        log.warning("Compiling kernels for this CPU, which takes under a minute. %s", advice)

    def on_end(self, event: Any) -> None:
        """Nothing to add when a kernel is ready."""


event.register("numba:compile", _CompileNotice())


def kernel(function: _F) -> _F:
    """Compile a function that Python calls, on first use, and cache it on disk."""
    dispatcher = _njit(**_OPTIONS)(function)
    if _CACHE and not _config.DISABLE_JIT:
        previous = _config.CACHE_DIR
        # Numba reads this setting once, as it makes a cache.
        _config.CACHE_DIR = str(_CACHE / _fingerprint(function.__module__))
        try:
            with contextlib.suppress(OSError, RuntimeError):  # It found no folder to write to.
                dispatcher._cache = TolerantCache(function)
        finally:
            _config.CACHE_DIR = previous
    return cast(_F, dispatcher)


def step(function: _F) -> _F:
    """Compile a function that only kernels call."""
    return cast(_F, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: _F) -> _F:
    """Compile a small function into its callers, so that its lanes stay in registers."""
    return cast(_F, _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def floats(values: ArrayLike) -> Floats:
    """The one array type that kernels are compiled for. Any other would compile them again."""
    return np.require(values, np.float64, ["C", "W", "A", "E"])


def ints(values: ArrayLike) -> Ints:
    """The one index type that kernels are compiled for."""
    return np.require(values, np.int64, ["C", "W", "A", "E"])


integer: Callable[[Any], int] = cast(Any, np.int64)
"""Wraps a constant argument in a kernel. Numba would compile a step again for each literal."""
