import warnings
from dataclasses import replace

import dask
import numpy as np
import oracles
import pytest
import xarray as xr
from examples import INPUTS, assert_same, leaf, read_reference, wave

import distgp
from distgp import DeepGP
from distgp.errors import OptionError
from distgp.kernels.gibbs import LATENT_NUGGET, Chain, Deep
from distgp.methods.covariances import covariance
from distgp.methods.deep.chains import advance, new_workspace
from distgp.testing import higdon

pytestmark = pytest.mark.filterwarnings("ignore:.*mix poorly")
QUICK = DeepGP(draws=6, burn=40, thin=3)


def grid(count):
    points = xr.Dataset({"x": ("run", np.linspace(0, 1, count))})
    return points.assign(y=higdon(points))


def correlations(z):
    r = oracles.cdist(z, z)
    return (1 + r) * np.exp(-r)


def geweke(layers, vecchia, planted=0.0):
    """z-scores between draws from the prior, and a chain that alternates sweeps with new data."""
    rng, runs, nodes, count = np.random.default_rng(0), 4, 2, 6000
    x, priors = (
        rng.random((runs, nodes)),
        np.array([[3.0, 9.0]] * layers + [[3.0, 10.0], [4.0, 3.0]]),
    )

    def data(values, logs):
        matrix = correlations(
            values * np.exp(-0.5 * logs[-1, : nodes if layers == 1 else 1])
        ) + np.exp(logs[-1, -1]) * np.eye(runs)
        return np.linalg.cholesky(matrix) @ rng.normal(size=runs) / np.sqrt(rng.gamma(4, 1 / 3))

    def prior():
        logs, values = np.log(rng.gamma(3, 1 / 9, (layers, nodes + 1))), [x]
        logs[-1, -1] = np.log(rng.gamma(3, 1 / 10))
        for own in logs[:-1, :-1]:
            roots = (
                np.linalg.cholesky(
                    correlations(values[-1] * np.exp(-0.5 * t)) + LATENT_NUGGET * np.eye(runs)
                )
                for t in own
            )
            values.append(np.column_stack([root @ rng.normal(size=runs) for root in roots]))
        return np.array(values), logs

    def statistics(values, logs, y):
        gaps = np.log(1e-9 + ((values[1:, 0] - values[1:, 1]) ** 2).sum(axis=-1))
        return [
            *logs[:, 0],
            logs[0, 1],
            logs[-1, -1],
            *gaps,
            *np.log(abs(values[1:, 2, 1])),
            np.log(abs(y[0] - y[1])) * logs[-1, 0],
        ]

    direct = np.array(
        [statistics(v, logs, data(v[-1], logs)) for v, logs in (prior() for _ in range(count))]
    )
    sets = np.where(np.arange(3) < np.arange(runs)[:, None], np.arange(3), -1)[
        :, : 3 * vecchia
    ].copy()
    outer = np.array([0, 1, 2] if layers == 1 else [0, 2])
    deep = Deep(np.zeros(runs), sets, covariance(1.5).value, np.add(priors, [planted, 0]), outer)
    chain = Chain(*prior(), np.ones((layers, 3)), np.full((layers, 3), 3.0), np.empty(2))
    workspace, chained = new_workspace(deep, nodes), []
    for _ in range(count):
        deep.y[:], chain.summary[:] = data(chain.layers[-1], chain.logs), np.nan
        advance(deep, chain, workspace, np.zeros(5), rng)
        chained.append(statistics(chain.layers, chain.logs, deep.y))
    batches = np.array(chained).reshape(40, -1, direct.shape[1]).mean(axis=1)
    return abs(batches.mean(axis=0) - direct.mean(axis=0)) / np.sqrt(
        batches.var(axis=0) / 40 + direct.var(axis=0) / count
    )


@pytest.mark.parametrize("vecchia", [False, True])
@pytest.mark.parametrize("layers", [1, 2, 3])
def test_the_sampler_keeps_the_joint_distribution(layers, vecchia):
    # Chance exceeds this in about one of a few hundred cases, over all the statistics.
    assert geweke(layers, vecchia).max() < 3.7


@pytest.mark.parametrize("layers", [1, 2, 3])
def test_a_planted_bias_is_caught(layers):
    assert geweke(layers, False, planted=-0.4).max() > 5


@pytest.mark.parametrize("kind", ["exact", "vecchia"])
def test_the_likelihood_equals_the_reference(kind):
    reference = read_reference("deep_gp")
    sets = reference["neighbours"][:, : 0 if kind == "exact" else None].copy()
    priors = np.array([[1.0, 1.0], [1.0, 1.0], [0.0, 0.0]])
    # With the latent layer as its inputs and no free parameter, a sweep only finds the likelihood.
    deep = Deep(reference["y"], sets, covariance(2.5).value, priors, np.empty(0, int))
    for draw in reference["draws"]:
        logs = np.log([[draw["thetas"][-1], 1, draw["nugget"]]])
        summary = np.full(2, np.nan)
        chain = Chain(np.array([draw["latent"]]), logs, np.ones((1, 3)), np.ones((1, 3)), summary)
        advance(deep, chain, new_workspace(deep, 2), np.zeros(1), np.random.default_rng(0))
        assert summary[0] == pytest.approx(draw["loglik"][kind], rel=1e-8)


def test_predictions_equal_the_reference():
    reference = read_reference("deep_gp")
    a, b = reference["x"].T
    method = DeepGP(draws=3, burn=0, thin=1, chains=1)
    emu = distgp.fit({"a": a, "b": b, "y": reference["y"]}, inputs=["a", "b"], method=method)
    model = leaf(emu)
    latent, logs, summary = (array[0] for array in model.draws)
    for i, draw in enumerate(reference["draws"]):  # They overwrite the sampled draws.
        latent[i, 0] = np.array(draw["latent"])[model.runs.ids]
        logs[i, 0, :2] = np.log(draw["thetas"][:2])
        logs[i, 1] = np.log([draw["thetas"][2], 1, draw["nugget"]])
        summary[i] = draw["loglik"]["exact"], draw["quadratic"]
    predicted = emu.predict(dict(zip("ab", reference["points"].T, strict=True)))
    np.testing.assert_allclose(predicted.y, reference["mean"], rtol=1e-7)
    np.testing.assert_allclose(predicted.y_sd, reference["sd"], rtol=1e-7)


def test_the_traced_likelihood_is_that_of_the_traced_parameters():
    runs = wave.runs(23, noise=0.1)
    y = ((runs.y - runs.y.mean()) / runs.y.std()).values
    chains = distgp.fit(runs, inputs=INPUTS, method=QUICK).chains["y"]
    for chain in chains.chain:
        draw = chains.sel(chain=chain).isel(draw=-1, latent_layer=0, layer=-1)
        z = draw.latent.values * np.sqrt(5 / draw.theta[0].item())
        matrix = oracles.correlation(z, z, 2.5) + draw.nugget.item() * np.eye(23)
        quadratic = y @ np.linalg.solve(matrix, y)
        expected = -0.5 * (np.linalg.slogdet(matrix)[1] + 23 * np.log(quadratic / 2))
        assert draw.log_likelihood.item() == pytest.approx(expected, abs=1e-4)  # For the jitter.


def test_predictions_mix_dense_gps_by_the_law_of_total_variance():
    emu = distgp.fit(wave.runs(30), inputs=INPUTS, method=replace(QUICK, layers=3))
    model, x = leaf(emu), np.random.default_rng(0).random((9, 3))
    means, variances = [], []
    for latent, logs in zip(
        *(array.reshape(12, *array.shape[2:]) for array in model.draws[:2]), strict=True
    ):
        known, points = model.inputs, model.geometry.embed(x)
        for values, scales in zip(latent, np.exp(-0.5 * logs), strict=False):
            nodes = [
                oracles.dense_gp(known * s, own, points * s, 2.5, LATENT_NUGGET)[0]
                for own, s in zip(values.T, scales, strict=False)
            ]
            known, points = values, np.column_stack(nodes)
        scale, nugget, y = np.exp(-0.5 * logs[-1, 0]), np.exp(logs[-1, -1]), model.runs.y
        mean, joint = oracles.dense_gp(known * scale, y, points * scale, 2.5, nugget)
        tau = (
            y
            @ np.linalg.solve(
                oracles.correlation(known * scale, known * scale, 2.5) + nugget * np.eye(30), y
            )
            / 30
        )
        means.append(mean)
        variances.append(tau * np.diag(joint))
    found = np.column_stack(model.predict(x)[:3])
    np.testing.assert_allclose(found[:, 0], np.mean(means, axis=0), atol=1e-5)
    np.testing.assert_allclose(
        found[:, 1], np.mean(variances, axis=0) + np.var(means, axis=0), rtol=1e-5
    )


def test_sampled_latent_layers_agree_with_monte_carlo_through_dense_gps():
    method = DeepGP(draws=300, burn=200, thin=1, chains=1, nugget=1e-4, mean_map=False)
    emu = distgp.fit(grid(8), inputs="x", method=method, transforms="none")
    model = leaf(emu)
    for array in model.draws:  # One state throughout, so that only the latent noise varies.
        array[:] = array[:, -1:]
    model.draws.logs[:, :, 0, 0] = np.log(0.01)
    x = np.array([[0.07], [0.35], [0.64]])
    latent, logs, summary = (array[0, 0] for array in model.draws)
    inner, outer = np.exp(-0.5 * logs[:, 0])
    points = inner * model.geometry.embed(x)
    mean, joint = oracles.dense_gp(
        inner * model.inputs, latent[0, :, 0], points, 2.5, LATENT_NUGGET
    )
    found = model.predict(x).column(0)
    for i, nodes in enumerate(
        np.random.default_rng(0).normal(mean, np.diag(joint) ** 0.5, (900, 3)).T
    ):
        means, joint = oracles.dense_gp(
            outer * latent[0], model.runs.y, outer * nodes[:, None], 2.5, 1e-4
        )
        variance = means.var() + summary[1] / 8 * np.diag(joint).mean()
        # Over three standard errors of 300 and 900 draws.
        assert found.mean[i] == pytest.approx(means.mean(), abs=0.25 * means.std())
        assert found.variance[i] == pytest.approx(variance, rel=0.25)
    by_mean = replace(model, options=replace(method, mean_map=True)).predict(x).column(0)
    assert (found.variance / by_mean.variance).max() > 1.5
    np.testing.assert_allclose(model.predict(x[1:2]).mean[0], found.mean[1:2], rtol=1e-12)


def test_two_layers_beat_one_on_two_regimes():
    one, two = (distgp.fit(grid(24), inputs="x", method=DeepGP(layers=layers)) for layers in (1, 2))
    assert two.score(grid(100)).rmse < min(0.082, one.score(grid(100)).rmse)
    latent = two.chains["y"].latent.isel(latent_layer=0, node=0)
    stretch = abs(latent.diff("run")).mean(["chain", "draw"])
    assert stretch[:12].mean() > 2 * stretch[16:].mean()


@pytest.mark.parametrize("count", [40, 300])
def test_a_chain_continued_after_loading_equals_a_longer_one(count, points, tmp_path):
    runs = wave.runs(count)
    distgp.fit(runs, inputs=INPUTS, method=QUICK, store=tmp_path / "m")
    continued = distgp.load(tmp_path / "m").extend_chains(4)
    longer = distgp.fit(runs, inputs=INPUTS, method=replace(QUICK, draws=10))
    assert continued.chains["y"].identical(longer.chains["y"])
    assert_same(continued.predict(points), longer.predict(points))
    assert_same(longer.predict(points.isel(run=[7, 2])), longer.predict(points).isel(run=[7, 2]))
    assert continued.extend_chains(1, discard=8).chains["y"].sizes["draw"] == 3
    assert longer.score(points).relative_error < (0.5 if count == 40 else 0.03)


def test_joint_draws_have_the_predicted_spread():
    emu = distgp.fit(
        grid(12), inputs="x", method=replace(QUICK, nugget=1e-4, kernel="squared_exponential")
    )
    points = {"x": np.linspace(0.02, 0.97, 30)}
    draws, predicted = emu.sample(points, draws=12_000).y, emu.predict(points)
    # Both allow for four standard errors of 12,000 draws from a mixture.
    np.testing.assert_allclose(draws.std("draw"), predicted.y_sd, rtol=0.04)
    assert (abs(draws.mean("draw") - predicted.y) < 0.04 * predicted.y_sd).all()


def test_one_separable_layer_finds_the_noise_and_the_weak_input():
    method = DeepGP(layers=1, separable=True, burn=300, thin=4)
    emu = distgp.fit(wave.runs(200, noise=0.05), inputs=INPUTS, method=method)
    # Four standard errors of an sd from 200 runs.
    assert emu.describe()["outputs"]["y"]["models"][0]["noise_sd"] == pytest.approx(0.05, rel=0.2)
    assert emu.relevance.sel(input="c") < 0.3 * emu.relevance.sel(input="a")


def test_chains_are_tasks_with_the_same_draws_anywhere(client, points):
    found = (
        distgp.fit(wave.runs(40), inputs=INPUTS, method=QUICK)
        .predict(points.chunk(run=90))
        .compute()
    )
    with dask.config.set(scheduler="threads"):
        assert_same(found, distgp.fit(wave.runs(40), inputs=INPUTS, method=QUICK).predict(points))


def test_poor_mixing_is_named():
    with (
        warnings.catch_warnings(),
        pytest.warns(distgp.DistGPWarning, match="'y'.*mix poorly.*extend_chains"),
    ):
        distgp.fit(grid(24), inputs="x", method=DeepGP(burn=0, thin=1, draws=12))


def test_mistakes(emu):
    for options in {"layers": 4}, {"separable": True}, {"kernel": "matern"}, {"thin": 0}:
        with pytest.raises(OptionError):
            DeepGP(**options)
    with pytest.raises(OptionError, match="Only a DeepGP"):
        emu.extend_chains(5)
    with pytest.raises(OptionError, match="Lower draws"):
        distgp.fit(grid(300), inputs="x", method=DeepGP(draws=10**9))
