"""Results are replaced whole, and hold whatever the runs were called."""

import csv
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import PAPER, wave
from faults import assert_flushed_first, each_failure, each_kill

import distgp
from distgp.errors import DistGPError, DistGPWarning
from distgp.io import disk, publishing
from distgp.io.location import Location
from distgp.io.writers import write_result, write_tree

OLD = xr.Dataset({"y": ("run", [1.0, 2.0]), "gone": 5.0})
NEW = xr.Dataset({"y": ("run", [3.0, 4.0, 5.0]), "z": 6.0})
PLACES = ["r.zarr", "r.zarr without exchange", "r.nc", "r.csv"]


def write(data, path, overwrite=True):
    try:
        write_result(data, Location.of(path), overwrite=overwrite)
    except DistGPError:
        return False
    return True


def engine(path):
    """Older xarray guesses wrongly for a URL, and for a tree."""
    return "zarr" if str(path).endswith(".zarr") else "netcdf4"


def which(path):
    """0 for the old result, and 1 for the new."""
    is_table = str(path).endswith(".csv")
    found = pd.read_csv(path) if is_table else xr.load_dataset(path, engine=engine(path))
    summary = {name: np.unique(found[name]).tolist() for name in found}
    return [{"y": [1, 2], "gone": [5]}, {"y": [3, 4, 5], "z": [6]}].index(summary)


@pytest.fixture(params=PLACES)
def path(request, tmp_path, monkeypatch):
    name, _, without = request.param.partition(" ")
    if without:
        monkeypatch.setattr(disk, "exchange", lambda *paths: False)
    assert write(OLD, tmp_path / "out" / name)
    return tmp_path / "out" / name


def test_each_operation_of_a_result_fails_in_turn(path):
    failures = each_failure(path.parent, lambda: write(NEW, path), depth=2)
    outcomes = {(succeeded, which(path)) for succeeded in failures}
    assert {(False, 0), (True, 1)} <= outcomes
    assert (True, 0) not in outcomes


def test_no_passing_error_lets_a_result_replace_another(path):
    for succeeded in each_failure(path.parent, lambda: write(NEW, path, overwrite=False)):
        assert (succeeded, which(path)) == (False, 0)


def test_a_kill_at_any_point_of_a_result(path):
    copies = each_kill(path.parent, lambda: write(NEW, path), depth=2)
    found = [which(copy / path.name) for copy in copies]
    assert (found[0], which(path)) == (0, 1)
    assert found == sorted(found)
    for copy, expected in zip(copies, found, strict=True):
        assert distgp.open_ensemble(copy / path.name).y.size == 2 + expected
    assert write(OLD, copies[len(copies) // 2] / path.name)
    assert which(copies[len(copies) // 2] / path.name) == 0


@pytest.mark.parametrize("name", ["r.zarr", "r.parquet"])
def test_a_result_is_flushed_before_it_is_published(tmp_path, name):
    path = tmp_path / name
    assert write(OLD, path)
    assert_flushed_first(tmp_path, lambda: write(NEW, path), path, lambda: tmp_path.rglob("*"))


def test_a_result_on_an_object_store_is_old_or_new_at_every_step(tmp_path, monkeypatch):
    url = f"memory://{tmp_path}/r.zarr"
    assert write(OLD, url)
    found = []

    def watched(method):
        return lambda *arguments: found.append(which(url)) or method(*arguments)

    for name in "commit", "remove":
        monkeypatch.setattr(Location, name, watched(getattr(Location, name)))
    for data in NEW, OLD:
        assert write(data, url)
    assert [k for i, k in enumerate(found) if found[i - 1 : i] != [k]] == [0, 1, 0]
    assert sorted(Location.of(url).files()) == [
        *("gone/c", "gone/zarr.json", "y/c/0", "y/zarr.json", "zarr.json")
    ]


def test_an_interrupted_first_result_on_an_object_store_blocks_nothing(tmp_path, monkeypatch):
    def fail(*arguments):
        move(*arguments)
        raise ConnectionError

    url = f"memory://{tmp_path}/r.zarr"
    move = publishing._move
    with monkeypatch.context() as patch:
        patch.setattr(publishing, "_move", fail)
        assert not write(OLD, url)
    assert write(NEW, url, overwrite=False)
    assert which(url) == 1


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_trace_with_a_slash_in_a_name(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(disk, "exchange", lambda *paths: False)
    path = tmp_path / f"t.{suffix}"
    runs = wave.runs(20).rename(a="m/s", b="m_s", y="L/D")
    emu = distgp.fit(runs, inputs=["m/s", "m_s", "c"], method=PAPER)
    observed = runs[["c", "L/D"]].isel(run=slice(4)).assign({"L/D_sd": 0.3})
    with warnings.catch_warnings(action="ignore", category=DistGPWarning):
        mode = distgp.calibrate_map(emu, observed, parameters=["m/s", "m_s"], starts=1)
    first, second = mode.summary()["mean"].values
    trace = mode.trace
    for _ in range(2):
        with pytest.warns(DistGPWarning, match="cannot hold the names"):
            write_tree(trace, Location.of(path), overwrite=True)
    with xr.open_datatree(path, engine=engine(path)) as tree:
        found = tree["posterior"].load()
        assert (found.m_s_2.item(), found.m_s_2.long_name, found.m_s.item()) == (
            first,
            "m/s",
            second,
        )
        assert tree["observed_data"].L_D.size == 4
    write_tree(trace, Location.of(tmp_path / "t.csv"))
    assert pd.read_csv(tmp_path / "t.csv")["m/s"].item() == pytest.approx(first)


@pytest.mark.parametrize("suffix", ["zarr", "nc", "parquet"])
def test_a_large_result_keeps_its_names_and_its_undecoded_axis(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("distgp.io.writers._GATHER", 0)
    axis = ("age", [0.5, 1.5], {"units": "years since 1850-01-01"})
    data = xr.Dataset({"C/N": (("run", "age"), np.eye(2))}, {"age": axis})
    with warnings.catch_warnings(action="ignore", category=DistGPWarning):
        assert write(data.chunk(run=1), tmp_path / f"r.{suffix}")
    found = distgp.open_ensemble(tmp_path / f"r.{suffix}")
    assert found["C/N"].values.ravel().tolist() == [1, 0, 0, 1]
    assert set(found.age.values) == {0.5, 1.5}


@pytest.mark.parametrize(
    "text", ["\r=2+3", "\t=2+3", "a\r=2+3", "a\t@x", "a;=2+3", "\xa0+2", b"=2"]
)
@pytest.mark.parametrize("separator", ",;\t")
def test_no_cell_of_a_csv_starts_a_formula(tmp_path, text, separator):
    named = xr.Dataset({text if isinstance(text, str) else "y": ("run", [1.5])})
    labelled = xr.Dataset({"y": ("run", [1.5])}, {"run": [text]})
    for data in named, labelled:
        assert write(data, tmp_path / "o.csv")
        with open(tmp_path / "o.csv", newline="", encoding="utf-8") as file:
            rows = list(csv.reader(file, delimiter=separator))
        assert len(rows) == 2
        assert not [c for row in rows for c in row if c.lstrip().startswith(tuple("=+-@"))]
