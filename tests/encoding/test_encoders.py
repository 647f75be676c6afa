"""Inputs over decades, whole numbers, switches and categories."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import assert_same

import distgp
from distgp.cli.main import run
from distgp.encoding.schema import find_schema
from distgp.errors import DataError
from distgp.io.sources import open_source
from distgp.methods.latent_levels import _Likelihood

PHASES = {"euler": 0.0, "heun": 0.9, "rk4": 1.0, "verlet": 2.2}
INPUTS = ["rate", "scheme", "layers", "wet"]


def ensemble(count, seed=0):
    rng = np.random.default_rng(seed)
    runs = pd.DataFrame(
        {
            "rate": 10 ** rng.uniform(-7, -2, count),
            "scheme": rng.choice(list(PHASES), count),
            "layers": rng.integers(2, 6, count),
            "wet": rng.random(count) < 0.5,
        }
    )
    phase = runs.scheme.map(PHASES).astype(float)
    return runs.assign(y=np.sin(np.log10(runs.rate) + phase) + 0.3 * runs.layers * runs.wet - 1)


@pytest.fixture(scope="module")
def mixed():
    return distgp.fit(ensemble(140), inputs=INPUTS)


def test_mixed_inputs_are_recognised_emulated_and_saved(mixed, tmp_path):
    kinds = {name: (e["kind"], e["log"]) for name, e in mixed.describe()["inputs"].items()}
    assert list(kinds.values()) == [
        ("real", True),
        ("category", False),
        ("integer", False),
        ("boolean", False),
    ]
    test = ensemble(300, 1)
    scores = mixed.score(test)
    assert scores.relative_error < 0.01
    assert scores.coverage > 0.88
    mixed.save(tmp_path / "m")
    lazy = xr.Dataset({name: ("run", np.array(list(test[name]))) for name in INPUTS}).chunk(run=70)
    assert_same(distgp.load(tmp_path / "m").predict(lazy), mixed.predict(test))


def test_proposals_have_only_values_that_can_occur(mixed):
    new = distgp.design.propose(mixed, 40, bounds={"scheme": ["heun", "verlet"]})
    assert set(new.scheme.values) == {"heun", "verlet"}
    assert (new.layers.dtype.kind, new.wet.dtype.kind) == ("i", "b")
    assert 0.25 < (new.rate < 10**-4.5).mean() < 0.75


def test_sobol_indices_draw_each_input_as_the_runs_do(mixed):
    many = ensemble(200_000, 2)
    expected = {n: many.groupby(n).y.transform("mean").var() / many.y.var() for n in INPUTS[1:]}
    found = distgp.sobol(mixed, n=4096).first_order.sel(output="y", input=INPUTS[1:])
    np.testing.assert_allclose(found, list(expected.values()), atol=0.015)


def test_calibration_infers_a_category_and_a_whole_number(mixed):
    observed = ensemble(400, 3).query("scheme == 'verlet' and layers == 3")[:8]
    observed = observed.drop(columns=["scheme", "layers"]).assign(y_sd=0.05)
    fit = distgp.calibrate(mixed, observed, parameters=["scheme", "layers"], draws=200, chains=2)
    assert fit.summary()["mean"].sel(parameter="scheme=verlet") > 0.95
    assert set(np.unique(fit.trace.posterior.layers)) == {3}
    mode = distgp.calibrate_map(mixed, observed, parameters=["scheme", "layers"], starts=2)
    assert mode.trace.posterior.scheme.item() == "verlet"
    assert abs(fit.predict(observed, noise=False).y - observed.y.values).max() < 0.05


def test_a_level_that_the_data_cannot_tell_keeps_its_prior(mixed):
    observed = {"rate": 1e-4, "layers": 2, "wet": True, "y": 0.0, "y_sd": 1e3}
    priors = {"scheme": {"euler": 0.7, "rk4": 0.3}}
    found = distgp.calibrate(mixed, observed, parameters="scheme", priors=priors).summary()["mean"]
    np.testing.assert_allclose(found, [0.7, 0, 0.3, 0], atol=0.04)


def test_history_matching_rounds_whole_numbers(mixed):
    observed = ensemble(1, 4).assign(wet=True, y_sd=0.01).drop(columns="layers")
    with pytest.warns(distgp.DistGPWarning, match="Rounded the candidates' 'layers'"):
        found = distgp.history_match(mixed, observed, {"layers": [3.7, 4]}).implausibility
    assert found[0] == found[1]


def test_an_unseen_level_is_refused_until_a_refit_adds_it(mixed):
    new = (
        ensemble(12, 5).assign(scheme="heun").assign(y=lambda runs: runs.y * 0 + 0.2, scheme="heum")
    )
    with pytest.raises(DataError, match="'heum'.*Did you mean 'heun'.*'euler', 'heun', 'rk4'"):
        mixed.predict(new)
    with pytest.raises(DataError, match="level 'heum'. Use refit=True"):
        mixed.update(new, refit=False)
    new = ensemble(120, 5).query("scheme == 'rk4'").assign(scheme="adams")
    longer = mixed.update(new)
    assert longer.score(ensemble(200, 6).replace("rk4", "adams")).relative_error < 0.02


def test_codes_and_pandas_categories_are_categories_too():
    runs, test = (ensemble(n, n).assign(wet=True, layers=2) for n in (60, 50))
    codes = dict(zip(PHASES, [7, 1, 30, 2], strict=True))
    runs, test = (
        t.assign(y=np.sin(np.log10(t.rate) + t.scheme.map(PHASES)), scheme=t.scheme.map(codes))
        for t in (runs, test)
    )
    named = distgp.fit(runs, inputs=INPUTS[:2], outputs="y", categorical=["scheme"])
    typed = distgp.fit(runs.astype({"scheme": "category"}), inputs=INPUTS[:2], outputs="y")
    assert_same(named.predict(test.astype({"scheme": float})), typed.predict(test))
    assert named.score(test).relative_error < 0.01


@pytest.mark.parametrize(
    "spell",
    [
        lambda values: ["failed", *map(str, values[1:])],
        lambda values: [f"({value})" for value in values],
        lambda values: [f"{value}".replace(".", ",") for value in values],
        lambda values: [f"{100 * value:.0f} %" for value in values],
        lambda values: [f"{value + i / 1e3} kg" for i, value in enumerate(values)],
    ],
)
def test_numbers_with_a_fault_are_never_a_category(spell):
    runs = ensemble(60).assign(scheme=spell([0.9, 0.5, 0.25] * 20))
    with pytest.raises(DataError, match="'scheme'.*holds text"):
        distgp.fit(runs, inputs=INPUTS)


@pytest.mark.parametrize("slip", ["RK4", " Rk4 ", "rk 4", "rk4.", "\uff52k4"])
def test_levels_that_look_alike_stay_apart_with_a_warning(slip):
    runs = ensemble(60)
    rows = runs.index[runs.scheme == "rk4"]
    runs.loc[rows[0], "scheme"] = slip
    said = rf"'scheme'.*: 'rk4' \({len(rows) - 1} runs\) and '{slip.strip()}' \(1 run\)\. They"
    with pytest.warns(distgp.DistGPWarning, match=said):
        schema = find_schema(open_source(runs), INPUTS, None, None)
    assert set(schema.levels["scheme"]) == {*PHASES, slip.strip()}


def test_many_levels_share_their_runs_out_of_core(tmp_path, small_blocks):
    def runs(count, seed):
        rng = np.random.default_rng(seed)
        level, a = rng.integers(120, size=count), rng.random(count)
        phase = np.random.default_rng(9).uniform(0, 2.5, 120)[level]
        names = np.char.add("site", level.astype(str))
        return xr.Dataset(
            {"a": ("run", a), "site": ("run", names), "y": ("run", np.sin(4 * a + phase))}
        )

    method = distgp.Vecchia(neighbors=40, kernel="matern52", geometry="scaled")
    emu = distgp.fit(
        runs(720, 0).chunk(run=250), inputs=["a", "site"], method=method, store=tmp_path / "m"
    )
    scores = emu.score(runs(500, 1))
    assert scores.relative_error < 0.1
    assert scores.coverage > 0.88


def test_the_gradient_for_levels_matches_differences():
    rng = np.random.default_rng(0)
    codes = np.column_stack([rng.integers(5, size=40), rng.integers(2, size=40)])
    y = np.where(rng.random((40, 2)) < 0.1, np.nan, rng.normal(size=(40, 2)))
    likelihood = _Likelihood(rng.random((40, 2)), codes, y, [5, 2])
    theta = rng.normal(0, 0.7, likelihood.ends[-1] + 10)
    steps = 1e-6 * np.eye(len(theta))
    differences = [
        (likelihood.loss(theta + h)[0] - likelihood.loss(theta - h)[0]) / 2e-6 for h in steps
    ]
    np.testing.assert_allclose(likelihood.loss(theta)[1], differences, atol=1e-5)


def test_a_hypercube_takes_whole_numbers_and_levels():
    points = distgp.design.latin_hypercube({"n": range(1, 4), "s": ["p", "q"], "a": (0, 1)}, 12)
    assert np.bincount(points.n).tolist() == [0, 4, 4, 4]
    assert (points.s == "p").sum() == 6


def test_a_held_out_level_is_predicted_without_its_learnt_place(mixed):
    scores = mixed.score(by="scheme")
    assert scores.relative_error > 0.3
    assert scores.coverage > 0.9


def test_levels_that_look_alike_stay_apart():
    names = dict(zip(PHASES, ["1.1", "1.10", "+1", "-x"], strict=True))
    runs = ensemble(40).assign(y=lambda runs: runs.scheme.map(PHASES) + np.log(runs.rate))
    emu = distgp.fit(runs.replace(names), inputs=INPUTS[:2], outputs="y", categorical="scheme")
    predicted = emu.predict({"rate": 1e-4, "scheme": ["1.1", "1.10", "'-x"]}).y
    np.testing.assert_allclose(predicted - np.log(1e-4), [0, 0.9, 2.2], atol=0.01)
    with pytest.raises(DataError, match="'1.100', which no run has"):
        emu.predict({"rate": 1e-4, "scheme": "1.100"})


def test_the_commands_and_a_job_take_mixed_inputs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runs = ensemble(60).assign(code=lambda runs: runs.pop("layers"))
    runs.to_csv("runs.csv", index=False)
    inputs = "--inputs rate,scheme,code,wet --categorical code"
    assert run(f"fit runs.csv {inputs} --transform y=-3,inf --noise-sd y=0.01 -o m".split()) == 0
    assert "at least -3" in capsys.readouterr().out
    assert run(["propose", "m", "-n", "4", "--bounds", "scheme=heun,rk4", "-o", "next.csv"]) == 0
    assert run(["predict", "m", "next.csv", "-o", "out.csv"]) == 0
    written = pd.read_csv("out.csv")
    assert set(written.scheme) <= {"heun", "rk4"}
    assert (written.wet.dtype, written.y_noise_sd[0]) == (bool, pytest.approx(0.01))
    Path("job.toml").write_text(
        'sources = ["runs.csv"]\ninputs = ["rate", "scheme", "code", "wet"]\ndestination = "out"\n'
        "settle = 0\ntransforms = { y = [-3, inf] }\n[validation]\nmax_worsening = 0\n"
    )
    assert run(["run", "job.toml"]) == 0
    added = runs[:6].assign(scheme="adams", y=[0.5, -2, 1, 0, 1.5, -1])
    pd.concat([runs, added]).to_csv("runs.csv", index=False)
    capsys.readouterr()
    run(["run", "job.toml", "--json"])
    assert json.loads(capsys.readouterr().out)["status"] == "rejected"


def test_pictures_follow_the_inputs(mixed):
    observed = ensemble(1, 7)[["y", "layers"]].assign(y_sd=0.3)
    fit = distgp.calibrate(
        mixed, observed, parameters=["rate", "scheme", "wet"], draws=200, chains=2
    )
    for figure in distgp.plot.slices(mixed), distgp.plot.posterior(fit):
        figure.canvas.draw()
        axes = {ax.get_xlabel(): ax for ax in figure.axes}
        assert axes["rate"].get_xscale() == "log"
        assert [tick.get_text() for tick in axes["scheme"].get_xticklabels()] == list(PHASES)
        plt.close(figure)
