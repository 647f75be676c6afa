"""The effects of the inputs on an output."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from distgp.emulator.emulator import Emulator, state_of
from distgp.plot.canvas import MAIN, choose, label, panel, panels, plain
from distgp.plot.slicing import draw_slice, predict_slices


def relevance(emulator: Emulator, *, output: str | None = None, ax: Any = None) -> Figure:
    """Plot `Emulator.relevance`, which says how quickly an output varies along each input.

    Parameters
    ----------
    emulator : Emulator
        A fitted emulator.
    output : str, optional
        The output to draw. It is needed if there are several.
    ax : matplotlib Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        A bar for each of up to 30 inputs, with the most relevant at the top.

    Examples
    --------
    >>> import distgp
    >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 20)
    >>> emu = distgp.fit(runs.assign(y=3 * runs.a + runs.b**2), inputs=["a", "b"])
    >>> figure = distgp.plot.relevance(emu)
    >>> figure.axes[0].get_xlabel()
    'relevance (span over range)'
    """
    name = choose(output, emulator.outputs)
    values = emulator.relevance.sel(output=name)
    values = values.sortby(values)[-30:]
    figure, ax = panel(ax, (4.8, 1.2 + 0.25 * len(values)))
    names = [plain(n, 24) for n in values.input.values]
    bars = ax.barh(np.arange(len(values)), values, color=MAIN, tick_label=names)
    ax.bar_label(bars, [f"{v:.2g}" if v else "inactive" for v in values.values], padding=3)
    ax.margins(x=0.15)
    ax.set(xlabel="relevance (span over range)", title=plain(name))
    return figure


def slices(
    emulator: Emulator, *, output: str | None = None, at: Mapping[str, Any] | None = None
) -> Figure:
    """Plot an output along each input in turn, while the other inputs stay fixed.

    Parameters
    ----------
    emulator : Emulator
        A fitted emulator.
    output : str, optional
        The output to draw. It is needed if there are several. A field shows its mean over the
        cells.
    at : mapping, optional
        Values for the inputs that a panel does not vary. By default, each is at the middle of its
        span.

    Returns
    -------
    Figure
        A panel for each of the 12 most relevant inputs at most, with the mean and its 95% band.

    Examples
    --------
    >>> import distgp
    >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 20)
    >>> emu = distgp.fit(runs.assign(y=3 * runs.a + runs.b**2), inputs=["a", "b"])
    >>> figure = distgp.plot.slices(emu, at={"b": 0.2})
    >>> [ax.get_xlabel() for ax in figure.axes]
    ['a', 'b']
    """
    state = state_of(emulator)
    name = choose(output, emulator.outputs)
    encoded = state.outputs[emulator.outputs.index(name)]
    lines = predict_slices(emulator, name, at)
    figure, axes = panels(len(lines), sharey=True)
    for line, ax in zip(lines, axes, strict=True):
        draw_slice(line, ax)
    figure.supylabel(label(name, encoded.attrs, "mean " if encoded.dims else ""), fontsize="medium")
    return figure
