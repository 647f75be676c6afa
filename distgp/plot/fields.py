"""Curves and maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distgp.emulator.emulator import Emulator
from distgp.encoding.encoders import spans_decades
from distgp.errors import DataError, OptionError, check_choice, check_count, listing
from distgp.plot.canvas import (
    MAIN,
    axis_values,
    band,
    choose,
    label,
    name_axis,
    panel,
    panels,
    plain,
    value_text,
)
from distgp.types import Ints

_MAX_CURVES = 10


def _thinned(array: xr.DataArray, most: int) -> xr.DataArray:
    """Thin an array to no more cells along a dimension than a picture can show."""
    indices = {dim: np.arange(n) for dim, n in array.sizes.items() if dim not in array.coords}
    array = array.assign_coords(indices)
    return array.isel({dim: slice(None, None, -(-n // most)) for dim, n in array.sizes.items()})


def _arrays_to_draw(
    prediction: xr.Dataset, output: str | None, truth: Any, min_dims: int
) -> tuple[str, list[xr.DataArray]]:
    """The mean, the sd and any truth, aligned. Outputs with ``min_dims`` or more are preferred."""
    names = [str(n) for n in prediction.data_vars if f"{n}_sd" in prediction]
    drawable = [n for n in names if prediction[n].squeeze().ndim >= min_dims]
    name = choose(output, names if output or not drawable else drawable)
    arrays = [prediction[name].squeeze(), prediction[f"{name}_sd"].squeeze()]
    if truth is not None:
        truth = (truth[name] if isinstance(truth, xr.Dataset) else truth).squeeze()
        if dict(truth.sizes) != dict(arrays[0].sizes):
            raise DataError(
                f"The truth has the sizes {dict(truth.sizes)}, and the prediction "
                f"{dict(arrays[0].sizes)}. Select the same from both."
            )
        arrays.append(truth.reindex_like(arrays[0]).transpose(*arrays[0].dims))
    return name, arrays


def draw_map(array: xr.DataArray, ax: Axes, title: str, signed: bool = False) -> None:
    down, across = array.dims
    array = _thinned(array, 600)
    values = array.values
    top = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {}
    x = axis_values(array, across)
    y = axis_values(array, down)
    mesh = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)
    ax.figure.colorbar(mesh, ax=ax, label=plain(array.attrs.get("units", "")))
    ax.set(title=title, facecolor="0.8")
    name_axis(ax.xaxis, array, across)
    if array[across].dtype.kind in "iuf":
        ax.locator_params(axis="x", nbins=4)
    name_axis(ax.yaxis, array, down)


def draw_cells(array: xr.DataArray, ax: Axes, title: str, signed: bool = False) -> None:
    """Draw cells as a line or a map. Further dimensions are cut at their middle."""
    middles = {dim: array.sizes[dim] // 2 for dim in array.dims[:-2]}
    places = [f"at {dim} = {value_text(array[dim].values[i])}" for dim, i in middles.items()]
    array = array.isel(middles)
    title = "\n".join(plain(line, 34) for line in [title, *places])
    if array.ndim == 2:
        draw_map(array, ax, title, signed)
        return
    array = _thinned(array, 4000)
    marker = "o" if array.size < 20 else ""
    ax.plot(axis_values(array, array.dims[0]), array.values, color=MAIN, marker=marker)
    ax.set(title=title, ylabel=plain(array.attrs.get("units", "")))
    name_axis(ax.xaxis, array, array.dims[0])


def _curve_names(array: xr.DataArray, dim: str, picks: Ints) -> list[str]:
    return [plain(f"{dim} = {value_text(value)}") for value in array[dim].values[picks]]


def _interval(
    prediction: xr.Dataset, name: str, mean: xr.DataArray, sd: xr.DataArray
) -> list[xr.DataArray]:
    quantiles = prediction.get(f"{name}_quantile")
    if quantiles is not None and {0.025, 0.975} <= set(np.atleast_1d(quantiles["quantile"])):
        return [quantiles.sel(quantile=level, drop=True).squeeze() for level in (0.025, 0.975)]
    return [mean - 1.96 * sd, mean + 1.96 * sd]


def curves(
    prediction: xr.Dataset,
    *,
    output: str | None = None,
    along: str | None = None,
    truth: Any = None,
    ax: Any = None,
) -> Figure:
    """Plot predicted curves with their 95% bands.

    The bands are the prediction's quantiles 0.025 and 0.975 if it has them, and otherwise those of
    a normal distribution.

    Parameters
    ----------
    prediction : Dataset
        The result of `Emulator.predict`, `Emulator.aggregate` or `Calibration.predict`.
    output : str, optional
        The output to draw. It is needed if there are several.
    along : str, optional
        The dimension on the horizontal axis. By default, the output's last.
    truth : Dataset or DataArray, optional
        True values of the same shape, which are drawn dashed.
    ax : matplotlib Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        One panel, with up to ten curves that are evenly spaced among those predicted.

    Raises
    ------
    DataError
        If the output is a single number, or ``truth`` has another shape.

    Examples
    --------
    >>> import distgp
    >>> from distgp.testing import ball_drop
    >>> emu = distgp.fit(ball_drop.runs(30), inputs=["R", "C"], basis=distgp.Basis(rank=2))
    >>> test = ball_drop.runs(3, seed=1)
    >>> figure = distgp.plot.curves(emu.predict(test), truth=test)
    >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
    ('distance (m)', 'time (s)')
    """
    name, arrays = _arrays_to_draw(prediction, output, truth, 1)
    arrays[1:2] = _interval(prediction, name, *arrays[:2])
    dims = [str(dim) for dim in arrays[0].dims]
    if not dims:
        raise DataError(f"{name!r} is one number here. Predict it along a dimension.")
    check_choice("along", along := along or dims[-1], dims)
    others = [dim for dim in dims if dim != along]
    count = arrays[0].size // arrays[0].sizes[along]
    picks = np.unique(np.linspace(0, count - 1, _MAX_CURVES).astype(int))
    places = np.unravel_index(picks, [arrays[0].sizes[dim] for dim in others]) if others else ()
    chosen = {d: xr.DataArray(i, dims="distgp curve") for d, i in zip(others, places, strict=True)}
    names = _curve_names(arrays[0], others[0], picks) if len(others) == 1 else []
    arrays = [_thinned(array.isel(chosen), 4000).transpose(..., along) for array in arrays]
    x = axis_values(arrays[0], along)
    figure, ax = panel(ax, (7.0, 4.0))
    rows = zip(*(np.atleast_2d(array.values) for array in arrays), strict=True)
    for i, (mean, lower, upper, *true) in enumerate(rows):
        band(ax, x, lower, upper, color=f"C{i}", label="95% band" * (i == 0))
        ax.plot(x, mean, color=f"C{i}", label=names[i] if names else "predicted" * (i == 0))
        if true:
            ax.plot(x, true[0], "k--", linewidth=0.8, label="true" * (i == len(picks) - 1))
    title = f"{len(picks)} of {count:,} curves" if count > len(picks) else ""
    ax.set(ylabel=label(name, arrays[0].attrs), title=title)
    name_axis(ax.xaxis, arrays[0], along)
    if x.dtype.kind == "f" and x.min() > 0 and spans_decades(x):
        ax.set_xscale("log")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def maps(prediction: xr.Dataset, *, output: str | None = None, truth: Any = None) -> Figure:
    """Plot maps of a prediction's mean, its standard deviation, and any error.

    Parameters
    ----------
    prediction : Dataset
        A result of `Emulator.predict` in which the output has two dimensions. They may be a
        field's, or those of a grid of points. Use ``sel`` or ``isel`` to remove any others.
    output : str, optional
        The output to draw. It is needed if there are several.
    truth : Dataset or DataArray, optional
        True values of the same shape. They add a map of the error.

    Returns
    -------
    Figure
        Two panels, or three with ``truth``. Each has a colour bar, and masked cells are grey.

    Raises
    ------
    DataError
        If the output does not have two dimensions, or ``truth`` has another shape.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import distgp
    >>> runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 20)
    >>> emu = distgp.fit(runs.assign(y=3 * runs.a + runs.b**2), inputs=["a", "b"])
    >>> grid = xr.Dataset(coords={"a": np.linspace(0, 1, 30), "b": np.linspace(0, 1, 20)})
    >>> figure = distgp.plot.maps(emu.predict(grid), truth=3 * grid.a + grid.b**2)
    >>> [ax.get_title() for ax in figure.axes[:3]]
    ['y', 'standard deviation', 'predicted minus true']
    """
    name, (mean, sd, *true) = _arrays_to_draw(prediction, output, truth, 2)
    if mean.ndim != 2:
        raise DataError(
            f"A map needs two dimensions, and {name!r} has {listing(mean.dims)}. Select with sel "
            "or isel first."
        )
    figure, axes = panels(2 + len(true), size=(4.2, 3.2))
    draw_map(mean, axes[0], plain(name))
    draw_map(sd, axes[1], "standard deviation")
    if true:
        error = mean.copy(data=mean.data - true[0].data)
        draw_map(error, axes[2], "predicted minus true", signed=True)
    return figure


def basis(emulator: Emulator, *, output: str | None = None, components: int = 4) -> Figure:
    """Plot the principal components to which a field was reduced.

    Parameters
    ----------
    emulator : Emulator
        An emulator with a curve or a field among its outputs.
    output : str, optional
        The field to draw. It is needed if there are several.
    components : int, default 4
        The greatest number of patterns to draw.

    Returns
    -------
    Figure
        A panel for the field's centre, one for each pattern, and one for the share of the variance
        that each component explains. A field with over two dimensions is cut at the middle of all
        but its last two.

    Raises
    ------
    OptionError
        If every output is a scalar.

    Examples
    --------
    >>> import distgp
    >>> from distgp.testing import ball_drop
    >>> emu = distgp.fit(ball_drop.runs(30), inputs=["R", "C"], basis=distgp.Basis(rank=2))
    >>> figure = distgp.plot.basis(emu)
    >>> len(figure.axes), figure.axes[-1].get_ylabel()
    (4, 'share of the variance (%)')
    """
    bases = emulator.basis
    if not bases:
        raise OptionError(
            "Only a curve or a field has a basis, and every output here is a scalar: "
            f"{listing(emulator.outputs)}. To see a scalar, use plot.slices."
        )
    name = choose(output, list(bases), "field")
    field = bases[name]
    shares = field.explained_variance.values
    count = min(check_count("components", components), len(shares))
    figure, axes = panels(count + 2, 3, (3.9, 2.9))
    transform = f"the {field.attrs['transform']} of " if field.attrs else ""
    draw_cells(field.center, axes[0], f"centre of {transform}{name}")
    for k in range(count):
        title = f"component {k}: {100 * shares[k]:.3g}%"
        draw_cells(field.pattern[k], axes[k + 1], title, signed=True)
    axes[-1].semilogy(100 * shares, "o-", color=MAIN, markersize=4)
    axes[-1].set(xlabel="component", ylabel="share of the variance (%)")
    axes[-1].locator_params(axis="x", integer=True)
    return figure
