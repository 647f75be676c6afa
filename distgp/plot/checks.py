"""Predictions against true values."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from distgp.distributions import Distribution
from distgp.emulator.emulator import Emulator
from distgp.emulator.score import Comparison
from distgp.errors import DataError
from distgp.plot.canvas import MAIN, choose, label, panel, plain
from distgp.plot.sampling import comparisons
from distgp.types import Floats


def _finite(compared: Comparison) -> tuple[Floats, Distribution]:
    kept = np.isfinite(compared.truth) & np.isfinite(compared.predicted.mean)
    if not kept.any():
        raise DataError(
            f"No run has finite inputs and a value of {compared.output.name!r} to draw."
        )
    return np.asarray(compared.truth)[kept], compared.predicted.map(lambda a: np.asarray(a)[kept])


def draw_predicted(compared: Comparison, ax: Any) -> None:
    truth, predicted = _finite(compared)
    mean = predicted.mean
    output = compared.output
    if len(truth) > 2000 and np.ptp(truth):
        cells = ax.hexbin(
            truth, mean, gridsize=70, bins="log", mincnt=1, cmap="viridis", linewidths=0
        )
        ax.figure.colorbar(cells, ax=ax, label="values")
    else:
        bars = (
            np.abs(predicted.quantile(np.array([[0.025], [0.975]])) - mean)
            if len(truth) <= 300
            else None
        )
        ax.errorbar(truth, mean, bars, fmt="o", markersize=3, color=MAIN, elinewidth=0.7, alpha=0.7)
    ax.axline((truth[0], truth[0]), slope=1, color="0.4", linewidth=0.6)
    ax.set(
        xlabel=label(output.name, output.attrs, "true "),
        ylabel=label(output.name, output.attrs, "predicted "),
    )
    ax.set_title(f"RMSE {np.sqrt(np.mean((truth - mean) ** 2)):.3g}")


def draw_coverage(compared: Comparison, ax: Any) -> None:
    truth, predicted = _finite(compared)
    # The probability of the narrowest central interval that holds each true value.
    needed = np.maximum(2 * predicted.cdf_below(truth) - 1, 1 - 2 * predicted.cdf(truth))
    needed = np.sort(needed[predicted.sd > 0])
    levels = np.linspace(0, 1, 101)
    held = np.searchsorted(needed, levels, "right") / max(len(needed), 1)
    chance = 1.96 * np.sqrt(levels * (1 - levels) / len(compared.truth))
    ax.fill_between(
        100 * levels,
        100 * (levels - chance),
        100 * (levels + chance),
        color="0.85",
        label="honest, within chance",
    )
    ax.plot(100 * levels, 100 * held, color=MAIN, label=plain(compared.output.name, 24))
    ax.text(3, 92, "too wide", color="0.4")
    ax.text(97, 30, "too narrow", color="0.4", ha="right")
    ax.set(
        xlabel="probability of the interval (%)",
        ylabel="true values inside (%)",
        xlim=(0, 100),
        ylim=(0, 100),
    )
    ax.set_title(f"95% intervals hold {100 * held[95]:.1f}%")
    ax.legend(loc="lower right", frameon=False)


def predicted(
    emulator: Emulator, held_out: Any = None, *, output: str | None = None, ax: Any = None
) -> Figure:
    """Plot predicted against true values. An accurate emulator's points lie on the diagonal.

    Parameters
    ----------
    emulator : Emulator
        A fitted emulator.
    held_out : Dataset or DataFrame or mapping or path, optional
        Test runs that the emulator has not seen. By default, the training runs are cross-validated.
        Up to 10,000 runs are used, or 1,000 for a field.
    output : str, optional
        The output to draw. It is needed if there are several.
    ax : matplotlib Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        One panel, with the root mean squared error in its title. Up to 300 values have 95%
        intervals, and over 2,000 are drawn as a density.

    Examples
    --------
    >>> import numpy as np
    >>> import distgp
    >>> length = np.linspace(0.5, 2.0, 12)
    >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
    >>> emu = distgp.fit(runs, inputs="length")
    >>> figure = distgp.plot.predicted(emu)
    >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
    ('true period', 'predicted period')
    """
    name = choose(output, emulator.outputs)
    compared = comparisons(emulator, held_out)[name]
    figure, ax = panel(ax)
    draw_predicted(compared, ax)
    return figure


def coverage(
    emulator: Emulator, held_out: Any = None, *, output: str | None = None, ax: Any = None
) -> Figure:
    """Plot how often the predicted intervals hold the true value, against how often they should.

    Honest error bars follow the diagonal. They are too narrow where the curve is below it, and too
    wide where it is above.

    Parameters
    ----------
    emulator : Emulator
        A fitted emulator.
    held_out : Dataset or DataFrame or mapping or path, optional
        Test runs that the emulator has not seen. By default, the training runs are cross-validated.
        Up to 10,000 runs are used, or 1,000 for a field.
    output : str, optional
        The output to draw. It is needed if there are several.
    ax : matplotlib Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        One panel. A grey band shows how far from the diagonal chance alone may put the curve.

    Examples
    --------
    >>> import numpy as np
    >>> import distgp
    >>> length = np.linspace(0.5, 2.0, 12)
    >>> runs = {"length": length, "period": 2 * np.sqrt(length)}
    >>> emu = distgp.fit(runs, inputs="length")
    >>> figure = distgp.plot.coverage(emu)
    >>> figure.axes[0].get_ylabel()
    'true values inside (%)'
    """
    name = choose(output, emulator.outputs)
    compared = comparisons(emulator, held_out)[name]
    figure, ax = panel(ax)
    draw_coverage(compared, ax)
    return figure
