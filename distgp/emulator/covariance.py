"""The joint predictive covariance of each scalar output."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from distgp.blocks import settings
from distgp.blocks.tasks import compute, serial_blas
from distgp.emulator.draws import distinct_rows
from distgp.emulator.predict import Predictor
from distgp.encoding import results
from distgp.encoding.inputs import Points
from distgp.encoding.scalar import ScalarOutput
from distgp.encoding.transforms import Transformed
from distgp.errors import DataError, OptionError, listing, size_text
from distgp.models.error_covariance import MOST_POINTS, covariance_bytes
from distgp.types import Floats
from distgp.validation.moments import NOISE, VARIANCE

_TERMS = 16
_NODES = np.linspace(-8, 8, 641)


def _transformed_correlation(correlation: Floats, predicted: Transformed) -> Floats:
    """The correlation of outputs whose transforms are jointly normal, by Mehler's formula.

    Each output is expanded in Hermite polynomials, whose k-th terms have the k-th power of the
    correlation. What the series leaves out is taken as one more term.
    """
    weights = np.exp(-0.5 * _NODES**2)
    weights /= weights.sum()
    z = predicted.location[:, None] + predicted.scale[:, None] * _NODES
    values = predicted.transform.inverse(z) - predicted.mean[:, None]
    values /= np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
    values -= (values @ weights)[:, None]
    values /= np.sqrt(np.maximum(values**2 @ weights, 1e-300))[:, None]
    norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS + 1)])
    polynomials = np.polynomial.hermite_e.hermevander(_NODES, _TERMS) / norms
    coefficients = ((values * weights) @ polynomials)[:, 1:]
    rest = np.sqrt(np.maximum(1 - np.sum(coefficients**2, axis=1), 0.0))
    result: Floats = np.outer(rest, rest) * correlation
    for coefficient in coefficients.T[::-1]:
        result += np.outer(coefficient, coefficient)
        result *= correlation
    return result


def _matrix(predictor: Predictor, output: ScalarOutput, values: Floats, noise: bool) -> Floats:
    """The predictive covariance of one output at finite points, in physical units."""
    if not output.width or not len(values):
        return np.zeros((len(values), len(values)))
    model = predictor.state.model(output)
    moments = predictor.moments(output, values)
    x, copies = distinct_rows(predictor.state.inputs.encode(values))
    spread = np.sqrt(moments[:, VARIANCE, 0] + noise * moments[:, NOISE, 0])
    correlation = model.covariance(x)[np.ix_(copies, copies)] / np.outer(spread, spread)
    np.fill_diagonal(correlation, 1.0)
    predicted = predictor.decode(output, values, moments, noise)
    if isinstance(predicted, Transformed):
        correlation = _transformed_correlation(correlation, predicted)
        np.fill_diagonal(correlation, 1.0)
    return np.asarray(correlation * np.outer(predicted.sd, predicted.sd))


def _twin(name: Hashable) -> str:
    return f"{name}_2"


def _twin_coords(coords: xr.Coordinates, points: Points, taken: set[Hashable]) -> xr.Coordinates:
    taken = taken | set(coords) | set(points.dims)
    if clashes := taken.intersection(map(_twin, points.dims)):
        raise DataError(
            f"The covariance needs the name {listing(clashes)} for a second copy of the points' "
            "dimension. Rename that dimension."
        )
    twins = {
        _twin(name): xr.Variable(tuple(map(_twin, c.dims)), c.values, c.attrs)
        for name, c in coords.items()
        if c.dims and _twin(name) not in taken
    }
    return coords.assign(twins)


def covariances(predictor: Predictor, points: Points, noise: bool) -> xr.Dataset:
    state = predictor.state
    scalars = state.scalars
    if not scalars:
        raise OptionError(
            "covariance is for scalar outputs, and this emulator has only fields. Use sample for "
            "joint draws, or aggregate for a sum over cells."
        )
    shape = points.values.shape[:-1]
    count = math.prod(shape)
    what = f"The covariance of {count:,} points"
    remedy = "Pass fewer points, or use sample for joint draws at many."
    if count > MOST_POINTS:
        raise OptionError(
            f"{what} would take {size_text(8.0 * count**2)} for each output, and the limit is "
            f"{MOST_POINTS:,} points. {remedy}"
        )
    settings.require_memory(covariance_bytes(count) + 8.0 * count**2 * len(scalars), what, remedy)
    coords = _twin_coords(results.result_coords(scalars, points), points, {o.name for o in scalars})
    values = compute(points.values)[0].reshape(count, len(state.inputs.names))
    finite = np.isfinite(state.inputs.encode(values)).all(axis=1)
    dims = (*points.dims, *map(_twin, points.dims))
    variables = {}
    for output in scalars:
        matrix = np.full((count, count), np.nan)
        with serial_blas:
            matrix[np.ix_(finite, finite)] = _matrix(predictor, output, values[finite], noise)
        attrs = results.spread_attrs(output, "predictive covariance")
        if "units" in attrs:
            attrs["units"] = f"({attrs['units']})^2"
        variables[output.name] = xr.Variable(dims, matrix.reshape(shape + shape), attrs)
    return results.assemble(variables, coords)
