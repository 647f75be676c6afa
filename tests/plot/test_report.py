import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from examples import INPUTS, PAPER, ripple, wave

import distgp
from distgp.cli.main import run
from distgp.plot import cells, report
from distgp.plot.report_pictures import output_pictures
from distgp.plot.sampling import comparisons
from distgp.plot.verdict import weak_places

MARKUP = '"><img src=x onerror=alert(1)>$\\a${{7*7}}' + "W" * 150


def report_of(emu, folder):
    emu.save(folder / "m.zarr")
    assert run(["validate", str(folder / "m.zarr"), "--report", str(folder / "r.html")]) == 0
    return folder / "r.html"


def field_runs(count, seed, **coords):
    """A field of two patterns. A whole number stands for a dimension without labels."""
    shape = [size if isinstance(size, int) else len(size) for size in coords.values()]
    first, second = np.random.default_rng(0).normal(size=(2, *shape))
    a, b = np.random.default_rng(seed).random((2, count))
    values = np.multiply.outer(np.sin(3 * a), first) + np.multiply.outer(a * b, second)
    labels = {dim: size for dim, size in coords.items() if not isinstance(size, int)}
    return xr.Dataset({"a": ("run", a), "b": ("run", b), "h": (("run", *coords), values)}, labels)


def fitted(runs):
    return distgp.fit(runs, inputs=["a", "b"], method=PAPER, basis=distgp.Basis(rank=2))


def test_the_report_in_a_browser(chromium, tmp_path):
    runs = ripple.runs(60).rename(a="<b>a", h=MARKUP, depth="<i>")
    runs["b"].attrs["units"] = "<script>alert(2)</script>"
    emu = distgp.fit(runs, inputs=["<b>a", "b"], method=PAPER, basis=distgp.Basis(rank=3))
    address = report_of(emu, tmp_path).as_uri()
    events = []
    with chromium.new_page() as page:
        for kind in "console", "pageerror", "dialog", "request":
            page.on(kind, lambda event: events.append(getattr(event, "url", event)))
        page.goto(address)
        assert MARKUP in page.inner_text("header")
        assert page.locator("h1, h2").all_inner_texts()[:2] == ["Use it with care", "Findings"]
        assert "<script>alert(2)</script>" in page.inner_text("body")
        assert page.locator("script, b, i").count() == 0
        assert "Model of" not in page.inner_text("body")
        page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
        assert "Model of" in page.inner_text("body")
        images = page.evaluate("[...document.images].map(image => [image.alt, image.naturalWidth])")
        assert len({alt for alt, _ in images}) == len(images) == 15
        assert all(MARKUP in alt and width > 300 for alt, width in images)
        for width in 1280, 375:
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("[...document.images].every(image => image.width > 270)")
    assert events == [address]


def test_of_many_outputs_the_worst_are_drawn_and_all_are_scored(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(report, "_DRAWN", 1)
    runs = wave.runs(60)
    runs = runs.assign({f"y{k}": np.sin(2 * k * runs.a + runs.b) for k in range(1, 8)})
    page = report_of(distgp.fit(runs, inputs=INPUTS, method=PAPER), tmp_path).read_text()
    assert re.findall("<summary><h2>(.*)</h2>", page) == ["y7"]
    assert "the 1 worst of the 8 outputs" in page
    assert page.count('<tr class="level-') == 8
    assert "Verdict: Use it with care." in capsys.readouterr().out


def test_the_pictures_find_a_fault_in_one_cell_of_one_run():
    grid = {
        "member": ["p", "q"],
        "lat": [30.0, -10.0, 10.0],
        "height": [2.0],
        "lon": 4,
        "time": xr.date_range("2000", periods=3, calendar="noleap", use_cftime=True),
    }
    emu = fitted(field_runs(40, 1, **grid))
    test = field_runs(21, 2, **grid)
    test.h[7, 1, 0, 0, 2, 2] += 50
    test.h[3] = np.nan
    test.h[4] = np.inf
    field = output_pictures(emu, comparisons(emu, test)["h"]).field
    assert field.pooled == ["member", "time"]
    assert field.by_cell[0].alt.endswith("at lat = 30, lon = 2.")
    assert field.profiles[0].alt.endswith("at time = 2000-01-03.")
    assert field.worst.cut == "member = q, height = 2, time = 2000-01-03"
    assert field.worst.inputs == f"a = {test.a[7].item():.4g}, b = {test.b[7].item():.4g}"
    assert "from -50 at lat = 30, lon = 2 to" in field.worst.pictures[2].alt
    assert field.typical.rmse < 0.01
    assert not plt.get_fignums()


def test_the_scores_of_the_cells_pool_to_those_of_the_field():
    emu = fitted(ripple.runs(40))
    test = ripple.runs(25, seed=1)
    sums = cells.cell_sums(comparisons(emu, test)["h"])
    errors = emu.predict(test).h - test.h
    by_cell = cells.cell_scores(sums, ["time", "depth"])
    np.testing.assert_allclose(by_cell.rmse, np.sqrt((errors**2).mean("run")), atol=1e-12)
    assert by_cell.coverage.sel(depth=0).isnull().all()
    pooled = cells.cell_scores(sums, [])
    for name in "relative_error", "coverage":
        assert pooled[name].item() == pytest.approx(100 * emu.score(test)[name].item())


def test_a_long_curve_is_sampled_and_keeps_its_positions():
    emu = fitted(field_runs(30, 1, step=50_000))
    test = field_runs(12, 2, step=50_000)
    test.h[:, 40_000:] += 1
    compared = comparisons(emu, test)["h"]
    assert compared.truth.shape[1] < 20_000
    (weak,) = weak_places(compared, emu._state.inputs)
    assert re.match(r"Where step is from 4000\d to 4999\d", weak.text)
    field = output_pictures(emu, compared).field
    assert field.thinned == ["one cell in 3 along step"]
    drawn = [*field.by_cell, *field.typical.pictures, *field.worst.pictures, field.basis]
    assert sum(len(picture.png) for picture in drawn) < 1e6


def test_many_test_runs_of_a_large_field_are_sampled_and_those_of_a_scalar_are_not():
    runs = field_runs(20, 1, step=25_000)
    emu = fitted(runs.assign(y=runs.a * runs.b))
    test = runs.assign(y=runs.a * runs.b).chunk().isel(run=np.arange(1000) % 20)
    compared = comparisons(emu, test)
    assert compared["h"].covered.shape == (40, 25_000)
    assert compared["y"].covered.shape == (1000,)


def test_a_field_of_one_cell_has_no_map():
    runs = field_runs(30, 1, site=["only"], level=1)
    emu = distgp.fit(runs, inputs=["a", "b"], method=PAPER)
    assert output_pictures(emu, comparisons(emu, None)["h"]).field is None
