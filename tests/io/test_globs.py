import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import PAPER, assert_same, python, ripple

import distgp
from distgp import File
from distgp.errors import DataError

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
