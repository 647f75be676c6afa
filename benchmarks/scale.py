"""Millions of runs, Zarr to Zarr, on workers of 1 GB.

    two       2 million runs
    twenty    20 million, on two workers and on one, with the task graph (8 GB of disk)
    hundred   100 million, beside 20 million (35 GB); only if it is named

robot_arm has seven strong inputs, so its searches touch the most blocks.
"""

import argparse
import logging
import shutil
import tempfile
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import xarray as xr
from common import PAPER, REFERENCE_RATE, dgemm_rate, fit, peak_memory, report, timed, workers
from task_stream import TaskStream, task_stream

import distgp
from distgp.emulator.export import write_predictions
from distgp.io.location import Location

SIZES = {
    "warm": (700_000, 30_000),
    "two": (2_000_000, 200_000),
    "twenty": (20_000_000, 1_000_000),
    "hundred": (100_000_000, 1_000_000),
}


class Job(NamedTuple):
    fit: float
    predict: float
    reads: float
    """Blocks read in predicting, over those stored."""
    streams: tuple[TaskStream, TaskStream]


def write_archive(simulator, count, seed, path):
    rng = da.random.default_rng(seed)
    spans = simulator.bounds.items()
    runs = xr.Dataset({n: ("run", rng.uniform(*span, count, chunks=250_000)) for n, span in spans})
    runs.assign({simulator.output: simulator(runs)}).to_zarr(path, consolidated=False)


def archive(simulator, count, seed, folder):
    path = folder / f"{simulator.output}-{count}-{seed}.zarr"
    if not path.exists():
        with workers(2, "2GB"):  # So that this process's memory shows only the job.
            write_archive(simulator, count, seed, path)
        Location.of(path).flush()
    return path


def bytes_read():
    from distgp.blocks.index import cache

    return cache.bytes_read


def memory_warnings():
    """How many a worker has given since the first call."""
    logger = logging.getLogger("distributed.worker.memory")
    logger.setLevel(logging.WARNING)
    if not logger.handlers:
        logger.addHandler(BufferingHandler(10**6))
    return len(logger.handlers[0].buffer)


def job(client, simulator, runs, points, quiet=False):
    model = runs.with_name("model.zarr")
    out = runs.with_name("out.zarr")
    with peak_memory(client) as peaks:
        with task_stream(client) as fit_stream:
            options = {"inputs": simulator.inputs, "method": PAPER, "store": model}
            emu, fitting = timed(fit, runs, **options)
        before = sum(client.run(bytes_read).values())
        with task_stream(client) as predict_stream:
            _, predicting = timed(write_predictions, emu, points, Location.of(out))
        read = sum(client.run(bytes_read).values()) - before
    name = simulator.output
    stored = sum(f.stat().st_size for f in model.glob("*/model-0-0/blocks/c/*/*/*"))
    truth, predicted = (xr.load_dataset(path, consolidated=False) for path in (points, out))
    triple = truth[name], predicted[name], predicted[f"{name}_sd"]
    if not quiet:
        print(
            f"{emu.describe()['runs']:,} runs, {truth.sizes['run']:,} points, "
            f"{len(client.nthreads())} workers: fit {fitting:.1f} s, predict {predicting:.1f} s; "
            f"RMSE {distgp.scores.rmse(*triple[:2]):.3g}, coverage "
            f"{distgp.scores.coverage(*triple):.3f}; peak worker {peaks['worker']:.0f} MB, client "
            f"{peaks['client']:.0f} MB; read {read / 1e6:.0f} MB of blocks, of {stored / 1e6:.0f}",
            *fit_stream.lines(),
            *predict_stream.lines(),
            sep="\n",
            flush=True,
        )
    for path in model, out:
        shutil.rmtree(path)
    return Job(fitting, predicting, read / stored, (fit_stream, predict_stream))


def report_graph(streams):
    work = [stream.in_tasks + stream.serial for stream in streams]
    path = [stream.chains + stream.serial for stream in streams]
    for name, stream in zip(("Fit", "Prediction"), streams, strict=True):
        print(
            f"{name}: {len(stream.tasks):,} tasks of {stream.in_tasks:.1f} s, with chains of "
            f"{stream.chains:.2f} s and {stream.serial:.2f} s in which none ran"
        )
    report("Work over critical path", sum(work) / sum(path), least=50)


def main(simulator, names, folder):
    scale = dgemm_rate() / REFERENCE_RATE
    names = ["warm", *(n for n in SIZES if n in names or (n == "twenty" and "hundred" in names))]
    files = {
        name: [archive(simulator, count, seed, folder) for seed, count in enumerate(SIZES[name])]
        for name in names
    }
    with workers(2, "1GB") as client:
        client.run(memory_warnings)
        jobs = {name: job(client, simulator, *files[name], name == "warm") for name in names}
        report("Workers' warnings of memory", sum(client.run(memory_warnings).values()), most=0)
    if two := jobs.get("two"):
        report("Two million runs, s at 92 GFLOP/s", (two.fit + two.predict) * scale, most=8)
    if twenty := jobs.get("twenty"):
        report("Twenty million, s at 92 GFLOP/s", (twenty.fit + twenty.predict) * scale, most=45)
        report("Blocks read, over those stored", twenty.reads, most=2)
        report_graph(twenty.streams)
    if hundred := jobs.get("hundred"):
        report("Fit of a hundred million, over twenty", hundred.fit / twenty.fit, most=6)
    return files, jobs


def on_one_worker(simulator, files, twenty):
    with workers(1, "1GB") as client:
        job(client, simulator, *files["warm"], quiet=True)
        alone = job(client, simulator, *files["twenty"])
    report("Two workers over one, fit", alone.fit / twenty.fit, least=1.7)
    report("Two workers over one, prediction", alone.predict / twenty.predict, least=1.85)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sizes", nargs="*", default=["two", "twenty"])
    parser.add_argument("--simulator", default="piston", help="one of distgp.testing")
    parser.add_argument("--folder", type=Path, help="where to keep the archives for the next run")
    parser.add_argument("--two-workers-only", action="store_true")
    words = parser.parse_args()
    chosen = getattr(distgp.testing, words.simulator)
    with tempfile.TemporaryDirectory() as scratch:
        files, jobs = main(chosen, words.sizes, words.folder or Path(scratch))
        if "twenty" in words.sizes and not words.two_workers_only:
            on_one_worker(chosen, files, jobs["twenty"])
