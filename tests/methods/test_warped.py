"""Deep GPs of more runs than their chains take."""

from dataclasses import replace

import dask
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from examples import assert_same, model_of

import distgp
from distgp import DeepGP
from distgp.errors import OptionError
from distgp.methods.deep.warping import fit_warping
from distgp.methods.geometry import Geometry
from distgp.methods.vecchia import refinement
from distgp.testing import Simulator

front = Simulator(
    "y", {"a": (0.0, 1.0), "b": (0.0, 1.0)}, lambda a, b: np.tanh(25 * (a - 0.3 - (b - 0.5) ** 2))
)
METHOD = DeepGP(fit_size=70, chains=1, burn=1500, draws=4, thin=10, nugget=1e-3)
RUNS = front.runs(260, noise=0.01)
TEST = front.runs(150, seed=1)
OPTIONS = {"inputs": ["a", "b"], "method": METHOD, "transforms": "none"}


@pytest.fixture(scope="module")
def warped():
    return distgp.fit(RUNS, **OPTIONS)


def test_a_warping_reproduces_a_smooth_map_between_its_runs():
    def latent(x):
        return np.column_stack([np.tanh(6 * x[:, 0] - 3), x[:, 1] * (1 + x[:, 0])])

    x, new = np.split(np.random.default_rng(0).random((450, 2)), [400])
    warping = fit_warping(x, latent(x), Geometry.scaled(np.ones(2)))
    expected = (latent(new) - latent(x).min(axis=0)) / np.ptp(latent(x), axis=0)
    np.testing.assert_allclose(warping.widened(new), np.hstack([new, expected]), atol=5e-3)


def test_the_warping_is_kept_where_it_pays_and_stretches_the_fast_part(warped):
    assert model_of(warped)["warped"]
    stationary = distgp.Vecchia(kernel="matern72", geometry="scaled", trend="constant")
    plain = distgp.fit(RUNS, **OPTIONS | {"method": stationary})
    assert warped.score(TEST).crps < plain.score(TEST).crps
    fast, slow = warped.lengthscales({"a": [0.3, 0.9], "b": 0.5}).y.sel(input="a")
    assert 2 * fast < slow


def test_its_gradient_and_covariance_follow_its_predictions(warped):
    points = TEST.isel(run=slice(12))
    gradient = warped.gradient(points).y
    for name in "ab":
        ahead, behind = (
            warped.predict(points.assign({name: points[name] + s})) for s in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(gradient.sel(input=name), (ahead.y - behind.y) / 2e-6, atol=1e-3)
    variance = warped.predict(points).y_sd ** 2
    np.testing.assert_allclose(np.diag(warped.covariance(points).y), variance)


def test_blocks_on_a_cluster_give_the_same_emulator(warped, client, small_blocks, tmp_path):
    stored = distgp.fit(RUNS, store=tmp_path / "m", **OPTIONS)
    found = stored.predict(TEST.chunk(run=80)).compute()
    with dask.config.set(scheduler="threads"):
        assert_same(found, warped.predict(TEST))
        assert stored.chains["y"].identical(warped.chains["y"])


def test_chains_cover_the_subset_and_can_be_continued(warped):
    chains = warped.chains["y"]
    np.testing.assert_array_equal(chains.a, RUNS.a.isel(run=chains.run))
    assert chains.latent.notnull().all()
    assert chains.sizes["run"] == 70
    longer = warped.extend_chains(2)
    assert longer.chains["y"].latent.isel(draw=slice(4)).identical(chains.latent)
    assert 0 < abs(longer.predict(TEST).y - warped.predict(TEST).y).max() < 0.5


def test_new_runs_pass_through_the_same_warping(warped):
    new = TEST.isel(run=slice(20))
    longer = warped.update(new, refit=False)
    with pytest.warns(distgp.DistGPWarning, match="runs that the emulator was fitted to"):
        after = longer.score(new).rmse
    assert after < 0.8 * warped.score(new).rmse
    assert longer.chains["y"].latent.values.tolist() == warped.chains["y"].latent.values.tolist()


def test_error_bars_follow_the_regime_and_survive_a_store(tmp_path):
    step = Simulator("y", {"a": (0.0, 1.0)}, lambda a: xr.where(a < 0.4, np.sin(9 * a), a))
    method = DeepGP(fit_size=30, chains=1, burn=50, draws=2, thin=2, nugget=0)
    emu = distgp.fit(step.runs(3000), inputs="a", method=method, transforms="none")
    test = step.runs(1000, seed=1)
    predicted = emu.predict(test)
    assert abs(test.a[predicted.y_sd.argmax("run")] - 0.4) < 0.01
    assert predicted.y_sd.max() > 100 * predicted.y_sd.median()
    emu.save(tmp_path / "m")
    assert_same(distgp.load(tmp_path / "m").predict(test), predicted)


def test_an_archive_larger_than_its_sample_is_refined_through_the_warping(warped, monkeypatch):
    monkeypatch.setattr(DeepGP, "sample_size", lambda self: 260)
    monkeypatch.setattr(DeepGP, "_chains", lambda *arguments: warped._state.models[0].model.chains)
    stage = refinement.REFINEMENT._replace(fitted=100, tested=100)
    monkeypatch.setattr(refinement, "REFINEMENT", stage)
    emu = distgp.fit(front.runs(900, noise=0.01), **OPTIONS)
    assert model_of(emu)["warped"]
    assert emu.score(TEST).rmse < warped.score(TEST).rmse


def test_the_picture_shows_the_stretch(warped, emu):
    figure = distgp.plot.warping(warped)
    assert [ax.get_xlabel() for ax in figure.axes[:3]] == ["a", "b", "a"]
    for line in figure.axes[0].lines:
        distance = line.get_ydata()
        assert distance[40] - distance[20] > distance[100] - distance[80]
    plt.close(figure)
    with pytest.raises(OptionError, match="no warping"):
        distgp.plot.warping(emu)


def test_sampling_the_layers_needs_every_run_in_the_chains():
    with pytest.raises(OptionError, match="raise fit_size"):
        distgp.fit(RUNS, **OPTIONS | {"method": replace(METHOD, mean_map=False)})
