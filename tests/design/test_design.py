import io
from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
from examples import INPUTS, PAPER, ripple, wave
from scipy import stats

import distgp
from distgp.cli.main import run
from distgp.design import criteria, latin_hypercube, posterior, propose
from distgp.errors import DataError, OptionError

RUNS, CANDIDATES = wave.runs(25), wave.points(60, seed=4)


@pytest.fixture(scope="module")
def few():
    return distgp.fit(RUNS, inputs=INPUTS, method=replace(PAPER, kernel="matern52", nugget=1e-4))


def unit(emu, points):
    return emu._state.inputs.encode(points[INPUTS].to_dataarray().values.T)


def places(chosen):
    return [int(np.flatnonzero(CANDIDATES.a == a)[0]) for a in chosen.a.values]


def variances(emu, pending, points):
    """Of a dense GP with the pending runs, brought to the emulator's own error bars."""
    model = emu._state.models[0]
    x, z = unit(emu, RUNS) * model.relevance().T, points * model.relevance().T
    more = np.vstack([x, unit(emu, CANDIDATES)[pending] * model.relevance().T])
    before, after = (
        np.concatenate(
            [
                np.diag(oracles.dense_gp(own, own[:, 0], part, 2.5, 1e-4)[1])
                for part in np.array_split(z, 1 + len(z) // 30)
            ]
        )
        for own in (x, more)
    )
    return model.predict(points).variance[:, 0] * after / before


@pytest.mark.parametrize("criterion", ["maximin", "variance", "alc", "ei", "entropy"])
def test_each_pick_is_the_best_by_brute_force(few, criterion):
    options = {"threshold": 0.5} if criterion == "entropy" else {}
    chosen = propose(few, 5, criterion=criterion, candidates=CANDIDATES, **options)
    x, mean, scale = (
        unit(few, CANDIDATES),
        few.predict(CANDIDATES).y.values,
        few._state.outputs[0].scale,
    )
    for count, (pick, value) in enumerate(zip(places(chosen), chosen.criterion, strict=True)):
        pending = places(chosen)[:count]
        now = variances(few, pending, x)
        normal = stats.norm(mean, scale * np.sqrt(now))
        if criterion == "maximin":
            weights = few.relevance.values[0] / few.relevance.values.max()
            scores = oracles.cdist(
                x * weights, np.vstack([unit(few, RUNS), x[pending]]) * weights
            ).min(axis=1)
        elif criterion == "alc":
            scores = np.array([(now - variances(few, [*pending, c], x)).mean() for c in range(60)])
        elif criterion == "ei":
            best = min([few.predict(RUNS).y.min().item(), *mean[pending]])
            scores = np.maximum(
                best - normal.ppf((np.arange(40_000)[:, None] + 0.5) / 40_000), 0
            ).mean(axis=0)
        else:
            scores = (
                now.copy()
                if criterion == "variance"
                else stats.bernoulli(normal.cdf(0.5)).entropy()
            )
        scores[pending] = -1
        assert pick == np.argmax(scores)
        # The improvement above is a sum over 40,000 quantiles, which misses the far tail.
        assert value == pytest.approx(scores[pick], rel=5e-3 if criterion == "ei" else 1e-6)


def test_imse_is_the_integral_of_the_variance_left(few):
    chosen = propose(few, 2, criterion="imse", candidates=CANDIDATES)
    points = stats.qmc.Sobol(3, seed=1).random(1024)
    for count in 1, 2:
        left = [variances(few, [*places(chosen)[: count - 1], c], points).mean() for c in range(60)]
        # The two integrals are sums over different points.
        assert left[places(chosen)[count - 1]] == pytest.approx(min(left), rel=0.01)
        assert chosen.criterion[count - 1] == pytest.approx(min(left), rel=0.03)


@pytest.mark.parametrize("dense", [1500, 0])
@pytest.mark.parametrize("criterion", ["variance", "alc", "imse"])
def test_a_batch_spreads_out(few, criterion, dense, monkeypatch):
    for module in posterior, criteria:
        monkeypatch.setattr(module, "DENSE", dense)
    clumps = wave.points(8, seed=2).isel(run=np.repeat(np.arange(8), 4))
    clumps["a"] += np.tile(1e-5 * np.arange(4), 8)
    assert len(set(propose(few, 5, criterion=criterion, candidates=clumps).b.values)) == 5


def test_bounds_and_the_direction_of_improvement(few):
    low, high = (
        wave(propose(few, 1, criterion="ei", maximize=flag, bounds={"c": 12.0}))
        for flag in (False, True)
    )
    assert low < 0 < 1 < high
    assert (propose(few, 9, bounds={"a": (2, 3)}).a > 2).all()


def test_a_latin_hypercube_has_one_point_in_each_slice():
    points = latin_hypercube({"a": (0, 1), "b": (10, 30), "c": 4}, 20, seed=3)
    assert (
        sorted((20 * points.a.values).astype(int))
        == sorted((points.b.values - 10).astype(int))
        == list(range(20))
    )
    assert (points.c == 4).all()
    with pytest.raises(OptionError, match="low, high"):
        latin_hypercube({"a": (1, 0)}, 5)


def test_mistakes(few):
    field = distgp.fit(ripple.runs(20), inputs=["a", "b"], method=PAPER, basis=distgp.Basis(rank=2))
    with pytest.raises(OptionError, match="no meaning for 'h'"):
        propose(field, 1, criterion="ei")
    with pytest.raises(OptionError, match="threshold"):
        propose(few, 1, criterion="entropy")
    with pytest.raises(DataError, match="60 distinct"):
        propose(few, 61, candidates=CANDIDATES)


def test_the_command_prints_a_table(few, tmp_path, capsys):
    few.save(tmp_path / "m")
    assert (
        run(
            ["propose", str(tmp_path / "m"), "-n", "3", "--criterion", "alc", "--bounds", "c=11,12"]
        )
        == 0
    )
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(
        table, propose(few, 3, criterion="alc", bounds={"c": (11, 12)})[INPUTS].to_dataframe()
    )


def test_expected_improvement_leaves_out_the_runs_that_exist():
    x = np.linspace(0, 1, 9)
    emu = distgp.fit({"a": x, "y": 2 + x + np.cos(40 * x) / 50}, inputs="a")
    new = distgp.design.propose(emu, 2, criterion="ei", candidates={"a": [0.0, 0.125, 0.7, 0.95]})
    assert sorted(new.a.values) == [0.7, 0.95]


@pytest.mark.parametrize("pooled", [False, True])
def test_gains_within_groups_are_near_those_of_the_dense_gp(pooled, monkeypatch):
    rng = np.random.default_rng(3)
    runs = rng.random((300, 2))
    data = {"a": runs[:, 0], "b": runs[:, 1], "y": np.sin(14 * runs[:, 0]) * np.cos(9 * runs[:, 1])}
    method = replace(PAPER, kernel="matern52", nugget=1e-6)
    (model,) = distgp.fit(data, inputs=["a", "b"], method=method)._state.models
    x = rng.random((30 if pooled else 600, 2))
    pool = stats.qmc.Sobol(2, seed=0).random(2048)

    def gains(points, references):
        (gp,) = model.stationary_gps()
        plain = posterior._Process(gp, points, len(x), references)
        plain.rescale(np.ones(len(points)))
        plain.add(int(np.argmax(plain.gains)))
        return plain.gains

    if pooled:
        dense = gains(np.vstack([x, pool]), posterior.References(slice(len(x), None)))
    else:
        dense = gains(x, posterior.References(slice(None)))
    monkeypatch.setattr(posterior, "DENSE", 0)
    grouped = gains(x, posterior.References(slice(None), pool if pooled else None))
    assert np.abs(grouped - dense).sum() < 0.1 * dense.sum()
