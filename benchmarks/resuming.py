"""A fit of 20 million runs and a prediction of a million points, killed half-way and run again.

Each attempt is a process with two new workers, which have done one small job. Needs 8 GB of disk.
A folder may be named, in which the archives are kept.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray as xr
from common import PAPER, fit, report, timed, workers
from scale import archive, job

import distgp
from distgp.emulator.export import write_predictions
from distgp.io.location import Location
from distgp.testing import piston


def attempt(step, source, target, model):
    """In the child process."""
    folder = source.parent
    small = archive(piston, 700_000, 0, folder), archive(piston, 10_000, 1, folder)
    with workers(2, "1GB") as client:
        job(client, piston, *small, quiet=True)
        print("started", flush=True)
        if step == "fit":
            _, seconds = timed(fit, source, inputs=piston.inputs, method=PAPER, store=target)
        else:
            _, seconds = timed(write_predictions, distgp.load(model), source, Location.of(target))
        print(seconds, flush=True)


def seconds_of(*arguments, killed_after=None):
    command = [sys.executable, __file__, "attempt", *map(str, arguments)]
    child = subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True)
    child.stdout.readline()
    if killed_after is None:
        return float(child.communicate()[0])
    time.sleep(killed_after)
    os.killpg(child.pid, signal.SIGKILL)
    return child.wait()


def main(folder):
    archive(piston, 700_000, 0, folder)
    few = archive(piston, 10_000, 1, folder)
    sources = {
        "fit": archive(piston, 20_000_000, 0, folder),
        "prediction": archive(piston, 1_000_000, 1, folder),
    }
    model = folder / "whole-fit.zarr"
    for step, source in sources.items():
        targets = [folder / f"{name}-{step}.zarr" for name in ("whole", "resumed")]
        whole = seconds_of(step, source, targets[0], model)
        seconds_of(step, source, targets[1], model, killed_after=whole / 2)
        rerun = seconds_of(step, source, targets[1], model)
        if step == "fit":
            results = [distgp.load(target).predict(few).compute() for target in targets]
        else:
            results = [xr.load_dataset(target) for target in targets]
        assert results[0].identical(results[1])
        report(f"Rerun of a {step} of {whole:.0f} s, with the same result", rerun / whole, most=0.6)
        shutil.rmtree(targets[1])
    for target in model, folder / "whole-prediction.zarr":
        shutil.rmtree(target)


if __name__ == "__main__":
    if sys.argv[1:2] == ["attempt"]:
        attempt(sys.argv[2], *map(Path, sys.argv[3:]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(sys.argv[1] if sys.argv[1:] else scratch))
