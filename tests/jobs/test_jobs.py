import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import xarray as xr
from conftest import ROOT
from examples import INPUTS, assert_same, python, ripple, wave

import distgp
from distgp.cli.main import run
from distgp.io import leases
from distgp.io.location import Location
from distgp.jobs import lock

RUNS, POINTS = wave.runs(700), wave.points(50, seed=1)
JOB = """
sources = ["runs.nc"]
inputs = ["a", "b", "c"]
destination = "out"
settle = 0
method = { kernel = "matern72", geometry = "scaled", trend = "constant", nugget = "auto" }
predictions = [{ points = "points.nc", file = "p.zarr" }, { points = "points.nc", file = "p.csv" }]
"""


def write(folder, runs):
    runs.to_netcdf(folder / "draft.nc")
    os.replace(folder / "draft.nc", folder / "runs.nc")


@pytest.fixture
def job(tmp_path, capsys):
    write(tmp_path, RUNS.isel(run=slice(400)))
    POINTS.to_netcdf(tmp_path / "points.nc")

    def call(*flags, text=JOB, status=0):
        (tmp_path / "job.toml").write_text(text)
        found = run(["run", str(tmp_path / "job.toml"), "--json", *flags])
        printed = capsys.readouterr()
        assert found == status, printed
        return json.loads(printed.out)

    return call


def published(folder):
    """The current predictions, once it is clear that the version is whole."""
    version = (
        folder / "out/versions" / json.loads((folder / "out/current.json").read_text())["current"]
    )
    found = xr.load_dataset(version / "predictions/p.zarr").drop_vars(INPUTS)
    assert_same(found, distgp.load(folder / "out").predict(POINTS))
    assert json.loads((version / "version.json").read_text())["sources"]
    assert (version / "predictions/p.csv").exists()
    return found


def test_the_life_of_an_archive(job, tmp_path):
    assert job("--dry-run")["action"] == "fit"
    assert not (tmp_path / "out").exists()
    assert job()["status"] == "published"
    first = published(tmp_path)
    assert job()["status"] == "unchanged"
    write(tmp_path, RUNS.isel(run=slice(399, None, -1)))
    assert job()["action"] == "nothing"
    write(tmp_path, RUNS.isel(run=np.roll(np.arange(440), 20)))
    assert job("--dry-run")["reason"] == "new runs: 40"
    assert job()["action"] == "append"
    assert distgp.load(tmp_path / "out/current/model.zarr").describe()["runs"] == 440
    write(tmp_path, RUNS)
    assert "beyond refit" in job()["reason"]
    edited = RUNS.isel(run=slice(3, None)).copy(deep=True)
    edited.y[:2] += 1e-9
    write(tmp_path, edited)
    assert job()["runs"] == {"total": 697, "new": 0, "changed": 2, "removed": 3}
    assert job(text=JOB.replace('"p.csv" }', '"p.csv", noise = false }'))["action"] == "reuse"
    assert job("--rollback", "1")["status"] == "rolled back"
    assert_same(published(tmp_path), first, 0)
    assert "options" in job(text=JOB + "seed = 1\nkeep = 2")["reason"]
    assert len(list((tmp_path / "out/versions").iterdir())) == 2
    assert job("--rollback", "previous")["version"].startswith("000005")
    assert job("--rollback", "1", status=2)["status"] == "error"


def test_the_gate_keeps_the_earlier_version(job, tmp_path):
    version = job()["version"]
    write(tmp_path, RUNS.assign(y=RUNS.y.where(np.arange(700) < 400, 3.0)).isel(run=slice(430)))
    for _ in range(2):
        summary = job(status=1)
        assert (summary["status"], summary["version"]) == ("rejected", version)
        assert "CRPS of 'y' rose" in summary["reason"]
    assert job("--force")["status"] == "published"
    published(tmp_path)


def test_held_out_runs_and_absolute_limits(job, tmp_path):
    wave.runs(200, seed=5).to_netcdf(tmp_path / "test.nc")
    summary = job(
        text=JOB + "validation = { sources = ['test.nc'], max_relative_error = 1e-9 }", status=1
    )
    assert (summary["version"], summary["scores"]["y"]["count"]) == (None, 200)


def test_a_file_still_being_written_waits(job, tmp_path):
    assert job(text=JOB.replace("settle = 0", "settle = 600"))["status"] == "waiting"
    runs, text = (
        ripple.runs(34),
        "sources = ['r*[0-9].nc']\ninputs = ['a', 'b']\ndestination = 'maps'\nbasis.rank = "
        "3\nvalidation.max_worsening = 9",
    )
    for i in range(34):
        runs.isel(run=i).to_netcdf(tmp_path / f"r{i}.nc")
    (tmp_path / "r33.nc").write_bytes(b"half")
    for i in range(30):
        os.utime(tmp_path / f"r{i}.nc", (1e9, 1e9))
    summary = job(text=text)
    assert (summary["runs"]["total"], len(summary["pending"])) == (30, 4)
    os.utime(tmp_path / "r31.nc", (1e9, 1e9))
    assert job(text=text)["action"] == "append"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JOB + "kep = 2", "'kep' is not known. Did you mean 'keep'"),
        (JOB + "keep = 'all'", "'keep' cannot be 'all'"),
        (JOB.replace("inputs", "#"), "'inputs' is missing"),
        (JOB.replace("kernel", "kernal"), "under 'method'.*Did you mean 'kernel'"),
        (
            JOB.replace('["runs.nc"]', '[{ path = "runs.nc", decimal = ";" }]'),
            "'sources.0'.*decimal",
        ),
        (
            JOB.replace('["runs.nc"]', '[{ path = "runs.nc", prefx = "a" }]'),
            "'sources.0.prefx'.*'prefix'",
        ),
        (JOB.replace("p.csv", "../p.csv"), "'predictions.1.file'"),
        (JOB.replace('"out"', '"."'), "holds other files"),
        (JOB.replace("points.nc", "none.nc"), "none.nc does not exist"),
        (JOB + "cluster = 'nowhere'", "is not 'local'"),
    ],
)
def test_a_job_is_checked_before_any_work(job, tmp_path, text, message):
    assert re.search(message, job(text=text, status=2)["reason"])
    assert not (tmp_path / "out").exists()


def test_a_job_with_nothing_to_do_imports_nothing_heavy(job, tmp_path):
    job()
    done = python("-X", "importtime", "-m", "distgp", "run", tmp_path / "job.toml")
    assert not {"numba", "dask", "xarray", "numpy"} & {
        line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()
    }


KILLED = """
import json, os, signal, sys
import dask, distgp, distgp.jobs.builder
from distgp.cli.main import main
from distgp.testing import piston

def job(folder, number, left):
    replace = os.replace
    def dying(*paths, **options):
        nonlocal left
        left -= 1
        print("replace", file=sys.stderr, flush=True)
        if left == 0:
            os.kill(os.getpid(), number)
        replace(*paths, **options)
    os.replace = dying
    sys.argv[1:] = ["run", f"{folder}/job.toml"]
    main()

# Each job is a fork of this process, which has loaded the kernels and started no thread.
with dask.config.set(scheduler="synchronous"):
    method = distgp.Vecchia(kernel="matern72", geometry="scaled", trend="constant")
    distgp.fit(piston.runs(50), inputs=piston.inputs, method=method, transforms="none")
statuses = []
for case in json.loads(sys.argv[1]):
    if not (child := os.fork()):
        job(*case)
    statuses.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
print(json.dumps(statuses))
"""


@pytest.mark.slow
def test_a_job_killed_at_twenty_points_ends_as_an_undisturbed_one(
    job, tmp_path, tmp_path_factory, capsys
):
    job()
    first = published(tmp_path)
    write(tmp_path, RUNS.isel(run=slice(440)))

    def attempt(*cases):
        folders = [tmp_path_factory.mktemp("killed") / "job" for _ in cases]
        for folder in folders:
            shutil.copytree(tmp_path, folder, symlinks=True)
        jobs = [(str(folder), *case) for folder, case in zip(folders, cases, strict=True)]
        done = python("-c", KILLED, json.dumps(jobs))
        return folders, json.loads(done.stdout.splitlines()[-1]), done.stderr.count("replace")

    (folder,), _, total = attempt((0, 0))
    expected = published(folder)
    points = [*np.linspace(1, total - 5, 15).astype(int).tolist(), *range(total - 4, total + 1)]
    kills = [(signal.SIGKILL.value, point) for point in points]
    folders, statuses, _ = attempt(*kills, (signal.SIGTERM.value, total // 2))
    assert statuses == [-9] * 20 + [143]
    resumed = set()
    for folder in folders:
        assert any(published(folder).equals(whole) for whole in (first, expected))
        assert run(["run", str(folder / "job.toml"), "--json"]) == 0
        resumed.add(tuple(json.loads(capsys.readouterr().out).get("resumed", ())))
        assert_same(published(folder), expected, 0)
        assert (folder / "out/current").resolve().name.startswith("000002")
        assert not list(folder.glob("out/versions/*/predictions/.*"))
    assert {(), ("model", "validation")} <= resumed


def test_two_jobs_at_once(job, tmp_path):
    job("--dry-run")
    command = [sys.executable, "-m", "distgp", "run", tmp_path / "job.toml", "--json"]
    rivals = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    statuses = sorted(json.loads(rival.communicate()[0])["status"] for rival in rivals)
    assert statuses in (["busy", "published"], ["published", "unchanged"])
    published(tmp_path)


def test_a_lock_from_another_machine_lapses_and_fences_its_holder(tmp_path, monkeypatch):
    first, second = (lock.Lock(Location.of(tmp_path)) for _ in range(2))
    with first.held():
        monkeypatch.setattr(leases, "_MACHINE", "elsewhere")
        with pytest.raises(lock.Busy, match="holds"), second.held():
            pass
        later = time.time() + lock.LEASE + 1
        monkeypatch.setattr(leases.time, "time", lambda: later)
        with second.held(), pytest.raises(lock.Busy, match="Nothing was published"):
            first.check()


def test_al5083_from_its_published_files(shared, job, tmp_path):
    for path in (shared / "data/al5083").iterdir():
        (tmp_path / path.name).symlink_to(path)
    quick = 'method = { kernel = "matern52", geometry = "scaled", trend = "constant" }\n'
    scores = job(text=quick + (ROOT / "examples/al5083.toml").read_text())["scores"]
    assert list(scores) == [f"shot{shot}_velocity" for shot in (104, 105, 106)]
    assert all(own["relative_error"] < 0.5 for own in scores.values())
    assert 190 < distgp.load(tmp_path / "emulator").basis["shot104_velocity"].center.max() < 210


def test_an_outage_does_not_end_the_renewals(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "LEASE", 0.1)
    held, tries = lock.Lock(Location.of(tmp_path)), threading.Semaphore(0)

    def fail():
        tries.release()
        raise RuntimeError("the endpoint is down")

    monkeypatch.setattr(held, "check", fail)
    with held.held():
        assert all(tries.acquire(timeout=30) for _ in range(3))


def test_an_output_that_turns_constant_is_rejected(job, tmp_path):
    job()
    write(tmp_path, RUNS.assign(y=0 * RUNS.y))
    assert "has become constant" in job(status=1)["reason"]
    assert "by force" in job("--force")["warnings"][-1]
    write(tmp_path, RUNS)
    assert job()["status"] == "published"


def test_the_gate_holds_when_options_and_held_out_runs_both_change(job, tmp_path):
    text = JOB + "validation.sources = ['test.nc']\n"
    wave.runs(200, seed=5).to_netcdf(tmp_path / "test.nc")
    job(text=text)
    wave.runs(201, seed=5).to_netcdf(tmp_path / "test.nc")
    write(tmp_path, RUNS.assign(y=RUNS.y + 5 * (np.arange(700) > 600)))
    assert "CRPS of 'y' rose" in job(text=text + "seed = 1", status=1)["reason"]


def test_touched_files_of_the_current_version_are_waited_for(job, tmp_path):
    text = (
        "sources = ['r*[0-9].nc']\ninputs = ['a', 'b', 'c']\ndestination = 'o'\nmethod = 'vecchia'"
    )
    for i in range(30):
        RUNS.isel(run=i).to_netcdf(tmp_path / f"r{i}.nc")
        os.utime(tmp_path / f"r{i}.nc", (1e9, 1e9))
    version = job(text=text)["version"]
    os.utime(tmp_path / "r3.nc")
    summary = job(text=text)
    assert (summary["status"], summary["version"]) == ("waiting", version)
    os.remove(tmp_path / "r3.nc")
    assert job("--dry-run", text=text)["runs"]["removed"] == 1


def test_warnings_reach_the_summary_and_stay(job, tmp_path):
    write(tmp_path, RUNS.assign(y=RUNS.y.where(np.arange(700) > 4)))
    for status in "published", "unchanged":
        summary = job()
        assert summary["status"] == status
        assert [own[:22] for own in summary["warnings"]] == ["Left out 5 of 700 runs"]


def test_previous_skips_a_version_that_was_rolled_back_from(job, tmp_path):
    good = job()["version"]
    job(text=JOB + "seed = 1")
    job("--rollback", "previous")
    job(text=JOB + "seed = 2")
    assert job("--rollback", "previous")["version"] == good
    assert distgp.load(tmp_path / "out/current").describe()["seed"] == 0


def sweep(settings):
    """Runs along 'a' at a few settings of the other inputs."""
    points = wave.points(settings, seed=3)
    a = np.tile(np.linspace(0, 1, 15), settings)
    inputs = {"a": a, "b": np.repeat(points.b.values, 15), "c": np.repeat(points.c.values, 15)}
    runs = xr.Dataset({name: ("run", values) for name, values in inputs.items()})
    return runs.assign(y=wave(runs))


def test_recorded_scores_that_flatter_do_not_reject_honest_ones(job, tmp_path):
    job()
    path = tmp_path / "out/current/version.json"
    record = json.loads(path.read_text())
    record["scores"]["y"]["crps"] /= 1e4
    path.write_text(json.dumps(record))
    write(tmp_path, RUNS)
    assert job()["status"] == "published"


def test_versions_with_different_hold_outs_are_asked_the_same_question(job, tmp_path):
    """Further values of `a` turn scattered runs into a table, whose hold-out is another."""
    runs = sweep(40)
    first = np.arange(40) * 15 + np.arange(40) % 15
    write(tmp_path, runs.isel(run=first))
    job()
    write(tmp_path, runs)
    summary = job()
    assert summary["status"] == "published"
    assert "runs with the same 'b', 'c'" in summary["hold_out"]
    noise = np.random.default_rng(0).normal(0, 0.5, 600)
    write(tmp_path, runs.assign(y=runs.y + noise))
    assert "CRPS of 'y' rose" in job(status=1)["reason"]


def test_runs_that_contradict_the_model_are_not_appended(job, tmp_path):
    job()
    shifted = RUNS.y.copy(data=RUNS.y.values + 0.05 * (np.arange(700) >= 400))
    write(tmp_path, RUNS.assign(y=shifted).isel(run=slice(430)))
    summary = job(text=JOB + "validation.max_worsening = 1e9")
    assert summary["action"] == "fit"
    assert "contradict the model of 'y'" in summary["reason"]


def test_findings_reach_the_summary_and_the_version(job, tmp_path, capsys):
    write(tmp_path, sweep(8))
    summary = job()
    record = json.loads((tmp_path / "out/current/version.json").read_text())
    assert "few_sites" in {finding["kind"] for finding in summary["findings"]}
    assert (record["findings"], record["hold_out"]) == (summary["findings"], summary["hold_out"])
    assert run(["run", str(tmp_path / "job.toml"), "--force"]) == 0
    assert "only 8 separate groups" in capsys.readouterr().out
