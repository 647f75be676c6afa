"""An emulator's account of itself, and options that change only what they name."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import DESIGNS, random_function
from examples import PAPER, model_of
from scipy import stats

import distgp
from distgp.plot.sampling import comparisons
from distgp.plot.verdict import assess

pytestmark = pytest.mark.filterwarnings("ignore::distgp.DistGPWarning")


def uniform(count, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((count, 2)), columns=["a", "b"])


def verdict(emu):
    return assess(emu, comparisons(emu, None), emu.score())


@pytest.mark.parametrize("kind", ["hypercube", "grid", "clusters", "replicates"])
@pytest.mark.parametrize("skewed", [False, True])
def test_there_is_one_held_out_error(kind, skewed):
    rng = np.random.default_rng(5)
    x = DESIGNS[kind](rng)
    y = random_function(rng, x.shape[1])(x) + rng.normal(0, 0.02, len(x))
    runs = pd.DataFrame(x).add_prefix("x")
    y = np.exp(2 * y) if skewed else y
    emu = distgp.fit(runs.assign(y=y), inputs=list(runs))
    scores = emu.score()
    rmse = scores.rmse.item()
    assert np.sqrt(np.mean((emu.cross_validate().y.values - y) ** 2)) == pytest.approx(rmse)
    assert re.search(r"held-out RMSE (\S+)", repr(emu))[1] == f"{rmse:.3g}"
    share = float(re.search(r"typical error is (\S+)%", verdict(emu).worst.summary)[1])
    assert share == pytest.approx(100 * scores.relative_error.item(), rel=0.05)
    assert ("new_point_rmse" in scores) == (kind != "hypercube")


def test_the_figure_of_a_large_grid_is_that_of_held_out_levels_too():
    a, b = np.array(np.meshgrid(np.linspace(0, 1, 8), np.linspace(0, 1, 500))).reshape(2, -1)
    method = replace(PAPER, neighbors=30, fit_size=500)
    emu = distgp.fit({"a": a, "b": b, "y": np.sin(6 * a + b)}, inputs=["a", "b"], method=method)
    assert model_of(emu)["held_out_rmse"] == pytest.approx(emu.score().rmse.item(), rel=0.25)


@pytest.mark.parametrize("dtype", [float, int])
def test_a_point_between_the_values_of_a_count_is_marked(dtype):
    runs = uniform(60).assign(n=(np.arange(60) % 4 + 2).astype(dtype))
    emu = distgp.fit(runs.assign(y=np.cos(runs.n) + runs.a * runs.b), inputs=["a", "b", "n"])
    marked = emu.predict({"a": 0.5, "b": 0.5, "n": [2, 3.5, 4, 5]}).extrapolated
    assert marked.values.tolist() == [False, True, False, False]


@pytest.mark.parametrize("method", [PAPER, replace(PAPER, trend=["b"])], ids=["paper", "trend"])
def test_naming_the_options_of_a_method_leaves_other_inputs_their_logarithm(method):
    def runs(u):
        return u.assign(a=10 ** (5 * u.a), y=np.cos(4 * u.a) + 3 * u.b)

    emu = distgp.fit(runs(uniform(200)), inputs=["a", "b"], method=method)
    assert emu.describe()["inputs"]["a"]["log"]
    assert emu.score(runs(uniform(200, 1))).rmse < 0.005


def test_the_papers_options_still_pool_replicates():
    runs = uniform(20).loc[np.arange(200) % 20].reset_index(drop=True)
    runs["y"] = runs.a + np.random.default_rng(0).normal(0, 0.1, 200)
    emu = distgp.fit(runs, inputs=["a", "b"], method=replace(PAPER, nugget="estimate"))
    assert model_of(emu)["neighbors"] == 20


@pytest.mark.parametrize("stated", [(0, None), (-1, 9), "log"])
def test_a_transform_keeps_the_student_t(stated):
    runs = uniform(150)
    runs["y"] = 1 + abs(np.sin(7 * runs.a)) * runs.b
    method = distgp.LocalGP(size=15, candidates=30)
    emu = distgp.fit(runs, inputs=["a", "b"], method=method, transforms={"y": stated})
    quantiles = emu.predict({"a": 0.2, "b": 0.7}, quantiles=[0.5, 0.9, 0.9999]).y_quantile.values
    median, high, far = emu._state.outputs[0].transform.forward(quantiles)
    t = stats.t(model_of(emu)["dof"])
    assert (far - median) / (high - median) == pytest.approx(t.ppf(0.9999) / t.ppf(0.9))


@pytest.mark.parametrize("method", [None, distgp.Vecchia()], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_noisy_runs_do_not_widen_the_error_bars_at_precise_ones(method, seed):
    rng = np.random.default_rng(seed)
    runs = uniform(120, seed).assign(error=np.where(np.arange(120) % 3, 0.3, 0.005))
    truth = np.cos(5 * runs.a) * runs.b
    runs["y"] = truth + rng.normal(0, runs.error)
    emu = distgp.fit(runs, inputs=["a", "b"], noise_sd={"y": "error"}, method=method)
    found = emu.predict(runs[["a", "b"]][::3], noise=False)
    assert found.y_sd.median() < 0.01
    assert np.mean(abs(found.y.values - truth[::3]) < 1.96 * found.y_sd.values) >= 0.85


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_conserved_quantity_is_trusted_and_can_be_appended(dtype):
    def runs(u):
        a, b = u.values.T.astype(dtype)
        return u.assign(y=u.a * u.b, total=(a * dtype(3.3) + b + dtype(2.1)) - a * dtype(3.3) - b)

    assert np.ptp(runs(uniform(80)).total) > 0
    emu = distgp.fit(runs(uniform(80)), inputs=["a", "b"])
    assert verdict(emu).verdicts["total"].heading.startswith("Trust it")
    assert emu.update(runs(uniform(30, 1)), refit=False).describe()["runs"] == 110


def test_a_constant_field_that_starts_to_vary_needs_a_refit():
    def runs(count, slope):
        u = uniform(count, count).to_xarray()
        return u.assign(y=u.a, h=(2 + slope * u.a).expand_dims(time=3, axis=1))

    emu = distgp.fit(runs(20, 0), inputs=["a", "b"])
    with pytest.raises(distgp.errors.DataError, match="was constant, and now varies"):
        emu.update(runs(5, 1), refit=False)
