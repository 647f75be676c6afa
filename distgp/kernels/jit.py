"""Numba's options and its cache, set in one place."""

import hashlib
import logging
import os
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import ArrayLike

from distgp.kernels.cache import KernelCache, is_writable
from distgp.types import Floats, Ints

_F = TypeVar("_F", bound=Callable[..., Any])
# Callers allocate, so kernels count no references: threads would contend for an array's count.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_config: Any = numba.config
_njit: Any = numba.njit  # Its annotations leave out the options above.
log = logging.getLogger("distgp")

KERNELS: dict[str, Any] = {}
"""The kernels that have been imported, by a name such as ``"tree._split"``."""


def _lane_width() -> int:
    """The number of lanes: eight with AVX-512, else four.

    Eight on AVX2 overflow the registers and the cache.
    """
    if os.environ.get("DISTGP_LANES") in ("4", "8"):
        return int(os.environ["DISTGP_LANES"])
    features = _config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    return 8 if "+avx512f" in features.split(",") else 4


LANES = _lane_width()


@cache
def _source(name: str) -> tuple[bytes, list[bytes]]:
    """The text of a module of kernels, and the others that it imports."""
    text = Path(__file__).with_name(f"{name}.py").read_bytes()
    return text, re.findall(rb"\nfrom distgp\.kernels\.(\w+) import", text)


def _sources(name: str, texts: dict[str, bytes]) -> dict[str, bytes]:
    if name not in texts:
        texts[name], others = _source(name)
        for other in others:
            _sources(other.decode(), texts)
    return texts


@cache
def _fingerprint(module: str) -> str:
    digest = hashlib.sha256(b"".join(_sources(module, {}).values()))
    versions = sys.implementation.cache_tag, numba.__version__, llvm.llvm_version_info
    digest.update(repr((versions, _config.BOUNDSCHECK, int(_config.OPT), LANES)).encode())
    return digest.hexdigest()


@cache
def _announce() -> None:
    advice = "Later runs use the cache."
    if not is_writable(KernelCache.folders[0]):
        advice = "No cache folder is writable: set NUMBA_CACHE_DIR to keep the result."
    log.warning("Compiling kernels for this CPU, which takes under a minute. %s", advice)


def _compile(dispatcher: Any, signature: Any, wait: bool = True) -> Any:
    """Load or compile a kernel. Unless ``wait``, leave it if another process is compiling it."""
    signature = tuple(signature)
    compile_now = partial(type(dispatcher).compile, dispatcher, signature)
    # This lock comes first, so that no two processes can each hold what the other waits for.
    with global_compiler_lock:
        if signature in dispatcher.overloads or dispatcher._cache.holds(signature):
            return compile_now()
        _announce()
        with dispatcher._cache.claim(signature, wait) as claimed:
            return compile_now() if claimed or wait else None


def kernel(function: _F) -> _F:
    """Compile a function that Python calls, on first use, and cache it on disk."""
    dispatcher = _njit(**_OPTIONS)(function)
    if not _config.DISABLE_JIT:
        module = function.__module__.rpartition(".")[2]
        name = f"{module}.{function.__name__}"
        dispatcher._cache = KernelCache(name, _fingerprint(module), dispatcher.targetctx.codegen())
        dispatcher.compile = partial(_compile, dispatcher)
        KERNELS[name] = dispatcher
    return cast(_F, dispatcher)


def step(function: _F) -> _F:
    """Compile a function that only kernels call."""
    return cast(_F, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: _F) -> _F:
    """Compile a small function into its callers, so that its lanes stay in registers."""
    return cast(_F, _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def _required(values: Any, dtype: type) -> Any:
    # Most arrays are right already, and `np.require` would take longer than many a kernel.
    if type(values) is np.ndarray and values.dtype == dtype and values.flags.carray:
        return values
    return np.require(values, dtype, ["C", "W", "A", "E"])


def floats(values: ArrayLike) -> Floats:
    """The one array type that kernels are compiled for. Any other would compile them again."""
    return cast(Floats, _required(values, np.float64))


def ints(values: ArrayLike) -> Ints:
    """The one index type that kernels are compiled for."""
    return cast(Ints, _required(values, np.int64))


integer: Callable[[Any], int] = cast(Any, np.int64)
"""A cast for a constant argument in a kernel. Numba would compile a step again for each literal."""
