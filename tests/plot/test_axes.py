"""An input's axis can be read in a small panel."""

from itertools import pairwise

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from distgp.encoding.encoders import NumberEncoder
from distgp.plot.canvas import input_axis


@pytest.mark.parametrize(
    ("low", "high", "log"),
    [
        (0.0011, 0.047, True),
        (0.002, 0.009, True),
        (1.1, 1.3, True),
        (1e-9, 1e3, True),
        (1.1e-6, 0.099, True),
        (0.009, 9.99, False),
    ],
)
def test_an_axis_has_two_labels_or_more_and_none_overlap(low, high, log):
    figure = Figure((2.8, 2.0), layout="constrained")
    ax = figure.subplots()
    input_axis(ax.xaxis, NumberEncoder(low, high, (low, high), log))
    ax.set_xlim(low, high)
    if not log:
        ax.locator_params(axis="x", nbins=3)
    FigureCanvasAgg(figure).draw()
    labels = ax.get_xticklabels(which="both")
    shown = [text for text in labels if text.get_text() and low <= text.get_position()[0] <= high]
    extents = sorted(tuple(text.get_window_extent().intervalx) for text in shown)
    assert len(extents) >= 2
    assert all(left[1] + 10 < right[0] for left, right in pairwise(extents))
