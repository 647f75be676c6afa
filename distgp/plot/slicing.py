"""An output along one input at a time, with the other inputs held still."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from distgp.emulator.emulator import Emulator, state_of
from distgp.encoding.encoders import InputEncoder
from distgp.plot.canvas import MAIN, band, input_axis, label
from distgp.types import JSON, Floats

_MAX_SLICES = 12
_STEPS = 101


class Slice(NamedTuple):
    name: str
    """The name of the input that moves."""
    attrs: JSON
    encoder: InputEncoder
    held_at: float
    """The input's value in the other slices."""
    x: Floats
    mean: Floats
    interval: Floats
    """The ends of the 95% interval, as (2, step)."""


def predict_slices(
    emulator: Emulator, name: str, at: Mapping[str, Any] | None = None
) -> list[Slice]:
    """Predict an output along the inputs that are most relevant to it.

    A field gives its mean over cells.
    """
    state = state_of(emulator)
    space = state.inputs
    middle = space.restricted(at).quantiles(np.full(len(space.names), 0.5))
    ranking = np.argsort(-emulator.relevance.sel(output=name).values - space.used)
    shown = np.sort(ranking[: min(space.used.sum(), _MAX_SLICES)])
    values = np.tile(middle, (len(shown), _STEPS, 1))
    for row, i in zip(values, shown, strict=True):
        row[:, i] = space.encoders[i].quantile(np.linspace(0, 1, _STEPS))
    points = xr.Dataset(space.variables(("slice", "step along"), values))
    is_field = state.outputs[emulator.outputs.index(name)].dims
    predict = emulator.aggregate if is_field else emulator.predict
    predicted = predict(points, quantiles=[0.025, 0.975])
    means = predicted[name].values
    intervals = predicted[f"{name}_quantile"].values.swapaxes(0, 1)
    slices = []
    for i, row, mean, ends in zip(shown, values, means, intervals, strict=True):
        x, first = np.unique(row[:, i], return_index=True)
        about = space.names[i], space.attrs[i], space.encoders[i]
        slices.append(Slice(*about, middle[i], x, mean[first], ends[:, first]))
    return slices


def draw_slice(line: Slice, ax: Any) -> None:
    if line.encoder.discrete and len(line.x) <= 30:
        ax.vlines(line.x, *line.interval, color=MAIN, alpha=0.5)
        ax.plot(line.x, line.mean, "o", color=MAIN, markersize=4)
    else:
        band(ax, line.x, *line.interval, color=MAIN)
        ax.plot(line.x, line.mean, color=MAIN)
    ax.axvline(line.held_at, color="0.7", linewidth=0.6)
    ax.set_xlabel(label(line.name, line.attrs))
    ax.locator_params(axis="y", nbins=4)
    input_axis(ax.xaxis, line.encoder)
