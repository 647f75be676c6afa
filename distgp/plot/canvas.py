"""Figures, and the words on their axes."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from distgp.errors import OptionError, check_choice, listing

MAIN, OTHER = "#1f6fb2", "#d1651a"


def plain(text: object, width: int = 42) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def label(name: object, attrs: Mapping[Any, Any], before: str = "") -> str:
    return plain(f"{before}{name}" + (f" ({attrs['units']})" if attrs.get("units") else ""))


def panels(
    count: int, across: int = 4, size: tuple[float, float] = (3.0, 2.5), **options: Any
) -> tuple[Figure, list[Any]]:
    import matplotlib.pyplot as plt

    down = -(-count // across)
    across = -(-count // down)
    figure, grid = plt.subplots(
        down,
        across,
        figsize=(across * size[0], down * size[1]),
        squeeze=False,
        layout="constrained",
        **options,
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def panel(ax: Any, size: tuple[float, float] = (4.8, 4.0)) -> tuple[Figure, Any]:
    ax = ax or panels(1, size=size)[1][0]
    return ax.get_figure(root=True), ax


def choose(output: str | None, names: Sequence[str], kind: str = "output") -> str:
    if output is None and len(names) != 1:
        raise OptionError(f"Name the {kind} to draw with output=. There are: {listing(names)}.")
    check_choice("output", output or names[0], names)
    return output or names[0]


def axis_values(array: Any, dim: Any) -> Any:
    """Numbers or dates along a dimension. Labels and other calendars are counted instead."""
    values = array[dim].values
    return values if values.dtype.kind in "iufM" else np.arange(len(values))


def name_axis(axis: Any, array: Any, dim: Any) -> None:
    values = array[dim].values
    axis.set_label_text(label(dim, array[dim].attrs))
    if values.dtype.kind not in "iufM":
        places = np.arange(len(values))[:: -(-len(values) // 4)]
        axis.set_ticks(
            places, [plain(str(values[i]).removesuffix(" 00:00:00"), 12) for i in places]
        )
    elif values.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
