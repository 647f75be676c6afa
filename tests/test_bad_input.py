"""What real archives contain."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import INPUTS, PAPER, assert_same, wave

import distgp
from distgp import DistGPWarning
from distgp.errors import DataError, OptionError


def fit(runs, **options):
    return distgp.fit(runs, **{"inputs": INPUTS} | options)


@pytest.mark.parametrize("shift", [0, 1e-13, 1e-9])
def test_duplicates_and_near_duplicates_fit(runs, points, shift):
    copies = runs.assign(a=runs.a + shift)
    emu = fit(xr.concat([runs, copies.assign(y=wave(copies))], "run"), method=PAPER)
    assert emu.score(points).relative_error < 2e-3
    assert emu.score(points).coverage > 0.85
    assert emu.describe()["outputs"]["y"]["models"][0]["jitter"] <= 1e-6


@pytest.mark.parametrize("kernel", ["auto", "squared_exponential"])
def test_a_dense_grid_fits(kernel):
    x, new = np.linspace(0, 1, 4000), np.random.default_rng(0).random(100)
    emu = fit({"a": x, "y": np.sin(3 * x)}, inputs="a", method=distgp.Vecchia(kernel=kernel))
    np.testing.assert_allclose(emu.predict({"a": new}).y, np.sin(3 * new), atol=1e-6)


def test_conflicting_duplicates_mean_noise(runs):
    again = runs.isel(run=[3, 8])
    both = xr.concat([runs, again.assign(y=again.y + 0.05)], "run")
    both["run"] = [f"r{i}" for i in range(402)]
    assert fit(both).describe()["outputs"]["y"]["models"][0]["noise_sd"] > 1e-3
    with pytest.raises(DataError, match=r"nugget=0.*'r3', 'r400'.*'r8', 'r401'"):
        fit(both, method=PAPER)


def test_a_constant_input_is_ignored_by_name(runs, points, emu):
    with pytest.warns(DistGPWarning, match="input 'g'"):
        other = fit(runs.assign(g=0 * runs.a + 9.81), inputs=["g", *INPUTS])
    assert_same(other.predict(points), emu.predict(points), 0)
    assert other.predict(points.assign(g=1.6)).extrapolated.all()


def test_a_constant_output_is_predicted_with_sd_zero(runs, points):
    emu = fit(runs.assign(y=0 * runs.y + 0.1))
    predicted = emu.predict(points)
    assert (predicted.y == 0.1).all()
    assert (predicted.y_sd == 0).all()
    assert (emu.sample(points, draws=2).y == 0.1).all()
    assert emu.score().rmse == 0


def test_units_do_not_matter(runs, points):
    def stretched(data):
        return data.assign(a=1e-9 * data.a, b=1e9 * data.b, y=1e9 + 1e3 * data.y)

    plain = fit(runs, method=PAPER).predict(points)
    other = fit(stretched(runs), method=PAPER).predict(stretched(points))
    # Adding 1e9 rounds the outputs, and the fit passes that on.
    assert (abs((other.y - 1e9) / 1e3 - plain.y) < 0.01 * plain.y_sd).all()
    np.testing.assert_allclose(other.y_sd / 1e3, plain.y_sd, rtol=1e-3)


def test_failed_runs_are_left_out_with_one_warning(runs, points):
    broken = runs.copy(deep=True).assign_coords(run=np.arange(400) + 1000)
    broken.y[[5, 9]], broken.a[11] = [np.nan, np.inf], np.nan
    with pytest.warns(DistGPWarning, match="3 of 400.*1005, 1009, 1011") as caught:
        emu = fit(broken)
    assert len(caught) == 1
    assert_same(emu.predict(points), fit(runs.drop_isel(run=[5, 9, 11])).predict(points))
    assert np.flatnonzero(emu.cross_validate().y.isnull()).tolist() == [5, 9, 11]


@pytest.mark.parametrize("count", [5, 200])
def test_a_nan_point_is_nan_alone(emu, points, count):
    broken = points.isel(run=slice(count)).copy(deep=True)
    broken.a[1], broken.b[3], broken.c[4] = np.nan, np.inf, 1e300
    predicted = emu.predict(broken)
    for values in predicted.y, predicted.y_sd, emu.sample(broken, draws=2).y[0]:
        assert np.flatnonzero(values.isnull()).tolist() == [1, 3]
    assert predicted.y[2] == emu.predict(points).y[2]


@pytest.mark.parametrize("count", [3, 4, 9, 31])
def test_few_runs_and_one_input(count):
    x = np.linspace(0, 1, count)
    with warnings.catch_warnings(action="ignore", category=DistGPWarning):
        emu = fit({"a": x, "y": x**2}, inputs="a")
    new = np.linspace(0.01, 0.99, 50)
    predicted = emu.predict({"a": new})
    assert (abs(predicted.y - new**2) < 4 * predicted.y_sd + 1e-6).all()


def test_zero_points_and_one_point(emu, points):
    for empty in points.isel(run=[]), points.isel(run=[]).chunk():
        assert emu.predict(empty).y.values.shape == (0,)
    assert emu.sample(points.isel(run=[]), draws=3).y.shape == (3, 0)
    assert emu.predict(points.isel(run=0)).y == emu.predict(points).y[0]
    assert emu.sample(points.isel(run=0), draws=3).y.shape == (3,)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_too_few_runs(runs, count):
    with pytest.raises(DataError, match="Too few runs"):
        fit(runs.isel(run=slice(count)))


def test_any_numeric_layout_is_computed_in_float64_and_left_unchanged():
    rng = np.random.default_rng(0)
    table = {
        "a": rng.random(80).astype(np.float32),
        "b": rng.integers(0, 200, 80).astype(np.uint8),
        "c": rng.random(80) < 0.5,
        "d": rng.random(160).astype(">f8")[::2],
    }
    table["y"] = (table["a"] + table["b"] / 99 + table["c"] * table["d"]).astype(">f4")
    plain = {name: np.array(values, float) for name, values in table.items()}
    for values in table.values():
        values.flags.writeable = False
    first, second = (fit(t, inputs=list("abcd"), method=PAPER).predict(t) for t in (table, plain))
    assert_same(first, second, 0)
    assert all((plain[name] == table[name]).all() for name in table)


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ({"note": "3 m"}, {}, "'note'.*holds text.*'3 m'.*naming the outputs"),
        ({"when": pd.Timestamp(0)}, {}, "'when'.*holds dates"),
        ({"temperature": 1.0}, {"inputs": ["temprature"]}, "Did you mean 'temperature'"),
        ({"flow": 1.0}, {"outputs": "Flow"}, "Did you mean 'flow'"),
        ({"y_sd": 1.0}, {}, "'y_sd' is named like a result"),
        ({"extrapolated": 1.0}, {}, "named like a part of every result"),
        ({"z": np.nan}, {}, "'z' has no value in any run"),
        ({}, {"outputs": "a"}, "both an input and an output"),
        ({}, {"inputs": ["a", "a"]}, "repeats 'a'"),
        ({}, {"method": "vecchia"}, r"such as distgp.Vecchia\(\)"),
    ],
)
def test_wrong_names_and_columns(runs, extra, options, message):
    with pytest.raises(distgp.DistGPError, match=message):
        fit(runs.to_dataframe().assign(**extra), **options)


def test_points_that_lack_an_input_or_differ_in_units(emu, points):
    with pytest.raises(DataError, match="'a' is not in.*Did you mean 'A'"):
        emu.predict(points.rename(a="A"))
    with pytest.warns(DistGPWarning, match="'a' is in 'ms'"):
        emu.predict(points.assign(a=points.a.assign_attrs(units="ms")))


def test_a_request_beyond_memory_is_refused_at_once(emu, no_compute):
    grid = xr.Dataset(coords={name: np.linspace(0, 1, 100) for name in INPUTS})
    with (
        no_compute(),
        pytest.raises(OptionError, match=r"1,000,000 points would take \S+ TB.*draws"),
    ):
        emu.sample(grid, draws=1_000_000)


def test_a_scalar_has_no_basis_to_draw(emu):
    with pytest.raises(distgp.errors.OptionError, match="every output here is a scalar: 'y'"):
        distgp.plot.basis(emu)
