import dask
import numpy as np
import oracles
import pytest
import xarray as xr
from examples import INPUTS, assert_same, read_reference, ripple, wave
from scipy import optimize, stats

import distgp
from distgp import LocalGP
from distgp.errors import DataError, OptionError
from distgp.kernels.greedy import greedy_designs
from distgp.kernels.local import local_gp
from distgp.methods.local import model as local_model
from distgp.methods.local import scaling
from distgp.methods.local.scaling import block_latin_hypercube
from distgp.testing import Simulator, borehole


def design_of(criterion, x, y, point, theta, nugget, size, candidates):
    rows, near = (
        np.column_stack([x, y]),
        oracles.nearest(x, np.arange(len(x)), point, candidates)[None],
    )
    if criterion == "nn":
        return near[:, :size]
    return greedy_designs(
        criterion, rows, near, point[None], np.array([theta]), np.array([nugget]), 6, size
    )


@pytest.mark.parametrize("criterion", ["nn", "alc", "mspe"])
def test_the_reference(reference_folder, criterion):
    given = read_reference("local_gp", reference_folder)
    x, y, point = (given[key] for key in ("x", "y", "query"))
    expected, logs = given["local"][criterion], np.log([[given["theta"], given["nugget"]]])
    design = design_of(criterion, x, y, point, given["theta"], given["nugget"], 25, 200)
    assert set(design[0, :6]) == set(expected["design"][:6]) or criterion == "nn"
    assert set(design[0]) == set(expected["design"])
    assert criterion == "nn" or design[0, 6:].tolist() == expected["design"][6:]
    arguments = np.column_stack([x, y]), design, point[None], logs
    found = local_gp(*arguments, np.vstack([logs, logs]))
    assert found.mean == pytest.approx(expected["mean"], rel=1e-9)
    assert found.local_variance * (found.variance + given["nugget"]) == pytest.approx(
        expected["scale2"], rel=1e-6
    )
    if criterion == "alc":
        found = local_gp(*arguments, logs + np.array([[-6, 0], [4, 0]]))
        assert np.exp(found.logs[0, 0]) == pytest.approx(expected["mle_theta"], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("criterion", ["alc", "mspe"])
def test_each_step_is_the_best_by_brute_force(criterion, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((70, 3))
    point = rng.random(3)
    y = np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + x[:, 2]
    design = design_of(criterion, x, y, point, 0.2, 1e-3, 18, 70)[0].tolist()
    for j in range(6, 18):
        assert design[j] == oracles.next_local_run(criterion, x, y, design[:j], point, 0.2, 1e-3)


@pytest.mark.parametrize("local_mle", [False, True])
@pytest.mark.parametrize(("design", "key"), [("nearest", "nn"), ("alc", "alc"), ("mspe", "mspe")])
def test_an_emulator_predicts_the_reference_mean(design, key, local_mle):
    reference = read_reference("local_gp")
    parameters = {"theta": reference["theta"], "nugget": reference["nugget"]}
    method = LocalGP(design=design, size=25, scaled=False, local_mle=local_mle, **parameters)
    a, b = reference["x"].T
    emu = distgp.fit({"a": a, "b": b, "y": reference["y"]}, inputs=["a", "b"], method=method)
    mean = emu.predict(dict(zip("ab", reference["query"], strict=True))).y.item()
    expected = reference["local"][key]["mle_mean" if local_mle else "mean"]
    # The search for theta stops once its steps are small, a little short of the maximum.
    assert mean == pytest.approx(expected, abs=1e-6 if local_mle else 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_newton_finds_the_dense_maximum_in_theta_and_nugget(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((37, 2))
    y = np.sin(7 * x[:, 0]) + x[:, 1] + 0.1 * rng.normal(size=37)
    start, bounds = np.log([[0.1, 0.05]]), np.log([[1e-3, 1e-8], [30, 10]])
    found = local_gp(
        np.column_stack([x, y]), np.append(np.arange(37), -1)[None], x[:1], start, bounds
    )
    best = optimize.minimize(
        lambda t: -oracles.local_gp(x, y, x[:1], *np.exp(t)).log_likelihood,
        start[0],
        method="Nelder-Mead",
    )
    # Nelder-Mead stops within 1e-4.
    np.testing.assert_allclose(found.logs[0], best.x, atol=3e-4)


def test_the_default_on_borehole():
    emu = distgp.fit(borehole.runs(4000), inputs=borehole.inputs, method=LocalGP())
    scores = emu.score(borehole.runs(2000, seed=1))
    # It is 0.052. This guards the accuracy of the defaults; the references check the formulas.
    assert scores.rmse < 0.06
    assert 0.92 < scores.coverage < 0.98


METHODS = [
    LocalGP(size=20, candidates=60),
    LocalGP(size=20, candidates=60, design="mspe", stages=2, scaled=False),
    LocalGP(size=20, candidates=60, stages=3, smooth=True, scaling="stratified"),
    LocalGP(design="nearest", local_mle=False, scaling="blhs", scaling_size=100),
    LocalGP(size=20, candidates=60, stages=2, smooth=True, separable=True),
]


@pytest.mark.parametrize("method", METHODS)
def test_blocks_stores_and_companions_change_no_prediction(
    method, runs, points, small_blocks, tmp_path
):
    whole, stored = (
        distgp.fit(runs, inputs=INPUTS, method=method, store=s) for s in (None, tmp_path / "m")
    )
    expected = whole.predict(points, quantiles=[0.9])
    assert whole.score(points).relative_error < 0.05
    assert_same(stored.predict(points.chunk(run=90), quantiles=[0.9]).compute(), expected)
    assert_same(
        whole.predict(points.isel(run=[150, 3]), quantiles=[0.9]), expected.isel(run=[150, 3])
    )
    assert_same(stored.score(), whole.score())


def test_on_a_cluster(client, runs, points, small_blocks, tmp_path):
    stored = distgp.fit(runs, inputs=INPUTS, method=METHODS[2], store=tmp_path / "m")
    with dask.config.set(scheduler="threads"):
        expected = distgp.fit(runs, inputs=INPUTS, method=METHODS[2]).predict(points)
    assert_same(stored.predict(points.chunk(run=90)).compute(), expected)


def test_local_estimates_adapt_where_one_lengthscale_does_not_fit():
    chirp = Simulator("y", dict.fromkeys("ab", (0.0, 1.0)), lambda a, b: np.sin(3 / (a + 0.08)) + b)
    runs, test = chirp.runs(4000, noise=0.02), chirp.runs(1000, seed=1)
    local, fixed = (
        distgp.fit(runs, inputs=["a", "b"], method=LocalGP(local_mle=flag)).score(test).crps
        for flag in (True, False)
    )
    assert local < 0.95 * fixed


def test_noise_and_student_quantiles():
    emu = distgp.fit(wave.runs(3000, noise=0.05), inputs=INPUTS, method=LocalGP())
    test, (model,) = wave.runs(2000, seed=1, noise=0.05), emu.describe()["outputs"]["y"]["models"]
    # Each estimate rests on 50 runs, and takes some of the GP's own error for noise.
    assert model["noise_sd"] == pytest.approx(0.05, rel=0.1)
    found, t = emu.predict(test, quantiles=0.95), stats.t(model["dof"])
    np.testing.assert_allclose((found.y_quantile[0] - found.y) / found.y_sd, t.ppf(0.95) / t.std())
    assert 0.93 < (test.y < found.y_quantile).mean() < 0.97


@pytest.mark.parametrize("dense_limit", [2000, 10])
def test_joint_draws_are_correlated_and_have_the_predicted_sd(monkeypatch, dense_limit):
    monkeypatch.setattr(local_model, "MOST_POINTS", dense_limit)
    emu = distgp.fit(wave.runs(80), inputs=INPUTS, method=LocalGP(size=30))
    line = {"a": np.linspace(0.3, 0.4, 40), "b": 0.3, "c": 12.0}
    predicted = emu.predict(line)
    z = (emu.sample(line, draws=20_000).y - predicted.y) / predicted.y_sd
    # 0.03 is four standard errors of the sd of heavy-tailed draws. Draws that are conditioned on
    # neighbours only are an approximation, whose sd is up to 24% off along this line.
    np.testing.assert_allclose(z.std("draw"), 1, atol=0.25 if dense_limit == 10 else 0.03)
    # Designs change from point to point, so the true errors are rough, and dense draws follow them.
    true = wave(xr.Dataset({"a": ("run", line["a"]), "b": 0.3, "c": 12.0})) - predicted.y
    roughness = (true / predicted.y_sd).diff("run").std()
    assert z.diff("run").std() < (0.4 if dense_limit == 10 else 2 * roughness)


def test_flagp_scales_each_component_in_its_own_way():
    emu = distgp.fit(
        ripple.runs(600), inputs=["a", "b"], method=METHODS[3], basis=distgp.Basis(rank=6)
    )
    assert len(set(map(tuple, emu._state.models[0].relevance().T))) == 6
    assert 0.9 < emu.score(ripple.runs(300, seed=1)).coverage < 0.99


def test_a_block_latin_hypercube_meets_every_slice_once():
    x = np.random.default_rng(0).random((2560, 2))
    ranks = np.argsort(np.argsort(x, axis=0), axis=0)
    blocks = np.unique(ranks[block_latin_hypercube(x, np.random.default_rng(1))] // 256, axis=0)
    assert np.sort(blocks, axis=0).T.tolist() == [list(range(10))] * 2


@pytest.mark.parametrize("how", ["blhs", "stratified"])
def test_the_subsamples_have_the_size_and_number_asked_for(how, runs, monkeypatch):
    sizes = []
    estimate = scaling._on_subsample

    def counted(subsample, *rest):
        sizes.append(len(subsample.y))
        return estimate(subsample, *rest)

    monkeypatch.setattr(scaling, "_on_subsample", counted)
    method = LocalGP(design="nearest", size=10, scaling=how, scaling_size=40, scaling_repeats=3)
    distgp.fit(runs, inputs=INPUTS, method=method, transforms="none")
    assert len(sizes) % 3 == 0 < len(sizes)
    assert all(20 <= size <= 80 for size in sizes)


@pytest.mark.parametrize("count", [3, 7, 51])
def test_few_runs(count, points):
    predicted = distgp.fit(wave.runs(count), inputs=INPUTS, method=LocalGP()).predict(points)
    assert np.isfinite(predicted.y).all()
    assert (predicted.y_sd > 0).all()


def test_conflicting_duplicates_mean_noise(runs):
    twice = runs.isel(run=[*range(400), 0, 1]).copy(deep=True)
    twice.y[-2:] += 0.3
    assert (
        distgp.fit(twice, inputs=INPUTS, method=LocalGP()).describe()["outputs"]["y"]["models"][0][
            "noise_sd"
        ]
        > 0
    )
    with pytest.raises(DataError, match="nugget=0"):
        distgp.fit(twice, inputs=INPUTS, method=LocalGP(nugget=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "nn"}, "Choose from"),
        ({"candidates": 20}, "from 50"),
        ({"stages": 2, "local_mle": False}, "stages=1"),
        ({"smooth": True}, "stages=2"),
        ({"scaled": "yes"}, "True or False"),
        ({"separable": True, "local_mle": False}, "local_mle=True"),
        ({"scaling_repeats": 3}, "blhs"),
        ({"scaling_size": 2}, "scaling_size"),
        ({"theta": 0}, "positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        LocalGP(**options)
