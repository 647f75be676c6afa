"""Numba's cache on disk, made unable to fail: at worst, a kernel is compiled again."""

import logging
from typing import Any

from numba.core.caching import FunctionCache

log = logging.getLogger("distgp")


class TolerantCache(FunctionCache):
    warned = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise anything.
            return None
        # The index is written before the code, so after a failure it may name another's code.
        arguments = tuple(getattr(sig, "args", sig))
        return compiled if compiled and tuple(compiled.signature.args) == arguments else None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            try:
                super().save_overload(sig, data)
            except Exception:  # The index may be damaged, so begin a new one.
                self.flush()
                super().save_overload(sig, data)
        except OSError as error:
            if not TolerantCache.warned:
                TolerantCache.warned = True
                log.warning(
                    "Cannot keep compiled kernels in %s: %s. Free some space, or set "
                    "NUMBA_CACHE_DIR.",
                    self.cache_path,
                    error.strerror,
                )
