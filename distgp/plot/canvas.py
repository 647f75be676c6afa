"""Figures, panels and axis labels."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from distgp.encoding.encoders import InputEncoder
from distgp.errors import OptionError, check_choice, listing

MAIN = "#1f6fb2"
OTHER = "#d1651a"


def plain(text: object, width: int = 42) -> str:
    """Wrap text to at most three lines, and escape the dollar signs that would mean mathematics."""
    return textwrap.fill(str(text), width, max_lines=3, placeholder="…").replace("$", r"\$")


def value_text(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, float | np.floating):
        # Four digits would turn the year 2000.5 into 2000, and 101325 Pa into 1.013e+05.
        return f"{value:.6g}" if abs(float(value)) >= 1000 else f"{value:.4g}"
    return str(value).removesuffix(" 00:00:00")


def label(name: object, attrs: Mapping[Any, Any], before: str = "", width: int = 36) -> str:
    """A name and its units, which get a line of their own if both do not fit on one."""
    parts = [f"{before}{name}", *([f"({attrs['units']})"] if attrs.get("units") else [])]
    separator = " " if len(" ".join(parts)) <= width else "\n"
    return separator.join(plain(part, width) for part in parts)


def panels(
    count: int, across: int = 4, size: tuple[float, float] = (3.0, 2.5), **options: Any
) -> tuple[Figure, list[Any]]:
    import matplotlib.pyplot as plt

    down = -(-count // across)
    across = -(-count // down)
    options |= {"figsize": (across * size[0], down * size[1])}
    figure, grid = plt.subplots(down, across, squeeze=False, **options)
    # A colour bar's label must not seem to belong to the next panel.
    figure.set_layout_engine("constrained", w_pad=0.1)
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def panel(ax: Any, size: tuple[float, float] = (4.8, 4.0)) -> tuple[Figure, Any]:
    ax = ax or panels(1, size=size)[1][0]
    return ax.get_figure(root=True), ax


def choose(output: str | None, names: Sequence[str], kind: str = "output") -> str:
    if output is None and len(names) != 1:
        raise OptionError(f"Name the {kind} to draw with output=. There are: {listing(names)}.")
    check_choice("output", output or names[0], names)
    return output or names[0]


def axis_values(array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """The numbers or dates along a dimension. Text and cftime dates become positions."""
    values = array[dim].values
    return values if values.dtype.kind in "iufM" else np.arange(len(values))


def name_axis(axis: Axis, array: xr.DataArray, dim: Hashable) -> None:
    values = array[dim].values
    axis.set_label_text(label(dim, array[dim].attrs))
    if values.dtype.kind not in "iufM":
        ticks = np.arange(len(values))[:: -(-len(values) // 4)]
        labels = [plain(str(values[i]).removesuffix(" 00:00:00"), 12) for i in ticks]
        axis.set_ticks(ticks, labels)
    elif values.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))


class _FewLogTicks(LogLocator):
    """A locator of few ticks for a logarithmic axis.

    Under two decades, Matplotlib labels so many minor ticks that they overlap in a panel.
    """

    def __init__(self, most: int) -> None:
        super().__init__(numticks=5)
        self.most = most

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        decades = np.asarray(super().tick_values(low, high))
        for multiples in [1], [1, 3], [1, 2, 5]:
            ticks = np.outer(decades, multiples).ravel()
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            if len(ticks) >= 2:
                return ticks[:: -(-len(ticks) // self.most)]
        ticks = np.asarray(MaxNLocator(3).tick_values(low, high))
        return ticks[ticks > 0]


def input_axis(axis: Any, encoder: InputEncoder) -> None:
    """Make an axis suit an input: logarithmic, or with whole numbers or levels as its ticks."""
    which = axis.axis_name
    if encoder.kind in ("category", "boolean"):
        ticks = np.arange(encoder.low, encoder.high + 1)[:: -(-int(encoder.high + 1) // 8)]
        names = [plain(name, 12) for name in encoder.labels(ticks)]
        axis.set_ticks(ticks, names, rotation=30 * (which == "x" and sum(map(len, names)) > 24))
        axis.axes.set(**{f"{which}lim": encoder.span})
    elif encoder.log:
        axis.axes.set(**{f"{which}scale": "log"})
        axis.set_major_locator(_FewLogTicks(3 if which == "x" else 5))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    else:
        # One tick gives no scale, but a second between two whole numbers would be no value.
        fewest = 1 if encoder.discrete else 2
        axis.axes.locator_params(axis=which, nbins=4, integer=encoder.discrete, min_n_ticks=fewest)


def band(ax: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, **style: Any) -> None:
    ax.fill_between(x, lower, upper, alpha=0.25, linewidth=0, **style)
