import os
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from examples import INPUTS, PAPER, ripple, wave

import distgp
from distgp import plot
from distgp.cli.main import run
from distgp.emulator.predict import Predictor
from distgp.errors import DataError, OptionError

MARKUP = "<img src=x onerror=alert(1)>$\\a$"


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
        Predictor, "moments", lambda self, x, *rest: sizes.append(len(x)) or predict(self, x, *rest)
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


def report_of(emu, test, folder):
    emu.save(folder / "m.zarr")
    if test is not None:
        test.to_netcdf(folder / "test.nc")
    paths = [folder / "m.zarr", *folder.glob("test.nc"), "--report", folder / "r.html"]
    assert run(["validate", *map(str, paths)]) == 0
    return (folder / "r.html").read_text()


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda test: 0, ["<h1>Trust it"]),
        (
            lambda test: 0.2 * (test.b > 1.7),
            ["<h1>Use it with care", "Where b is from 1.2", "hold only"],
        ),
        (lambda test: 0.3, ["<h1>Do not trust it", "far too narrow"]),
    ],
)
def test_the_verdict_says_whether_and_where(tmp_path, change, expected):
    emu, test = (
        distgp.fit(wave.runs(1000, noise=0.02), inputs=INPUTS, method=distgp.Vecchia(neighbors=50)),
        wave.runs(1000, seed=1, noise=0.02),
    )
    report = report_of(emu, test.assign(y=test.y + change(test)), tmp_path)
    assert all(text in report for text in expected)


def test_the_report_in_a_browser(tmp_path):
    if not (browser := shutil.which("chromium")):
        assert not os.environ.get("DISTGP_REQUIRE_TOOLS"), "Chromium is required here"
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    runs = ripple.runs(60).rename(a="<b>a", h=MARKUP, depth="<i>")
    runs["b"].attrs["units"] = "<script>alert(2)</script>"
    report_of(
        distgp.fit(runs, inputs=["<b>a", "b"], method=PAPER, basis=distgp.Basis(rank=3)),
        None,
        tmp_path,
    )
    events = []
    # No name resolves, so the browser can reach nothing but the file.
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking"]
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=browser, args=flags) as chromium,
    ):
        page = chromium.new_page()
        for kind in "console", "pageerror", "dialog", "request":
            page.on(kind, lambda event: events.append(getattr(event, "url", event)))
        page.goto((tmp_path / "r.html").as_uri())
        assert MARKUP in page.inner_text("header")
        assert "<script>alert(2)</script>" in page.inner_text("body")
        assert page.locator("script, b, i").count() == 0
        assert (
            page.evaluate("[...document.images].map(image => image.naturalWidth > 300)")
            == [True] * 4
        )
    assert events == [(tmp_path / "r.html").as_uri()]


def on_grid(*levels):
    spans = (0, 1), (-2, 2), (10, 20)
    axes = [np.linspace(*span, count) for span, count in zip(spans, levels, strict=True)]
    columns = zip(INPUTS, np.meshgrid(*axes), strict=True)
    runs = xr.Dataset({name: ("run", values.ravel()) for name, values in columns})
    return runs.assign(y=wave(runs))


@pytest.mark.parametrize("tested", [False, True])
def test_a_design_that_cannot_be_validated_is_never_trusted(tmp_path, tested):
    emu = distgp.fit(on_grid(12, 9, 3), inputs=INPUTS)
    report = report_of(emu, wave.runs(300, seed=1) if tested else None, tmp_path)
    assert "Trust it" not in report
    assert "leaves parts of the box untested" in report
    assert "under six levels of &#x27;c&#x27;" in report


def test_test_runs_on_the_levels_of_a_grid_earn_no_trust(tmp_path):
    runs = on_grid(8, 8, 6)
    tested = np.random.default_rng(0).random(384) < 0.15
    report = report_of(
        distgp.fit(runs.isel(run=~tested), inputs=INPUTS), runs.isel(run=tested), tmp_path
    )
    assert "Trust it" not in report
    assert "may share levels" in report


@pytest.mark.filterwarnings("ignore::distgp.DistGPWarning")
def test_marks_of_failure_do_not_pass_for_noise(tmp_path):
    runs = wave.runs(250)
    runs["y"] = (runs.y + 20).where(np.arange(250) % 17 > 0, -1)
    report = report_of(distgp.fit(runs, inputs=INPUTS), None, tmp_path)
    assert "<h1>Do not trust it" in report
    assert "exactly -1 in 15 runs" in report
    assert "own noise" not in report
