"""Markov chains and posteriors."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from distgp.calibration.posterior import Calibration
from distgp.emulator.emulator import Emulator
from distgp.encoding.encoders import InputEncoder
from distgp.errors import OptionError
from distgp.plot.canvas import MAIN, choose, input_axis, label, panels, plain
from distgp.types import Floats


def _deep_traces(emulator: Emulator, output: str | None) -> dict[str, xr.DataArray]:
    chains = emulator.chains if isinstance(emulator, Emulator) else {}
    if not chains:
        raise OptionError("Only a calibration or a DeepGP emulator has chains.")
    draws = chains[choose(output, list(chains))].isel(component=0, missing_dims="ignore")
    thetas = {
        f"theta, layer {layer}, node {node}": draws.theta[:, :, layer, node]
        for layer, node in np.ndindex(draws.theta.shape[2:])
        if draws.theta[0, 0, layer, node].notnull()
    }
    return {"log likelihood": draws.log_likelihood, "nugget": draws.nugget} | thetas


def trace(result: Calibration | Emulator, *, output: str | None = None) -> Figure:
    """Plot the draws of each Markov chain in order. Chains that have mixed look alike.

    Parameters
    ----------
    result : Calibration or Emulator
        The result of `distgp.calibrate`, or an emulator whose method is `DeepGP`.
    output : str, optional
        For a `DeepGP`, the output to draw. It is needed if there are several. A field shows its
        first component.

    Returns
    -------
    Figure
        A panel for each of up to 24 sampled quantities, with a line for each chain.

    Raises
    ------
    OptionError
        If the emulator has no chains.

    Examples
    --------
    >>> import numpy as np
    >>> import distgp
    >>> k = np.linspace(0, 1, 12)
    >>> emu = distgp.fit({"k": k, "y": k + k**2}, inputs="k")
    >>> result = distgp.calibrate(emu, {"y": 0.75, "y_sd": 0.02}, parameters="k")
    >>> figure = distgp.plot.trace(result)
    >>> figure.axes[0].get_title(), len(figure.axes[0].lines)
    ('k', 4)
    """
    if isinstance(result, Calibration):
        traces = {str(n): v for n, v in result.trace["posterior"].to_dataset().items()}
    else:
        traces = _deep_traces(result, output)
    figure, axes = panels(min(len(traces), 24), 3, (3.8, 2.0))
    for ax, (name, draws) in zip(axes, traces.items(), strict=False):
        draws = draws[:, :: -(-draws.sizes["draw"] // 2000)]
        for chain in draws.values:
            ax.plot(draws.draw, chain, linewidth=0.6, alpha=0.8)
        ax.set(xlabel="draw", title=label(name, draws.attrs))
        logged = isinstance(result, Calibration) and getattr(
            result._setup.encoders().get(name), "log", False
        )
        if logged or (isinstance(result, Emulator) and name != "log likelihood"):
            ax.set_yscale("log")
    return figure


def _draw_pair(
    ax: Any, x: Floats, y: Floats, across: InputEncoder | None, up: InputEncoder | None
) -> None:
    rng = np.random.default_rng(0)
    x, y = (
        v + rng.uniform(-0.3, 0.3, len(v)) if e and e.discrete else v
        for v, e in ((x, across), (y, up))
    )
    xscale, yscale = ("log" if e and e.log else "linear" for e in (across, up))
    ax.hexbin(
        x,
        y,
        gridsize=28,
        mincnt=1,
        cmap="Blues",
        linewidths=0,
        xscale=xscale,
        yscale=yscale,
        vmin=-1,
    )
    if up:
        input_axis(ax.yaxis, up)


def interval_text(middle: float, lower: float, upper: float) -> str:
    """Format a value and its interval.

    A narrow interval gets enough digits to show two of its width.
    """
    size = max(abs(lower), abs(upper))
    if not 0 < upper - lower < size / 2:
        return f"{middle:.3g} ({lower:.3g} to {upper:.3g})"
    decimals = 1 - math.floor(math.log10(upper - lower))
    style = f".{max(decimals, 0)}f"
    if not 1e-3 < size < 1e6:
        style = f".{decimals + math.floor(math.log10(size))}e"
    return f"{middle:{style}} ({lower:{style}} to {upper:{style}})"


def posterior(calibration: Calibration) -> Figure:
    """Plot the posterior distribution of the calibrated parameters.

    Parameters
    ----------
    calibration : Calibration
        The result of `distgp.calibrate`.

    Returns
    -------
    Figure
        A histogram for each parameter and each estimated noise, with its median and 95% interval in
        the title. For up to six, the density of each pair is drawn too.

    Raises
    ------
    OptionError
        For the result of `distgp.calibrate_map`, which has no draws.

    Examples
    --------
    >>> import numpy as np
    >>> import distgp
    >>> k = np.linspace(0, 1, 12)
    >>> emu = distgp.fit({"k": k, "y": k + k**2}, inputs="k")
    >>> result = distgp.calibrate(emu, {"y": 0.75, "y_sd": 0.02}, parameters="k")
    >>> figure = distgp.plot.posterior(result)
    >>> [ax.get_xlabel() for ax in figure.axes]
    ['k']
    """
    is_calibration = isinstance(calibration, Calibration)
    if not is_calibration or calibration.trace["posterior"].sizes["draw"] == 1:
        raise OptionError("A posterior needs the draws of distgp.calibrate.")
    draws = calibration.trace["posterior"].to_dataset()
    setup = calibration._setup
    names = [str(name) for name in draws]
    count = len(draws)
    numbers = setup.physical(calibration._states)
    values = [numbers[name].ravel() for name in names]
    encoders = setup.encoders()
    labels = [label(name, draws[name].attrs) for name in names]
    pairs = []
    if count > 6:
        figure, diagonal = panels(count, size=(2.8, 2.0))
    else:
        figure, axes = panels(count**2, count, (2.2, 2.0) if count > 2 else (3.0, 2.7))
        diagonal = axes[:: count + 1]
        for (row, column), ax in zip(np.ndindex(count, count), axes, strict=True):
            if column > row:
                ax.remove()
            elif column < row:
                x = values[column]
                _draw_pair(
                    ax, x, values[row], encoders.get(names[column]), encoders.get(names[row])
                )
                pairs.append((ax, diagonal[column]))
                ax.set(xlabel=labels[column], ylabel=labels[row])
    spans = dict(zip(setup.parameters, setup.bounds, strict=True))
    for ax, name, sample in zip(diagonal, names, values, strict=True):
        encoder = encoders.get(name)
        lower, middle, upper = np.quantile(sample, [0.025, 0.5, 0.975])
        title = interval_text(middle, lower, upper)
        if encoder and encoder.discrete and encoder.high - encoder.low < 100:
            seen, counts = np.unique(sample, return_counts=True)
            ax.bar(seen, counts, color=MAIN)
            title = f"{encoder.labels(seen)[counts.argmax()]} ({counts.max() / len(sample):.0%})"
        else:
            spacing = np.geomspace if encoder and encoder.log else np.linspace
            ax.hist(sample, spacing(sample.min(), sample.max(), 37), color=MAIN)
        ax.set(xlabel=label(name, draws[name].attrs), yticks=[])
        ax.set_title(plain(title), fontsize="medium")
        if encoder:
            input_axis(ax.xaxis, encoder)
        if not encoder or not (encoder.log or encoder.discrete):
            ax.locator_params(axis="x", nbins=3)
        if name in spans and upper - lower > 0.25 * np.ptp(spans[name]):
            ax.set_xlim(spans[name])
    for ax, histogram in pairs:
        ax.sharex(histogram)
    return figure
