"""A design criterion over its candidates."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from distgp.emulator.emulator import Emulator, state_of
from distgp.errors import DataError, OptionError
from distgp.plot.canvas import MAIN, OTHER, input_axis, label, panel, panels

_MOST_POINTS = 20_000
_MOST_INPUTS = 12
_BEST: dict[str, Any] = {"color": OTHER, "marker": "^", "linestyle": "", "label": "best"}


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
    shown = order[::-1][:: -(-len(order) // _MOST_POINTS)][::-1]  # The best is drawn last.
    x = x[shown]
    scores = scores[shown]
    relevance = emulator.relevance.max("output").values
    varying = [i for i in np.argsort(-relevance) if np.ptp(x[:, i])]
    varying = sorted(varying[:_MOST_INPUTS]) or [0]
    if len(varying) == 2:
        figure, ax = panel(None, (5.2, 4.0))
        size = np.clip(50_000 / len(x), 4, 60)
        dots = ax.scatter(*x[:, varying].T, size, scores, marker="s", cmap="Blues", linewidths=0)
        figure.colorbar(dots, ax=ax, label=name)
        ax.plot(*x[-1, varying], **_BEST)
        axes = [ax.xaxis, ax.yaxis]
    else:
        curve = len(varying) == 1
        figure, grid = panels(len(varying), size=(4.8, 3.2) if curve else (3.0, 2.5), sharey=True)
        for ax, i in zip(grid, varying, strict=True):
            along = np.argsort(x[:, i])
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
