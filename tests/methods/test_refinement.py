"""Estimation beyond the sample. A sample of 4,000 runs stands in for that of 100,000."""

import warnings

import dask
import numpy as np
import pytest
from distributed import get_task_stream
from examples import assert_same, model_of

import distgp
from distgp.blocks.column import Runs
from distgp.methods.vecchia import likelihood, refinement
from distgp.methods.vecchia.screening import Pool
from distgp.testing import Simulator

BOX = dict.fromkeys("abc", (0.0, 1.0))
corner = Simulator(
    "y", BOX, lambda a, b, c: np.sin(3 * a) * b + 5 * np.maximum(a + b - 1.9, 0) * np.sin(9 * c), {}
)
OPTIONS = {"trend": "constant", "nugget": 0, "fit_size": 100, "neighbors": 30, "fit_neighbors": 15}


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(distgp.Vecchia, "sample_size", lambda self: 4000)
    stage = refinement.REFINEMENT._replace(fitted=800, tested=500)
    monkeypatch.setattr(refinement, "REFINEMENT", stage)


def fit(runs, store=None, **options):
    method = distgp.Vecchia(**OPTIONS | options)
    return distgp.fit(runs, inputs=list(BOX), method=method, transforms="none", store=store)


def test_a_rare_regime_reaches_the_estimate_on_any_scheduler(client, tmp_path, monkeypatch):
    runs = corner.runs(40_000, design="uniform")
    test = corner.runs(8000, seed=1, design="uniform")
    with dask.config.set(scheduler="threads"):
        refined = fit(runs)
        with monkeypatch.context() as patch:
            patch.setattr(distgp.Vecchia, "_refines", lambda *arguments: False)
            plain = fit(runs)
        assert refined.score(test).rmse < 0.5 * plain.score(test).rmse
    assert refined.relevance.sel(input="c") > 0
    assert any(c["kept"] and "among all" in c["change"] for c in model_of(refined)["candidates"])
    with dask.config.set({"distgp.block-size": 4000, "distgp.part-size": 15_000}):
        spread = fit(runs, tmp_path / "m")
    some = test.isel(run=slice(100))
    assert_same(spread.predict(some), refined.predict(some))


def test_far_from_the_runs_a_refined_model_returns_to_their_mean():
    runs = corner.runs(40_000, design="uniform")
    emu = fit(runs)
    assert any(c["kept"] and c["change"] == "indexed again" for c in model_of(emu)["candidates"])
    with warnings.catch_warnings(action="ignore", category=distgp.DistGPWarning):
        far = emu.predict(dict.fromkeys(BOX, 1e6))
    assert abs(far.y - runs.y.mean()) < 0.05 * runs.y.std()


def test_weights_undo_the_preference_for_large_errors():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal(50_000) * np.where(rng.random(50_000) < 1e-3, 100, 1)
    runs = Runs(errors[:, None], errors, np.arange(len(errors)))
    drawn, weights = Pool(runs, errors, np.ones(len(errors))).draw(2000)
    assert np.sum(np.abs(drawn.y) > 10) > 0.9 * np.sum(np.abs(errors) > 10)
    for power in 1, 2:
        estimate = np.mean(weights * np.abs(drawn.y) ** power)
        assert estimate == pytest.approx(np.mean(np.abs(errors) ** power), rel=0.08)


def test_a_large_fit_size_is_summed_on_the_workers(client, monkeypatch):
    monkeypatch.setattr(likelihood, "SPREAD_RUNS", 500)
    monkeypatch.setattr("distgp.methods.vecchia.method.SPREAD_RUNS", 500)
    runs = corner.runs(1000)
    options = {"fit_size": 1000, "kernel": "matern32", "geometry": "scaled"}
    with get_task_stream() as stream:
        spread = fit(runs, **options)
    assert len({t["worker"] for t in stream.data if "on_patch" in str(t["key"])}) == 2
    with dask.config.set(scheduler="threads"):
        np.testing.assert_array_equal(spread.relevance, fit(runs, **options).relevance)


def test_a_rare_regime_does_not_widen_the_error_bars_everywhere(monkeypatch, tmp_path):
    monkeypatch.setattr(distgp.Vecchia, "sample_size", lambda self: 40_000)
    runs = corner.runs(40_000, design="uniform")
    test = corner.runs(8000, seed=1, design="uniform")
    emu = fit(runs)
    monkeypatch.setattr("distgp.validation.variance.RARE_ERRORS", ())
    usual = fit(runs).score(test)
    found = emu.score(test)
    assert usual.coverage > 0.98
    assert 0.93 < found.coverage < 0.97
    for score in "crps", "interval_score":
        assert found[score] < usual[score]
    emu.save(tmp_path / "m")
    some = test.isel(run=slice(100))
    assert_same(distgp.load(tmp_path / "m").predict(some), emu.predict(some))
