"""Checks that the methods' options share."""

from numbers import Real
from typing import Any

from distgp.errors import OptionError


def within(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high


def check_nugget(nugget: Any) -> float | str:
    if isinstance(nugget, str) and nugget in ("auto", "estimate"):
        return nugget
    if not within(nugget, 0, 1e4):
        raise OptionError(
            "nugget must be 'auto', 'estimate', or the noise variance as a share of the process "
            f"variance, such as 0 or 1e-4; not {nugget!r}."
        )
    return float(nugget)


def check_flag(option: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise OptionError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def set_fields(options: object, **values: Any) -> None:
    """Put checked values in a frozen dataclass. They are plain numbers, which JSON can hold."""
    for name, value in values.items():
        object.__setattr__(options, name, value)
