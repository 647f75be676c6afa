"""Progress and warnings on standard error, and results on standard output."""

import json
import logging
import math
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from distgp.errors import DistGPWarning


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _without_nan(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: object) -> None:
    """Print strict JSON, which has null where Python would write NaN."""
    print(json.dumps(_without_nan(value), indent=2))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print plain columns that are never cut or wrapped, so that a pipe gets every digit."""
    lines = [header, *([f"{v:.4g}" if isinstance(v, float) else str(v) for v in r] for r in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *cells]))


class _ProgressReporter:
    """A bar for each stage on a terminal; in a log, a line when a stage starts and each minute."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._bars: dict[str, Any] = {}
        self._last_line = time.monotonic()

    def __call__(self, name: str, done: int, total: int) -> None:
        due = name not in self._bars or time.monotonic() > self._last_line + 60
        if self._progress.disable and due:
            say(f"{name}: {done / total:.0%}" if total else f"{name} ...")
            self._last_line = time.monotonic()
        if name not in self._bars:
            self._bars[name] = self._progress.add_task(name, total=None)
        if total:
            self._progress.update(self._bars[name], completed=done, total=total)


class _LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _show_warning(message: Any, category: type[Warning], *origin: Any) -> None:
    kind = "Warning" if issubclass(category, DistGPWarning) else category.__name__
    say(f"{kind}: {message}")


@contextmanager
def plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings(action="always", category=DistGPWarning):
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        yield


@contextmanager
def working(cluster: str | None = None) -> Iterator[None]:
    """Report the progress of the work inside, and run it on the cluster, if one is named."""
    from distgp.blocks.tasks import reporter

    console = Console(stderr=True)
    label = TextColumn("{task.description}")
    columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    hidden = not console.is_terminal
    progress = Progress(*columns, console=console, redirect_stdout=False, disable=hidden)
    log = logging.getLogger("distgp")
    handler = _LogHandler(logging.WARNING)
    with ExitStack() as stack:
        stack.enter_context(plain_warnings())
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        if not progress.disable:
            stack.enter_context(progress)
        stack.callback(reporter.reset, reporter.set(_ProgressReporter(progress)))
        if cluster is not None:
            from distgp.clusters.config import read_config
            from distgp.clusters.launch import connect

            stack.enter_context(connect(read_config(cluster)))
        yield
