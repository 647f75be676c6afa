"""NeuralGP: its last layer, what it reserves, its error bars, and how the default weighs it."""

import dask
import numpy as np
import pytest
import xarray as xr
from examples import assert_same, model_of

import distgp
from distgp import NeuralGP
from distgp.blocks.column import Column, Runs
from distgp.blocks.journal import NoJournal
from distgp.errors import DataError, OptionError
from distgp.methods import moves
from distgp.methods.neural import runs as neural_runs
from distgp.methods.neural import search, training
from distgp.methods.neural.last_layer import posteriors
from distgp.methods.neural.model import NeuralModel
from distgp.models.averaged import Averaged
from distgp.networks.perceptron import Network
from distgp.networks.soap import Soap
from distgp.testing import Simulator, piston

QUICK = NeuralGP(effort=0.05)
BOX = dict.fromkeys("abcdef", (0.0, 1.0))
TIME = xr.DataArray(np.linspace(0, 1, 30), dims="time")


def _tangled(a, b, c, d, e, f):
    return np.sin(3 * a * b + 2 * c) * (d + e * f) + np.tanh(4 * (a - e) * (c + f))


tangled = Simulator("y", BOX, _tangled)
tangled_curves = Simulator("y", BOX, lambda **x: np.sin(2 * _tangled(**x) + 3 * TIME * x["a"]))
curves = Simulator(
    "y", BOX, lambda a, b, c, d, e, f: np.exp(np.sin(4 * a * TIME + 3 * b * c) + d * e * TIME + f)
)


def fit(runs, method=QUICK, **options):
    return distgp.fit(runs, **{"inputs": list(BOX), "method": method} | options)


@pytest.fixture(scope="module")
def scalar():
    return fit(tangled.runs(3000))


@pytest.fixture(scope="module")
def field():
    return fit(curves.runs(3000))


@pytest.fixture
def short_training(monkeypatch):
    monkeypatch.setattr(search, "network_steps", lambda runs: 3000)


def network_of(emu):
    return emu._state.models[0].find(NeuralModel)


def shuffled(count, parts, reserved=()):
    x = np.random.default_rng(0).random((count, 2))
    runs = Runs(x, np.column_stack([np.arange(count), np.sin(5 * x[:, 0])]), np.arange(count))
    readers = [lambda rows=rows: runs.take(rows) for rows in np.array_split(runs.ids, parts)]
    reserve = neural_runs.Reserve(np.array(reserved, int))
    return neural_runs.shuffle(Column(count, runs, readers, None), reserve, np.ones(2))


def test_the_last_layer_is_the_dense_gp_of_its_features():
    data, _ = shuffled(60, 2)
    network = Network.random(2, [6], 2, 0).astype(float)
    (member,) = posteriors([network], data)
    x, y = data.sample(60)
    new = np.random.default_rng(1).normal(size=(2, 9))
    seen = network.features(x)
    unseen = network.features(new)
    prior = len(seen) / np.sum(seen**2) / 1e-6
    cross = prior * unseen.T @ seen
    solved = np.linalg.solve(prior * seen.T @ seen + np.eye(60), cross.T)
    np.testing.assert_allclose(member.network(new), network(new) + (y - network(x)) @ solved, 1e-6)
    whitened = member.whitener @ unseen
    expected = prior * unseen.T @ unseen - cross @ solved
    np.testing.assert_allclose(whitened.T @ whitened, expected, rtol=1e-4, atol=1e-6)


def test_a_pass_has_every_training_run_once_from_a_bounded_buffer(monkeypatch):
    monkeypatch.setattr(neural_runs, "_PIECE", 10)
    monkeypatch.setattr(neural_runs, "_BUFFER", 10 * 4 * 20)
    data, tested = shuffled(1003, 5, reserved=[0, 500, 1002])
    read = []
    original = type(data)._read
    monkeypatch.setattr(type(data), "_read", lambda *a: read.append(len(a[1])) or original(*a))
    seen = []
    for _, y in data.batches(25, np.random.default_rng(0)):
        seen.append(y[0])
        if sum(map(len, seen)) >= 1000:
            break
    assert sorted(np.concatenate(seen)) == sorted(set(range(1003)) - set(tested.ids))
    assert tested.ids.tolist() == [0, 500, 1002]
    assert max(read) <= 20
    assert np.ptp(seen[0]) > 500  # A batch mixes the parts of the archive.


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("simulator", [tangled, curves], ids=["scalar", "field"])
def test_error_bars_hold_and_the_score_is_honest(simulator, seed):
    emu = fit(simulator.runs(4000, seed=seed), seed=seed)
    scores = emu.score(simulator.runs(2000, seed=99))
    assert scores.relative_error < 0.02
    assert 0.92 < scores.coverage < 0.98
    assert 0.7 < emu.score().crps / scores.crps < 1.4


def test_the_reserved_runs_do_not_train(scalar):
    runs = tangled.runs(3000)
    reserved = network_of(scalar).tested
    changed = runs.copy(deep=True)
    changed.y[reserved] += 0.02
    emu = fit(changed, transforms="none")
    bias = (emu.predict(runs).y - runs.y)[reserved].mean()
    assert abs(bias) < 0.004
    assert emu.score()["count"] == len(reserved) == 3000 // 8
    assert emu.score().rmse > 0.018
    assert model_of(scalar)["held_out_rmse"] == pytest.approx(scalar.score().rmse.item())


def test_whole_groups_are_reserved():
    sites = tangled.runs(200)
    runs = sites.isel(run=np.arange(800) % 200).drop_vars("run", errors="ignore")
    jitter = np.random.default_rng(0).normal(0, 1e-3, (6, 800))
    runs = runs.assign({name: runs[name] + own for name, own in zip(BOX, jitter, strict=True)})
    emu = fit(runs.assign(y=tangled(runs)))
    assert set(np.bincount(network_of(emu).tested % 200)) == {0, 4}
    assert emu.score().rmse > 0.4 * emu.score(tangled.runs(500, seed=1)).rmse


@pytest.mark.slow
def test_named_groups_and_all_runs_are_held_out_by_training_again():
    runs = tangled.runs(500)
    emu = fit(runs, NeuralGP(effort=0.6))
    test = tangled.runs(500, seed=1)
    test_error = abs(emu.predict(test).y - test.y).mean()
    assert abs(emu.predict(runs).y - runs.y).mean() < 0.75 * test_error
    assert abs(emu.cross_validate().y - runs.y).mean(skipna=False) > 0.8 * test_error
    assert emu.score(by=(runs.a > 0.5).values).crps > 3 * test_error


def test_noise_is_told_from_the_error_of_the_mean():
    emu = fit(tangled.runs(6000, noise=0.1), NeuralGP(effort=0.5))
    test = tangled.runs(2000, seed=1)
    assert model_of(emu)["noise_sd"] == pytest.approx(0.1, rel=0.15)
    mean = emu.predict(test, noise=False)
    assert (abs(mean.y - test.y) < 1.96 * mean.y_sd).mean() > 0.9
    assert mean.y_sd.median() < 0.06


def test_error_bars_grow_away_from_the_runs(scalar):
    points = dict.fromkeys(BOX, 0.5) | {"a": [0.5, 1.04, 1.5, 1e9]}
    predicted = scalar.predict(points)
    assert (predicted.y_sd.diff(predicted.y.dims[0]) > 0).all()
    assert predicted.y_sd[2] > 50 * predicted.y_sd[0]
    assert abs(predicted.y).max() < 10


def test_gradients_match_differences(field):
    points = curves.points(5, seed=1)
    ahead, behind = (field.predict(points.assign(c=points.c + h)).y for h in (1e-5, -1e-5))
    found = field.gradient(points).y.sel(input="c", drop=True)
    np.testing.assert_allclose(found, (ahead - behind) / 2e-5, atol=2e-3)


def test_draws_have_the_covariance_and_cover_the_mean_of_a_path(scalar):
    line = dict.fromkeys(BOX, 0.4) | {"b": np.linspace(0, 1, 12)}
    covariance = scalar.covariance(line).y.values
    draws = scalar.sample(line, draws=20_000).y.values
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.05 * covariance.max())
    scores = []
    for start, end in np.random.default_rng(0).random((60, 2, 6)):
        values = np.linspace(start, (start + end) / 2, 20)
        path = xr.Dataset({name: ("run", own) for name, own in zip(BOX, values.T, strict=True)})
        error = (scalar.predict(path).y - tangled(path)).mean()
        scores.append(abs(error) / np.sqrt(scalar.covariance(path).y.mean()))
    assert np.mean(np.array(scores) < 1.96) > 0.85


def test_a_prediction_does_not_depend_on_the_other_points(field):
    points = curves.points(300, seed=1)
    points.a[7] = 1.5
    together = field.predict(points)
    for k in 3, 7:
        alone = field.predict(points.isel(run=[k]))
        assert_same(alone, together.isel(run=[k]), 1e-9)


def test_an_update_starts_from_the_weights_and_keeps_its_reserve(field):
    test = curves.runs(500, seed=1)
    longer = field.update(curves.runs(1500, seed=2), refit=True)
    assert set(network_of(field).tested) < set(network_of(longer).tested)
    assert model_of(longer)["steps"] > model_of(field)["steps"]
    assert len(model_of(longer)["candidates"]) == 2
    assert longer.score(test).rmse < field.score(test).rmse
    assert 0.5 < longer.score().rmse / longer.score(test).rmse < 2


def test_an_update_may_widen_the_box(scalar):
    new = tangled.points(1200, seed=2)
    new["a"] = 1 + 0.4 * new.a
    new["y"] = tangled(new)
    test = new.isel(run=slice(200))
    assert scalar.update(new.isel(run=slice(200, None))).score(test).relative_error < 0.03
    appended = scalar.update(
        new.isel(run=slice(200, None)).where(new.a[200:] > 1.06, drop=True), refit=False
    )
    inside = tangled.points(50, seed=3)
    np.testing.assert_allclose(appended.predict(inside).y, scalar.predict(inside).y, atol=1e-12)
    assert appended.score(test).coverage > 0.9


def test_an_output_of_few_groups_keeps_most_of_them_to_train():
    runs = tangled.runs(1200).isel(run=np.arange(2400) % 1200).drop_vars("run", errors="ignore")
    runs["z"] = runs.y.where(np.arange(2400) % 1200 < 80)
    with pytest.warns(distgp.DistGPWarning):
        emu = fit(runs, outputs=["z", "y"])
    assert len(network_of(emu).tested) == 20


def test_categories_gaps_and_known_noise():
    runs = curves.runs(1500).assign(kind=("run", np.array(["p", "q", "r"])[np.arange(1500) % 3]))
    runs["y"] = runs.y * (1 + 0.5 * (runs.kind == "q"))
    runs["z"] = runs.y.mean("time") + np.random.default_rng(0).normal(0, 0.05, 1500)
    train = runs.isel(run=slice(1200)).copy(deep=True)
    train.y[::4, 20:] = np.nan
    options = {"basis": distgp.Basis(gaps="fill"), "noise_sd": {"z": 0.05}}
    emu = fit(train, inputs=[*BOX, "kind"], **options)
    test = runs.isel(run=slice(1200, None))
    scores = emu.score(test)
    assert (scores.relative_error < 0.06).all()
    assert (scores.coverage > 0.9).all()
    assert emu.predict(test).z_noise_sd.median() == pytest.approx(0.05)
    assert (network_of(emu).tested % 4 != 0).all()


def test_stored_on_a_cluster_it_is_the_emulator_of_memory(cluster, tmp_path):
    runs = curves.runs(1500)
    settings = {"distgp.block-size": 300, "distgp.part-size": 400}
    with dask.config.set(settings):
        expected = fit(runs)
        with cluster.get_client():
            stored = fit(runs.chunk(run=170), store=tmp_path / "m")
    test = curves.points(50, seed=1)
    found, wanted = stored.predict(test), expected.predict(test)
    assert (abs(found.y - wanted.y) < 0.01 * wanted.y_sd).all()
    assert not list(tmp_path.rglob("part-*"))


def test_a_training_resumes_from_its_records(monkeypatch):
    class Records(dict):
        read = dict.get
        write = dict.__setitem__

    monkeypatch.setattr(training, "_STEPS_OF_A_TASK", 20)
    data, _ = shuffled(200, 2)
    start = Network.random(2, [4], 2, 0)
    trainings = [training.Training(start, 60, 1.0, (seed,)) for seed in range(2)]
    records = Records()
    expected = training.train(trainings, data, training.Loss(), records, "", 20)
    assert not np.array_equal(expected[0].layers[0], expected[1].layers[0])
    records.popitem()
    steps = []
    step = Soap.step
    monkeypatch.setattr(Soap, "step", lambda *arguments: steps.append(step(*arguments)))
    for journal, count in (records, 20), (NoJournal(), 120):
        found = training.train(trainings, data, training.Loss(), journal, "", 20)
        assert len(steps) == count
        for own, wanted in zip(found, expected, strict=True):
            np.testing.assert_array_equal(own.layers[0], wanted.layers[0])


@pytest.mark.slow
@pytest.mark.parametrize("simulator", [tangled, tangled_curves], ids=["scalar", "field"])
def test_the_default_takes_networks_where_they_win(simulator, short_training):
    runs = simulator.runs(2500)
    test = simulator.runs(1000, seed=1)
    emu = fit(runs, None)
    assert "NeuralGP" in emu.describe()["method"]
    assert "by held-out CRPS" in str(emu)
    assert emu.score(test).crps < 0.9 * fit(runs, distgp.Vecchia()).score(test).crps


def test_the_default_tries_no_network_on_a_nearly_exact_gp_and_drops_one_on_noise(monkeypatch):
    steps = []
    step = Soap.step
    monkeypatch.setattr(Soap, "step", lambda *arguments: steps.append(step(*arguments)))
    distgp.fit(piston.runs(2500), inputs=piston.inputs)
    assert not steps
    noisy = Simulator("y", BOX, lambda a, b, **others: a + np.sin(3 * b))
    assert fit(noisy.runs(2500, noise=0.2), None).describe()["method"] == "Vecchia"
    assert len(steps) == 4 * moves.FIRST_STEPS


def test_an_average_with_the_gp_survives_a_store_and_an_update(
    short_training, tmp_path, monkeypatch
):
    monkeypatch.setattr("distgp.methods.neural.against_gp.stacking_weights", lambda e: [0.3, 0.7])
    monkeypatch.setattr("distgp.methods.neural.against_gp._AVERAGE", moves.Move("average", -100))
    emu = fit(tangled.runs(2500), None, transforms="none")
    average = emu._state.models[0].find(Averaged)
    x = np.random.default_rng(0).random((9, 6))
    expected = 0.3 * average.model.mean(x) + 0.7 * average.other.mean(x)
    np.testing.assert_allclose(average.predict(x).mean, expected, atol=1e-9)
    test = tangled.runs(1000, seed=1)
    assert 0.91 < emu.score(test).coverage < 0.985
    emu.save(tmp_path / "m")
    loaded = distgp.load(tmp_path / "m")
    assert_same(loaded.predict(test), emu.predict(test))
    assert loaded.describe()["method"] == "NeuralGP and Vecchia"
    assert (
        loaded.update(tangled.runs(500, seed=2), refit=False).score(test).rmse
        < emu.score(test).rmse
    )


def test_the_default_counts_replicates_once():
    runs = tangled.runs(30).isel(run=np.arange(1200) % 30).drop_vars("run", errors="ignore")
    runs["y"] = runs.y + np.random.default_rng(0).normal(0, 0.1, 1200)
    assert fit(runs, None).describe()["method"] == "ExactGP"


@pytest.mark.slow
@pytest.mark.parametrize("design", ["replicates", "levels"])
def test_structured_designs_are_scored_and_cross_validated(design):
    if design == "levels":
        runs = tangled.runs(1200)
        runs["a"] = (runs.a * 20).astype(int) / 19
        runs["y"] = tangled(runs)
    else:
        runs = tangled.runs(400).isel(run=np.arange(1600) % 400).drop_vars("run", errors="ignore")
        runs["y"] = runs.y + np.random.default_rng(0).normal(0, 0.02, 1600)
    emu = fit(runs)
    test = tangled.runs(1000, seed=1, noise=0.02 * (design == "replicates"))
    assert emu.score(test).coverage > 0.88
    crossed = abs(emu.cross_validate().y - runs.y).mean(skipna=False)
    assert 0.5 < crossed / abs(emu.predict(test).y - test.y).mean() < 2.5
    assert 0.4 < emu.score().crps / emu.score(test).crps < 2.5


def test_what_it_cannot_do_is_refused():
    with pytest.raises(OptionError, match="effort must be"):
        NeuralGP(effort=0)
    with pytest.raises(DataError, match="at least 40 runs.*ExactGP"):
        fit(tangled.runs(30))
    runs = tangled.runs(400)
    runs["a"] = 0.1 + 0.23 * (4 * runs.a).astype(int)
    with pytest.raises(DataError, match="fewer than 8 levels.*categorical"):
        fit(runs)
