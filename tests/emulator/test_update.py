from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from examples import INPUTS, PAPER, assert_same, ripple, wave

import distgp
from distgp.blocks.column import Runs
from distgp.blocks.partition import memory_index
from distgp.emulator import update
from distgp.errors import DataError

NEW = wave.runs(60, seed=7)


def at_the_same_parameters(emu, runs):
    """A fresh index of ``runs`` under an emulator's model."""
    contents = emu._state
    (model,), (output,) = contents.models, contents.outputs
    x = contents.inputs.encode(runs[emu.inputs].to_dataarray().values.T)
    column = Runs(x, (runs[output.name].values - output.centre) / output.scale, np.arange(len(x)))
    inner = model.model
    index = memory_index(column, getattr(inner, "parameters", None) or inner.shared)
    model = replace(model, model=replace(inner, index=index))
    return distgp.Emulator(replace(contents, models=(model,)))


@pytest.mark.parametrize("method", [PAPER, distgp.LocalGP(size=20, candidates=50)])
def test_appending_equals_a_fresh_index_and_shares_the_old_blocks(
    method, runs, points, small_blocks, tmp_path
):
    emu = distgp.fit(runs, inputs=INPUTS, method=method, store=tmp_path / "old")
    before = emu.predict(points)
    longer = emu.update(NEW, refit=False, store=tmp_path / "new")
    expected = at_the_same_parameters(emu, xr.concat([runs, NEW], "run")).predict(points)
    for found in longer, emu.update(NEW, refit=False):
        assert_same(found.predict(points)[["y", "y_sd"]], expected[["y", "y_sd"]])
        assert found.cross_validate().sizes["run"] == 460
    assert next(tmp_path.glob("new/*/model-0-0/blocks/c/0/0/0")).stat().st_nlink == 2
    assert_same(emu.predict(points), before, 0)


def test_a_refit_starts_from_the_earlier_parameters(runs, points):
    emu = distgp.fit(runs, inputs=INPUTS, method=PAPER)
    warm, cold = (
        emu.update(NEW),
        distgp.fit(xr.concat([runs, NEW], "run"), inputs=INPUTS, method=PAPER),
    )
    steps = [e.describe()["outputs"]["y"]["models"][0]["iterations"] for e in (warm, cold)]
    assert steps[0] < steps[1]
    # Two searches from different starts stop at different parameters.
    assert warm.score(points).rmse == pytest.approx(cold.score(points).rmse, rel=0.15)


def test_the_box_grows_and_labels_go_on(runs):
    emu = distgp.fit(runs.assign_coords(run=np.arange(1, 401)), inputs=INPUTS, method=PAPER)
    far = NEW.assign(a=NEW.a + 1).pipe(lambda own: own.assign(y=wave(own).where(own.b < 1.9)))
    with pytest.warns(distgp.DistGPWarning, match="of 60 new runs"):
        wider = emu.update(far)
    point = {"a": 1.5, "b": 0.0, "c": 15.0}
    assert emu.predict(point).extrapolated
    assert not wider.predict(point).extrapolated
    # The emulator's error among the 60 far runs.
    assert wider.predict(point).y.item() == pytest.approx(wave(point).item(), abs=0.02)
    assert wider.cross_validate().run.values.tolist() == list(range(1, 461))


@pytest.mark.parametrize("fault", ["input", "output", "noise"])
@pytest.mark.filterwarnings("ignore:The inputs explain little of .flat")
def test_runs_that_contradict_the_parameters_need_a_refit(runs, fault):
    old = runs.assign(d=1 + 0 * runs.a, flat=2 + 0 * runs.a)
    new = old.isel(run=slice(30)).assign(a=lambda own: own.a + 0.001 * (fault != "noise"))
    new = new.assign(
        y=wave(new) + 0.2 * (fault == "noise"),
        d=new.d + new.a * (fault == "input"),
        flat=new.flat + new.a * (fault == "output"),
    )
    with pytest.warns(distgp.DistGPWarning, match="Ignoring"):
        emu = distgp.fit(old, inputs=[*INPUTS, "d"], method=replace(PAPER, nugget="auto"))
    with pytest.raises(DataError, match="refit=True"):
        emu.update(new, refit=False)
    assert emu.update(new).describe()["runs"] == 430


@pytest.mark.parametrize("store", [False, True])
def test_a_field_of_few_runs_gets_a_new_basis(store, small_blocks, tmp_path):
    first, more, test = ripple.runs(6), ripple.runs(90, seed=2), ripple.runs(100, seed=1)
    emu = distgp.fit(
        first, inputs=["a", "b"], method=PAPER, store=tmp_path / "a" if store else None
    )
    updated = emu.update(more.chunk(run=40), store=tmp_path / "b" if store else None)
    fresh = distgp.fit(xr.concat([first, more], "run"), inputs=["a", "b"], method=PAPER)
    # The updated emulator keeps the first runs' box and starts from their parameters.
    assert updated.score(test).rmse == pytest.approx(fresh.score(test).rmse, rel=0.25)
    assert updated.predict(test).h[0].isnull().sum() == 1


@pytest.mark.parametrize("refit", [False, True])
def test_a_field_of_many_runs_keeps_its_basis(refit, monkeypatch, small_blocks, tmp_path):
    monkeypatch.setattr(update, "SAMPLE", 10)
    runs, basis = ripple.runs(100), distgp.Basis(rank=5, weights=ripple.runs(1).depth + 0.5)
    emu = distgp.fit(runs, inputs=["a", "b"], method=PAPER, basis=basis, store=tmp_path / "a")
    weights = emu.update(runs.isel(run=[3, 9]), refit=refit, store=tmp_path / "b").basis["h"].weight
    np.testing.assert_allclose(weights[-2:], weights[[3, 9]], atol=1e-6)
    with pytest.raises(DataError, match="gaps"):
        emu.update(runs.assign(h=runs.h.where(runs.time < 5)), refit=refit)
