import io
import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import assert_same, ripple
from matplotlib import pyplot as plt
from scipy import stats

import distgp
from distgp.calibration.implausibility import normal_equivalent
from distgp.cli.main import run
from distgp.design import latin_hypercube, plausible
from distgp.errors import DataError, DistGPWarning, OptionError

QUICK = distgp.ExactGP(kernel="matern52", structure="radial", geometry="scaled", trend="constant")
BOX = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
OBSERVED = {"u": 1.0, "u_sd": 0.02, "v": 0.25, "v_sd": 0.02, "w": 0.1, "w_sd": 0.05}
CANDIDATES = latin_hypercube(BOX, 400, seed=5)
CELLS = ripple({"a": 0.4, "b": 0.6}).isel(depth=slice(1, None))


def emulate(points, outputs="uvw"):
    a, b = points.a, points.b
    runs = points.assign(u=a + b, v=a * b + 0.02 * np.sin(20 * a), w=(a - b) ** 2)
    plain = dict.fromkeys(outputs, "none")
    return distgp.fit(runs, inputs=list(BOX), outputs=list(plain), method=QUICK, transforms=plain)


@pytest.fixture(scope="module")
def waves():
    first = emulate(latin_hypercube(BOX, 20))
    return [first, emulate(plausible(first, OBSERVED, 20), "uv")]


@pytest.fixture(scope="module")
def field():
    return distgp.fit(ripple.runs(40), inputs=["a", "b"], method=QUICK, basis=distgp.Basis(rank=8))


def by_hand(emu, nth):
    predicted = emu.predict(CANDIDATES)
    gaps = [
        abs(predicted[y] - OBSERVED[y]) / np.hypot(predicted[f"{y}_sd"], OBSERVED[f"{y}_sd"])
        for y in emu.outputs
    ]
    return np.sort(gaps, axis=0)[-nth]


@pytest.mark.parametrize("nth", [1, 2])
def test_a_wave_sees_only_what_the_earlier_ones_left(waves, nth):
    match = distgp.history_match(waves, OBSERVED, CANDIDATES, nth=nth)
    first, second = (by_hand(emu, nth) for emu in waves)
    expected = np.where(first > 3, first, np.maximum(first, second))
    np.testing.assert_allclose(match.implausibility, expected, rtol=1e-9)
    np.testing.assert_array_equal(match.ruled_out_by, np.select([first > 3, second > 3], [1, 2]))
    outside = [emu.predict(CANDIDATES).extrapolated for emu in waves]
    np.testing.assert_array_equal(match.extrapolated, np.where(first > 3, *outside))
    share = np.mean(expected <= 3)
    assert match.remaining == share > 0
    assert match.remaining_sd == pytest.approx(np.sqrt(share * (1 - share) / 400), rel=0.05)


def test_lazy_candidates_on_a_cluster(waves, client, no_compute):
    grid = xr.Dataset(
        {"a": ("i", da.linspace(0, 1, 30, chunks=11)), "b": ("j", [0.4, np.nan, 0.6])}
    )
    with no_compute():
        lazy = distgp.history_match(waves, OBSERVED, grid)
    assert_same(lazy.compute(), distgp.history_match(waves, OBSERVED, grid.compute()))
    assert lazy.remaining == lazy.plausible.sum() / 60


def test_a_level_that_a_later_wave_lacks_is_left_to_the_earlier():
    def fitted(levels):
        runs = latin_hypercube({"a": (0, 1), "kind": levels}, 24)
        y = runs.a + 0.3 * (runs.kind == "q") + 5 * (runs.kind == "p")
        return distgp.fit(runs.assign(y=y), inputs=["a", "kind"], method=QUICK)

    emulators = [fitted(["p", "q", "r", "s"]), fitted(["q", "r"])]
    points = {"a": [0.5, 0.2, 0.5, 0.5, 0.5], "kind": ["p", "q", "q", "r", "s"]}
    match = distgp.history_match(emulators, {"y": 0.5, "y_sd": 0.02}, points)
    assert match.ruled_out_by.values.tolist() == [1, 0, 1, 0, 0]
    assert match.extrapolated.values.tolist() == [False] * 4 + [True]
    new = plausible(emulators, {"y": 0.5, "y_sd": 0.02}, 9)
    assert set(new.kind.values) == {"q", "r", "s"}


def test_correlated_errors_give_the_mahalanobis_distance_over_all_cells(field):
    present = CELLS.notnull().values.ravel()
    gaps = np.abs(np.subtract.outer(*2 * [np.arange(present.sum())]))
    errors = 1e-5 * 0.8**gaps
    points = xr.Dataset({"a": ("run", [0.4, 0.402, 0.5]), "b": ("run", [0.6, 0.6, 0.9])})
    match = distgp.history_match(
        field, CELLS.rename("h"), points, model_sd=0.002, error_covariance={"h": errors}
    )
    for number in range(3):
        point = points.isel(run=number)
        draws = field.sample(point, draws=40_000).h.isel(depth=slice(1, None))
        covariance = np.cov(draws.values.reshape(40_000, -1)[:, present].T)
        covariance += errors + 0.002**2 * np.eye(len(errors))
        gap = (field.predict(point).h - CELLS).values.ravel()[present]
        found = match.implausibility[number].item()
        squares = np.array([gap @ np.linalg.solve(covariance, gap)])
        # The emulator's covariance above is that of a sample.
        assert found == pytest.approx(normal_equivalent(squares, len(gap))[0], rel=0.03, abs=0.02)
    assert match.plausible.values.tolist() == [True, True, False]


def test_the_normal_equivalent_has_the_same_tail():
    z = np.array([0.5, 3, 30, 50, 2000])
    np.testing.assert_allclose(normal_equivalent(z**2, 1), z, rtol=1e-7)
    squares = stats.chi2(700).isf(2 * stats.norm.sf([3, 37]))
    np.testing.assert_allclose(normal_equivalent(squares, 700), [3, 37], rtol=1e-6)


@pytest.mark.parametrize("transform", ["none", "log"])
def test_an_error_shared_by_experiments_excuses_only_a_shared_gap(transform):
    runs = latin_hypercube(BOX, 30)
    runs["y"] = np.exp(2 * runs.a * runs.b)
    emu = distgp.fit(runs, inputs=list(BOX), method=QUICK, transforms={"y": transform})
    b = np.linspace(0.1, 0.9, 5)
    shared = {"error_covariance": {"y": np.full((5, 5), 0.2**2)}, "model_sd": 0.02}
    for shift, kept in (0.3, True), (0.15 * (-1) ** np.arange(5), False):
        match = distgp.history_match(emu, {"b": b, "y": np.exp(b) + shift}, {"a": 0.5}, **shared)
        gap = np.exp(b) + shift - emu.predict({"a": 0.5, "b": b}).y.values
        emulated = emu.covariance({"a": 0.5, "b": b}).y.values
        squares = gap @ np.linalg.solve(0.2**2 + 0.02**2 * np.eye(5) + emulated, gap)
        expected = stats.norm.isf(stats.chi2(5).sf(squares) / 2)
        assert match.implausibility.item() == pytest.approx(expected, rel=0.05)
        assert match.plausible == kept


@pytest.mark.parametrize("options", [{}, {"nth": 3}, {"error_covariance": {"h": np.eye(36) / 400}}])
def test_stopping_early_changes_no_verdict(field, options):
    quick, exact = (
        distgp.history_match(field, CELLS.rename("h"), 1500, model_sd=0.05, exact=flag, **options)
        for flag in (False, True)
    )
    finished = quick.implausibility < quick.exact_below
    assert 0 < exact.plausible.sum() <= finished.sum()
    assert (quick.plausible == exact.plausible).all()
    np.testing.assert_allclose(quick.implausibility[finished], exact.implausibility[finished])
    assert np.mean(~np.isclose(quick.implausibility, exact.implausibility)) > 0.25


def test_measurements_beyond_the_basis_are_named(field):
    rough = CELLS + np.random.default_rng(0).normal(0, 0.5, CELLS.shape)
    with pytest.warns(DistGPWarning, match="No parameters can match 'h'"):
        distgp.history_match(field, rough.rename("h"), 5, error_covariance={"h": np.eye(36) / 1e4})


def test_plausible_points_are_those_that_a_match_keeps(waves):
    new = plausible(waves, OBSERVED, 200, bounds=BOX)
    assert distgp.history_match(waves, OBSERVED, new).plausible.all()
    match = distgp.history_match(waves, OBSERVED, 50_000, bounds=BOX)
    assert abs(new.remaining - match.remaining) < 3 * new.remaining_sd < 0.6 * new.remaining
    assert stats.ks_2samp(new.a, match.a[match.plausible]).pvalue > 0.05


def test_mistakes(waves):
    with pytest.raises(DataError, match=r"empty.*wave 1.*a=.*'[uv]' fits worst"):
        plausible(waves, OBSERVED | {"v": 0.8}, 5)
    with pytest.raises(OptionError, match="nth=3, but wave 2 has only 2"):
        distgp.history_match(waves, OBSERVED, 10, nth=3)
    with pytest.raises(OptionError, match="empty"):
        distgp.history_match([], OBSERVED, 10)
    with pytest.raises(OptionError, match="bounds is for candidates that are drawn"):
        distgp.history_match(waves, OBSERVED, CANDIDATES, bounds=BOX)
    with pytest.raises(OptionError, match="'c', which is no parameter"):
        plausible(waves, OBSERVED, 5, bounds={"c": 1})


def test_the_picture_holds_each_bins_least_implausibility_and_share(waves):
    match = distgp.history_match(waves, OBSERVED, CANDIDATES.chunk(150))
    figure = distgp.plot.implausibility(match, CANDIDATES, bins=4)
    least, depth = (figure.axes[i].collections[0].get_array() for i in (1, 2))
    plt.close(figure)
    points = CANDIDATES.a.values, CANDIDATES.b.values
    by_bin = stats.binned_statistic_2d
    np.testing.assert_allclose(least, by_bin(*points, match.implausibility.values, "min", 4)[0])
    shares = by_bin(*points, match.plausible.values, "mean", 4)[0]
    np.testing.assert_allclose(depth.T, shares, atol=1e-12)


@pytest.mark.parametrize("threshold", [2.5, 3.0])
def test_the_pictures_colour_jumps_at_the_threshold(waves, threshold):
    match = distgp.history_match(waves, OBSERVED, CANDIDATES, threshold=threshold)
    figure = distgp.plot.implausibility(match, CANDIDATES)
    plt.close(figure)
    colours = figure.axes[1].collections[0].to_rgba
    kept = colours(np.linspace(0, threshold, 50))
    ruled_out = colours(np.linspace(threshold + 1e-6, 20, 50))
    assert np.linalg.norm(kept[:, None] - ruled_out, axis=-1).min() > 0.4


def test_the_pictures_long_tick_labels_do_not_overlap():
    rng = np.random.default_rng(0)
    columns = {name: ("run", rng.uniform(0.001, 0.01, 500)) for name in "abc"}
    attrs = {"threshold": 3.0, "parameters": list("abc")}
    match = xr.Dataset(columns | {"implausibility": ("run", rng.uniform(0, 9, 500))}, attrs=attrs)
    figure = distgp.plot.implausibility(match)
    figure.draw_without_rendering()
    for ax in figure.axes[6:9]:
        first, second = ax.get_xticklabels()[1:3]
        places = ax.transData.transform([(text.get_position()[0], 0) for text in (first, second)])
        gap = places[1, 0] - places[0, 0]
        angle = np.radians(first.get_rotation())
        first.set_rotation(0)
        box = first.get_window_extent()
        assert gap * np.cos(angle) > box.width or gap * np.sin(angle) > box.height
    plt.close(figure)


def test_the_command(waves, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for number, emu in enumerate(waves):
        emu.save(f"w{number}")
    pd.DataFrame([OBSERVED]).to_csv("seen.csv", index=False)
    CANDIDATES.to_dataframe().to_csv("points.csv", index=False)
    np.savetxt("u.csv", [[1e-4]])
    start = "match w0 w1 seen.csv --model-sd v=0.01 --error-covariance u=u.csv"
    assert run(f"{start} --candidates points.csv -o out.csv --json".split()) == 0
    options = {"model_sd": {"v": 0.01}, "error_covariance": {"u": [[1e-4]]}}
    match = distgp.history_match(waves, OBSERVED, CANDIDATES, **options)
    shares = [row["remaining"] for row in json.loads(capsys.readouterr().out)["waves"]]
    assert shares == [(match.ruled_out_by != 1).mean(), match.remaining]
    written = pd.read_csv("out.csv")
    np.testing.assert_allclose(written.implausibility, match.implausibility, rtol=1e-6)
    np.testing.assert_allclose(written.a, CANDIDATES.a)
    assert run(f"{start} --runs 7".split()) == 0
    new = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert distgp.history_match(waves, OBSERVED, new, **options).plausible.sum() == 7
