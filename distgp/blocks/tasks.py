"""Running work through Dask: on its threads, or on the current client's cluster."""

import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from distgp.blocks import placement

_T = TypeVar("_T")

Reporter = Callable[[str, int, int], None]
reporter: ContextVar[Reporter | None] = ContextVar("reporter", default=None)
"""The progress callback, given a stage's name, the number of tasks finished, and their total."""

_thread = threading.local()
SERIAL = ("sync", "synchronous", "single-threaded")
_IN_PROCESS = (None, "threads", "threading", *SERIAL)


class _SerialBlas:
    """A context that holds BLAS to one thread while any thread is inside.

    The limit belongs to the process.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._controller: ThreadpoolController | None = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._controller is None:
                import scipy.linalg  # noqa: F401 - loads scipy's own BLAS, to be limited too

                self._controller = ThreadpoolController()
            if self._depth == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
                self._release_control()
            self._depth += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self._limit.restore_original_limits()
                self._release_control()

    def _release_control(self) -> None:
        """Let other threads change the BLAS limit.

        From threadpoolctl 3.8, they cannot until its setter lets go.
        """
        for library in self._controller.lib_controllers if self._controller else ():
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()


serial_blas = _SerialBlas()


def in_task() -> bool:
    return getattr(_thread, "in_task", False)


def as_task(function: Callable[..., _T], *arguments: Any) -> _T:
    """Call ``function`` with one BLAS thread, and with any nested tasks run serially."""
    outer = in_task()
    _thread.in_task = True
    try:
        with serial_blas:
            return function(*arguments)
    finally:
        _thread.in_task = outer


def current_client() -> Any:
    """The client that Dask would compute on, or None."""
    if "distributed" not in sys.modules or in_task():
        return None
    chosen = dask.config.get("scheduler", None)
    if chosen not in (None, "dask.distributed", "distributed"):
        owner = getattr(chosen, "__self__", chosen)  # Dask takes a client, or its `get`.
        return owner if isinstance(owner, sys.modules["distributed"].Client) else None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def thread_count() -> int:
    """The number of tasks that Dask would run at once."""
    if client := current_client():
        return max(sum(client.nthreads().values()), 1)
    serial = in_task() or dask.config.get("scheduler", None) in SERIAL
    return 1 if serial else int(dask.config.get("num_workers", None) or CPU_COUNT)


class _Opaque:
    """A wrapper that keeps Dask from searching a value for collections, or rebuilding it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def share(value: Any, name: str | None = None) -> Delayed:
    """One key for a value that many tasks use, so that it reaches each worker once."""
    return delayed(_Opaque(value), name=f"shared-{name or uuid.uuid4().hex}", traverse=False)


def on_workers(values: Sequence[_T]) -> Sequence[Any]:
    """Send the arguments for many calls of `run` to the cluster once. A lost one is sent again."""
    client = current_client()
    if client is None:
        return values
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return list(client.persist([share(value) for value in values]))


def _call(*call: Any) -> Any:
    return as_task(*(part.value if isinstance(part, _Opaque) else part for part in call))


_lazy_call = delayed(_call, name="call", pure=False)


def task(function: Callable[..., Any], *arguments: Any, key: Hashable = None) -> Delayed:
    """A lazy call. Arguments that are not `Delayed` are passed as they are."""
    name = getattr(function, "__name__", "task").strip("_")
    wrapped = (a if isinstance(a, Delayed) else _Opaque(a) for a in (function, *arguments))
    return _lazy_call(*wrapped, dask_key_name=key or f"{name}-{uuid.uuid4().hex}")


class _ProgressCallback(Callback):
    def __init__(self, report: Reporter, stage: str) -> None:
        super().__init__()
        self._report = report
        self._stage = stage
        self._owner = threading.get_ident()

    def _posttask(self, key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        if threading.get_ident() == self._owner:
            done = len(state["finished"])
            left = sum(len(state[kind]) for kind in ("ready", "waiting", "running"))
            self._report(self._stage, done, done + left)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Report a stage whose length is unknown."""
    report = reporter.get() or (lambda *progress: None)
    report(name, 0, 0)
    yield
    report(name, 1, 1)


def compute(*collections: Any, name: str | None = None, local: bool = False) -> tuple[Any, ...]:
    """Run `dask.compute`, reported as the stage ``name``. ``local`` keeps it off the cluster."""
    if in_task():
        return dask.compute(*collections, scheduler="synchronous")
    client = current_client()
    report = reporter.get()
    # Local tasks may fill arrays in place, which in any other process would be lost.
    if local and (client or dask.config.get("scheduler", None) not in _IN_PROCESS):
        return dask.compute(*collections, scheduler="threads")
    with warnings.catch_warnings() if client else nullcontext(), placement.annotations(client):
        # We send a model or a bounded sample once on purpose, so the warning would mislead.
        if client:
            warnings.filterwarnings("ignore", "Sending large graph")
        return _compute_with_progress(collections, name, client, report)


def _compute_with_progress(
    collections: tuple[Any, ...], name: str | None, client: Any, report: Reporter | None
) -> tuple[Any, ...]:
    if report is None or name is None:
        return dask.compute(*collections)
    with stage(name):
        if client is None:
            with _ProgressCallback(report, name):
                return dask.compute(*collections)
        from distributed import as_completed

        futures = client.compute(list(collections))
        waiting = [future for future in futures if hasattr(future, "key")]
        for done, future in enumerate(as_completed(waiting), 1):
            if future.status == "error":
                future.result()
            report(name, done, len(waiting) if len(waiting) > 1 else 0)
        return tuple(client.gather(futures))


def run(
    function: Callable[..., _T],
    items: Sequence[Any],
    *common: Any,
    name: str | None = None,
    local: bool = False,
) -> list[_T]:
    """Call ``function(item, *common)`` for each item, as tasks.

    A single item with no cluster runs in this thread, so that its nested tasks can use the pool.
    """
    if in_task() or (len(items) <= 1 and (local or current_client() is None)):
        with serial_blas, nullcontext() if name is None else stage(name):
            return [function(item, *common) for item in items]
    quiet = name is None or reporter.get() is None
    if local and quiet and dask.config.get("scheduler", None) not in SERIAL:
        # Optimisers come here every few milliseconds, and `delayed` would cost as much as the work.
        graph = {i: (partial(as_task, function, item, *common),) for i, item in enumerate(items)}
        with serial_blas:
            return list(dask.threaded.get(graph, list(graph)))
    shared = [value if isinstance(value, Delayed) else share(value) for value in common]
    calls = (task(function, item, *shared) for item in items)
    return list(compute(*calls, name=name, local=local))


def _add(*terms: Any) -> Any:
    return tuple(sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))


def total(
    function: Callable[..., Any], items: Sequence[Any], *common: Any, name: str, local: bool
) -> Any:
    """The sum of the tuples ``function(item, *common)``, added on the workers in a fixed order."""
    if len(items) == 1:
        return run(function, items, *common, name=name, local=local)[0]
    shared = [share(value) for value in common]
    terms = [task(function, item, *shared) for item in items]
    while len(terms) > 1:
        terms = [task(_add, *terms[i : i + 2]) for i in range(0, len(terms), 2)]
    return compute(terms[0], name=name, local=local)[0]
