"""Scheduled jobs on two million runs, and an archive of 5,000 files. Name any of: runs files."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import xarray as xr
from common import PAPER, fit, report, timed
from scale import write_archive

import distgp
from distgp.testing import ball_drop, piston

JOB = f"""
sources = ["runs.zarr"]
inputs = {piston.inputs}
destination = "out"
settle = 0
"""


def job(folder):
    command = [sys.executable, "-m", "distgp", "run", folder / "job.toml", "--json"]
    done, seconds = timed(subprocess.run, command, capture_output=True, check=True)
    print(f"  {seconds:.2f} s: {json.loads(done.stdout)['reason']}", flush=True)
    return seconds


def in_process(folder):
    from contextlib import nullcontext

    from distgp.jobs.runner import run_job

    summary, seconds = timed(run_job, str(folder / "job.toml"), nullcontext)
    print(f"  {seconds:.2f} s: {summary['reason']}", flush=True)
    return seconds


def runs(folder):
    fit(piston.runs(6000), inputs=piston.inputs).update(piston.runs(9, seed=1), refit=False).score()
    for name, measure in ("in a running process", in_process), ("as a command", job):
        (own := folder / name).mkdir()
        write_archive(piston, 2_000_000, 0, own / "runs.zarr")
        (own / "job.toml").write_text(JOB)
        full, idle = measure(own), measure(own)
        more = piston.runs(20_000, seed=1).drop_attrs()
        more.to_zarr(own / "runs.zarr", append_dim="run", consolidated=False)
        report(f"Nothing to do, share of a full job, {name}", idle / full, most=0.05)
        report(f"A 1% append, share of a full job, {name}", measure(own) / full, most=0.25)


def files(folder):
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    ensemble, seconds = ball_drop.runs(5000), []
    for i in range(5000):
        own = ensemble.isel(run=i)
        xr.Dataset({"time": own.time}, attrs={"R": own.R.item(), "C": own.C.item()}).to_netcdf(
            folder / f"run_{i:04}.nc"
        )
    for pattern in "run_00??.nc", "run_0[0-4]??.nc", "run_*.nc":
        options = {"inputs": ["R", "C"], "method": PAPER, "basis": distgp.Basis(rank=3)}
        seconds.append(timed(fit, folder / pattern, **options)[1])
    report(f"5,000 files in {seconds[2]:.0f} s, over 500", seconds[2] / seconds[1], most=13)


if __name__ == "__main__":
    for part in runs, files:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
