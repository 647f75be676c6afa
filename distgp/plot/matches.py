"""The space that a history match leaves, for each pair of parameters."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from distgp.blocks.tasks import compute, task
from distgp.encoding.encoders import CategoryEncoder, InputEncoder, NumberEncoder, spans_decades
from distgp.encoding.schema import find_input
from distgp.errors import DataError, OptionError, check_choice, check_count, listing
from distgp.io.sources import open_source
from distgp.plot.canvas import MAIN, input_axis, label, panels
from distgp.types import DataLike, Floats, Ints

_MOST_PARAMETERS = 12
_RULED_OUT = 0.85
"""The grey of a bin that is far from plausible."""


def _axis(values: xr.Variable, bins: int) -> tuple[InputEncoder, Floats]:
    """The encoder by which to draw a parameter, judged by its candidates, and its bins' edges."""
    flat = values.data.ravel()
    encoder: InputEncoder
    if values.dtype.kind not in "biuf":
        levels = pd.unique(compute(flat)[0])
        encoder = CategoryEncoder.unlearnt(tuple(sorted(map(str, levels[pd.notna(levels)]))))
    else:
        sample = flat[:: max(flat.size // 10_000, 1)].astype(float)
        low, high, sample = compute(np.nanmin(flat) * 1.0, np.nanmax(flat) * 1.0, sample)
        sample = sample[np.isfinite(sample)]
        kind = "integer" if high - low < 2 * bins and np.all(sample == sample.round()) else "real"
        kind = "boolean" if values.dtype.kind == "b" else kind
        log = kind == "real" and low > 0 and spans_decades(sample)
        encoder = NumberEncoder(low, high, (low, high), log, kind)
        bins = min(bins, len(np.unique(sample)))  # A coarse grid would leave bins empty.
    count = int(encoder.high - encoder.low) + 1 if encoder.discrete else bins
    return encoder, (np.geomspace if encoder.log else np.linspace)(*encoder.span, count + 1)


def _bin_numbers(values: NDArray, encoder: InputEncoder, edges: Floats) -> Ints:
    if isinstance(encoder, CategoryEncoder):
        return np.asarray(pd.Index(encoder.levels).get_indexer(pd.Index(values.astype(str))))
    return np.searchsorted(edges[1:-1], values.astype(float), side="right")


def _tables(
    axes: list[tuple[InputEncoder, Floats]], threshold: float, scores: Floats, *columns: NDArray
) -> dict[tuple[int, ...], Floats]:
    """The least score, the plausible count and the count, by bin, for each parameter and pair."""
    valid = np.isfinite(scores)
    scores = scores[valid]
    bins = [_bin_numbers(c[valid], *axis) for c, axis in zip(columns, axes, strict=True)]
    tables = {}
    for key in (*combinations(range(len(axes)), 1), *combinations(range(len(axes)), 2)):
        shape = [len(axes[i][1]) - 1 for i in key]
        cells = np.ravel_multi_index([bins[i] for i in key], shape)
        least = np.full(np.prod(shape), np.inf)
        np.minimum.at(least, cells, scores)
        counts = (np.bincount(c, minlength=len(least)) for c in (cells[scores <= threshold], cells))
        tables[key] = np.array([least, *counts]).reshape(3, *shape)
    return tables


def _merged(*parts: dict[tuple[int, ...], Floats]) -> dict[tuple[int, ...], Floats]:
    stacked = {key: np.array([part[key] for part in parts]) for key in parts[0]}
    return {
        key: np.array([a[:, 0].min(axis=0), *a[:, 1:].sum(axis=0)]) for key, a in stacked.items()
    }


def _projections(
    match: xr.Dataset, columns: list[xr.Variable], axes: list[tuple[InputEncoder, Floats]]
) -> dict[tuple[int, ...], Floats]:
    """The `_tables` of all candidates, from one pass over their chunks."""
    scores = match.implausibility.variable
    if scores.chunks is None:
        flat = (column.set_dims(scores.sizes).values for column in columns)
        return _tables(axes, match.threshold, scores.values, *flat)
    lazy = [
        da.asarray(column.chunk().set_dims(scores.sizes).data).rechunk(scores.chunks)
        for column in columns
    ]
    blocks = zip(*(array.to_delayed().ravel() for array in (scores.data, *lazy)), strict=True)
    parts = [task(_tables, axes, match.threshold, *block) for block in blocks]
    while len(parts) > 1:
        parts = [task(_merged, *parts[i : i + 8]) for i in range(0, len(parts), 8)]
    return dict(compute(parts[0], name="Matching")[0])


def _columns(
    match: xr.Dataset, candidates: DataLike | None, parameters: Sequence[str] | None
) -> dict[str, xr.Variable]:
    if not isinstance(match, xr.Dataset) or not {"threshold", "parameters"} <= set(match.attrs):
        raise OptionError("This picture needs the result of distgp.history_match.")
    known = np.atleast_1d(match.attrs["parameters"]).tolist()
    names = known if parameters is None else np.atleast_1d(parameters).tolist()
    for name in names:
        check_choice("parameters", name, known)
    if candidates is None and not set(names) <= set(match.variables):
        raise OptionError("The match does not hold its candidates. Pass them too.")
    source = open_source(match if candidates is None else candidates)
    columns = {name: find_input(source, name, None)[0].to_base_variable() for name in names}
    sizes = match.implausibility.sizes
    if any(sizes.get(dim) != size for c in columns.values() for dim, size in c.sizes.items()):
        raise DataError(
            f"The candidates are not those of the match, whose sizes are {dict(sizes)}."
        )
    return columns


def _least_style(threshold: float) -> dict[str, Any]:
    """A colour scale that jumps at the threshold, from strong blues to pale greys."""
    blues = colormaps["Blues"](np.linspace(1.0, 0.7, 128))
    greys = colormaps["gray"](np.linspace(0.68, _RULED_OUT, 128))
    top = 2 * threshold * (1 + 1e-9)  # The threshold itself is plausible.
    return {"cmap": ListedColormap(np.vstack([blues, greys])), "norm": Normalize(0, top)}


def implausibility(
    match: xr.Dataset,
    candidates: DataLike | None = None,
    *,
    parameters: Sequence[str] | None = None,
    bins: int = 20,
) -> Figure:
    """Plot what a history match leaves of each pair of parameters.

    Parameters
    ----------
    match : Dataset
        The result of `distgp.history_match`. A lazy one is computed chunk by chunk.
    candidates : Dataset or DataFrame or mapping or path, optional
        The points that were matched. They are needed unless the match drew them itself.
    parameters : list of str, optional
        The parameters to draw, up to twelve. By default, all that vary.
    bins : int, default 20
        The number of bins along each parameter.

    Returns
    -------
    Figure
        A panel for each pair. Above the diagonal is the least implausibility over all other
        parameters, which is blue up to the threshold. Below it is the *optical depth*, which is the
        share of a bin's candidates that are plausible. The diagonal has that share for each
        parameter alone. Bins in which all is ruled out are grey, and empty ones are white.

    Raises
    ------
    OptionError
        If the candidates are needed and not given, or if over twelve parameters vary.

    Examples
    --------
    >>> import distgp
    >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 20)
    >>> emu = distgp.fit(runs.assign(y=3 * runs.a + runs.b**2), inputs=["a", "b"])
    >>> match = distgp.history_match(emu, {"y": 2.0, "y_sd": 0.05}, 5000)
    >>> figure = distgp.plot.implausibility(match)
    >>> [ax.get_xlabel() for ax in figure.axes[2:4]]
    ['a', 'b']
    """
    bins = check_count("bins", bins, 2, 200)
    columns = _columns(match, candidates, parameters)
    by_name = {name: _axis(column, bins) for name, column in columns.items()}
    names = [name for name, (encoder, _) in by_name.items() if encoder.used]
    if not 0 < len(names) <= _MOST_PARAMETERS:
        raise OptionError(
            f"From 1 to {_MOST_PARAMETERS} parameters that vary can be drawn, and there are "
            f"{len(names)}. Choose with parameters= from {listing(columns, 20)}."
        )
    axes = [by_name[name] for name in names]
    tables = _projections(match, [columns[name] for name in names], axes)
    with np.errstate(invalid="ignore"):
        depths = {key: table[1] / table[2] for key, table in tables.items()}
    seen = np.concatenate([depth[depth > 0] for depth in depths.values()])
    top = seen.max() if len(seen) else 1.0
    depth_norm = LogNorm(min(seen.min(initial=top), top / 10), top)
    depth_colours = colormaps["viridis"].with_extremes(under=str(_RULED_OUT))
    least_style = _least_style(match.threshold)
    count = len(names)
    side = 3.2 if count < 3 else 2.0 if count < 6 else 1.5
    figure, flat = panels(count**2, count, (side * (1 + 0.35 / count), side))
    meshes: dict[bool, Any] = {}
    for (row, column), ax in zip(np.ndindex(count, count), flat, strict=True):
        across = axes[column][1]
        if row == column:
            ax.stairs(np.nan_to_num(depths[(row,)]), across, fill=True, color=MAIN)
            ax.set(xlim=across[[0, -1]], ylabel="plausible share" if row == 0 else "")
            ax.locator_params(axis="y", nbins=3)
        elif row < column:
            least = np.ma.masked_invalid(tables[row, column][0])
            meshes[True] = ax.pcolormesh(across, axes[row][1], least, **least_style)
        else:
            depth = np.maximum(depths[column, row].T, 1e-300)
            style = {"norm": depth_norm, "cmap": depth_colours}
            meshes[False] = ax.pcolormesh(across, axes[row][1], depth, **style)
        input_axis(ax.xaxis, axes[column][0])
        ax.tick_params(labelsize="small")
        ax.tick_params(which="both", labelbottom=row == count - 1)
        if row == count - 1:
            ax.set_xlabel(label(names[column], columns[names[column]].attrs))
        if row == count - 1 and count > 1:
            for text in ax.get_xticklabels():
                text.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
        if row != column:
            input_axis(ax.yaxis, axes[row][0])
            ax.tick_params(which="both", labelleft=column == 0 or (row, column) == (0, 1))
        if (column == 0 and row > 0) or (row, column) == (0, 1):
            ax.set_ylabel(label(names[row], columns[names[row]].attrs))
    figure.align_xlabels(flat[-count:])
    if meshes:
        upper = flat[: count * (count // 2)]
        bar = figure.colorbar(meshes[True], ax=upper, label="least implausibility", extend="max")
        bar.set_ticks(match.threshold * np.arange(3))
        bar.ax.axhline(match.threshold, color="black")
        figure.colorbar(meshes[False], ax=flat[len(upper) :], label="optical depth", extend="min")
    _, kept, total = tables[(0,)].sum(axis=1)
    figure.suptitle(f"{kept:,.0f} of {total:,.0f} candidates are plausible", fontsize="medium")
    return figure
