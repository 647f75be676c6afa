import json
import multiprocessing
import re

import dask
import numpy as np
import pytest
import xarray as xr
from conftest import ROOT
from examples import INPUTS, PAPER, assert_same, python, wave

import distgp
from distgp import scores
from distgp.errors import DataError, OptionError


def test_the_result_keeps_names_units_and_labels(emu, points):
    points = points.assign_coords(run=[f"r{i}" for i in range(200)])
    predicted = emu.predict(points, quantiles=[0.025, 0.5])
    assert list(predicted) == ["y", "y_sd", "y_quantile", "extrapolated"]
    assert predicted.y.units == predicted.y_sd.units == predicted.y_quantile.units == "m"
    assert predicted.run.equals(points.run)
    assert abs(predicted.y - points.y).mean() < 1e-3
    lower = predicted.y_quantile.sel(quantile=0.025)
    np.testing.assert_allclose(lower, predicted.y - 1.959964 * predicted.y_sd)


def test_inputs_are_matched_by_name_in_any_container(emu, points):
    frame, expected = points.to_dataframe(), emu.predict(points)
    for given in frame[["c", "y", "a", "b"]], {k: frame[k].tolist() for k in "cba"}:
        assert_same(emu.predict(given), expected, 0)
    with pytest.raises(DataError, match="matched by name"):
        emu.predict(frame.to_numpy())


@pytest.mark.parametrize("lazy", [False, True])
def test_a_grid_in_gives_a_grid_out(emu, lazy):
    grid = xr.Dataset(
        {"c": ("z", [12.0, 15.0, 25.0])}, {"a": [0.2, 0.4], "b": np.linspace(-1, 1, 5)}
    )
    predicted = emu.predict(grid.chunk(z=2) if lazy else grid)
    assert predicted.y.sizes == {"a": 2, "b": 5, "z": 3}
    assert abs(predicted.y - wave(grid)).isel(z=[0, 1]).max() < 1e-2
    assert predicted.extrapolated.all(["a", "b"]).values.tolist() == [False, False, True]


def test_lazy_points_compute_nothing_until_asked(emu, points, no_compute):
    with no_compute():
        predicted = emu.predict(points.chunk(run=33), quantiles=[0.1])
    assert predicted.y.chunks == points.chunk(run=33).y.chunks
    assert_same(predicted.compute(), emu.predict(points, quantiles=[0.1]), 0)


def test_a_prediction_does_not_depend_on_its_company(emu, points):
    together = emu.predict(points)
    for which in [7], [199, 3, 7], slice(None, None, -1):
        assert_same(emu.predict(points.isel(run=which)), together.isel(run=which), 0)


def test_several_outputs_equal_separate_fits(runs, points):
    both = distgp.fit(runs.assign(z=runs.a**2 + runs.b), inputs=INPUTS, method=PAPER)
    alone = distgp.fit(runs, inputs=INPUTS, method=PAPER)
    assert both.outputs == ["y", "z"]
    assert both.relevance.sel(output="z", input="c") < 0.01 * both.relevance.sel(output="z").max()
    np.testing.assert_array_equal(both.predict(points).y, alone.predict(points).y)


def test_inputs_in_one_labelled_variable(runs, points, emu):
    def packed(data):
        table = xr.Dataset({"theta": data[INPUTS].to_dataarray("parameter"), "y": data.y})
        return table.rename(run="member")

    other = distgp.fit(packed(runs), inputs="theta")
    assert other.inputs == INPUTS
    shuffled = packed(points).isel(parameter=[2, 0, 1])
    np.testing.assert_array_equal(other.predict(shuffled).y, emu.predict(points).y)


def test_score_agrees_with_the_score_functions(emu, runs, points):
    predicted, found = (
        emu.predict(points),
        emu.score(points.chunk(run=70), level=0.9).sel(output="y"),
    )
    triple = points.y, predicted.y, predicted.y_sd
    assert found.rmse == pytest.approx(scores.rmse(*triple[:2]))
    assert found.relative_error == pytest.approx(scores.relative_error(*triple[:2], runs.y.mean()))
    assert found.coverage == scores.coverage(*triple, level=0.9)
    assert found.crps == pytest.approx(scores.crps(*triple))
    assert emu.score().rmse.item() == pytest.approx(scores.rmse(runs.y, emu.cross_validate().y))


def test_fitting_touches_no_global_state_and_starts_no_process(runs):
    before, children = repr(np.random.get_state()), multiprocessing.active_children()  # noqa: NPY002
    distgp.fit(runs, inputs=INPUTS, method=PAPER).sample(runs.isel(run=[0, 1]))
    assert repr(np.random.get_state()) == before  # noqa: NPY002
    assert multiprocessing.active_children() == children


def test_the_description_is_plain_and_the_repr_readable(emu):
    assert json.loads(json.dumps(emu.describe(), allow_nan=False))["runs"] == 400
    assert re.search(r"400 runs.*\n  a .* s\n.*held-out RMSE \S+ m", repr(emu), re.DOTALL)


@pytest.mark.parametrize("quantiles", [[5, 95], [0.5, 0.5], "low", [0]])
def test_bad_quantiles(emu, points, quantiles):
    with pytest.raises(OptionError, match="between 0 and 1"):
        emu.predict(points, quantiles=quantiles)


def test_the_readme_example(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert len([line for line in code.splitlines() if line]) <= 10
    flags = "-W", "error::UserWarning", "-W", "ignore::DeprecationWarning"
    assert "coverage" in python(*flags, "-c", code, cwd=tmp_path).stdout


def test_lazy_quantiles_can_be_computed_by_dask_itself():
    emu = distgp.fit(wave.runs(40), inputs=list(wave.points(1).data_vars))
    points = wave.points(9, seed=1)
    (lazy,) = dask.compute(emu.predict(points.chunk(), quantiles=0.05))
    xr.testing.assert_allclose(lazy, emu.predict(points, quantiles=0.05))


def test_the_described_error_of_a_bounded_output_is_in_its_units():
    rng = np.random.default_rng(0)
    x = rng.random(300)
    # Only where the output is nearly 0, and so insensitive to its logit, is that rough.
    logit = 12 * x - 10 + 0.5 * np.sin(400 * x) * (x < 0.2)
    runs = {"x": x, "share": 1 / (1 + np.exp(-logit))}
    emu = distgp.fit(runs, inputs="x", transforms={"share": (0, 1)}, method=distgp.ExactGP())
    described = emu.describe()["outputs"]["share"]["models"][0]["held_out_rmse"]
    assert described == pytest.approx(emu.score().rmse.item(), rel=0.2)
