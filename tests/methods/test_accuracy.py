"""Geometries, the global trend, and the search among them."""

import json
from dataclasses import replace

import dask
import numpy as np
import oracles
import pytest
from examples import INPUTS, PAPER, assert_same, model_of

import distgp
from distgp import Vecchia
from distgp.blocks.column import Runs
from distgp.emulator.text import as_text
from distgp.methods.geometry import Geometry
from distgp.methods.geometry_family import GeometryFamily, steepest_warps
from distgp.methods.vecchia.gauss_newton import evaluate_geometry
from distgp.methods.vecchia.likelihood import ConditioningSets
from distgp.methods.vecchia.parameters import Parameters
from distgp.testing import Simulator, borehole

BOX = dict.fromkeys("abc", (0.0, 1.0))
ridge = Simulator("y", BOX, lambda a, b, c: np.sin(9 * (a - b + 0.5 * c)))
logged = Simulator("y", BOX, lambda a, b, c: np.sin(2 * np.log(a + 0.003)) + b * c)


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
        data.reorder(family.base)

        def at(theta, data=data):
            p = Parameters(family.geometry(theta[:-1]), smoothness, np.exp(theta[-1]), "zero")
            return evaluate_geometry(data, p, family)

        expected = oracles.differences(lambda theta: at(theta).objective, theta)
        np.testing.assert_allclose(at(theta).gradient, expected, rtol=1e-5, atol=1e-6)
    p = at(theta).fitted
    dense = oracles.dense_log_likelihood(p.embed(x), y, smoothness, p.nugget, p.variance)
    assert p.log_likelihood == pytest.approx(dense, rel=1e-8)


def test_warps_may_be_as_steep_as_the_runs_resolve_at_each_end():
    even = np.linspace(0, 1, 80_001)
    levels = np.round(4 * even) / 4
    x = np.column_stack([even, 1e-9**even, levels, np.zeros(len(even))])
    lower, upper = steepest_warps(x)
    np.testing.assert_allclose(upper, [np.log(1e4), 25, 7, 7])
    np.testing.assert_allclose(lower, [-np.log(1e4), -7, -7, -7])


@pytest.mark.parametrize("end", [0.0, 1.0])
def test_a_point_on_the_box_just_beyond_the_runs_is_predicted_well(end):
    def steep(a, b, c):
        return np.sin(3 * b + c) * (1 + 0.02 / np.log(3 + 500 * abs(a - end)))

    simulator = Simulator("y", BOX, steep)
    method = Vecchia(kernel="matern72", trend="constant", nugget=0)
    runs = simulator.runs(30_000, seed=1, design="uniform")
    emu = distgp.fit(runs, inputs=list(BOX), method=method, transforms="none")
    assert "warped" in model_of(emu)["geometry"]
    points = simulator.points(200, seed=2)
    points["a"] = 0 * points.a + end
    assert abs(emu.predict(points).y - simulator(points)).max() < 0.005


def test_a_map_of_many_inputs_has_low_rank_and_can_be_resumed():
    family = GeometryFamily.around(
        Geometry.scaled(np.arange(1.0, 41)), 5000, warped=False, linear=True
    )
    geometry = family.geometry(family.start() + 0.1)
    assert 1 < (np.count_nonzero(geometry.matrix, axis=0) > 1).sum() < 6
    again = GeometryFamily.around(geometry, 5000, warped=False, linear=True)
    np.testing.assert_allclose(again.geometry(again.start()).matrix, geometry.matrix)
    assert (again.pivots == family.pivots).all()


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
    emu = distgp.fit(
        plane.runs(40, seed=seed, noise=0.2), inputs=list("abc"), method=distgp.Vecchia()
    )
    assert model_of(emu)["geometry"] == "scaled"


def test_the_global_trend_sees_weak_inputs_and_is_uncertain_far_away():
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
    # The tolerance is five standard errors of an sd from 4,000 draws.
    few = points.isel(run=slice(20))
    np.testing.assert_allclose(
        stored.sample(few, draws=4000).y.std("draw"), whole.predict(few).y_sd, rtol=0.06
    )


def test_a_geometry_from_every_run():
    method = replace(PAPER, geometry="linear", fit_size=None, nugget="estimate")
    with dask.config.set({"distgp.block-size": 2000}):
        emu = distgp.fit(ridge.runs(6000, noise=0.05), inputs=list("abc"), method=method)
    # Five standard errors of an sd from 6,000 runs.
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


@pytest.mark.parametrize("seed", range(5))
def test_a_weak_input_is_not_taken_for_noise(seed):
    def function(**x):
        return np.exp(0.2 * sum(x[f"x{i}"] for i in range(8))) * (1 + 0.03 * (x["x8"] - 0.5) ** 2)

    simulator = Simulator("y", {f"x{i}": (0.0, 1.0) for i in range(9)}, function)
    runs, test = simulator.runs(500, seed=seed), simulator.runs(500, seed=99)
    paper, default = (distgp.fit(runs, inputs=simulator.inputs, method=m) for m in (PAPER, None))
    assert default.score(test).rmse < 1.05 * paper.score(test).rmse
