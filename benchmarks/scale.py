"""Millions of runs, Zarr to Zarr, on workers of 1 GB. Needs 8 GB of temporary disk.

Name a simulator of distgp.testing to use in place of piston. robot_arm has seven strong inputs, so
its searches touch the most blocks.
"""

import sys
import tempfile
from pathlib import Path

import dask.array as da
import xarray as xr
from common import PAPER, REFERENCE_RATE, dgemm_rate, peak_memory, report, timed, workers

import distgp
from distgp.emulator.export import write_predictions
from distgp.io.location import Location


def write_archive(simulator, count, seed, path):
    rng = da.random.default_rng(seed)
    spans = simulator.bounds.items()
    runs = xr.Dataset({n: ("run", rng.uniform(*span, count, chunks=250_000)) for n, span in spans})
    runs.assign({simulator.output: simulator(runs)}).to_zarr(path, consolidated=False)


def bytes_read():
    from distgp.blocks.index import cache

    return cache.bytes_read


def job(client, simulator, folder, size, method):
    """Seconds to fit and to predict."""
    runs, points, model, out = (
        folder / f"{n}{size}.zarr" for n in ("runs", "points", "model", "out")
    )
    with peak_memory(client) as peaks:
        options = {"inputs": simulator.inputs, "method": method, "store": model, "overwrite": True}
        emu, fitting = timed(distgp.fit, runs, **options)
        before = sum(client.run(bytes_read).values())
        _, predicting = timed(write_predictions, emu, points, Location.of(out), overwrite=True)
        read = sum(client.run(bytes_read).values()) - before
    name, stored = (
        simulator.output,
        sum(f.stat().st_size for f in model.glob("*/model-0-0/blocks/c/*/*/*")),
    )
    truth, predicted = (xr.load_dataset(path, consolidated=False) for path in (points, out))
    triple = truth[name], predicted[name], predicted[f"{name}_sd"]
    print(
        f"{emu.describe()['runs']:,} runs, {truth.sizes['run']:,} points, {len(client.nthreads())} "
        f"workers: fit {fitting:.1f} s, predict {predicting:.1f} s; RMSE "
        f"{distgp.scores.rmse(*triple[:2]):.3g}, coverage {distgp.scores.coverage(*triple):.3f}; "
        f"peak worker {peaks['worker']:.0f} MB, client {peaks['client']:.0f} MB; read "
        f"{read / 1e6:.0f} MB of blocks, of {stored / 1e6:.0f} MB",
        flush=True,
    )
    return fitting, predicting


def main(simulator, method, folder):
    rate = dgemm_rate()
    sizes = {
        "warm": (1_200_000, 30_000),
        "small": (2_000_000, 200_000),
        "tenth": (2_000_000, 100_000),
    }
    with workers(2, "2GB"):  # So that this process's memory shows only the job.
        for size, (runs, points) in (sizes | {"large": (20_000_000, 1_000_000)}).items():
            write_archive(simulator, runs, 0, folder / f"runs{size}.zarr")
            write_archive(simulator, points, 1, folder / f"points{size}.zarr")
    with workers(2, "1GB") as client:
        _, small, tenth, large = (
            job(client, simulator, folder, s, method) for s in (*sizes, "large")
        )
    with workers(1, "1GB") as client:
        _, alone = (job(client, simulator, folder, size, method) for size in ("warm", "large"))
    report("Two million runs, s at 92 GFLOP/s", sum(small) * rate / REFERENCE_RATE, most=30)
    report("Twenty million over a tenth of the work", sum(large) / sum(tenth), most=13)
    report("Two workers over one", sum(alone) / sum(large), least=1.7)
    per_run = 2 * (large[0] - tenth[0]) / 18e6
    print(
        f"Projection, not measured: at {1e6 * per_run:.2f} µs a run and {2 * large[1]:.0f} µs a "
        f"point, a billion runs take {1e9 * per_run / 3600:.1f} core-hours to fit, and a hundred "
        f"million points {200 * large[1] / 3600:.1f} to predict."
    )


if __name__ == "__main__":
    chosen = getattr(distgp.testing, sys.argv[1] if sys.argv[1:] else "piston")
    with tempfile.TemporaryDirectory() as scratch:
        main(chosen, PAPER, Path(scratch))
