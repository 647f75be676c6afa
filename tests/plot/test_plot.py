import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from examples import INPUTS, PAPER, ripple, wave

import distgp
from distgp import plot
from distgp.emulator.predict import Predictor
from distgp.errors import DataError, OptionError


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def field():
    return distgp.fit(ripple.runs(60), inputs=["a", "b"], method=PAPER, basis=distgp.Basis(rank=3))


def words(figure):
    figure.canvas.draw()
    return {text.get_text() for text in figure.findobj(plt.Text)}


def test_predicted_against_true(emu, points):
    figure = plot.predicted(emu, points)
    assert {"true y (m)", "predicted y (m)"} <= words(figure)
    np.testing.assert_allclose(
        figure.axes[0].lines[0].get_xydata().T, [points.y, emu.predict(points).y]
    )


def test_coverage_agrees_with_the_score(emu, field):
    for own in emu, field:
        assert plot.coverage(own).axes[0].lines[0].get_ydata()[95] == pytest.approx(
            100 * own.score().coverage.item()
        )


def test_a_million_points_are_sampled_before_they_are_predicted(emu, monkeypatch):
    sizes, predict = [], Predictor.moments
    monkeypatch.setattr(
        Predictor, "moments", lambda *args: sizes.append(len(args[2])) or predict(*args)
    )
    assert "values" in words(plot.predicted(emu, wave.runs(1_000_000).chunk(run=250_000)))
    assert sizes == [10_000]


def test_relevance_and_slices(emu, field):
    assert [bar.get_width() for bar in plot.relevance(emu).axes[0].patches] == sorted(
        emu.relevance.values[0]
    )
    figure = plot.slices(emu, at={"b": 0.0, "c": 12.0})
    x, y = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, wave({"a": x, "b": 0.0, "c": 12.0}), atol=1e-3)
    assert {"a (s)", "y (m)"} <= words(figure)
    assert "mean h (m)" in words(plot.slices(field))


def test_curves_maps_and_the_basis(field):
    test = ripple.runs(30, seed=1)
    found = field.predict(test.chunk())
    assert {"10 of 180 curves", "depth (km)", "h (m)", "true"} <= words(
        plot.curves(found, truth=test)
    )
    figure = plot.maps(found.isel(run=0), truth=test.isel(run=0, depth=slice(None, None, -1)))
    np.testing.assert_allclose(
        figure.axes[2].collections[0].get_array().filled(np.nan), (found.h - test.h)[0]
    )
    assert "centre of h" in words(plot.basis(field))
    dated = found.assign_coords(
        time=xr.date_range("2000", periods=6, calendar="noleap", use_cftime=True)
    )
    assert "2000-01-03" in words(plot.curves(dated, along="time"))
    with pytest.raises(DataError, match="Select"):
        plot.maps(found)


@pytest.mark.filterwarnings("ignore:.*mix poorly")
def test_traces_and_posteriors(field, emu):
    fit = distgp.calibrate(
        field, ripple.runs(1).drop_vars(["a", "b"]), parameters=["a", "b"], draws=60, thin=2
    )
    assert [len(ax.lines) for ax in plot.trace(fit).axes] == [4, 4, 4]
    assert {"a", "b", "h_sd (m)"} <= words(plot.posterior(fit))
    deep = distgp.fit(wave.runs(20), inputs=INPUTS, method=distgp.DeepGP(draws=5, burn=5, thin=1))
    assert "theta, layer 0, node 2" in words(plot.trace(deep))
    with pytest.raises(OptionError, match="has chains"):
        plot.trace(emu)
