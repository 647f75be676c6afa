"""Exact GPs against dense algebra, and the choice between them and Vecchia."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from examples import INPUTS, model_of, wave
from oracles import correlation

import distgp
from distgp.blocks.column import Runs
from distgp.methods import automatic
from distgp.methods.exact import model as exact_model
from distgp.methods.exact.likelihood import Data, Likelihood, ParameterVector
from distgp.methods.exact.parameters import ExactParameters
from distgp.methods.exact.posterior import Posterior
from distgp.methods.exact.trend import ExactTrend
from distgp.methods.geometry import Geometry
from distgp.validation.holdout import HeldOut
from distgp.validation.stacking import stacking_weights

RELEVANCE = np.array([2.0, 4.0, 3.0])
WEIGHTS = np.array([0.3, 0.5, 0.8])
STRUCTURES = ["radial", "product", "anova"]


def problem(structure, count=61):
    x = np.random.default_rng(0).random((count, 3))
    weights = WEIGHTS[: 3 * (structure == "anova")]
    p = ExactParameters(
        Geometry.scaled(RELEVANCE),
        2.5,
        1e-3,
        structure,
        weights,
        np.array([0.2, 0.1]),
        variance=1.7,
    )
    return Runs(x, np.sin(x @ [3, 2, 1]), np.arange(count)), p


def dense_covariance(a, b, structure):
    inner = 4 * (a - 0.5) @ (b - 0.5).T
    if structure == "radial":
        return correlation(a * RELEVANCE, b * RELEVANCE, 2.5) + 0.2 * inner + 0.1 * inner**2
    factors = [correlation(a[:, [j]] * r, b[:, [j]] * r, 2.5) for j, r in enumerate(RELEVANCE)]
    weights = WEIGHTS if structure == "anova" else np.ones(3)
    terms = [1 - w + w * k for w, k in zip(weights, factors, strict=True)]
    return np.prod(terms, axis=0) + 0.2 * inner + 0.1 * inner**2


def kriging(runs, points, structure):
    """Ordinary kriging, by its bordered system."""
    ones = np.ones((len(runs.y), 1))
    matrix = dense_covariance(runs.x, runs.x, structure) + 1e-3 * np.eye(len(ones))
    cross = np.vstack([dense_covariance(runs.x, points, structure), np.ones(len(points))])
    weights = np.linalg.solve(np.block([[matrix, ones], [ones.T, 0]]), cross)
    return runs.y @ weights[:-1], 1.7 * (
        dense_covariance(points, points, structure) - cross.T @ weights
    )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_predictions_match_dense_kriging(structure):
    runs, p = problem(structure)
    points = np.random.default_rng(1).random((53, 3))
    mean, covariance = kriging(runs, points, structure)
    posterior = Posterior(p, runs, np.ones(61))
    np.testing.assert_allclose(posterior.predict(points), [mean, covariance.diagonal()], atol=1e-8)
    np.testing.assert_allclose(posterior.covariance(points), covariance, atol=1e-8)
    np.testing.assert_array_equal(posterior.predict(points[7:8]), posterior.predict(points)[:, 7:8])
    np.testing.assert_allclose(ExactTrend.of(p, runs).value(points), mean, atol=1e-8)


@pytest.mark.parametrize("size", [1, 5])
def test_held_out_groups_match_a_fit_without_them(size):
    runs, p = problem("anova", 40)
    left_out = runs.ids[:, None] // size == runs.ids // size
    found, _ = Posterior(p, runs, np.ones(40)).held_out(runs.x, left_out, np.empty((40, 0), int))
    for i in 0, 17, 39:
        mean, covariance = kriging(runs.take(~left_out[i]), runs.x[[i]], "anova")
        np.testing.assert_allclose(found[:, i], [mean[0], covariance[0, 0]], atol=1e-7)
    if size == 1:
        trend = ExactTrend.of(p, runs)
        np.testing.assert_allclose(
            trend.predict(runs.x, HeldOut(runs.ids, np.empty((0, 0)))).mean[:, 0], found[0]
        )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_restricted_likelihood_is_that_of_contrasts(structure):
    runs, p = problem(structure)
    contrasts = np.linalg.svd(np.ones((61, 1)))[0][:, 1:]
    matrix = (
        contrasts.T @ (dense_covariance(runs.x, runs.x, structure) + 1e-3 * np.eye(61)) @ contrasts
    )
    y = contrasts.T @ runs.y
    variance = y @ np.linalg.solve(matrix, y) / 60
    expected = -0.5 * (np.linalg.slogdet(2 * np.pi * variance * matrix)[1] + 60 + np.log(61))
    assert Likelihood(Data(runs, np.ones(61)), p).value == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("structure", "linear"), [("radial", True), *((s, False) for s in STRUCTURES)]
)
def test_gradients_match_differences(structure, linear):
    runs, p = problem(structure)
    rng = np.random.default_rng(2)
    data = Data(runs, rng.uniform(0.5, 2, 61))
    warped = replace(p, geometry=Geometry(p.geometry.matrix, rng.normal(0, 0.2, (3, 2))))
    vector = ParameterVector(data, warped, linear, True)
    theta = vector.start + rng.normal(0, 0.1, len(vector.start))

    def value(at):
        return Likelihood(data, vector.parameters(at)).value + vector.prior(at)[0]

    gradient = (
        Likelihood(data, vector.parameters(theta)).score(vector.family)[0] + vector.prior(theta)[1]
    )
    differences = [(value(theta + h) - value(theta - h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))]
    np.testing.assert_allclose(gradient, differences, atol=1e-5)


def test_stacking_joins_models_that_err_apart_and_drops_a_poor_one():
    errors = np.random.default_rng(0).normal(size=(400, 3)) * [1, 1, 10]
    np.testing.assert_allclose(stacking_weights(errors), [0.5, 0.5, 0], atol=0.06)


def additive(count, seed, inputs):
    x = np.random.default_rng(seed).random((count, inputs))
    return {f"x{j}": x[:, j] for j in range(inputs)} | {
        "y": np.sin(4 * x[:, :6] + np.arange(6)).sum(axis=1)
    }


def test_additive_effects_and_inactive_inputs_are_learnt_from_few_runs():
    emu = distgp.fit(additive(90, 0, 9), inputs=[f"x{j}" for j in range(9)])
    assert emu.score(additive(300, 1, 9)).relative_error < 0.01
    assert model_of(emu)["structure"] == "anova"
    assert emu.describe()["outputs"]["y"]["inactive"] == ["x6", "x7", "x8"]
    assert "Method chosen for up to 1,000 runs" in repr(emu)


def test_accuracy_has_no_cliff_where_the_method_changes():
    inputs = [f"x{j}" for j in range(6)]
    test = additive(500, 1, 6)
    small = distgp.fit(additive(300, 0, 6), inputs=inputs)
    large = small.update(additive(1800, 2, 6))
    assert (small.describe()["method"], large.describe()["method"]) == ("ExactGP", "Vecchia")
    scores = large.score(test)
    assert scores.rmse < small.score(test).rmse
    assert 0.9 < scores.coverage < 0.995
    assert 0.5 < large.score().rmse / scores.rmse < 2.5


def test_between_the_sizes_the_held_out_score_chooses(monkeypatch):
    monkeypatch.setattr(automatic, "ALWAYS_EXACT", 50)
    about = distgp.fit(additive(120, 0, 6), inputs=[f"x{j}" for j in range(6)]).describe()
    assert about["method"] == "ExactGP"
    assert "by held-out CRPS" in about["chosen"]


def test_too_many_runs_are_refused(monkeypatch):
    with pytest.raises(distgp.errors.OptionError, match="at most 5,000 runs.*Vecchia"):
        distgp.fit(wave.runs(5001), inputs=INPUTS, method=distgp.ExactGP())
    monkeypatch.setattr(exact_model, "MOST_RUNS", 50)
    named = distgp.fit(wave.runs(40), inputs=INPUTS, method=distgp.ExactGP())
    with pytest.raises(distgp.errors.DataError, match="refit=True"):
        named.update(wave.runs(20, seed=3), refit=False)
    chosen = distgp.fit(wave.runs(40), inputs=INPUTS)
    with pytest.warns(distgp.DistGPWarning, match="at most 50 runs.*fitted again"):
        chosen.update(wave.runs(20, seed=3), refit=False)


def test_error_bars_hold_with_a_dozen_runs():
    test = wave.runs(300, seed=99)
    with warnings.catch_warnings(action="ignore", category=distgp.DistGPWarning):
        fits = [distgp.fit(wave.runs(12, seed=seed), inputs=INPUTS) for seed in range(10)]
    assert np.mean([emu.score(test).coverage for emu in fits]) > 0.88
