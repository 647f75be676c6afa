"""Curves in memory, and archives of 4 GB on two workers of 1.5 GB. Needs 12 GB of disk.

python benchmarks/fields.py [memory]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from common import REFERENCE_RATE, dgemm_rate, median_time, peak_memory, report, timed, workers

import distgp
from distgp.emulator.export import write_predictions
from distgp.io.location import Location
from distgp.testing import Simulator

GP = distgp.Vecchia()


def curves(cells, chunk=None):
    """Eleven inputs to a damped oscillation with a moving front."""

    def function(**x):
        t = np.linspace(0, 1, cells) if chunk is None else da.linspace(0, 1, cells, chunks=chunk)
        t = xr.DataArray(t.astype("f4"), dims="time")
        x = [value.astype("f4") for value in x.values()]
        front = np.tanh((8 + 4 * x[0]) * (t - 0.2 - 0.2 * x[1] - 0.05 * x[7] * x[8]))
        ringing = np.sin((6 + 2 * x[2] + x[9]) * t + x[3]) * np.exp(-(1 + x[4]) * t)
        return (1 + x[5] + 0.3 * x[6] ** 2) * front + ringing + 0.1 * x[10] * t

    return Simulator("y", {f"x{i}": (0.0, 1.0) for i in range(11)}, function)


def in_memory(rate):
    simulator = curves(1500)
    runs, test = simulator.runs(20_000), simulator.runs(1000, seed=1)
    options = {"inputs": simulator.inputs, "basis": distgp.Basis(rank=7), "method": GP}
    fitting = median_time(lambda: distgp.fit(runs, **options), 3)
    emu = distgp.fit(runs, **options)
    scale, scores = rate / REFERENCE_RATE, emu.score(test)
    report("20,000 curves, fit, s at 92 GFLOP/s", fitting * scale, most=5)
    report(
        "1,000 predicted curves, s at 92 GFLOP/s",
        median_time(lambda: emu.predict(test)) * scale,
        most=0.1,
    )
    print(
        f"Relative error {scores.relative_error.item():.3g}, coverage {scores.coverage.item():.3f}"
    )


def out_of_core(folder, runs, cells, points):
    chunk = min(cells, 2_000_000)
    simulator, rows = curves(cells, chunk), max(2_000_000 // chunk, 1)
    with workers(2, "1.5GB") as client:
        for name, count, seed in ("runs", runs, 0), ("test", points, 1):
            data = simulator.points(count, seed=seed).chunk(run=rows)
            data.assign(y=simulator(data)).to_zarr(folder / name, consolidated=False)
    with workers(2, "1.5GB") as client:
        distgp.fit(curves(9).runs(300), inputs=simulator.inputs, basis=distgp.Basis(rank=4))
        with peak_memory(client) as peaks:
            options = {"inputs": simulator.inputs, "basis": distgp.Basis(rank=7), "method": GP}
            emu, fitting = timed(distgp.fit, folder / "runs", store=folder / "model", **options)
            _, predicting = timed(
                write_predictions, emu, folder / "test", Location.of(folder / "out.zarr")
            )
        scores = emu.score(folder / "test")
    print(
        f"{runs:,} runs of {cells:,} cells, {points:,} points: fit {fitting:.1f} s, predict "
        f"{predicting:.1f} s; relative error {scores.relative_error.item():.3g}, coverage "
        f"{scores.coverage.item():.3f}; peak worker {peaks['worker']:.0f} MB, client "
        f"{peaks['client']:.0f} MB",
        flush=True,
    )
    shutil.rmtree(folder)
    return fitting + predicting


def main(folder):
    shapes = {
        "Many runs": [(20_000, 5000, 2000), (200_000, 5000, 20_000)],
        "Huge fields": [(100, 1_000_000, 10), (100, 10_000_000, 10)],
    }
    rate = dgemm_rate()
    for name, sizes in shapes.items():
        tenth, whole = (out_of_core(folder, *size) for size in sizes)
        report(f"{name}, 4 GB over 0.4 GB", whole / tenth, most=13)
    in_memory(rate)


if __name__ == "__main__":
    if sys.argv[1:] == ["memory"]:
        in_memory(dgemm_rate())
        sys.exit()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch, "job"))
