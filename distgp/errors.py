"""The errors and warnings that distgp raises."""

import contextlib
import difflib
import errno
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from numbers import Real

__all__ = ["DataError", "DistGPError", "DistGPWarning", "OptionError", "StoreError"]

_CLIENTS = {"aiobotocore", "aiohttp", "azure", "botocore", "gcsfs", "google", "paramiko", "urllib3"}


class DistGPError(Exception):
    """The base class of every error and warning from distgp.

    The message gives the cause and the remedy.

    Examples
    --------
    >>> import distgp
    >>> try:
    ...     distgp.Basis(rank=0)
    ... except distgp.DistGPError as error:
    ...     print(error)
    rank must be a whole number from 1 to 1,000, not 0.
    """


class DataError(DistGPError, ValueError):
    """The runs, the points or the measurements cannot be used as they are.

    It is also a `ValueError`.

    Examples
    --------
    >>> import distgp
    >>> try:
    ...     distgp.scores.rmse([1.0, 2.0], [1.0, 2.0, 3.0])
    ... except distgp.errors.DataError as error:
    ...     print(error)
    A score needs arrays of one shape, and got [(2,), (3,)].
    """


class OptionError(DistGPError, ValueError):
    """An option has a value that cannot be used, or asks for more than fits in memory.

    It is also a `ValueError`.

    Examples
    --------
    >>> import distgp
    >>> try:
    ...     distgp.LocalGP(design="nearst")
    ... except distgp.errors.OptionError as error:
    ...     print(error)
    design='nearst' is not known. Did you mean 'nearest'? Choose from 'nearest', 'alc', 'mspe'.
    """


class StoreError(DistGPError):
    """A saved emulator or a result cannot be read or written.

    Examples
    --------
    >>> import distgp
    >>> try:
    ...     distgp.load("no-such-model.zarr")
    ... except distgp.errors.StoreError:
    ...     print("It must be fitted first.")
    It must be fitted first.
    """


class WriteError(StoreError):
    """The file system failed, through no mistake of the caller's."""


class Unreachable(WriteError, OSError):
    """A file system or an object store gave no answer."""


class ClusterError(DistGPError):
    """A cluster failed after it had started."""


class DistGPWarning(DistGPError, UserWarning):
    """The work went on, with a consequence that you should know.

    It is a `UserWarning`. To stop at the first one, as a batch script may want, turn them into
    errors with ``warnings.simplefilter("error", distgp.DistGPWarning)``.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import distgp
    >>> k = np.linspace(0, 1, 12)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", distgp.DistGPWarning)
    ...     emu = distgp.fit({"k": k, "g": np.full(12, 9.8), "y": k**2}, inputs=["k", "g"])
    >>> print(caught[0].message)
    Ignoring the input 'g', which has the same value in every run.
    """


def listing(names: Iterable[object], limit: int = 12, total: int | None = None) -> str:
    """The first few names, for a message. ``total`` counts names that were not passed in."""
    every = [repr(str(name)) if isinstance(name, str) else str(name) for name in names]
    shown = every[:limit]
    more = (len(every) if total is None else total) - len(shown)
    return (", ".join(shown) or "none") + (f" and {more:,} more" if more > 0 else "")


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    match = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[match[0]]!r}?" if match else ""


def size_text(size: float) -> str:
    for unit in "bytes", "kB", "MB", "GB", "TB":
        if size < 999.5 or unit == "TB":
            break
        size /= 1000
    return f"{size:.3g} {unit}"


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        raise OptionError(
            f"{option}={value!r} is not known.{suggestion(value, choices)} "
            f"Choose from {listing(choices)}."
        )


def check_count(option: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Check that ``value`` is a whole number within the bounds, and return it as a plain int."""
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    count = value.__index__() if whole else None  # type: ignore[attr-defined]
    if count is None or count < least or (most is not None and count > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise OptionError(f"{option} must be a whole number {bounds}, not {value!r}.")
    return int(count)


def check_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.95; not {level!r}.")
    return float(level)


def warn(message: str) -> None:
    """Issue a `DistGPWarning` that points at the caller's line, not at distgp's."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("distgp."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DistGPWarning, stacklevel=level)


def missing_extra(package: str, extra: str, purpose: str) -> DistGPError:
    return OptionError(
        f"{purpose} needs {package}, from the '{extra}' extra. In distgp's source folder, run: "
        f'pip install ".[{extra}]"'
    )


def redact(text: object) -> str:
    """Remove the user names, passwords and query strings from any URLs in ``text``."""
    hidden = re.sub(r"(?<=://)[^/\s]*@|(?<=://)[^/\s:]*:(?!\d+/)\S*@", "", str(text))
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", hidden)


def storage_failure(where: object, error: OSError) -> WriteError:
    if isinstance(error, Unreachable):
        return error
    reason = redact(error.strerror or error)
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "Free some space" if full else "Check that it can be reached and written"
    return WriteError(
        f"Could not write {where}: {reason}. Nothing is left half written. {remedy}, or choose "
        "another place, and run again."
    )


def unreachable(where: object, error: Exception) -> Unreachable:
    checked = "the address and the credentials" if "://" in f"{where}{error}" else "the path"
    return Unreachable(
        f"Cannot reach {where}: {redact(error).rstrip('.')}. Check {checked}, or try again later."
    )


@contextlib.contextmanager
def reaching(where: object) -> Iterator[None]:
    """Turn the errors of cloud clients, which have classes of their own, into `Unreachable`."""
    try:
        yield
    except Exception as error:
        if any(kind.__module__.partition(".")[0] in _CLIENTS for kind in type(error).__mro__):
            raise unreachable(where, error) from None
        raise


@contextlib.contextmanager
def storage_errors() -> Iterator[None]:
    """Explain a failure of storage that arose where its place was not known, as in a task."""
    try:
        with reaching("the remote storage"):
            yield
    except DistGPError:
        raise
    except OSError as error:
        raise WriteError(
            f"A file operation failed: {redact(error)}. Check it, and run again."
        ) from None
