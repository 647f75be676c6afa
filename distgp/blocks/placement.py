"""Giving each worker one stretch of a sequence of tasks, in order.

Dask deals similar tasks out in turn, so every worker would read every block. It keeps annotations
only of a whole computation, not those within an array's graph. So a task's place is in its key,
and `tasks.compute` turns keys into annotations. A graph that users compute has no such help.
"""

import itertools
import uuid
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask

_MARK = "of"
_placing: ContextVar[bool] = ContextVar("placing", default=False)
_ranks = itertools.count()


@contextmanager
def placing() -> Iterator[None]:
    """Promise that graphs which are built inside are also computed inside, by `tasks.compute`."""
    token = _placing.set(True)
    try:
        yield
    finally:
        _placing.reset(token)


def is_placing() -> bool:
    return _placing.get()


def sequence_keys(name: str, count: int) -> list[Hashable]:
    """Keys for tasks of which consecutive ones need the same data."""
    group = f"{name}-{uuid.uuid4().hex}"
    return [(group, next(_ranks), i, _MARK, count) for i in range(count)]


def _in_sequence(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 5 and key[3] == _MARK


def _workers(threads: list[str], key: Any) -> list[str]:
    return [threads[key[2] * len(threads) // key[4]]] if _in_sequence(key) else []


def _priority(key: Any) -> int:
    return -key[1] if _in_sequence(key) else 0


def annotations(client: Any) -> AbstractContextManager[Any]:
    """A context that annotates each task with its preferred worker.

    It is only a preference: an idle worker takes over the tasks of a slow or lost one.
    """
    if client is None or not is_placing() or dask.get_annotations():
        return nullcontext()
    threads = [worker for worker, count in sorted(client.nthreads().items()) for _ in range(count)]
    if not threads:
        return nullcontext()
    return dask.annotate(
        workers=partial(_workers, threads), allow_other_workers=True, priority=_priority
    )
