"""Sobol indices of a field, from its components.

A cell is a linear combination of the components' weights. After a transform it is not, but it is
very nearly one of the weights and of a few well-chosen cells. So the many points of the estimators
are only ever evaluated at those, and each other cell is a small regression on them.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from distgp.encoding.fields.field import FieldOutput
from distgp.encoding.transforms import Transform
from distgp.sensitivity.estimators import Variances, indices
from distgp.types import DuckArray, Floats

_CELLS = 128
"""The number of cells that are taken at a time."""
_REGRESSION_POINTS = 1024
_MOST_SKELETON_CELLS = 32
_CANDIDATE_CELLS = 1000
_TOLERANCE = 3e-3
"""The share of a cell's sd that its regression may miss."""


class Regression(NamedTuple):
    """A regression of a transformed field's cells on some columns."""

    transform: Transform
    scale: float
    weights: Floats
    """The components' weights times the scale, as (point, component)."""
    columns: Floats
    """The regressors, as (point, column): centred, uncorrelated, and of variance 1."""

    def __call__(
        self, patterns: Floats, centre: Floats, truncation: Floats
    ) -> tuple[Floats, Floats]:
        """The cells' coefficients, and the variance that those miss."""
        z = self.weights @ patterns + centre
        values = _physical(self.transform, z)
        values -= values[0].copy()  # A constant cell becomes exactly zero.
        coefficients = self.columns.T @ values / len(values)
        missed = np.var(values - self.columns @ coefficients, axis=0)
        slopes = self.transform.slope(z[:64]) / abs(self.transform.unit)
        return coefficients, missed + self.scale**2 * truncation * np.mean(slopes**2, axis=0)


def _physical(transform: Transform, z: Floats) -> Floats:
    return np.asarray(transform.inverse(z) / abs(transform.unit))


def _present(patterns: Floats, centre: Floats, *others: Floats) -> tuple[Floats, ...]:
    """The arrays, flat and without their masked cells."""
    present = np.isfinite(centre)
    return patterns[:, present], centre[present], *(array[present] for array in others)


def _linearised(
    field: FieldOutput, sampled: Any, means: Floats, drawn: Floats
) -> tuple[Regression, Variances]:
    """Linearise a field by an interpolative decomposition of the cells that ``sampled`` holds."""
    half = _REGRESSION_POINTS // 2
    # Draws leave the surface on which the means lie, so the regression must hold for both.
    sets = (values[:2].reshape(-1, field.width) for values in (means, drawn))
    weights = field.scale * np.concatenate(
        [rows[:: max(len(rows) // half, 1) | 1] for rows in sets]
    )
    patterns, centre = _present(sampled.patterns, sampled.centre)
    step = -(-len(centre) // _CANDIDATE_CELLS)
    patterns = patterns[:, ::step]
    centre = centre[::step]
    values = _physical(field.transform, weights @ patterns + centre)
    values -= values[0].copy()
    values /= np.maximum(values.std(axis=0), 1e-300) * np.sqrt(len(values))
    linear = qr(np.column_stack([np.ones(len(weights)), weights]), mode="economic")[0]
    triangle, pivots = qr(values - linear @ (linear.T @ values), mode="r", pivoting=True)
    needed = int(np.sum(np.abs(triangle.diagonal()) > _TOLERANCE))
    skeleton = pivots[: min(needed, _MOST_SKELETON_CELLS)]

    def features(scaled: Floats) -> Floats:
        cells = _physical(field.transform, scaled @ patterns[:, skeleton] + centre[skeleton])
        return np.concatenate([scaled, cells], axis=-1)

    seen = features(weights)
    offset = seen.mean(axis=0)
    sd = np.maximum(seen.std(axis=0), 1e-300)
    _, singular, axes = np.linalg.svd((seen - offset) / sd, full_matrices=False)
    kept = singular > 1e-7 * singular[0]
    whitening = axes[kept].T / sd[:, None] / singular[kept] * np.sqrt(len(seen))
    columns = ((features(field.scale * w) - offset) @ whitening for w in (means, drawn))
    regression = Regression(field.transform, field.scale, weights, (seen - offset) @ whitening)
    return regression, Variances.of(*columns)


def _in_cells(
    variances: Variances,
    regression: Regression | None,
    level: float,
    rows: Floats,
    patterns: Floats,
    centre: Floats,
    truncation: Floats,
) -> Floats:
    """The Sobol indices of each cell, as (row, *cells), where the rows are those of `indices`."""
    out = np.full((len(rows), centre.size), np.nan)
    places = np.flatnonzero(np.isfinite(centre))
    arrays = _present(patterns, centre, truncation)
    for start in range(0, len(places), _CELLS):
        cells = slice(start, start + _CELLS)
        piece = [array[..., cells] for array in arrays]
        coefficients, missed = regression(*piece) if regression else (piece[0], piece[2])
        found = indices(variances.of_each(coefficients), missed, level)
        out[:, places[cells]] = found.reshape(len(rows), -1)
    return out.reshape(len(rows), *centre.shape)


def field_indices(
    field: FieldOutput, means: Floats, drawn: Floats, level: float
) -> tuple[Floats, DuckArray]:
    """The `indices` of the variance summed over cells, and of each cell, with rows flattened.

    ``means`` and ``drawn`` are the components' weights, as `Variances.of` takes them. The cells of
    a transformed field are their medians.
    """
    sampled: Any = field.on_subgrid()
    patterns, centre, truncation, weights = _present(
        sampled.patterns, sampled.centre, sampled.truncation, sampled.cell_weights
    )
    regression = None
    if field.transform.reshapes and field.width:
        regression, variances = _linearised(field, sampled, means, drawn)
        coefficients, missed = regression(patterns, centre, truncation)
        gram = (coefficients * weights) @ coefficients.T
        unexplained = missed @ weights
    else:
        variances = Variances.of(means, drawn)
        gram = np.diag(field.explained)
        captured = max(np.sum(patterns**2 @ weights), 1e-300)
        unexplained = field.explained.sum() * (truncation @ weights) / captured
    overall = indices(variances.summed(gram), unexplained, level).ravel()
    function = partial(_in_cells, variances, regression, level)
    arrays = field.patterns, field.centre, field.truncation
    return overall, field.over_cells(function, np.zeros((len(overall), 1)), *arrays, whole=True)
