"""Outputs that some runs lack, gaps in fields, quantities of different size, and crashes."""

import numpy as np
import pytest
import xarray as xr
from examples import INPUTS, PAPER, assert_same, ripple, wave

import distgp
from distgp import DistGPWarning
from distgp.testing import Simulator

TIMES = xr.DataArray(np.linspace(0, 1, 30), {"t": np.linspace(0, 1, 30)})
curve = Simulator(
    "y", {"a": (0.0, 1.0), "b": (0.0, 1.0)}, lambda a, b: np.sin(3 * a + 4 * b * TIMES)
)


@pytest.mark.parametrize("stored", [False, True])
def test_a_run_counts_for_each_output_that_it_has(stored, small_blocks, tmp_path):
    runs = ripple.runs(200).assign(y=lambda runs: np.sin(4 * runs.a) + runs.b)
    holed = runs.assign(h=runs.h.where(runs.run % 3 > 0), z=runs.y.where(runs.run % 2 > 0))
    options = {"inputs": ["a", "b"], "method": PAPER, "basis": distgp.Basis(rank=5)}
    with pytest.warns(DistGPWarning) as caught:
        emu = distgp.fit(holed, store=tmp_path / "m" if stored else None, **options)
    assert sorted(str(w.message)[:32] for w in caught) == [
        "Left out of 'h' alone 67 of 200 ",
        "Left out of 'z' alone 100 of 200",
    ]
    points = ripple.points(30, seed=1)
    predicted = emu.predict(points)
    alone = distgp.fit(runs, outputs="y", **options).predict(points)
    assert_same(predicted[["y", "y_sd"]], alone[["y", "y_sd"]], 1e-6)
    assert abs(predicted.z - alone.y).max() < 2e-3
    assert emu.score()["count"].values.tolist() == [133 * 41, 200, 100]
    for refit in False, True:
        with pytest.warns(DistGPWarning, match="out of the outputs that they lack"):
            longer = emu.update(
                ripple.runs(5, seed=2).assign(
                    y=lambda r: np.sin(4 * r.a) + r.b, z=lambda r: np.nan * r.a
                ),
                refit=refit,
            )
        assert longer.score()["count"].values.tolist() == [(133 + 5 * refit) * 41, 205, 100]


@pytest.mark.parametrize(("count", "kind"), [(25, "cut"), (80, "cut"), (80, "holes")])
def test_filled_gaps_use_the_cells_that_exist(count, kind, tmp_path):
    runs = curve.runs(count)
    rng = np.random.default_rng(0)
    ends = xr.DataArray(np.where(np.arange(count) % 2, rng.uniform(0.4, 1, count), 2), dims="run")
    kept = runs.t < ends if kind == "cut" else rng.random(runs.y.shape) > 0.2
    holed = runs.assign(y=runs.y.where(kept))
    test = curve.runs(200, seed=1)
    emu = distgp.fit(
        holed, inputs=["a", "b"], basis=distgp.Basis(gaps="fill"), store=tmp_path / "m"
    )
    scores = emu.score(test)
    assert scores.relative_error < (0.03 if count < 50 else 1e-3)
    assert scores.coverage > 0.85
    assert emu.score()["count"] == holed.y.count()
    if kind == "cut":
        whole = distgp.fit(runs.isel(run=slice(0, None, 2)), inputs=["a", "b"])
        assert scores.rmse < (0.6 if count < 50 else 2) * whole.score(test).rmse
        new = curve.runs(4, seed=2)
        new["y"] = new.y.where(new.t < 0.8)
        assert emu.update(new).score(test).rmse < 2 * scores.rmse
        with pytest.warns(DistGPWarning, match="Left 4 of 4 new runs out"):
            assert emu.update(new, refit=False).score(test).rmse == pytest.approx(
                scores.rmse.item()
            )


@pytest.mark.parametrize("labelled", [False, True])
def test_small_quantities_in_one_array_are_not_lost(labelled):
    def ensemble(count, seed):
        runs = wave.points(count, seed=seed)
        values = xr.concat([3e7 * runs.a * runs.c, 2e-4 * np.sin(runs.b), -4e6 * runs.a**2], "q")
        return runs.assign(y=values.assign_coords(q=["p", "k", "e"]) if labelled else values)

    emu, test = distgp.fit(ensemble(50, 0), inputs=INPUTS), ensemble(100, 1)
    errors = (emu.predict(test).y - test.y).std("run") / test.y.std("run")
    assert errors.max() < 3e-3
    assert "each q is scaled by its own spread" in repr(emu)


def test_a_profile_that_fades_is_not_taken_for_quantities():
    runs = wave.points(20)
    profile = xr.DataArray(np.exp(-(np.arange(12.0) ** 2) / 4), dims="level")
    emu = distgp.fit(runs.assign(y=runs.b * profile), inputs=INPUTS)
    assert emu.describe()["outputs"]["y"]["scaled_along"] == []


@pytest.mark.parametrize("count", [150, 3000])
def test_a_region_of_crashes_is_marked_and_avoided(count, tmp_path):
    def margin(runs):
        return np.hypot(runs.a - 1, runs.b / 4 + 0.5) - 0.5

    runs = wave.runs(count)
    with pytest.warns(DistGPWarning, match="Left out"):
        emu = distgp.fit(runs.assign(y=runs.y.where(margin(runs) > 0)), inputs=INPUTS, method=PAPER)
    emu.save(tmp_path / "m")
    emu = distgp.load(tmp_path / "m")
    points = wave.points(2000, seed=1)
    marked = emu.predict(points).extrapolated
    assert marked[margin(points) < -0.07].mean() > 0.97
    assert marked[margin(points) > 0.07].mean() < 0.06
    assert margin(distgp.design.propose(emu, 20)).min() > -0.04
    assert "failure_region" in emu.diagnose().kind.values


def test_runs_that_fail_at_random_mark_nothing():
    runs = wave.runs(300)
    kept = np.random.default_rng(0).random(300) > 0.25
    with pytest.warns(DistGPWarning, match="Left out"):
        emu = distgp.fit(runs.assign(y=runs.y.where(kept)), inputs=INPUTS, method=PAPER)
    assert "failure_region" not in emu.diagnose().kind.values
