import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import PAPER, assert_same, python, ripple

import distgp
from distgp import File
from distgp.errors import DataError
from distgp.io.files.listing import list_files
from distgp.io.location import Location
from distgp.jobs.snapshot import take_snapshot
from distgp.jobs.spec import read_job

RUNS = ripple.runs(12)


@pytest.fixture
def pattern(tmp_path):
    for i in range(12):
        own = RUNS.isel(run=i)
        data = (
            own[["h"]]
            .assign(peak=own.h.max())
            .assign_attrs(a=own.a.item(), b=repr(own.b.item()), title="x")
        )
        data.to_netcdf(tmp_path / f"run_{i + 1}.nc", format="NETCDF3_64BIT" if i % 2 else "NETCDF4")
    return str(tmp_path / "run_*.nc")


def test_parameters_in_attributes_and_natural_order(pattern):
    runs = distgp.open_ensemble(pattern)
    assert runs.run.values.tolist() == list(range(1, 13))
    options = {"inputs": ["a", "b"], "method": PAPER, "basis": distgp.Basis(rank=2)}
    expected = distgp.fit(RUNS.assign(peak=RUNS.h.max(["time", "depth"])), **options)
    assert_same(distgp.fit(pattern, **options).predict(RUNS), expected.predict(RUNS))


@pytest.mark.parametrize(
    "labels", [None, {"run": "{:03}"}, {"run": "run_{}"}, {"name": "run_{}.nc"}]
)
def test_parameters_in_a_table(pattern, tmp_path, labels):
    table = pd.DataFrame(
        {"p": RUNS.a} | {k: [v.format(i + 1) for i in range(12)] for k, v in (labels or {}).items()}
    )
    (table[::-1] if labels else table).to_csv(tmp_path / "design.csv", index=False)
    for sources in (tmp_path / "design.csv", pattern), (pattern, tmp_path / "design.csv"):
        runs = distgp.open_ensemble(*sources)
        np.testing.assert_array_equal(runs.p, runs.a)
        np.testing.assert_array_equal(runs.peak, runs.h.max(["time", "depth"]))


def test_unreadable_files_and_other_grids_are_named(pattern, tmp_path):
    (tmp_path / "run_1.nc").write_bytes(b"junk")
    (tmp_path / "run_2.nc").write_bytes((tmp_path / "run_2.nc").read_bytes()[:-40])
    other = xr.load_dataset(tmp_path / "run_5.nc")
    other.assign_coords(time=other.time + 0.5).to_netcdf(tmp_path / "run_5.nc")
    with pytest.raises(
        DataError, match="3 of the 12.*run_1.nc.*run_2.nc.*run_5.nc \\(its 'time' differs"
    ):
        distgp.open_ensemble(pattern)
    with pytest.warns(distgp.DistGPWarning, match="failed runs"):
        runs = distgp.open_ensemble(File(pattern, unreadable="skip"))
    assert np.flatnonzero(runs.h.isnull().all(["time", "depth"])).tolist() == [0, 1, 4]
    with pytest.raises(DataError, match="No file matches"):
        distgp.open_ensemble(tmp_path / "none_*.nc")


def test_more_files_than_may_be_open(pattern, tmp_path):
    for i in range(13, 140):
        (tmp_path / f"run_{i}.nc").write_bytes((tmp_path / "run_1.nc").read_bytes())
    limit = "import resource, sys, distgp; resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))"
    assert (
        python(
            "-c", f"{limit}; print(distgp.open_ensemble(sys.argv[1]).h.values.shape)", pattern
        ).stdout
        == "(139, 6, 7)\n"
    )


def test_folders_that_are_links(tmp_path):
    archive = tmp_path / "archive"
    archive.mkdir()
    for i in range(1, 6):
        folder = tmp_path / ("archive" if i % 2 else "tape") / f"case{i}"
        (folder / "out").mkdir(parents=True)
        xr.Dataset({"y": 1.0 * i}).to_netcdf(folder / "out/h.nc")
        if not i % 2:
            (archive / folder.name).symlink_to(folder)
    (archive / "actual").symlink_to(archive / "case5")
    (archive / "case1/up").symlink_to(archive)
    for glob in "*/out/h.nc", "**/h.nc":
        runs = distgp.open_ensemble(archive / glob)
        assert runs.y.values.tolist() == runs.run.values.tolist() == [1, 2, 3, 4, 5]
    assert len(list_files(Location.of(archive))) == 5
    (archive / "case6").symlink_to(tmp_path / "purged")
    with pytest.warns(distgp.DistGPWarning, match="Cannot enter.*case6"):
        distgp.open_ensemble(archive / "case*/out/h.nc")


def test_a_job_sees_linked_folders_and_takes_markers(tmp_path):
    (tmp_path / "runs").mkdir()
    for i in range(1, 4):
        (tmp_path / f"tape/{i}").mkdir(parents=True)
        xr.Dataset({"k": 1.0 * i, "y": 2.0 - i}).to_netcdf(tmp_path / f"tape/{i}/h.nc")
        (tmp_path / f"runs/{i}").symlink_to(tmp_path / f"tape/{i}")
    (tmp_path / "job.toml").write_text(
        'sources = [{path = "runs/*/h.nc", missing = {y = -1}}]\n'
        'inputs = ["k"]\ndestination = "out"\nsettle = 0\n'
    )
    job = read_job(str(tmp_path / "job.toml"))
    assert len(take_snapshot(job).used) == 3
    np.testing.assert_array_equal(distgp.open_ensemble(job.sources[0].file()).y, [1, 0, np.nan])
