"""How a deep GP warps its inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from distgp.emulator.emulator import Emulator, state_of
from distgp.encoding.inputs import InputSpace
from distgp.errors import OptionError
from distgp.methods.deep.method import chains_of
from distgp.methods.deep.model import DeepModel
from distgp.plot.canvas import choose, input_axis, label, panels, plain
from distgp.types import Floats

_DRAWS = 24
_STEPS = 101
_MAP_STEPS = 33
_MOST_INPUTS = 6


def _draw_slice(ax: Any, model: DeepModel, space: InputSpace, middle: Floats, i: int) -> None:
    values = np.tile(middle, (_STEPS, 1))
    values[:, i] = space.encoders[i].quantile(np.linspace(0, 1, _STEPS))
    paths = model.last_layers(space.encode(values), _DRAWS)
    # Distances are drawn, since draws that differ by a shift or a rotation are the same warping.
    steps = np.linalg.norm(np.diff(paths, axis=1, prepend=paths[:, :1]), axis=2)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(paths)))
    for distance, colour in zip(np.cumsum(steps, axis=1), colours, strict=True):
        ax.plot(values[:, i], distance, color=colour, linewidth=0.7, alpha=0.8)
    ax.set(xlabel=label(space.names[i], space.attrs[i]), ylabel="latent distance (lengthscales)")
    input_axis(ax.xaxis, space.encoders[i])


def _draw_map(
    ax: Any, model: DeepModel, space: InputSpace, middle: Floats, pair: list[int]
) -> None:
    across, up = (space.encoders[i].quantile(np.linspace(0, 1, _MAP_STEPS)) for i in pair)
    values = np.tile(middle, (_MAP_STEPS**2, 1))
    values[:, pair] = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    relevance = model.local_relevance(space.encode(values))[:, np.isin(space.owners, pair)]
    stretch = np.linalg.norm(relevance, axis=1).reshape(_MAP_STEPS, _MAP_STEPS)
    mesh = ax.pcolormesh(across, up, stretch, norm=LogNorm(), cmap="Blues", shading="gouraud")
    ax.figure.colorbar(mesh, ax=ax, label="lengthscales in a span")
    for axis, i in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        axis.set_label_text(label(space.names[i], space.attrs[i]))
        input_axis(axis, space.encoders[i])


def warping(
    emulator: Emulator, *, output: str | None = None, at: Mapping[str, Any] | None = None
) -> Figure:
    """Plot how a `DeepGP`'s latent layers stretch its inputs.

    Parameters
    ----------
    emulator : Emulator
        An emulator whose method is a `DeepGP` of two or three layers.
    output : str, optional
        The output to draw. It is needed if there are several. A field shows its first component.
    at : mapping, optional
        Values for the inputs that a panel does not vary. By default, each is at the middle of its
        span.

    Returns
    -------
    Figure
        A panel for each of up to six inputs shows how far the last latent layer moves along that
        input, with a line for each of up to 24 draws. The output varies fast where the lines are
        steep. With several inputs, a last panel maps the stretch over the two that matter most.

    Raises
    ------
    OptionError
        If the output's model has no latent layer.

    Examples
    --------
    >>> import distgp
    >>> from distgp.testing import higdon
    >>> method = distgp.DeepGP(draws=3, burn=50, thin=5)  # Short chains, for a quick example.
    >>> emu = distgp.fit(higdon.runs(30), inputs="x", method=method)
    >>> distgp.plot.warping(emu).axes[0].get_ylabel()
    'latent distance (lengthscales)'
    """
    state = state_of(emulator)
    name = choose(output, emulator.outputs)
    model = next(iter(chains_of(state.models[emulator.outputs.index(name)])), None)
    space = state.inputs
    if model is None or model.options.layers == 1 or not space.numbers:
        raise OptionError(
            f"{name!r} has no warping to draw. That needs a DeepGP of two or three layers, an "
            "output that varies, and an input that is a number."
        )
    middle = space.restricted(at).quantiles(np.full(len(space.names), 0.5))
    relevance = model.relevance()[: len(space.numbers), 0]
    ranked = [space.numbers[k] for k in np.argsort(-relevance)[:_MOST_INPUTS]]
    mapped = len(ranked) > 1
    figure, axes = panels(len(ranked) + mapped, size=(3.6, 3.0))
    for ax, i in zip(axes, sorted(ranked), strict=False):
        _draw_slice(ax, model, space, middle, i)
    if mapped:
        _draw_map(axes[-1], model, space, middle, sorted(ranked[:2]))
    figure.suptitle(plain(f"The warping of {name}"), fontsize="medium")
    return figure
