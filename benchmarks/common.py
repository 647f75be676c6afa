"""Timing, and the lines in which every benchmark states its targets."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import environ, getpid
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_info, threadpool_limits

import distgp

SHARED = Path(environ.get("DISTGP_SHARED", Path(__file__).parent.parent.parent / "shared"))
REFERENCE_RATE = 46e9
"""The dgemm rate of one core of the machine on which peers' times and time targets were set."""

PAPER = distgp.Vecchia(
    kernel="matern72",
    geometry="scaled",
    trend="constant",
    nugget=0,
    conditioning="nearest",
    fit_size=3000,
)


def fit(runs: Any, **options: Any) -> distgp.Emulator:
    """`distgp.fit`, which for `PAPER` and its variants is the paper's call, with no transforms."""
    method = options.get("method")
    published = isinstance(method, distgp.Vecchia) and method.geometry == PAPER.geometry
    return distgp.fit(runs, **({"transforms": "none"} if published else {}) | options)


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work(*arguments, **options)
    return result, time.perf_counter() - start


def median_time(work: Callable[[], Any], repeats: int = 5) -> float:
    """After one call that compiles and warms up."""
    work()
    return float(np.median([timed(work)[1] for _ in range(repeats)]))


def dgemm_rate() -> float:
    """Operations a second on one core, at best."""
    a = np.random.default_rng(0).random((1500, 1500))
    with threadpool_limits(1):
        rate = 2 * 1500**3 / min(timed(np.dot, a, a)[1] for _ in range(8))
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    print(f"dgemm: {rate / 1e9:.0f} GFLOP/s a core ({blas.get('architecture')}), {CPU_COUNT} cores")
    return rate


def share_of_dgemm(work: Callable[[], Any], operations: float) -> float:
    """The median of nine turns of each, on all cores. A shared machine's speed drifts."""
    a = np.random.default_rng(0).random((3000, 3000))
    turns = [(timed(work)[1], timed(np.dot, a, a)[1]) for _ in range(9)]
    return float(np.median([operations / own / (2 * 3000**3 / blas) for own, blas in turns]))


def report(what: str, value: float, *, most: float = np.inf, least: float = -np.inf) -> None:
    bounds = [f"at least {least:.4g}"] * (least > -np.inf) + [f"at most {most:.4g}"] * (
        most < np.inf
    )
    verdict = "met" if least <= value <= most else "MISSED"
    print(
        f"{what}: {value:.4g}" + (f" ({', '.join(bounds)}: {verdict})" if bounds else ""),
        flush=True,
    )


@contextmanager
def workers(count: int, memory: str) -> Iterator[Any]:
    from distgp.clusters.config import Local
    from distgp.clusters.launch import connect

    with connect(Local(kind="local", workers=count, memory=memory)) as client:
        client.wait_for_workers(count)
        yield client


@contextmanager
def peak_memory(client: Any) -> Iterator[dict[str, float]]:
    """The largest resident size of this process and of a worker, in MB, sampled every 50 ms."""
    processes = [psutil.Process(pid) for pid in (getpid(), *client.run(getpid).values())]
    peaks, stop = {"client": 0.0, "worker": 0.0}, threading.Event()

    def watch() -> None:
        while not stop.wait(0.05):
            own, *others = (process.memory_info().rss / 1e6 for process in processes)
            peaks.update(client=max(peaks["client"], own), worker=max(peaks["worker"], *others))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peaks
    finally:
        stop.set()
        thread.join()
    assert all(process.is_running() for process in processes), "a worker was restarted"
