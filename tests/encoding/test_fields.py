import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from examples import PAPER, assert_same, ripple

import distgp
from distgp import Basis
from distgp.cli.main import run
from distgp.encoding.fields import field
from distgp.errors import DataError, OptionError
from distgp.testing import plume

RUNS, TEST = ripple.runs(150), ripple.runs(400, seed=1, design="uniform")


def fit(runs=RUNS, store=None, **options):
    return distgp.fit(runs, inputs=["a", "b"], method=PAPER, basis=Basis(**options), store=store)


@pytest.fixture(scope="module")
def coarse():
    return fit(rank=3)


def test_masks_constants_and_labels(coarse):
    predicted = coarse.predict(TEST, quantiles=[0.1])
    assert predicted.h.dims == predicted.h_sd.dims == TEST.h.dims
    assert predicted.h_quantile.dims == ("quantile", *TEST.h.dims)
    assert (predicted.h.isnull() == TEST.h.isnull()).all()
    assert (predicted.h_sd.isnull() == TEST.h.isnull()).all()
    assert (predicted.h.sel(depth=0) == 4).all()
    assert (predicted.h_sd.sel(depth=0) == 0).all()
    assert (predicted.h.units, predicted.h_sd.units, predicted.depth.units) == ("m", "m", "km")


@pytest.mark.parametrize("rank", [3, None])
def test_the_sd_matches_the_held_out_error_cell_by_cell(rank):
    predicted = fit(ripple.runs(600), rank=rank).predict(ripple.points(3000, seed=1))
    z = (predicted.h - ripple(ripple.points(3000, seed=1))) / predicted.h_sd
    ratio = np.sqrt((z**2).mean("run")).values
    # At the default rank the GPs' errors dominate, and their error bars err on the wide side.
    assert np.nanmin(ratio) > (0.9 if rank else 0.6)
    assert np.nanmax(ratio) < 1.1


def test_the_default_rank_pays(coarse):
    assert fit().score(TEST).rmse < 0.02 * coarse.score(TEST).rmse
    noise = np.random.default_rng(0).normal(size=RUNS.h.shape)
    assert (
        fit(RUNS.assign(h=RUNS.a * RUNS.time + RUNS.h * 0 + noise)).basis["h"].sizes["component"]
        < 4
    )


def test_the_basis_as_labelled_arrays():
    basis = fit(variance=0.99).basis["h"]
    assert basis.explained_variance[:-1].sum() < 0.99 <= basis.explained_variance.sum()
    error = basis.center + xr.dot(basis.weight, basis.pattern, dim="component") - RUNS.h
    left = (error**2).sum() / ((RUNS.h - basis.center) ** 2).sum()
    assert left == pytest.approx(1 - basis.explained_variance.sum())


def test_cell_weights_steer_the_basis_and_follow_labels(coarse):
    weights = (RUNS.time == 1) + 1e-6
    weighted = fit(rank=3, weights=weights[::-1])
    errors = [abs(e.predict(TEST).h - TEST.h).sel(time=1).mean() for e in (weighted, coarse)]
    assert errors[0] < 0.3 * errors[1]
    assert_same(
        fit(RUNS.assign(w=weights), rank=3, weights="w").predict(TEST), weighted.predict(TEST)
    )


def test_several_shapes_and_a_scalar_in_one_emulator(tmp_path):
    def more(runs):
        return runs.assign(
            curve=1e9 + runs.h.mean("depth"),
            top=runs.h.max(["time", "depth"]) + runs.a,
            flat=0 * runs.h[:, 1],
        )

    emu = fit(more(RUNS), rank={"curve": 4})
    assert emu.basis["curve"].sizes["component"] == 4
    assert (emu.score(more(TEST)).relative_error.drop_sel(output="flat") < 0.02).all()
    assert emu.relevance.shape == (4, 2)
    emu.save(tmp_path / "m")
    assert distgp.load(tmp_path / "m").predict(TEST).identical(emu.predict(TEST))
    assert (
        emu.predict({"a": [np.nan], "b": [0.5]})
        .drop_vars("extrapolated")
        .isnull()
        .all()
        .to_dataarray()
        .all()
    )
    assert emu.sample(TEST.isel(run=0), draws=2).flat.shape == (2, 7)
    assert emu.predict(TEST.isel(run=slice(0))).h.shape == (0, 6, 7)


def test_a_run_missing_entirely_is_a_failed_run():
    with pytest.warns(distgp.DistGPWarning, match="1 of 150.*'h'"):
        emu = fit(RUNS.assign(h=RUNS.h.where(RUNS.a != RUNS.a[4])), rank=3)
    assert_same(emu.predict(TEST), fit(RUNS.drop_isel(run=4), rank=3).predict(TEST), 1e-6)
    assert emu.cross_validate().h[4].isnull().all()


@pytest.mark.parametrize("count", [30, 150])
def test_gaps_are_refused_or_dropped_but_never_filled(count):
    runs = RUNS.isel(run=slice(count)).copy(deep=True)
    runs.h[7, 2:, 3] = np.inf
    with pytest.raises(DataError, match=f"1 of {count} runs lack up to 4 cells.*: 7.*drop_runs"):
        fit(runs)
    with pytest.warns(distgp.DistGPWarning, match="Left out 1"):
        assert fit(runs, rank=2, gaps="drop_runs").describe()["runs"] == count - 1
    with pytest.warns(distgp.DistGPWarning, match="Masked 4 cells"):
        assert fit(runs, rank=2, gaps="drop_cells").predict(TEST).h[0].isnull().sum() == 5
    runs.h[:7, 2:, 4] = runs.h[8:, 2:, 4] = np.nan  # Every run now lacks as many cells.
    with pytest.raises(DataError, match="8 cells are missing in some runs"):
        fit(runs)


def test_cross_validation_does_not_let_a_run_shape_its_own_basis():
    rng, both = np.random.default_rng(0), ripple.points(440)
    wave = np.cos(12 * np.outer(both.a, rng.random(900)) + 6 * np.outer(both.b, rng.random(900)))
    both["h"] = ("run", "cell"), wave + rng.normal(size=wave.shape)
    runs, test = both.isel(run=slice(40)), both.isel(run=slice(40, None))
    with warnings.catch_warnings(action="ignore", category=distgp.DistGPWarning):
        emu = fit(runs, rank=8)
    honest = emu.score(test)
    # Two samples of runs, of which one has only 40.
    assert emu.score().rmse == pytest.approx(honest.rmse, rel=0.04)
    assert distgp.scores.rmse(runs.h, emu.cross_validate().h) == pytest.approx(emu.score().rmse)
    assert 0.94 < honest.coverage < 0.965


def test_draws_are_coherent_and_aggregates_agree_with_them(coarse):
    points, weights = TEST.isel(run=slice(3)), RUNS.depth + 1
    # The tolerances are five standard errors of an sd from 20,000 draws, for over 100 values.
    draws, predicted = coarse.sample(points, draws=20_000).h, coarse.predict(points)
    np.testing.assert_allclose(
        draws.std("draw", skipna=False), predicted.h_sd, rtol=0.025, atol=1e-12
    )
    for dim in None, "depth":
        found = coarse.aggregate(points, dim=dim, weights=weights)
        dims = dim or ["time", "depth"]
        xr.testing.assert_allclose(found.h, predicted.h.weighted(weights).mean(dims))
        np.testing.assert_allclose(
            draws.weighted(weights).mean(dims).std("draw", skipna=False), found.h_sd, rtol=0.025
        )
    found = coarse.aggregate(TEST, how="sum")
    z = (found.h - TEST.h.sum(["time", "depth"])) / found.h_sd
    # The correction fits each component to 150 runs, and not their sum.
    assert 0.75 < z.std() < 1.25


def test_aggregates_by_region(coarse):
    regions = xr.concat([RUNS.depth < 0.5, RUNS.depth > 2], "region").assign_coords(
        region=["top", "none"]
    )
    found = coarse.aggregate(TEST.chunk(run=100), dim="depth", weights=regions)
    assert found.h.dims == ("run", "time", "region")
    np.testing.assert_allclose(found.h[..., 0], coarse.predict(TEST).h[..., :3].mean("depth"))
    assert found.h.sel(region="none").isnull().all()


def test_a_selection_computes_only_its_cells(monkeypatch, no_compute):
    emu = distgp.fit(plume.runs(40), inputs=plume.inputs, method=PAPER, basis=Basis(rank=2))
    computed, combine = [], field._combine
    monkeypatch.setattr(field, "_combine", lambda *a: computed.append(a[-1].size) or combine(*a))
    with no_compute():
        lazy = emu.predict(plume.points(5).chunk()).concentration
    part = lazy.sel(x=slice(0, 5), y=slice(0, 5)).compute()
    assert 0 < sum(computed) <= lazy[0].size / 8
    xr.testing.assert_allclose(part, emu.predict(plume.points(5)).concentration[..., :5, :5])


@pytest.mark.parametrize("count", [30, 150])
@pytest.mark.parametrize("chunks", [{"run": 1}, {"time": 4, "depth": 3}, {"run": 17, "depth": 2}])
def test_out_of_core_on_any_chunking(small_blocks, tmp_path, count, chunks):
    runs = RUNS.isel(run=slice(count))
    whole = fit(runs, rank=4)
    with dask.config.set({"distgp.tile-size": 400}):
        stored = fit(runs.chunk(chunks), tmp_path / "m", rank=4)
    expected = whole.predict(TEST.isel(run=slice(50)))
    found = stored.predict(TEST.isel(run=slice(50))).compute()
    assert_same(found, expected, 1e-6)
    assert_same(stored.score(), whole.score(), 1e-6)
    assert_same(stored.cross_validate().compute(), whole.cross_validate(), 1e-6)
    assert not list(tmp_path.rglob("scratch*"))


def test_on_a_cluster_from_an_archive_that_is_read_once(client, small_blocks, tmp_path):
    def logged(values):
        with open(tmp_path / "reads", "a") as log:
            log.write(f"{values.size}\n")
        return values

    data = RUNS.h.chunk(run=40).data.map_blocks(logged, meta=np.empty((0, 0, 0)))
    emu = fit(RUNS.assign(h=RUNS.h.copy(data=data)), tmp_path / "m", rank=3)
    assert np.loadtxt(tmp_path / "reads").sum() == RUNS.h.size
    assert_same(emu.predict(TEST.chunk(run=150)).compute(), fit(rank=3).predict(TEST), 1e-6)
    assert_same(emu.aggregate(TEST), fit(rank=3).aggregate(TEST), 1e-6)


def test_calendars_and_coordinates_survive_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dates = xr.date_range("2000-02-27", periods=6, calendar="noleap", use_cftime=True)
    runs = RUNS.assign_coords(
        time=dates, zone=("depth", list("abcdefg")), area=RUNS.h[0].variable, height=2.0
    )
    runs.to_netcdf("runs.nc")
    assert run(["fit", "runs.nc", "--inputs", "a,b", "--rank", "3", "-o", "m.zarr"]) == 0
    for name in "p.nc", "p.zarr":
        assert run(["predict", "m.zarr", "runs.nc", "-o", name]) == 0
        found = xr.load_dataset(name).drop_vars(["a", "b"])
        xr.testing.assert_equal(found.h.isnull(), runs.h.isnull())
        assert found.time.dt.calendar == "noleap"
        assert found.h.units == "m"
    assert run(["predict", "m.zarr", "runs.nc", "-o", "p.csv"]) == 0
    assert run(["validate", "m.zarr", "runs.nc"]) == run(["info", "m.zarr"]) == 0


def test_held_out_fields_are_matched_by_label(coarse):
    turned = TEST.isel(depth=slice(None, None, -1)).transpose("depth", ...)
    turned["depth"] = turned.depth.astype("f4")
    assert_same(coarse.score(turned), coarse.score(TEST))
    with pytest.raises(DataError, match="lacks the 'time' values 5.0"):
        coarse.score(TEST.isel(time=slice(5)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda emu: fit(rank=2, variance=0.9), "Give one"),
        (lambda emu: fit(variance=99), "between 0 and 1"),
        (lambda emu: fit(rank={"H": 2}), "Did you mean 'h'"),
        (lambda emu: fit(weights=np.ones(7)), "DataArray"),
        (lambda emu: fit(weights=RUNS.depth - 0.5), "not negative"),
        (lambda emu: fit(weights=RUNS.a), "no output has those"),
        (lambda emu: emu.aggregate(TEST, dim="lat"), "No field lies along 'lat'"),
        (lambda emu: emu.predict(TEST.drop_dims("time").rename(run="time")), "lie along 'time'"),
        (lambda emu: emu.sample(TEST, draws=10**7), "Lower draws"),
    ],
)
def test_mistakes(coarse, call, message):
    with pytest.raises((OptionError, DataError), match=message):
        call(coarse)


@pytest.mark.parametrize("spelling", [lambda client: client, lambda client: client.get])
def test_a_client_named_as_the_scheduler_gives_the_same_field(client, spelling):
    a, x = np.linspace(0, 1, 20), np.linspace(0, 1, 6000)
    runs = xr.Dataset({"a": ("run", a), "f": (("run", "x"), 10 + a[:, None] * x)})
    with dask.config.set(scheduler=spelling(client)):
        found = distgp.fit(runs, inputs="a").predict({"a": 0.5}).f.values
    np.testing.assert_allclose(found, 10 + 0.5 * x, atol=1e-3)
