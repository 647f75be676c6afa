"""A field's held-out errors, cell by cell and run by run, reduced to what a picture can show."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from distgp.emulator.score import Comparison
from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.outputs import Output


class HeldOutRun(NamedTuple):
    position: int
    """The run's position among the compared runs."""
    rmse: float


def cell_coordinates(output: Output) -> dict[str, xr.Variable]:
    """The labels along each dimension of an output's subgrid, or positions in the whole field."""
    if not isinstance(output, FieldOutput):
        return {}
    coordinates = {}
    for dim, size, cut in zip(output.dims, output.shape, output.subgrid.cells(), strict=True):
        positions = xr.Variable(dim, cut.start + cut.step * np.arange(size))
        coordinates[dim] = output.coords[dim].variable if dim in output.coords else positions
    return coordinates


def _is_spatial(dim: str, coordinate: xr.Variable) -> bool:
    return coordinate.dtype.kind in "iuf" and dim.lower() not in ("time", "year", "month", "day")


def map_dims(output: Output) -> list[str]:
    """The two dimensions of a map, the one of a curve, or none if the output has a single cell.

    Of more than two, the last that are neither times nor labels are taken.
    """
    coordinates = cell_coordinates(output)
    dims = [dim for dim, coordinate in coordinates.items() if coordinate.size > 1]
    chosen = sorted(dims, key=lambda dim: _is_spatial(dim, coordinates[dim]))[-2:]
    return [dim for dim in dims if dim in chosen]


def _labelled(output: Output, arrays: dict[str, np.ndarray]) -> xr.Dataset:
    coordinates = cell_coordinates(output)
    cells = xr.Dataset({key: (output.dims, values) for key, values in arrays.items()}, coordinates)
    numeric = [dim for dim, coordinate in coordinates.items() if coordinate.dtype.kind in "iufM"]
    return cells.sortby(numeric) if numeric else cells


def cell_sums(compared: Comparison) -> xr.Dataset:
    """The sums over the held-out runs from which `cell_scores` pools any cells."""
    errors = compared.errors
    covered = compared.covered
    known = np.isfinite(errors)
    deviations = np.asarray(compared.truth - compared.output.average)
    terms = {
        "values": known,
        "squared_error": np.where(known, errors**2, 0.0),
        "squared_deviation": np.where(known, deviations**2, 0.0),
        "intervals": np.isfinite(covered),
        "covered": covered == 1,
    }
    return _labelled(compared.output, {key: term.sum(axis=0) for key, term in terms.items()})


def cell_scores(sums: xr.Dataset, along: list[str]) -> xr.Dataset:
    """The scores ``along`` some dimensions, pooled over the others. Shares are in per cent.

    All are NaN under the mask, and the shares are NaN where the output is constant.
    """
    sums = sums.sum([dim for dim in sums.dims if dim not in along])
    varies = (sums["intervals"] > 0) & (sums["squared_deviation"] > 0)
    return xr.Dataset(
        {
            "rmse": (sums["squared_error"] / sums["values"].where(sums["values"] > 0)) ** 0.5,
            "relative_error": 100
            * (sums["squared_error"] / sums["squared_deviation"].where(varies)) ** 0.5,
            "coverage": 100 * sums["covered"] / sums["intervals"].where(sums["intervals"] > 0),
        }
    )


def typical_and_worst(compared: Comparison) -> tuple[HeldOutRun, HeldOutRun]:
    """The runs with the median and the largest RMSE, among those that have any value."""
    squares = compared.errors.reshape(len(compared.truth), -1) ** 2
    scored = np.flatnonzero(np.isfinite(squares).any(axis=1))
    rmse = np.sqrt(np.nanmean(squares[scored], axis=1))
    order = np.argsort(rmse)
    median, largest = (
        HeldOutRun(int(scored[i]), float(rmse[i])) for i in order[[(len(order) - 1) // 2, -1]]
    )
    return median, largest


def run_cells(compared: Comparison, position: int, along: list[str]) -> xr.Dataset:
    """One run ``along`` some dimensions. The others are cut where its squared error is largest."""
    predicted = compared.predicted.map(lambda array: np.asarray(array[position]))
    truth = np.asarray(compared.truth[position])
    arrays = {
        "true": truth,
        "predicted": predicted.mean,
        "error": predicted.mean - truth,
        "lower": predicted.quantile(0.025),
        "upper": predicted.quantile(0.975),
    }
    run = _labelled(compared.output, arrays)
    squares = (run["error"] ** 2).mean(along).fillna(-1.0)
    place = np.unravel_index(np.argmax(squares.values), squares.shape)
    return run.isel(dict(zip(squares.dims, place, strict=True)))
