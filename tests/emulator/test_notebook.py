"""What a notebook shows for an emulator and a calibration."""

from xml.etree import ElementTree

import numpy as np
import pytest

import distgp
from distgp.emulator.notebook import Section, html_table
from distgp.emulator.predict import Predictor

INPUT = "<b>k</b> & $x$"
OUTPUT = "<script>y</script>"
OBSERVED = {OUTPUT: 0.75, f"{OUTPUT}_sd": 0.02}


def cells(html):
    """The text of each cell. Markup that was not escaped would not be in it."""
    return [[cell.text for cell in row] for row in ElementTree.fromstring(html).iter("tr")]


@pytest.fixture(scope="module")
def marked():
    k = np.linspace(0, 1, 12)
    return distgp.fit({INPUT: k, OUTPUT: k + k**2}, inputs=[INPUT])


def test_an_emulator_shows_what_it_prints(marked):
    html = marked._repr_html_()
    assert "ExactGP, 12 runs" in html
    _, inputs, _, (name, model) = cells(html)
    assert inputs == [INPUT, "0 to 1"]
    assert name == OUTPUT
    assert "held-out RMSE" in model
    assert all(line in repr(marked) for line in model.splitlines())


def test_a_calibration_shows_its_summary(marked):
    result = distgp.calibrate(marked, OBSERVED, parameters=[INPUT], draws=200, chains=2)
    assert "2 chains of 200 draws" in result._repr_html_()
    header, (name, *numbers) = cells(result._repr_html_())
    summary = result.summary().to_dataframe()
    assert header == ["parameter", *summary]
    assert name == INPUT
    np.testing.assert_allclose(np.array(numbers, float), summary.iloc[0], rtol=1e-3)


def test_showing_predicts_nothing(marked, monkeypatch, no_compute):
    best = distgp.calibrate_map(marked, OBSERVED, parameters=[INPUT])
    monkeypatch.delattr(Predictor, "moments")
    with no_compute():
        assert cells(best._repr_html_()) == [["parameter", "mean"], [INPUT, "0.5"]]
        assert len(cells(marked._repr_html_())) == 4


def test_a_long_section_is_cut():
    rows = [[f"x{i}"] for i in range(300)]
    shown = cells(html_table("Many", [Section(["input"], rows), Section(["output"], [["y"]])]))
    assert shown[20:] == [["x19"], ["and 280 more"], ["output"], ["y"]]
