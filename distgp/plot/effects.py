"""How the inputs act."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from distgp.emulator.emulator import Emulator, state_of
from distgp.plot.canvas import MAIN, choose, label, panel, panels, plain


def relevance(emulator: Emulator, *, output: str | None = None, ax: Any = None) -> Figure:
    """`Emulator.relevance` of the 30 inputs that matter most."""
    name = choose(output, emulator.outputs)
    values = emulator.relevance.sel(output=name)
    values = values.sortby(values)[-30:]
    figure, ax = panel(ax, (4.8, 1.2 + 0.25 * len(values)))
    bars = ax.barh(
        np.arange(len(values)),
        values,
        color=MAIN,
        tick_label=[plain(n, 24) for n in values.input.values],
    )
    ax.bar_label(bars, [f"{v:.2g}" if v else "inactive" for v in values.values], padding=3)
    ax.margins(x=0.15)
    ax.set(xlabel="relevance (span over range)", title=plain(name))
    return figure


def slices(
    emulator: Emulator, *, output: str | None = None, at: Mapping[str, float] | None = None
) -> Figure:
    """The output and its 95% band along each of up to 12 inputs. A field shows its mean over cells.

    The other inputs stay at the middle of their spans, or as ``at`` says.
    """
    state = state_of(emulator)
    name = choose(output, emulator.outputs)
    box = state.inputs
    own = state.outputs[emulator.outputs.index(name)]
    middle = box.restricted(at).quantiles(np.full(len(box.names), 0.5))
    shown = np.sort(
        np.argsort(-emulator.relevance.sel(output=name).values - box.used)[
            : min(box.used.sum(), 12)
        ]
    )
    values = np.tile(middle, (len(shown), 101, 1))
    for row, i in zip(values, shown, strict=True):
        row[:, i] = box.encoders[i].quantile(np.linspace(0, 1, 101))
    points = xr.Dataset(
        {n: (("slice", "step along"), values[..., i]) for i, n in enumerate(box.names)}
    )
    found = emulator.aggregate(points) if own.dims else emulator.predict(points)
    figure, axes = panels(len(shown), sharey=True)
    for ax, i, row, mean, sd in zip(
        axes, shown, values, found[name].values, found[f"{name}_sd"].values, strict=True
    ):
        ax.fill_between(
            row[:, i], mean - 1.96 * sd, mean + 1.96 * sd, color=MAIN, alpha=0.25, linewidth=0
        )
        ax.plot(row[:, i], mean, color=MAIN)
        ax.axvline(middle[i], color="0.7", linewidth=0.6)
        ax.set_xlabel(label(box.names[i], box.attrs[i]))
        ax.locator_params(nbins=4)
    figure.supylabel(label(name, own.attrs, "mean " if own.dims else ""), fontsize="medium")
    return figure
