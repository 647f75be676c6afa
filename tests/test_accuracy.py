"""Geometries, the global trend, the search among them, and local error bars."""

import json
from dataclasses import replace

import dask
import numpy as np
import oracles
import pytest
from examples import INPUTS, PAPER, assert_same, wave

import distgp
from distgp import Vecchia
from distgp.blocks.column import Runs
from distgp.emulator.summary import as_text
from distgp.kernels.radial import Radial, radial_sum
from distgp.kernels.warp import warp, warp_slopes
from distgp.methods.geometry import Geometry
from distgp.methods.vecchia.gauss_newton import GeometryFamily, visit
from distgp.methods.vecchia.likelihood import ConditioningSets
from distgp.methods.vecchia.parameters import Parameters
from distgp.testing import Simulator, borehole

BOX = dict.fromkeys("abc", (0.0, 1.0))
ridge = Simulator("y", BOX, lambda a, b, c: np.sin(9 * (a - b + 0.5 * c)))
logged = Simulator("y", BOX, lambda a, b, c: np.sin(2 * np.log(a + 0.003)) + b * c)


def model_of(emu):
    return next(iter(emu.describe()["outputs"].values()))["models"][0]


@pytest.mark.parametrize("shape", [(0.0, 0.0), (6.0, -0.8), (-3.0, 1.4)])
def test_the_warp_is_monotone_and_its_slopes_match_differences(shape):
    u = np.linspace(-0.3, 1.3, 161)[:, None]
    assert (np.diff(warp(u, np.array([shape])), axis=0) > 0).all()
    np.testing.assert_allclose(
        warp(np.array([[0.0], [1.0]]), np.array([shape])), [[0], [1]], atol=1e-12
    )
    expected = oracles.differences(lambda own: warp(u, own[None]), np.array(shape), 1e-4)
    np.testing.assert_allclose(warp_slopes(u, np.array([shape])), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("smoothness", [0.5, 2.5, 1.3, np.inf])
@pytest.mark.parametrize(
    ("warped", "linear"), [(False, False), (True, False), (False, True), (True, True)]
)
def test_the_adjoint_gradient_matches_differences_and_the_dense_likelihood(
    smoothness, warped, linear
):
    rng = np.random.default_rng(0)
    x, y = rng.random((41, 4)), rng.normal(size=41)
    family = GeometryFamily.around(
        Geometry.scaled(np.array([2.0, 0, 5, 1])), 999, warped=warped, linear=linear
    )
    theta = np.append(family.start(), -4.0)
    theta += 0.2 * rng.normal(size=len(theta))
    for neighbors in 9, 40:
        data = ConditioningSets(Runs(x, y, np.arange(41)), neighbors)
        data.follow(family.base)

        def at(theta, data=data):
            p = Parameters(family.geometry(theta[:-1]), smoothness, np.exp(theta[-1]), "zero")
            return visit(data, p, family)

        expected = oracles.differences(lambda theta: at(theta).objective, theta)
        np.testing.assert_allclose(at(theta).gradient, expected, rtol=1e-5, atol=1e-6)
    p = at(theta).fitted
    dense = oracles.dense_log_likelihood(p.embed(x), y, smoothness, p.nugget, p.variance)
    assert p.log_likelihood == pytest.approx(dense, rel=1e-8)


def test_a_map_of_many_inputs_has_low_rank_and_can_be_resumed():
    family = GeometryFamily.around(
        Geometry.scaled(np.arange(1.0, 41)), 5000, warped=False, linear=True
    )
    geometry = family.geometry(family.start() + 0.1)
    assert 1 < (np.count_nonzero(geometry.matrix, axis=0) > 1).sum() < 6
    again = GeometryFamily.around(geometry, 5000, warped=False, linear=True)
    np.testing.assert_allclose(again.geometry(again.start()).matrix, geometry.matrix)
    assert (again.pivots == family.pivots).all()


def test_radial_sums_equal_dense_ones():
    rng = np.random.default_rng(0)
    z, centres, weights = rng.random((13, 3)), 3 * rng.random((9, 3)), rng.normal(size=9)
    whitener = np.linalg.inv(
        np.linalg.cholesky(oracles.correlation(centres[:5], centres[:5], np.inf))
    )
    values, left = radial_sum(z, Radial(centres, weights, whitener))
    np.testing.assert_allclose(values, oracles.correlation(z, centres, np.inf) @ weights)
    np.testing.assert_allclose(
        left, np.diag(oracles.dense_gp(centres[:5], weights[:5], z, np.inf, 0)[1])
    )


@pytest.mark.parametrize(("simulator", "geometry"), [(ridge, "linear"), (logged, "warped")])
def test_the_default_finds_the_geometry_that_pays(simulator, geometry):
    runs, test = simulator.runs(500), simulator.runs(2000, seed=1)
    paper, default = (distgp.fit(runs, inputs=list("abc"), method=m) for m in (PAPER, None))
    assert geometry in model_of(default)["geometry"]
    assert default.score(test).rmse < 0.2 * paper.score(test).rmse
    assert 0.9 < default.score(test).coverage < 0.995
    assert default.relevance.sel(input="a") > default.relevance.sel(input="c")


@pytest.mark.parametrize("seed", range(6))
def test_few_noisy_runs_keep_the_simple_model(seed):
    plane = Simulator("y", BOX, lambda a, b, c: a * a + np.sin(3 * b))
    emu = distgp.fit(plane.runs(40, seed=seed, noise=0.2), inputs=list("abc"))
    assert model_of(emu)["geometry"] == "scaled"


def test_the_global_trend_sees_weak_inputs_and_doubts_itself_far_away():
    runs, test = borehole.runs(6000), borehole.runs(2000, seed=1)
    options = {"inputs": borehole.inputs}
    plain, smooth = (
        distgp.fit(runs, method=replace(PAPER, trend=t), **options) for t in ("constant", "global")
    )
    assert smooth.score(test).rmse < 0.3 * plain.score(test).rmse
    assert 0.92 < smooth.score(test).coverage < 0.98
    assert smooth.predict(test.assign(rw=test.rw + 0.4)).flow_sd.min() > 0.1 * runs.flow.std()


@pytest.mark.parametrize("geometry", ["scaled", "warped", "linear", "warped_linear"])
@pytest.mark.parametrize("trend", ["linear", "global"])
def test_set_options_stand_and_work_out_of_core(
    geometry, trend, runs, points, small_blocks, tmp_path
):
    method = Vecchia(kernel="matern32", geometry=geometry, trend=trend, nugget=1e-5, neighbors=30)
    whole, stored = (
        distgp.fit(runs, inputs=INPUTS, method=method, store=s) for s in (None, tmp_path / "m")
    )
    found = model_of(stored)
    assert [found[key] for key in ("kernel", "geometry", "trend", "nugget")] == [
        "matern32",
        geometry,
        trend,
        1e-5,
    ]
    assert_same(stored.predict(points), whole.predict(points))
    few = points.isel(run=slice(20))
    np.testing.assert_allclose(
        stored.sample(few, draws=4000).y.std("draw"), whole.predict(few).y_sd, rtol=0.1
    )


def test_a_geometry_from_every_run():
    method = replace(PAPER, geometry="linear", fit_size=None, nugget="estimate")
    with dask.config.set({"distgp.block-size": 2000}):
        emu = distgp.fit(ridge.runs(6000, noise=0.05), inputs=list("abc"), method=method)
    assert model_of(emu)["noise_sd"] == pytest.approx(0.05, rel=0.05)
    np.testing.assert_allclose(emu.relevance[0] / emu.relevance[0, 0], [1, 1, 0.5], rtol=0.05)


def test_the_candidates_are_logged_saved_and_shown(runs, tmp_path, caplog):
    with caplog.at_level("INFO", "distgp"):
        emu = distgp.fit(runs, inputs=INPUTS, store=tmp_path / "m")
    tried = json.loads(json.dumps(model_of(emu)["candidates"]))
    assert {True, False} == {entry["kept"] for entry in tried}
    for entry in tried:
        assert entry["change"] in caplog.text
        assert entry["change"] in as_text(emu.describe(), full=True)


def test_error_bars_hold_in_rough_and_calm_places_alike():
    burst = Simulator("y", BOX, lambda a, b, c: np.sin(9 * b) * np.cos(9 * c) * np.exp(-5 * a))
    emu, test = (
        distgp.fit(burst.runs(8000), inputs=list("abc"), method=PAPER),
        burst.runs(6000, seed=1),
    )
    for part in test.a < 0.25, test.a > 0.75:
        assert 0.88 < emu.score(test.where(part)).coverage < 0.995


def test_noise_that_varies_gets_error_bars_that_vary():
    runs = wave.runs(6000)
    runs["y"] += (0.02 + 0.1 * runs.a) * np.random.default_rng(0).normal(size=6000)
    sd = distgp.fit(runs, inputs=INPUTS).predict({"a": [0.1, 0.9], "b": 0.0, "c": 15.0}).y_sd
    np.testing.assert_allclose(sd, [0.03, 0.11], rtol=0.3)


@pytest.mark.parametrize("seed", range(5))
def test_a_weak_input_is_not_taken_for_noise(seed):
    def function(**x):
        return np.exp(0.2 * sum(x[f"x{i}"] for i in range(8))) * (1 + 0.03 * (x["x8"] - 0.5) ** 2)

    simulator = Simulator("y", {f"x{i}": (0.0, 1.0) for i in range(9)}, function)
    runs, test = simulator.runs(500, seed=seed), simulator.runs(500, seed=99)
    paper, default = (distgp.fit(runs, inputs=simulator.inputs, method=m) for m in (PAPER, None))
    assert default.score(test).rmse < 1.05 * paper.score(test).rmse
