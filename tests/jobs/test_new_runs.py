"""What a job says about a batch that lies far away, that failed, or that disagrees."""

import json
import re

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from examples import ripple, wave

from distgp.cli.main import run
from distgp.encoding.schema import find_schema
from distgp.io.sources import open_source
from distgp.jobs import naming
from distgp.jobs.incoming import read_incoming

JOB = """
sources = ["batch-*.csv"]
inputs = ["a", "b", "c"]
destination = "out"
settle = 0
method = { kernel = "matern72", geometry = "scaled", trend = "constant", nugget = "auto" }
"""
LENIENT = JOB + "validation.max_worsening = 1e9\n"


def batch(count, seed):
    frame = wave.runs(count, seed=seed).to_dataframe().reset_index(drop=True)
    return frame.assign(run=1000 * seed + np.arange(count))


@pytest.fixture
def save(tmp_path):
    return lambda frame, number: frame.to_csv(tmp_path / f"batch-{number}.csv", index=False)


@pytest.fixture
def job(tmp_path, capsys):
    def call(*flags, text=LENIENT, status=0):
        (tmp_path / "job.toml").write_text(text)
        found = run(["run", str(tmp_path / "job.toml"), "--json", *flags])
        printed = capsys.readouterr()
        assert found == status, printed
        return json.loads(printed.out) | {"log": printed.err}

    return call


@pytest.fixture
def first_version(job, save):
    save(batch(200, 3), 3)
    job()


def messages(summary, kind):
    return [finding["message"] for finding in summary["findings"] if finding["kind"] == kind]


@pytest.mark.parametrize(("count", "shift", "number"), [(15, -4, 4), (80, 2, 1)])
def test_distant_runs_are_published_with_a_warning(first_version, job, save, count, shift, number):
    far = batch(count, 4)
    far.loc[1:, "a"] += shift
    save(far, number)
    save(batch(5, 5), 5)
    planned = job("--dry-run")
    summary = job()
    (message,) = messages(summary, "distant_runs")
    old = batch(200, 3).a
    assert summary["status"] == "published"
    assert (
        f"{count - 1} new runs have 'a' at {far.a[1:].min():.6g} to {far.a[1:].max():.6g}"
        in message
    )
    assert f"{old.min():.6g} to {old.max():.6g}. They are in batch-{number}.csv." in message
    assert "labels: 4001, 4002" in message
    assert f"Warning: {message}" in summary["log"]
    assert all(message in each["warnings"] for each in (planned, summary, job()))


@pytest.mark.parametrize("reach", [1.05, 3])
def test_a_box_that_grows_without_a_gap_is_no_news(first_version, job, save, reach, monkeypatch):
    monkeypatch.delattr(naming, "open_file")  # No table is read again.
    wider = batch(40, 4).assign(a=np.linspace(0, reach, 40))
    save(wider.assign(y=wave(wider.to_xarray()).values), 4)
    assert job()["warnings"] == []


def test_the_next_level_of_an_input_is_not_distant(job, save):
    save(batch(100, 3).assign(c=np.arange(100) % 2 + 1), 3)
    job()
    save(batch(10, 4).assign(c=3), 4)
    assert not any("far outside" in text for text in job("--dry-run")["warnings"])
    save(batch(10, 4).assign(c=30), 4)
    assert any("'c' at 30, far outside" in text for text in job("--dry-run")["warnings"])


def test_the_gap_of_a_logarithmic_input_is_measured_in_logarithms(job, save):
    text = LENIENT + "transforms.a = 'log'"
    save(batch(100, 3).assign(a=np.geomspace(1, 1000, 100)), 3)
    job(text=text)
    save(batch(10, 4).assign(a=np.linspace(3000, 4000, 10)), 4)
    assert job("--dry-run", text=text)["warnings"] == []
    save(batch(10, 4).assign(a=np.linspace(1e-4, 1e-3, 10)), 4)
    assert "far outside" in job("--dry-run", text=text)["warnings"][0]


@pytest.mark.parametrize(("usable", "start"), [(0, "None of the 80"), (9, "Only 9 of the 80")])
def test_failed_runs_are_reported_and_are_no_growth(first_version, job, save, usable, start):
    failed = batch(80, 4)
    failed.loc[usable:, "y"] = np.nan
    failed.loc[usable:, "a"] += 9  # They do not widen the box.
    save(failed, 4)
    summary = job()
    (message,) = messages(summary, "failed_runs")
    assert (summary["action"], summary["reason"]) == ("append", f"new runs: 80; usable: {usable}")
    assert message.startswith(f"{start} new runs can be used")
    assert "batch-4.csv" in message
    assert message in summary["warnings"]
    assert not messages(summary, "distant_runs")
    few = batch(10, 5)
    few.loc[0, "y"] = np.nan
    save(few, 5)
    summary = job()
    assert (summary["action"], messages(summary, "failed_runs")) == ("append", [])
    save(batch(91 - usable, 6), 6)
    assert "runs grew by 50%" in job("--dry-run")["reason"]


def test_growth_in_a_destination_that_never_counted_usable_runs(first_version, job, save, tmp_path):
    save(batch(20, 4), 4)
    job()
    path = tmp_path / "out/current/version.json"
    record = json.loads(path.read_text())
    del record["usable_runs"], record["fitted_usable_runs"]
    path.write_text(json.dumps(record))
    save(batch(40, 5), 5)
    assert "runs grew by 30%" in job("--dry-run")["reason"]


def test_a_batch_that_lacks_one_output_is_reported(job, save):
    save(batch(100, 3).eval("z = a + b"), 3)
    job()
    save(batch(10, 4).assign(z=np.nan), 4)
    (message,) = job("--dry-run")["warnings"]
    assert message.startswith("10 of the 10 usable new runs have no value of 'z'")


@pytest.mark.parametrize(
    ("error", "how"),
    [
        (5, "on average 5 above"),
        (-5, "on average 5 below"),
        (np.tile([5, -5], 8), "typically 5 to either side"),
    ],
)
def test_a_rejection_names_the_runs_that_disagree(first_version, job, save, error, how):
    bad = batch(16, 4)
    save(bad.assign(y=bad.y + error), 4)
    save(batch(60, 5), 5)
    summary = job(text=JOB, status=1)
    (message,) = messages(summary, "disagreeing_runs")
    assert re.match(rf"16 of the 76 usable new runs disagree .* on 'y': they lie {how}", message)
    assert "They are in batch-4.csv. Their labels: 4000, 4001" in message
    assert not messages(summary, "next_runs")
    assert message in job(text=JOB, status=1)["reason"]


def test_a_rejection_names_one_changed_run(first_version, job, save):
    edited = batch(200, 3)
    edited.loc[7, "y"] += 50
    save(edited, 3)
    reason = job(text=JOB, status=1)["reason"]
    assert "They are in batch-3.csv. Their labels: 3007." in reason


def test_good_runs_are_not_blamed_for_a_stricter_rule(first_version, job, save):
    save(batch(40, 4), 4)
    summary = job(text=JOB + "validation.max_relative_error = 1e-12", status=1)
    assert not messages(summary, "disagreeing_runs")


def test_fields_in_a_file_for_each_run(job, tmp_path):
    text = "sources = ['r*.nc']\ninputs = ['a', 'b']\ndestination = 'maps'\nsettle = 0\n"
    text += "basis = { rank = 3, gaps = 'drop_runs' }"
    runs = ripple.runs(43)
    field = next(name for name in runs.data_vars if runs[name].ndim > 1)
    for i in range(40):
        runs.isel(run=i).to_netcdf(tmp_path / f"r{i}.nc")
    job(text=text)
    runs[field][40] += 100
    runs[field][41:, 0] = np.nan
    for i in range(40, 43):
        runs.isel(run=i).to_netcdf(tmp_path / f"r{i}.nc")
    summary = job(text=text + "\nvalidation.max_relative_error = 1e-9", status=1)
    assert "on average 100 above" in summary["reason"]
    assert "They are in r40.nc." in summary["reason"]
    assert "They are in r41.nc, r42.nc." in messages(summary, "failed_runs")[0]


@pytest.mark.parametrize("rows", [np.arange(990, 1000), np.array([910, 950, 999])])
def test_only_the_chunks_of_new_runs_are_read(rows):
    read = []

    def chunk(values):
        read.append(values[0])
        return values

    column = da.arange(1000.0, chunks=100).map_blocks(chunk, meta=np.empty(0))
    runs = xr.Dataset({"a": ("run", column), "y": ("run", 2 * column)})
    schema = find_schema(open_source(runs), ["a"], ["y"], None)
    read.clear()
    incoming = read_incoming(schema, rows, "new runs", {})
    assert incoming.spans == {"a": (rows[0], 999)}
    assert set(read) == {900}
