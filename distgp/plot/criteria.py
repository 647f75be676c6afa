"""A design criterion over its candidates."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from distgp.emulator.emulator import Emulator, state_of
from distgp.errors import DataError, OptionError
from distgp.plot.canvas import MAIN, OTHER, input_axis, label, panel, panels
from distgp.types import Floats, Ints

_MOST_POINTS = 20_000
_MOST_INPUTS = 12
_BEST: dict[str, Any] = {"color": OTHER, "marker": "^", "linestyle": "", "label": "best"}


def _thinned(order: Ints) -> Ints:
    """Thin an order to no more points than a picture can show. The last is kept."""
    return order[::-1][:: -(-len(order) // _MOST_POINTS)][::-1]


def _draw_map(ax: Any, pairs: Floats, scores: Floats) -> Any:
    """Draw a mesh if the candidates fill most of a grid, and else a square at each."""
    across, columns = np.unique(pairs[:, 0], return_inverse=True)
    up, rows = np.unique(pairs[:, 1], return_inverse=True)
    if len(across) * len(up) > 2 * len(pairs):
        shown = _thinned(np.arange(len(pairs)))
        size = np.clip(50_000 / len(shown), 4, 60)
        style = {"marker": "s", "cmap": "Blues", "linewidths": 0}
        return ax.scatter(*pairs[shown].T, size, scores[shown], **style)
    grid = np.full((len(up), len(across)), np.nan)
    grid[rows, columns] = scores
    return ax.pcolormesh(across, up, grid, shading="nearest", cmap="Blues", rasterized=True)


def criterion(emulator: Emulator, values: xr.DataArray) -> Figure:
    """Plot a design criterion at its candidates, to show where a new run would help most.

    Parameters
    ----------
    emulator : Emulator
        The emulator for which the criterion was computed.
    values : DataArray
        The result of `distgp.design.evaluate`.

    Returns
    -------
    Figure
        A curve if one input varies, a map if two do, and otherwise a panel for each of up to 12
        inputs. The best candidate is marked.

    Examples
    --------
    >>> import distgp
    >>> from distgp.testing import higdon
    >>> emu = distgp.fit(higdon.runs(12), inputs="x")
    >>> figure = distgp.plot.criterion(emu, distgp.design.evaluate(emu, higdon.points(50)))
    >>> figure.axes[0].get_ylabel()
    'alc'
    """
    space = state_of(emulator).inputs
    if not isinstance(values, xr.DataArray) or "long_name" not in values.attrs:
        raise OptionError("values must be the result of distgp.design.evaluate.")
    name = values.attrs["long_name"]
    points = space.locate(values.coords.to_dataset().reset_coords())
    scores = values.transpose(*points.dims).values.ravel()
    x = np.reshape(points.values, (len(scores), -1))[np.isfinite(scores)]
    scores = scores[np.isfinite(scores)]
    if not len(scores):
        raise DataError("The criterion has a value at no candidate.")
    order = np.argsort(-scores if name == "imse" else scores, kind="stable")
    x = x[order]  # The best is drawn last.
    scores = scores[order]
    relevance = emulator.relevance.max("output").values
    varying = [i for i in np.argsort(-relevance) if np.ptp(x[:, i])]
    varying = sorted(varying[:_MOST_INPUTS]) or [0]
    if len(varying) == 2:
        figure, ax = panel(None, (5.2, 4.0))
        figure.colorbar(_draw_map(ax, x[:, varying], scores), ax=ax, label=name)
        ax.plot(*x[-1, varying], **_BEST)
        axes = [ax.xaxis, ax.yaxis]
    else:
        curve = len(varying) == 1
        figure, grid = panels(len(varying), size=(4.8, 3.2) if curve else (3.0, 2.5), sharey=True)
        for ax, i in zip(grid, varying, strict=True):
            along = _thinned(np.argsort(x[:, i]))
            style = "-" if curve and not space.encoders[i].discrete else "."
            ax.plot(x[along, i], scores[along], style, color=MAIN, markersize=3)
            ax.plot(x[-1, i], scores[-1], **_BEST)
        grid[0].set_ylabel(name)
        axes = [ax.xaxis for ax in grid]
    for axis, i in zip(axes, varying, strict=True):
        axis.set_label_text(label(space.names[i], space.attrs[i]))
        input_axis(axis, space.encoders[i])
    figure.legend(
        *axes[0].axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3,
        fontsize="small",
    )
    return figure
