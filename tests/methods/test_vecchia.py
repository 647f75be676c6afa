from dataclasses import replace

import numpy as np
import oracles
import pytest
from examples import INPUTS, PAPER, leaf, model_of, wave

import distgp
from distgp import Vecchia
from distgp.errors import OptionError
from distgp.kernels.cholesky import JITTER
from distgp.methods.vecchia import fisher_scoring as scoring
from distgp.testing import piston, robot_arm


def unpacked(emu, *tables):
    """The fitted model, and the unit-box inputs of each table."""
    box = emu._state.inputs
    rows = [
        (t[emu.inputs].to_dataarray().values.T - box.low) / (box.high - box.low) for t in tables
    ]
    return leaf(emu), *rows


@pytest.mark.parametrize("trend", ["zero", "constant", "linear", ("c", "a")])
@pytest.mark.parametrize("kernel", ["matern12", "matern52", "matern", "squared_exponential"])
def test_with_every_run_as_a_neighbour_it_is_the_dense_gp(kernel, trend, points):
    runs = wave.runs(60, noise=0.05)
    method = replace(PAPER, kernel=kernel, trend=trend, nugget=1e-3, fit_neighbors=60)
    emu = distgp.fit(runs, inputs=INPUTS, method=method)
    (model, x, new), output = unpacked(emu, runs, points), emu._state.outputs[0]
    p, y = model.parameters, (runs.y.values - output.centre) / output.scale
    z = x * p.geometry.relevance()
    terms = {"zero": [], "constant": [0], "linear": [0, 1, 2, 3], ("c", "a"): [0, 1, 3]}[trend]
    design, ahead = (np.column_stack([np.ones(len(v)), v])[:, terms] for v in (x, new))
    precision = np.linalg.inv(oracles.correlation(z, z, p.smoothness) + 1e-3 * np.eye(60))
    beta = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ y)
    residual = y - design @ beta
    likelihood = oracles.dense_log_likelihood(z, residual, p.smoothness, 1e-3 + JITTER, p.variance)
    assert p.log_likelihood == pytest.approx(likelihood, rel=1e-8)
    mean, joint = oracles.dense_gp(z, residual, new * p.geometry.relevance(), p.smoothness, 1e-3)
    expected = output.centre + output.scale * (mean + ahead @ beta)
    np.testing.assert_allclose(emu.predict(points).y, expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(
        model.predict(new).variance[:, 0], p.variance * np.diag(joint), atol=1e-8
    )


def test_a_named_trend_carries_a_cheap_model_beyond_the_runs(tmp_path):
    def ensemble(count, seed, stretch=1):
        runs = wave.runs(count, seed=seed)
        cheap = np.exp(stretch * runs.b) * np.sin(runs.c)
        return runs.assign(cheap=cheap, y=40 * cheap + np.sin(5 * runs.a))

    method = Vecchia(trend=["cheap"], kernel="matern52", geometry="scaled")
    emu = distgp.fit(
        ensemble(40, 0), inputs=[*INPUTS, "cheap"], method=method, store=tmp_path / "m"
    )
    assert emu.update(ensemble(5, 1)).score(ensemble(50, 2, stretch=2)).relative_error < 1e-4
    with pytest.raises(OptionError, match="'cheap', which is not in inputs"):
        distgp.fit(ensemble(40, 0), inputs=INPUTS, method=method)
    with pytest.raises(OptionError, match="list of the inputs"):
        Vecchia(trend="cheap")


def test_leave_one_out_equals_dense_gps_without_each_run():
    runs = wave.runs(40, noise=0.05)
    emu = distgp.fit(runs, inputs=INPUTS, method=replace(PAPER, trend="zero", nugget=0.01))
    model, x = unpacked(emu, runs)
    z, y = x * model.relevance().T, runs.y.values
    expected = [
        oracles.dense_gp(np.delete(z, i, 0), np.delete(y, i), z[[i]], 3.5, 0.01)[0][0]
        for i in range(40)
    ]
    np.testing.assert_allclose(emu.cross_validate(by=np.arange(40)).y, expected, atol=1e-8)


@pytest.mark.parametrize("dense_limit", [2500, 0])
def test_joint_draws_have_the_dense_correlations_and_the_predicted_sd(monkeypatch, dense_limit):
    monkeypatch.setattr("distgp.methods.vecchia.model.MOST_POINTS", dense_limit)
    runs, points = wave.runs(30), wave.points(12, seed=3)
    emu = distgp.fit(runs, inputs=INPUTS, method=replace(PAPER, kernel="matern32"))
    model, x, new = unpacked(emu, runs, points)
    _, joint = oracles.dense_gp(x * model.relevance().T, x[:, 0], new * model.relevance().T, 1.5, 0)
    draws, predicted = emu.sample(points, draws=40_000).y, emu.predict(points)
    sd = np.sqrt(np.diag(joint))
    # Each allows for five or six standard errors of 40,000 draws.
    np.testing.assert_allclose(np.corrcoef(draws.T), joint / np.outer(sd, sd), atol=0.025)
    np.testing.assert_allclose(draws.std("draw"), predicted.y_sd, rtol=0.02)
    assert (abs(draws.mean("draw") - predicted.y) < 0.025 * predicted.y_sd).all()


def test_draws_along_a_line_are_smooth_and_follow_the_seed(runs):
    emu = distgp.fit(runs, inputs=INPUTS, method=PAPER)
    line = {"a": np.linspace(0.4, 0.41, 300), "b": 0.3, "c": 12.0}
    draws = emu.sample(line, draws=50, seed=1).y
    joint_errors = draws - emu.predict(line).y
    assert joint_errors.diff("run").std() < 0.3 * joint_errors.std()
    assert draws.equals(emu.sample(line, draws=50, seed=1).y)
    assert not draws.equals(emu.sample(line, draws=50, seed=2).y)


def test_noise_is_recovered():
    emu = distgp.fit(piston.runs(5000, noise=0.02), inputs=piston.inputs)
    # Five standard errors of an sd from 5,000 runs, here and below.
    assert model_of(emu)["noise_sd"] == pytest.approx(0.02, rel=0.05)
    points = piston.runs(2000, seed=1, noise=0.02)
    assert 0.93 < emu.score(points).coverage.item() < 0.97
    whole, latent = (emu.predict(points, noise=flag).cycle_time_sd for flag in (True, False))
    assert np.sqrt((whole**2 - latent**2).mean()) == pytest.approx(0.02, rel=0.05)


def test_a_deterministic_simulator_gets_no_nugget_and_is_interpolated(emu, runs):
    assert model_of(emu)["nugget"] == 0
    np.testing.assert_allclose(emu.predict(runs).y, runs.y, atol=1e-4)


def test_the_parameters_of_a_gp_draw_are_recovered():
    rng = np.random.default_rng(0)
    x = rng.random((1500, 2))
    y = np.linalg.cholesky(oracles.correlation(x / [0.05, 0.2], x / [0.05, 0.2], 1.2)) @ rng.normal(
        size=1500
    )
    method = replace(PAPER, kernel="matern")
    emu = distgp.fit({"a": x[:, 0], "b": x[:, 1], "y": y}, inputs=["a", "b"], method=method)
    # One draw fixes these only loosely. test_vecchia_reference.py checks the likelihood itself.
    assert model_of(emu)["smoothness"] == pytest.approx(1.2, rel=0.1)
    np.testing.assert_allclose(emu.relevance[0], [20, 5], rtol=0.25)


def test_an_inactive_input_is_reported():
    emu = distgp.fit(robot_arm.runs(2000), inputs=robot_arm.inputs, method=PAPER)
    assert emu.describe()["outputs"]["reach"]["inactive"] == ["theta1"]
    assert "inactive: theta1" in repr(emu)


def test_a_fit_that_does_not_converge_warns(runs, monkeypatch):
    monkeypatch.setattr(scoring, "MAX_ITERATIONS", 1)
    with pytest.warns(distgp.DistGPWarning, match="'y'.*did not converge"):
        distgp.fit(runs, inputs=INPUTS, method=PAPER)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "matern5/2"}, "Did you mean 'matern52'"),
        ({"trend": "quadratic"}, "Choose from"),
        ({"nugget": -1}, "nugget must be"),
        ({"nugget": float("nan")}, "nugget must be"),
        ({"neighbors": 0}, "neighbors must be"),
        ({"fit_size": 2.5}, "fit_size must be"),
        ({"smoothness": 2}, "needs kernel='matern'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        Vecchia(**options)
