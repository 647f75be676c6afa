"""A glob of tables is one table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distgp
from distgp import File
from distgp.errors import DataError

TABLE = pd.DataFrame({"k": np.arange(9.0) / 4, "mesh": list("abcabcabc"), "y": np.arange(9) ** 2})


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
def test_batches_are_stacked_in_natural_order_and_matched_by_name(tmp_path, suffix):
    batches = {1: TABLE[:4], 2: TABLE[4:5][["y", "k", "mesh"]], 3: TABLE[:0], 10: TABLE[5:]}
    for number, batch in batches.items():
        write = batch.to_parquet if suffix == "parquet" else batch.to_csv
        write(tmp_path / f"batch-{number}.{suffix}", index=False)
    runs = distgp.open_ensemble(tmp_path / f"batch-*.{suffix}")
    assert {name: runs[name].values.tolist() for name in runs} == TABLE.to_dict("list")
    assert runs.k.dtype == float
    assert (runs.k.chunks is not None) == (suffix == "parquet")


def test_batches_keep_their_labels_units_and_options(tmp_path):
    (tmp_path / "a.csv").write_text("run,y\n-,m\n7,70\n5,-1\n")
    (tmp_path / "b.csv").write_text("run,y\n-,m\n6,60.5\n")
    design = xr.Dataset({"k": ("run", [0.5, 0.6, 0.7])}, {"run": [5, 6, 7]})
    runs = distgp.open_ensemble(design, File(tmp_path / "*.csv", missing=-1))
    np.testing.assert_array_equal(runs.y, [np.nan, 60.5, 70])
    assert runs.y.units == "m"


def test_row_names_that_go_on_from_batch_to_batch_do_no_harm(tmp_path):
    TABLE[:4].to_csv(tmp_path / "a.csv")
    TABLE[4:].to_csv(tmp_path / "b.csv")
    np.testing.assert_array_equal(distgp.open_ensemble(tmp_path / "*.csv").y, TABLE.y)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("k,z\n1,2\n", "'y', 'z'"), ("k,y\n-,km\n1,2\n", "units of 'y'"), ("k,y\n1,2\n3\n", "Line 3")],
)
def test_a_batch_unlike_the_rest_is_named_or_left_out(tmp_path, text, cause):
    (tmp_path / "1.csv").write_text(text)
    (tmp_path / "2.csv").write_text("k,y\n2,20\n")
    (tmp_path / "3.csv").write_text("k,y\n3,30\n")
    with pytest.raises(DataError, match=f"1 of the 3 files.*1.csv \\(.*{cause}.*unreadable"):
        distgp.open_ensemble(tmp_path / "*.csv")
    with pytest.warns(distgp.DistGPWarning, match="1.csv.*left out"):
        runs = distgp.open_ensemble(File(tmp_path / "*.csv", unreadable="skip"))
    np.testing.assert_array_equal(runs.y, [20, 30])


def test_netcdf_files_of_several_runs_are_refused_with_a_remedy(tmp_path):
    for name in "ab":
        xr.Dataset({"y": ("run", [1.0, 2.0])}).to_netcdf(tmp_path / f"{name}.nc")
    with pytest.raises(DataError, match="a.nc \\(it holds 2 runs.*one Zarr store"):
        distgp.open_ensemble(tmp_path / "*.nc")
