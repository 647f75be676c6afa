"""Attributes as JSON holds them."""

from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """An attribute's value as JSON holds it."""
    if isinstance(value, np.ndarray | np.generic):
        kinds = {"M": str, "m": str, "f": float}
        value = np.asarray(value, kinds.get(value.dtype.kind)).tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, str | int | float) else str(value)
