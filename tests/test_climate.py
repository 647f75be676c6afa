"""The habits of climate archives: longitudes, calendars, bounds, units and fill values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distgp
from distgp import DistGPWarning
from distgp.cli.main import run
from distgp.errors import DataError

TIME = xr.date_range("2000-02-01", periods=3, freq="MS", calendar="360_day")
LON = xr.DataArray(np.arange(0.0, 360, 5), dims="lon", attrs={"units": "degrees_east"})


def climate(a, lon=LON, month=None):
    month = xr.DataArray([0, 1, 2], {"time": TIME}) if month is None else month
    return 280 + month * a + (1 + a) * np.sin(np.radians(lon) + a)


def ensemble(count, seed):
    a = xr.DataArray(np.random.default_rng(seed).random(count), dims="run")
    tas = climate(a).assign_coords(lon=LON).transpose("run", ...).assign_attrs(units="K")
    return xr.Dataset({"a": a, "tas": tas, "mean": (a**2).assign_attrs(units="K")})


RUNS, TEST = ensemble(40, 0), ensemble(10, 1)


@pytest.fixture(scope="module")
def emu():
    bounds = np.broadcast_to(TIME.values[:, None], (40, 3, 2))
    return distgp.fit(RUNS.assign(time_bnds=(("run", "time", "nb"), bounds)), inputs="a")


def test_longitudes_from_the_west_are_the_same_cells(emu):
    west = TEST.assign_coords(lon=(TEST.lon + 180) % 360 - 180).sortby("lon")
    xr.testing.assert_allclose(emu.score(west), emu.score(TEST))


def test_stations_in_a_table_with_any_longitude_and_dates_as_text(emu, tmp_path):
    lon, month = np.array([-170.0, -90, -2.5, 45, 357.5, 100]), np.array([0, 1, 2, 2, 29 / 30, 1])
    dates = [f"2000-{day}" for day in ("02-01", "03-01", "04-01", "04-01", "02-30", "03-01")]
    table = {"lon": lon, "time": dates, "tas": climate(0.4, lon, month), "tas_sd": 0.01}
    pd.DataFrame(table).to_csv(tmp_path / "o.csv", index=False)
    found = distgp.calibrate_map(emu, tmp_path / "o.csv", parameters="a")
    assert found.summary()["mean"].item() == pytest.approx(0.4, abs=2e-3)


@pytest.mark.parametrize(
    ("extra", "message"), [({"mean_std": 0.1}, "name it 'mean_sd'"), ({"a": [0, 1]}, "'a' varies")]
)
def test_observed_columns_that_go_unused(emu, extra, message):
    with pytest.warns(DistGPWarning, match=message):
        distgp.calibrate_map(emu, pd.DataFrame({"mean": [0.2, 0.21]} | extra), parameters="a")


def test_outputs_in_other_units(emu):
    other = TEST.assign(tas=TEST.tas.assign_attrs(units="degC"))
    for call in emu.score, lambda runs: emu.update(runs, refit=False):
        with pytest.warns(DistGPWarning, match="'tas' is in 'degC'.*'K'"):
            call(other)


def test_remedies_fit_the_fault(emu):
    with pytest.raises(DataError, match="convert_calendar\\('360_day'\\)"):
        emu.score(TEST.assign_coords(time=pd.date_range("2000-02-01", periods=3, freq="MS")))
    with pytest.raises(DataError, match="NaN for cells that do not count"):
        emu.aggregate(TEST, dim="lon", weights=TEST.lon[:9])


def test_held_out_runs_need_not_have_every_output(emu, tmp_path, monkeypatch):
    with pytest.warns(DistGPWarning, match="no 'tas'"):
        assert emu.score(TEST.drop_vars("tas")).output.values.tolist() == ["mean"]
    monkeypatch.chdir(tmp_path)
    emu.save("m.zarr")
    TEST.drop_vars("tas").to_netcdf("t.nc")
    assert run(["validate", "m.zarr", "t.nc", "--report", "r.html"]) == 0


@pytest.mark.parametrize("fill", [1e20, -9999.0])
def test_a_usual_fill_value_is_named(fill):
    runs = RUNS.assign(tas=RUNS.tas.where(RUNS.lon > 0, fill).astype("f4"))
    with pytest.warns(DistGPWarning, match="'tas' is .*missing value"):
        distgp.fit(runs, inputs="a", basis=distgp.Basis(rank=2))


def test_the_default_fill_of_netcdf_as_ncdump_prints_it():
    runs = RUNS[["a"]].assign(y=RUNS["mean"].where(np.arange(40) > 0, 9.96921e36))
    with pytest.warns(DistGPWarning, match="Left out 1 of 40"):
        distgp.fit(runs, inputs="a")
