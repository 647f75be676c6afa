from dataclasses import replace

import numpy as np
import oracles
import pytest
import xarray as xr
from examples import INPUTS, PAPER, assert_same, ripple, wave
from scipy import stats

import distgp
from distgp import scores
from distgp.errors import DataError, OptionError
from distgp.kernels.cholesky import JITTER
from distgp.models import error_covariance

pytestmark = pytest.mark.filterwarnings("ignore:.*mix poorly")
LINE = {"a": np.linspace(0.2, 0.6, 9), "b": 0.3, "c": 12.0}
METHODS = {
    "exact": (distgp.ExactGP(kernel="matern52", structure="radial", geometry="scaled"), 40),
    "vecchia": (replace(PAPER, neighbors=12), 120),
    "local": (distgp.LocalGP(size=15, candidates=40), 120),
    "deep": (distgp.DeepGP(draws=3, burn=20, thin=3), 30),
    "deep with neighbours": (distgp.DeepGP(draws=2, burn=5, thin=2, neighbors=6), 270),
}


def correlation(matrix):
    sd = np.sqrt(np.diag(matrix))
    return np.asarray(matrix) / np.outer(sd, sd)


def scaled(emu, data):
    """The inputs, in units of the fitted ranges."""
    box = emu._state.inputs
    return box.encode(box.locate(data).values) * emu.relevance.values[0]


@pytest.mark.parametrize(
    ("method", "smoothness"),
    [
        (replace(PAPER, kernel="matern32", nugget=1e-3), 1.5),
        (distgp.LocalGP(size=30, nugget=1e-3, local_mle=False), np.inf),
    ],
)
def test_with_every_run_as_a_neighbour_it_is_the_dense_gp(method, smoothness):
    runs = wave.runs(30)
    points = wave.points(8, seed=3)
    emu = distgp.fit(runs, inputs=INPUTS, method=method, transforms="none")
    _, dense = oracles.dense_gp(
        scaled(emu, runs), runs.y.values, scaled(emu, points), smoothness, 1e-3
    )
    found = emu.covariance(points, noise=False).y
    np.testing.assert_allclose(correlation(found), correlation(dense), atol=1e-6)


def test_with_few_neighbours_it_is_that_of_each_points_own_error():
    runs = wave.runs(60)
    emu = distgp.fit(runs, inputs=INPUTS, method=replace(PAPER, kernel="matern12", neighbors=7))
    z = np.concatenate([scaled(emu, runs), scaled(emu, LINE)])
    prior = oracles.correlation(z, z, 0.5) + JITTER * np.eye(len(z))
    contrasts = np.eye(len(z))[60:]
    for i, contrast in enumerate(contrasts, 60):
        near = np.argsort(-prior[i, :60])[:7]
        contrast[near] = -np.linalg.solve(prior[np.ix_(near, near)], prior[near, i])
    expected = correlation(contrasts @ prior @ contrasts.T)
    np.testing.assert_allclose(correlation(emu.covariance(LINE).y), expected, atol=1e-8)


def check_against_draws(emu, points, noise):
    found = emu.covariance(points, noise=noise).y.values
    sd = emu.predict(points, noise=noise).y_sd.values
    np.testing.assert_allclose(np.diag(found), sd**2, rtol=1e-9)
    draws = emu.sample(points, draws=60_000, noise=noise).y.values
    # Five standard errors, for tails as heavy as a t's with 6 degrees of freedom.
    np.testing.assert_allclose((np.cov(draws.T) - found) / np.outer(sd, sd), 0, atol=0.045)
    assert correlation(found)[0, 1] > 0.1


@pytest.mark.parametrize("name", METHODS)
def test_the_diagonal_is_predicts_and_draws_converge_to_it(name):
    method, count = METHODS[name]
    emu = distgp.fit(wave.runs(count, noise=0.01), inputs=INPUTS, method=method)
    for noise in True, False:
        check_against_draws(emu, LINE, noise)


def test_points_that_use_too_many_runs_are_conditioned_in_sequence(monkeypatch):
    emu = distgp.fit(wave.runs(60), inputs=INPUTS, method=replace(PAPER, kernel="matern32"))
    expected = emu.covariance(LINE)
    monkeypatch.setattr(error_covariance, "_MOST_RUNS", 10)
    assert_same(emu.covariance(LINE), expected, 1e-6)


@pytest.mark.parametrize("transform", ["log", (0.4, None)])
def test_a_transformed_output_has_the_covariance_of_its_draws(transform):
    runs = wave.runs(14)
    runs["y"] = np.maximum(np.exp(runs.y), 0.4)
    method = replace(PAPER, kernel="matern12")
    emu = distgp.fit(runs, inputs=INPUTS, method=method, transforms={"y": transform})
    check_against_draws(emu, LINE | {"a": np.linspace(0.6, 1, 9)}, True)


def test_joint_predictions_beat_independent_ones_along_dense_paths(runs):
    emu = distgp.fit(runs, inputs=INPUTS, method=replace(PAPER, neighbors=40))
    gains = []
    for b in np.linspace(-1.8, 1.8, 6):
        path = xr.Dataset({"a": ("run", np.linspace(0.3, 0.5, 60)), "b": b, "c": 15 + b})
        predicted = emu.predict(path)
        joint = scores.joint_log_score(wave(path), predicted.y, emu.covariance(path).y)
        gains.append(scores.log_score(wave(path), predicted.y, predicted.y_sd) - joint)
    assert min(gains) > 0.3


def test_labels_grids_copies_and_missing_points(emu):
    grid = xr.Dataset({"c": 12.0}, {"a": [0.1, 0.15, np.nan], "b": [0.0, 0.2]})
    found = emu.covariance(grid).y
    assert found.dims == ("a", "b", "a_2", "b_2")
    assert found.units == "(m)^2"
    assert found.isnull().sum() == 36 - 16
    pair = emu.covariance({"a": [0.1, 0.15, 0.1], "b": [0.2, 0.0, 0.2], "c": 12.0}).y.values
    assert found.sel(a=0.1, b=0.2, a_2=0.15, b_2=0.0) == pytest.approx(pair[0, 1], rel=0.01)
    assert pair[0, 2] == pytest.approx(pair[0, 0], rel=1e-6)
    assert emu.covariance({"a": 0.1, "b": 0.2, "c": 12.0}).y == pytest.approx(pair[0, 0])
    assert emu.covariance(wave.points(3).isel(run=[])).y.shape == (0, 0)


def test_blocks_on_a_cluster_give_the_same_covariance(client, small_blocks, runs, tmp_path):
    method = replace(PAPER, neighbors=20, kernel="matern32")
    stored = distgp.fit(runs, inputs=INPUTS, method=method, store=tmp_path / "m")
    points = wave.points(210, seed=2)
    expected = distgp.fit(runs, inputs=INPUTS, method=method).covariance(points)
    assert_same(stored.covariance(points.chunk(run=100)), expected)


def test_refusals(emu, no_compute):
    million = xr.Dataset({"c": 12.0}, dict.fromkeys("ab", np.linspace(0, 1, 1000))).chunk()
    with no_compute(), pytest.raises(OptionError, match="1,000,000 points.*8.* TB.*2,500.*sample"):
        emu.covariance(million)
    with pytest.raises(DataError, match="run_2"):
        emu.covariance(wave.points(3).assign_coords(run_2=1))
    fields = distgp.fit(
        ripple.runs(20), inputs=["a", "b"], method=PAPER, basis=distgp.Basis(rank=1)
    )
    with pytest.raises(OptionError, match="only fields"):
        fields.covariance(ripple.points(2))


def test_the_joint_log_score_is_a_normal_density_matched_by_label():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 6))
    matrix = root @ root.T
    truth = rng.normal(size=4)
    expected = -stats.multivariate_normal(np.ones(4), matrix).logpdf(truth) / 4
    assert scores.joint_log_score(truth, 1.0, matrix) == pytest.approx(expected)
    labelled = xr.DataArray(matrix, {"run": list("abcd"), "run_2": list("abcd")})
    shuffled = xr.DataArray(truth, {"run": list("abcd")}).isel(run=[2, 0, 3, 1])
    assert scores.joint_log_score(shuffled, 1.0, labelled) == pytest.approx(expected)
    assert scores.joint_log_score([np.nan, *truth[1:]], 1.0, matrix) == pytest.approx(
        scores.joint_log_score(truth[1:], 1.0, matrix[1:, 1:])
    )
    for wrong in np.ones((4, 4)), np.tril(matrix), matrix[:3, :3]:
        with pytest.raises(DataError, match="covariance"):
            scores.joint_log_score(truth, 1.0, wrong)
