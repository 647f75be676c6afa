"""The report's pictures of one output, each with alternative text that states what it shows.

Most have one panel, so that the page can set them side by side on a desk and stack them on a phone.
Their size in pixels does not depend on the size of the output.
"""

import base64
import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from distgp.emulator.emulator import Emulator, state_of
from distgp.emulator.score import Comparison
from distgp.errors import listing
from distgp.plot import cells, checks, effects, fields
from distgp.plot.canvas import MAIN, axis_values, band, label, name_axis, panel, plain, value_text
from distgp.plot.slicing import draw_slice, predict_slices

_PANEL = (3.6, 3.1)
_LOW_PANEL = (3.6, 2.5)
_DPI = 120
_MAX_PROFILES = 3
"""The most dimensions beyond a map's two that get pictures."""
_MAX_INPUTS = 12
"""The most inputs whose values are given for a run."""
_MAX_POINTS = 2000
"""The most points that are drawn along a curve."""
_TITLES = {"rmse": "RMSE", "relative_error": "relative error", "coverage": "coverage"}
_COVERAGE_STEPS = (0, 50, 80, 90, 100)
_COVERAGE_COLOURS = ("#7f0000", "#e34a33", "#fdcc8a", "#74a9cf")


class Picture(NamedTuple):
    png: str
    """The PNG image, in base 64."""
    width: int
    """The picture's width, in the page's pixels."""
    alt: str


class RunPictures(NamedTuple):
    rmse: float
    inputs: str
    cut: str
    """The place at which the dimensions that are not drawn were cut."""
    pictures: list[Picture]


class FieldPictures(NamedTuple):
    thinned: list[str]
    """The dimensions along which only some cells were compared."""
    pooled: list[str]
    """The dimensions that the maps do not show."""
    by_cell: list[Picture]
    profiles: list[Picture]
    typical: RunPictures
    worst: RunPictures
    basis: Picture


class OutputPictures(NamedTuple):
    runs: int
    scale: float | None
    """The size of errors at new points over that of the held-out ones, as in `Comparison`."""
    checks: list[Picture]
    field: FieldPictures | None
    slices: list[Picture]


def _picture(figure: Figure, alt: str) -> Picture:
    # Laid out here, the figure is drawn once. `savefig` would draw it twice.
    layout: Any = figure.get_layout_engine()
    layout.execute(figure)
    figure.set_layout_engine(None)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_DPI)
    plt.close(figure)
    width = round(80 * figure.get_figwidth())
    return Picture(base64.b64encode(content.getvalue()).decode(), width, alt)


def _amount(value: float, units: object) -> str:
    return f"{value:.3g}{'' if units == '%' else ' '}{units or ''}".rstrip()


def _place(array: xr.DataArray | xr.Dataset, dims: list[Any]) -> str:
    """Say where an array has been cut along ``dims``."""
    return ", ".join(f"{dim} = {value_text(array[dim].values[()])}" for dim in dims)


def _extremes(array: xr.DataArray) -> str:
    if array.isnull().all():
        return "It has no value to show."
    ends = []
    for find in np.nanargmin, np.nanargmax:
        cell = array[np.unravel_index(find(array.values), array.shape)]
        amount = _amount(cell.item(), array.attrs["units"])
        ends.append(f"{amount} at {_place(cell, list(array.dims))}")
    return f"It runs from {ends[0]} to {ends[1]}."


def _strongest(emulator: Emulator, name: str) -> list[str]:
    relevance = emulator.relevance.sel(output=name).values
    return [emulator.inputs[j] for j in np.argsort(-relevance, kind="stable")]


def _checks(emulator: Emulator, compared: Comparison) -> Iterator[Picture]:
    name = compared.output.name
    units = compared.output.attrs.get("units")
    errors = compared.errors
    figure, ax = panel(None, _PANEL)
    checks.draw_predicted(compared, ax)
    ax.locator_params(nbins=4)
    yield _picture(
        figure,
        f"Predicted against true {name}, in {len(errors):,} held-out runs. The RMSE is "
        f"{_amount(np.sqrt(np.nanmean(errors**2)), units)}, and the largest error is "
        f"{_amount(np.nanmax(np.abs(errors)), units)}.",
    )
    figure, ax = panel(None, _PANEL)
    checks.draw_coverage(compared, ax)
    ax.get_legend().remove()  # The page's text says what the band is.
    held = ax.lines[0].get_ydata()
    yield _picture(
        figure,
        f"How often intervals of each probability hold the true {name}. The 50% intervals hold "
        f"{held[50]:.0f}% of true values, and the 95% intervals hold {held[95]:.1f}%.",
    )
    height = max(_PANEL[1], 1.0 + 0.18 * min(len(emulator.inputs), 30))
    figure, ax = panel(None, (_PANEL[0], height))
    effects.relevance(emulator, output=name, ax=ax)
    ax.set_title("inputs")
    yield _picture(
        figure,
        f"Bars of each input's relevance to {name}. From the longest down, they are "
        f"{listing(_strongest(emulator, name), 5)}.",
    )


def _thinned(array: Any) -> Any:
    """A long curve at evenly spaced points. Maps are thinned where they are drawn."""
    return array.thin(-(-max(array.sizes.values()) // _MAX_POINTS))


def _score_pictures(compared: Comparison, sums: xr.Dataset, along: list[str]) -> Iterator[Picture]:
    output = compared.output
    scores = cells.cell_scores(sums, along)
    for key, title in _TITLES.items():
        units = (output.attrs.get("units") or "") if key == "rmse" else "%"
        array = scores[key].assign_attrs(units=units)
        figure, ax = panel(None, _LOW_PANEL)
        fields.draw_cells(array, ax, title)
        if array.ndim == 1 and key == "coverage":
            ax.axhline(95, color="0.4", linewidth=0.8, linestyle="--")
            ax.set_ylim(min(ax.get_ylim()[0], 70), 101)
        elif array.ndim == 1:
            ax.set_ylim(bottom=0)
        elif key == "coverage":
            steps = BoundaryNorm(_COVERAGE_STEPS, len(_COVERAGE_COLOURS), clip=True)
            ax.collections[0].set(cmap=ListedColormap(_COVERAGE_COLOURS), norm=steps)
        else:
            # A cell that hardly varies can have any relative error, and would hide all the others.
            mesh = ax.collections[0]
            mesh.set_clim(0, min(mesh.norm.vmax, 100) if units == "%" else None)
        kind = "Map" if array.ndim == 2 else "Curve"
        alt = f"{kind} of the {title} of {output.name} along {' and '.join(along)}."
        yield _picture(figure, f"{alt} {_extremes(array)}")


def _run_curves(run: xr.Dataset, whose: str, ylabel: str) -> Iterator[Picture]:
    (dim,) = run["true"].dims
    known = run["error"].notnull()
    inside = ((run["lower"] <= run["true"]) & (run["true"] <= run["upper"])).sum() / known.sum()
    drawn = _thinned(run)
    x = axis_values(drawn["true"], dim)
    marker = "o" if len(x) < 20 else ""

    figure, ax = panel(None, _PANEL)
    band(ax, x, drawn["lower"].values, drawn["upper"].values, color=MAIN, label="95% interval")
    ax.plot(x, drawn["predicted"].values, color=MAIN, label="predicted")
    ax.plot(x, drawn["true"].values, "k--", linewidth=0.8, marker=marker, ms=3, label="true")
    ax.set(title="true and predicted", ylabel=ylabel)
    ax.legend(frameon=False, fontsize="small")
    name_axis(ax.xaxis, drawn["true"], dim)
    yield _picture(
        figure,
        f"True and predicted curves of {whose}. The 95% interval holds {inside.item():.0%} of "
        "the true curve.",
    )

    figure, ax = panel(None, _PANEL)
    lower, upper = ((drawn["predicted"] - drawn[end]).values for end in ("upper", "lower"))
    band(ax, x, lower, upper, color=MAIN, label="95% interval")
    ax.plot(x, drawn["error"].values, "k", linewidth=0.8, marker=marker, ms=3, label="error")
    ax.set(title="predicted minus true", ylabel=plain(run["error"].attrs["units"]))
    ax.legend(frameon=False, fontsize="small")
    name_axis(ax.xaxis, drawn["true"], dim)
    yield _picture(figure, f"Curve of the error of {whose}. {_extremes(run['error'])}")


def _run_maps(run: xr.Dataset, whose: str) -> Iterator[Picture]:
    both = np.array([run["true"].values, run["predicted"].values])
    for key, title in (
        ("true", "true"),
        ("predicted", "predicted"),
        ("error", "predicted minus true"),
    ):
        figure, ax = panel(None, _LOW_PANEL)
        fields.draw_map(run[key], ax, title, signed=key == "error")
        if key != "error":
            ax.collections[0].set_clim(np.nanmin(both), np.nanmax(both))
        yield _picture(figure, f"Map of the {title} {whose}. {_extremes(run[key])}")


def _run_pictures(
    emulator: Emulator, compared: Comparison, held_out: cells.HeldOutRun, which: str
) -> RunPictures:
    output = compared.output
    along = cells.map_dims(output)
    run = cells.run_cells(compared, held_out.position, along)
    for array in run.data_vars.values():
        array.attrs["units"] = output.attrs.get("units") or ""
    whose = f"{output.name} in {which} held-out run"
    pictures = (
        _run_maps(run, whose)
        if len(along) == 2
        else _run_curves(run, whose, label(output.name, output.attrs))
    )
    space = state_of(emulator).inputs
    shown = _strongest(emulator, output.name)[:_MAX_INPUTS]
    values = np.asarray(compared.inputs[held_out.position])
    inputs = ", ".join(
        f"{name} = {value_text(encoder.labels(values[[j]])[0])}"
        for j, (name, encoder) in enumerate(zip(space.names, space.encoders, strict=True))
        if name in shown
    )
    cut = _place(run, [dim for dim in output.dims if dim not in along])
    return RunPictures(held_out.rmse, inputs, cut, list(pictures))


def _basis(emulator: Emulator, name: str) -> Picture:
    shares = emulator.basis[name].explained_variance.values
    return _picture(
        fields.basis(emulator, output=name),
        f"The centre of {name}, its first patterns, and each component's share of the variance. "
        f"The first has {shares[0]:.1%}, and all {len(shares)} together have {shares.sum():.2%}.",
    )


def _field(emulator: Emulator, compared: Comparison) -> FieldPictures | None:
    output: Any = compared.output
    if not (along := cells.map_dims(output)):
        return None
    sums = cells.cell_sums(compared)
    pooled = [dim for dim, size in output.sizes.items() if size > 1 and dim not in along]
    longest = sorted(pooled, key=output.sizes.get, reverse=True)[:_MAX_PROFILES]
    strides = zip(output.dims, output.subgrid.strides, strict=True)
    typical, worst = cells.typical_and_worst(compared)
    return FieldPictures(
        [f"one cell in {stride:,} along {dim}" for dim, stride in strides if stride > 1],
        pooled,
        list(_score_pictures(compared, sums, along)),
        [picture for dim in longest for picture in _score_pictures(compared, sums, [dim])],
        _run_pictures(emulator, compared, typical, "a typical"),
        _run_pictures(emulator, compared, worst, "the worst"),
        _basis(emulator, output.name),
    )


def _slices(emulator: Emulator, compared: Comparison) -> Iterator[Picture]:
    output = compared.output
    what = f"the mean of {output.name} over its cells" if output.dims else output.name
    lines = predict_slices(emulator, output.name)
    ends = np.concatenate([line.interval for line in lines], axis=None)
    for line in lines:
        figure, ax = panel(None, _LOW_PANEL)
        # One scale for all, so that an input that does little looks flat.
        ax.update_datalim([(line.x[0], ends.min()), (line.x[0], ends.max())])
        draw_slice(line, ax)
        ax.set_ylabel(label(output.name, output.attrs, "mean " if output.dims else "", 26))
        low, high = (_amount(end(line.mean), output.attrs.get("units")) for end in (min, max))
        yield _picture(
            figure,
            f"The prediction of {what} along {line.name}, with its 95% interval. It lies between "
            f"{low} and {high}.",
        )


def output_pictures(emulator: Emulator, compared: Comparison) -> OutputPictures:
    return OutputPictures(
        len(compared.truth),
        compared.scale,
        list(_checks(emulator, compared)),
        _field(emulator, compared),
        list(_slices(emulator, compared)),
    )
