"""Each run's inputs meet its own outputs, or the user is told."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distgp
from distgp import DistGPWarning, open_ensemble
from distgp.errors import DataError

IDS = np.arange(1, 41)
MIXED = np.random.default_rng(0).permutation(IDS)
RESULTS = xr.Dataset({"y": ("member", 1.0 * IDS)}, {"member": IDS})


@pytest.fixture(scope="module")
def pattern(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for i in IDS:
        xr.Dataset({"y": 1.0 * i}).to_netcdf(folder / f"run_{i:02}.nc")
    return folder / "run_*.nc"


@pytest.mark.parametrize("name", ["run_id", "Run", "RUN", "id", "member", "case", "Sample No"])
def test_whole_numbers_under_a_labels_name(pattern, name):
    table = pd.DataFrame({name: MIXED, "a": 1.0 * MIXED})
    for results in pattern, RESULTS, pd.DataFrame({"sim_id": IDS, "y": 1.0 * IDS}):
        for joined in open_ensemble(table, results), open_ensemble(results, table):
            np.testing.assert_array_equal(joined.a, joined.y)
            assert set(joined.data_vars) == {"a", "y"}


def test_paths_as_labels_with_a_stranger_on_each_side(pattern):
    paths = [f"/data/r/run_{i + 1:02}.nc" for i in MIXED]
    with pytest.warns(DistGPWarning, match="Left out 2 runs"):
        joined = open_ensemble(pd.DataFrame({"where": paths, "a": MIXED + 1.0}), pattern)
    np.testing.assert_array_equal(joined.a, joined.y)
    assert joined.a.size == 39


def test_a_stray_file_costs_only_itself(tmp_path):
    for name in "01", "01_old", "02", "10":
        xr.Dataset({"y": float(name[:2])}).to_netcdf(tmp_path / f"run_{name}.nc")
    table = pd.DataFrame({"run": [10, 1, 2], "a": [10.0, 1, 2]})
    with pytest.warns(DistGPWarning, match="Left out 1 runs.*'01_old'"):
        joined = open_ensemble(table, tmp_path / "run_*.nc")
    assert joined.a.values.tolist() == joined.y.values.tolist() == [10, 1, 2]


def test_labels_that_count_from_0_and_from_1():
    table = pd.DataFrame({"id": IDS - 1, "a": 1.0 * IDS})
    np.testing.assert_array_equal(open_ensemble(table, RESULTS).a, RESULTS.y)
    for other in (
        table.iloc[MIXED - 1].reset_index(drop=True),
        table.rename(columns={"id": "member"}),
    ):
        with pytest.raises(DataError, match="from 0 to 39.*from 1 to 40"):
            open_ensemble(other, RESULTS)


@pytest.mark.parametrize("dropped", [[7], [0, 39]])
def test_a_filtered_frames_index_is_not_taken_for_labels(dropped):
    table = pd.DataFrame({"a": 1.0 * IDS}).drop(dropped)
    with pytest.raises(DataError, match="has no name.*reset_index"):
        open_ensemble(table, RESULTS.drop_isel(member=dropped))
    joined = open_ensemble(pd.DataFrame({"a": 1.0 * MIXED}, MIXED), RESULTS)
    np.testing.assert_array_equal(joined.a, joined.y)


@pytest.mark.parametrize(
    ("table", "results"),
    [
        (pd.DataFrame({"a": 1.0 * MIXED}).sort_values("a"), {"y": 1.0 * MIXED}),
        (pd.DataFrame({"id": MIXED, "a": 1.0 * MIXED}), {"y": 1.0 * IDS}),
        (pd.DataFrame({"Versuch": MIXED, "a": 1.0 * MIXED}), RESULTS),
    ],
)
def test_a_join_by_position_warns_of_labels_out_of_order(table, results):
    with pytest.warns(DistGPWarning, match="joined by position"):
        open_ensemble(table, results)


def test_mismatched_runs_are_suspected_at_the_fit(runs):
    with pytest.warns(DistGPWarning) as heard:
        distgp.fit(runs.assign(y=runs.y.roll(run=1)), inputs=["a", "b", "c"])
    assert any("explain little of 'y'" in str(own.message) for own in heard)


def members(folder, name):
    for i in range(1, 8):
        xr.Dataset({"y": 1.0 * i}).to_netcdf(folder / name(i))
    return folder / "*.nc"


@pytest.mark.parametrize(
    "name",
    [
        lambda i: f"r{i}i1p2_2015.nc",
        lambda i: f"job{9000 - 13 * i}_m{i:02}.nc",
        lambda i: f"v2.1_{i}_k0.{90 - i}.nc",
    ],
)
@pytest.mark.parametrize("label", [int, float, "ens{:03}".format])
def test_a_member_number_beside_other_numbers(tmp_path, name, label):
    order = [4, 7, 1, 3, 2, 6, 5]
    table = pd.DataFrame({"member": list(map(label, order)), "a": np.array(order, float)})
    files = members(tmp_path, name)
    for joined in open_ensemble(table, files), open_ensemble(files, table):
        np.testing.assert_array_equal(joined.a, joined.y)
        assert joined.a.size == 7


def test_two_numbers_that_could_be_the_member(tmp_path):
    files = members(tmp_path, lambda i: f"node{8 - i}_m{i}.nc")
    with pytest.raises(DataError, match="several ways.*'file'"):
        open_ensemble(pd.DataFrame({"member": range(1, 8), "a": 0.5}), files)


def test_files_whose_names_sort_out_of_their_members_order(tmp_path):
    files = members(tmp_path, lambda i: f"job{500 - 3 * i}_m{i}.nc")
    with pytest.raises(DataError, match="cannot be joined by position.*7, 6, 5"):
        open_ensemble(pd.DataFrame({"a": np.arange(7.0)}), files)
