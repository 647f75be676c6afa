"""Reading ensembles, and writing results."""

import gzip
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from examples import INPUTS, assert_same

import distgp
from distgp import DistGPWarning, open_ensemble
from distgp.errors import DataError, OptionError, redact
from distgp.io.location import Location
from distgp.io.writers import write_result

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

SHARDS = {name: {"chunks": (25,), "shards": (100,)} for name in "abcy"}
SAVERS = {
    "v2.zarr": lambda data, path: data.chunk(run=70).to_zarr(path, zarr_format=2),
    "v3.zarr": lambda data, path: data.chunk(run=33).to_zarr(path, zarr_format=3),
    "sharded.zarr": lambda data, path: data.to_zarr(path, encoding=SHARDS),
    "3.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "4.nc": lambda data, path: data.to_netcdf(path),
    "t.csv": lambda data, path: data.to_dataframe().to_csv(path, index=False),
    "t.csv.gz": lambda data, path: data.to_dataframe().to_csv(path),
    "t.tsv": lambda data, path: data.to_dataframe().to_csv(path, sep="\t", index=False),
    "t.parquet": lambda data, path: data.to_dataframe().to_parquet(path, row_group_size=90),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_emulator(name, runs, points, emu, tmp_path):
    SAVERS[name](runs, tmp_path / name)
    assert_same(distgp.fit(tmp_path / name, inputs=INPUTS).predict(points), emu.predict(points), 0)


def test_opening_is_lazy(runs, tmp_path, no_compute):
    SAVERS["v3.zarr"](runs, tmp_path / "r.zarr")
    with no_compute():
        assert open_ensemble(tmp_path / "r.zarr").y.chunks[0][0] == 33


@pytest.mark.parametrize("decoded", [True, False])
def test_packing_and_fill_values_are_undone_and_not_inherited(runs, points, tmp_path, decoded):
    holed = runs.assign(y=runs.y.where(np.arange(400) != 7))
    packing = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -9999}
    holed.to_netcdf(tmp_path / "r.nc", encoding={"y": packing})
    with pytest.warns(DistGPWarning, match="1 of 400"):
        emu = distgp.fit(xr.load_dataset(tmp_path / "r.nc", mask_and_scale=decoded), inputs=INPUTS)
    predicted = emu.predict(points)
    assert abs(predicted.y - points.y).mean() < 2e-3
    assert (predicted.y.encoding, predicted.y.attrs) == ({}, {"units": "m"})


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_calendars_and_text_labels_survive(emu, points, tmp_path, suffix):
    times = xr.date_range("2001-02-01", periods=200, calendar="noleap", use_cftime=True)
    labelled = points.rename(run="time").assign_coords(time=times, site=("time", ["é"] * 200))
    labelled.to_netcdf(tmp_path / "p.nc")
    write_result(emu.predict(tmp_path / "p.nc"), Location.of(tmp_path / f"out.{suffix}"))
    back = xr.load_dataset(tmp_path / f"out.{suffix}")
    assert back.time.dt.calendar == "noleap"
    assert back.time.values.tolist() == times.tolist()
    assert back.site.values[3] == "é"


@pytest.mark.parametrize("suffix", ["zarr", "nc", "csv", "csv.gz", "parquet"])
def test_ragged_chunks_are_written_whole(emu, points, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("distgp.io.writers._GATHER", 0)
    monkeypatch.setattr("distgp.io.writers._TABLE_ROWS", 64)
    path = tmp_path / f"out.{suffix}"
    write_result(emu.predict(points.chunk(run=(3, 120, 1, 76))), Location.of(path))
    assert_same(open_ensemble(path), emu.predict(points), 0)
    assert [p.name for p in tmp_path.iterdir()] == [path.name]


def test_results_replace_only_on_request_and_never_a_foreign_folder(points, tmp_path):
    points.to_zarr(tmp_path / "mine.zarr")
    with pytest.raises(OptionError, match="exists. Pass --force"):
        write_result(points, Location.of(tmp_path / "mine.zarr"))
    with pytest.raises(OptionError, match="no results of distgp"):
        write_result(points, Location.of(tmp_path / "mine.zarr"), overwrite=True)


def test_names_and_labels_in_csv_are_never_formulas(tmp_path):
    data = xr.Dataset({"=cmd()": ("run", [-1.5, 2.0])}, {"run": ["@x", "+1"]})
    write_result(data, Location.of(tmp_path / "o.csv"))
    assert (tmp_path / "o.csv").read_text().split() == ["run,'=cmd()", "'@x,-1.5", "'+1,2.0"]


def test_sources_are_joined_by_label(runs, tmp_path):
    labelled = runs.assign_coords(run=[f"r{i}" for i in range(400)])
    labelled[INPUTS].to_dataframe().sample(frac=1, random_state=0)[:-2].to_csv(tmp_path / "d.csv")
    with pytest.warns(DistGPWarning, match="2 runs that are in only one"):
        joined = open_ensemble(tmp_path / "d.csv", labelled[["y"]])
    assert joined.sizes["run"] == 398
    np.testing.assert_array_equal(joined.y, labelled.y.sel(run=joined.run))
    np.testing.assert_array_equal(joined.a, labelled.a.sel(run=joined.run))


def test_sources_without_labels_are_joined_by_position_or_refused(runs):
    design, results = pd.DataFrame({"a": runs.a.values}), runs[["y"]].rename(run="ens")
    assert open_ensemble(design, results).a.dims == ("ens",)
    with pytest.raises(DataError, match="399 runs.*400.*labels"):
        open_ensemble(design[:-1], results)
    with pytest.raises(DataError, match="both have 'a'"):
        open_ensemble(design, design + 1)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", b"", "is empty"),
        ("t.csv", b"a,b,y\n1,2,3\n4,5\n", "Line 3.*2 fields"),
        ("t.csv", b"a,a,y\n1,2,3\n", "several columns named 'a'"),
        ("t.csv.gz", gzip.compress(b"a,y\n1,2\n" * 99)[:-9], "whole"),
        ("t.nc", b"not netcdf", "Cannot read"),
        ("t.parquet", b"PAR1", "Cannot read"),
    ],
    ids=range(6),
)
def test_unreadable_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=message):
        open_ensemble(tmp_path / name)
    with pytest.raises(DataError, match=f"does not exist. Did you mean '{name}'"):
        open_ensemble(tmp_path / f"s{name}")


def test_secrets_are_cut_from_urls():
    assert redact("s3://key:se/cret@bucket/x") == "s3://bucket/x"
    assert redact("at https://u:p@host:80/x?token=1 now") == "at https://host:80/x now"


def preallocated(path, runs, zarr_format, **options):
    """As zarr-python writes by default, with the last quarter of the output still to come."""
    group = zarr.open_group(path, zarr_format=zarr_format)
    dims = {"dimension_names": ["run"]}
    dims = dims if zarr_format == 3 else {"attributes": {"_ARRAY_DIMENSIONS": ["run"]}}
    y = group.create_array("y", shape=(400,), chunks=(100,), dtype="f8", **dims, **options)
    y[:300] = runs.y.values[:300]
    return y


@pytest.mark.parametrize("options", [{}, {"shards": (100,)}])
def test_unwritten_chunks_that_read_as_zeros_are_named(runs, tmp_path, options):
    y = preallocated(tmp_path, runs, 3, **options)
    with pytest.warns(DistGPWarning, match="'y' were never written"):
        open_ensemble(tmp_path)
    y[300:] = 1.0
    assert open_ensemble(tmp_path).y[-1] == 1


def test_a_fill_value_that_hides_zeros_is_named(runs, tmp_path):
    preallocated(tmp_path, runs, 2)
    with pytest.warns(DistGPWarning, match="zeros count as missing"):
        open_ensemble(tmp_path)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_unwritten_chunks_of_nan_are_failed_runs(runs, tmp_path, zarr_format):
    preallocated(tmp_path, runs, zarr_format, fill_value=np.nan)
    assert open_ensemble(tmp_path).y.isnull().sum() == 100


def test_a_source_that_a_task_cannot_see_is_an_error(runs, tmp_path):
    runs.to_zarr(tmp_path / "runs.zarr")
    opened = open_ensemble(tmp_path / "runs.zarr")
    (tmp_path / "runs.zarr").rename(tmp_path / "elsewhere")
    with pytest.raises(DataError, match="a worker cannot see it"):
        opened.load()


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs Linux's /proc")
@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_a_result_that_workers_write_elsewhere_is_an_error(
    client, points, tmp_path, monkeypatch, name
):
    monkeypatch.setattr("distgp.io.writers._GATHER", 0)
    home, own = os.getcwd(), tmp_path / "client"
    own.mkdir()
    monkeypatch.chdir(own)
    client.run(os.chdir, tmp_path)
    try:
        with pytest.raises(OptionError, match="did not arrive"):
            write_result(points.chunk(run=50), Location.of(f"/proc/self/cwd/{name}"))
    finally:
        client.run(os.chdir, home)
    assert not list(own.iterdir())
