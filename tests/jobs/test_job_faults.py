"""A job outlasts failing file systems, deleted results and mangled job files."""

import errno
import json
import os
import random
import shutil
import tomllib

import dask
import pandas as pd
import pytest
import xarray as xr
from examples import INPUTS, assert_same, wave
from faults import LONG, assert_flushed_first, each_failure, each_kill

import distgp
from distgp.cli.main import run
from distgp.errors import OptionError
from distgp.jobs.spec import read_job

RUNS = wave.runs(26)
POINTS = wave.points(3, seed=2)
JOB = """sources = ["runs.nc"]
inputs = ["a", "b", "c"]
destination = "out"
settle = 0
keep = 1
seed = 4
method = { kernel = "matern52", geometry = "scaled", trend = "constant", nugget = 0 }
validation.max_worsening = 50
predictions = [{ points = "points.nc", file = "p.csv", quantiles = [0.5] }]
"""


@pytest.fixture
def job(tmp_path, capsys):
    """Runs a job that has published once, and gives its summary."""
    POINTS.to_netcdf(tmp_path / "points.nc")
    (tmp_path / "job.toml").write_text(JOB)

    def call(*flags, runs=None):
        if runs:
            RUNS.isel(run=slice(runs)).to_netcdf(tmp_path / "runs.nc")
        run(["run", str(tmp_path / "job.toml"), "--json", *flags])
        return json.loads(capsys.readouterr().out)

    assert call(runs=24)["status"] == "published"
    return call


def published_runs(out):
    """How many runs the current version has, once it is clear that it is whole."""
    emu = distgp.load(out)
    version = out / "versions" / json.loads((out / "current.json").read_text())["current"]
    found = pd.read_csv(version / "predictions/p.csv").y
    assert found.tolist() == pytest.approx(emu.predict(POINTS).y.values.tolist(), rel=1e-12)
    return json.loads((version / "version.json").read_text())["runs"]["total"]


def test_each_operation_of_a_job_fails_in_turn(job, tmp_path):
    RUNS.to_netcdf(tmp_path / "runs.nc")
    outcomes = set()
    # Saves and results have tests of their own, so the quick mode takes the job's own lines.
    options = {"depth": 1, "modules": ("distgp.jobs", "distgp.store.versions")}
    for status in each_failure(tmp_path / "out", lambda: job()["status"], **options):
        outcomes.add((status, published_runs(tmp_path / "out")))
    assert outcomes - {("error", 26)} == {("error", 24), ("published", 26)}


def test_a_kill_at_any_point_of_a_job(job, tmp_path):
    copies = each_kill(tmp_path / "out", lambda: job(runs=26), depth=3)
    found = list(map(published_runs, copies))
    assert found == sorted(found)
    assert set(found) == {24, 26}


def test_a_version_is_flushed_before_it_is_published(job, tmp_path):
    out = tmp_path / "out"
    files = (out / "versions").rglob
    assert_flushed_first(out, lambda: job(runs=26), out / "current.json", lambda: files("*"))


def test_an_old_version_that_cannot_be_removed_blocks_nothing(job, tmp_path, monkeypatch):
    def refuse(path, *arguments, rmtree=shutil.rmtree, **options):
        if "000001" in str(path):
            raise PermissionError(errno.EACCES, "Permission denied")
        rmtree(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", refuse)
        for runs, status in (25, "published"), (26, "published"), (None, "unchanged"):
            summary = job(runs=runs)
            assert summary["status"] == status
            assert "Could not remove the old version" in summary["warnings"][-1]
    job()
    assert len(os.listdir(tmp_path / "out/versions")) == 1


def test_an_expired_version_stays_while_it_is_read(job, tmp_path):
    expected = distgp.load(tmp_path / "out").predict(POINTS)
    with dask.config.set({"distgp.cache-size": 100}):
        emu = distgp.load(tmp_path / "out")
    assert job(runs=26)["status"] == "published"
    assert_same(emu.predict(POINTS), expected)


def test_a_file_system_without_links(job, tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    for name in "link", "symlink":
        monkeypatch.setattr(os, name, refuse)
    assert job(runs=26)["action"] == "append"
    assert published_runs(tmp_path / "out") == 26


def test_an_idle_job_restores_deleted_predictions(job, tmp_path):
    (tmp_path / "job.toml").write_text(JOB.replace("p.csv", "p.zarr"))
    version = job()["version"]
    result = tmp_path / "out/current/predictions/p.zarr"
    expected = xr.load_dataset(result)
    for delete in lambda: shutil.rmtree(result.parent), (result / "y/c/0").unlink:
        delete()
        assert job("--dry-run")["action"] == "restore"
        summary = job()
        assert (summary["status"], summary["version"]) == ("restored", version)
        assert xr.load_dataset(result).identical(expected)
    assert job()["status"] == "unchanged"


@pytest.mark.parametrize(
    "text",
    [
        "method = " + "[" * 4000 + "]" * 4000,
        "method = " + "{a = " * 4000 + "1" + "}" * 4000,
        "method" + ".a" * 400_000 + " = 1",
        "[method" + " . 'a'" * 90_000 + "]",
        "method.x = " + "[" * 100 + "]" * 100,
    ],
    ids=["arrays", "tables", "key", "header", "parsable"],
)
def test_a_deeply_nested_file_is_refused(tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(OptionError, match="nested over"):
        read_job(str(tmp_path / "job.toml"))


VALUES = ["0", "-1", "1.5", "nan", "inf", "1e400", "true", "1979-05-27", "07:32:00", "{}", "{a=1}"]
VALUES += [f'"{text}"' for text in ("", "a", ".", "\\u0000", "*", "runs.nc", "job.toml/x", "x://y")]
VALUES += ["[]", "[[]]", "[1]", '[""]', '["a","a"]', "[{}]", "{a=[{}]}"]
VALUES += ["9" * 30, "9" * 5000, f'"{"x" * 5000}"']
KEYS = {
    "{key} = {value}": "outputs run_dim cluster refit basis basis.rank basis.weights basis.gaps "
    "basis.variance validation.sources validation.min_coverage inputs sources keep seed settle "
    "method",
    "destination = {value}": "destination",
    "method = {{ {key} = {value} }}": "name kernel nugget neighbors geometry trend fit_size",
    'sources = [{{ path = "runs.nc", {key} = {value} }}]': "encoding separator decimal header "
    "columns sheet curves along variables scale prefix unreadable",
    'predictions = [{{ file = "p.nc", {key} = {value} }}]': "points",
}


def mangled(rng):
    if rng.random() < 0.3:
        content = bytearray(JOB.encode())
        place = rng.randrange(len(content))
        content[place : place + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
        return bytes(content)
    template, key = rng.choice([(t, key) for t, keys in KEYS.items() for key in keys.split()])
    line = template.format(key=key, value=rng.choice(VALUES))
    kept = [old for old in JOB.splitlines() if old.split()[0] != line.split()[0]]
    return "\n".join([*kept, line]).encode()


def test_fuzzed_job_files(job, tmp_path):
    """Each is refused with a message, or is planned just as it is written."""
    rng = random.Random(11)
    statuses = set()
    for _ in range(5000 if LONG else 100):
        content = mangled(rng)
        (tmp_path / "job.toml").write_bytes(content)
        try:
            summary = job("--dry-run")
        except Exception as error:
            error.add_note(repr(content[-200:]))
            raise
        statuses.add(summary["status"])
        if summary["status"] != "error":
            written = tomllib.loads(content.decode().replace("\r", "\n"))
            read = read_job(str(tmp_path / "job.toml"))
            assert all(getattr(read, k) == written[k] for k in {"keep", "seed"} & set(written))
            assert set(read.inputs) <= set(INPUTS)
    assert {"error", "planned"} <= statuses
