"""Geometries as vectors of parameters, with their derivatives, for optimisers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distgp.kernels.adjoint import Jacobian
from distgp.kernels.jit import floats, ints
from distgp.kernels.warp import warp_slopes
from distgp.methods.geometry import Geometry
from distgp.types import Floats, Ints

RANGE_BOUNDS = (1e-4, 1e5)
_MOST_ENTRIES = 160
_REACH = 0.1
"""The distance that a warp continues beyond the box, before it is straight."""
_STEEPEST = 25.0
_ALWAYS_ALLOWED = 7.0
"""The steepness that any warp may have: its pole is then a thousandth of the box outside it."""
_RUNS_NEARER_THAN_POLE = 8


@dataclass(frozen=True, eq=False)
class GeometryFamily:
    """Geometries as vectors: logs of the map's diagonal, its other entries, then the warps.

    The map is triangular, with the strongest input first. With many inputs, only its first few
    columns are full: it is then a diagonal plus a matrix of low rank.
    """

    base: Geometry
    pivots: Ints
    """The input that leads each coordinate."""
    rows: Ints
    columns: Ints
    """The columns of the free entries off the diagonal, whose rows are in ``rows``."""
    warped: bool
    rigid: tuple[int, ...] = ()
    """The inputs whose warps stay as they are."""
    steepest: Floats | None = None
    """The bounds on each warp's first parameter, from `steepest_warps`."""

    @staticmethod
    def around(
        start: Geometry,
        runs: int,
        *,
        warped: bool = False,
        linear: bool = False,
        rigid: tuple[int, ...] = (),
        steepest: Floats | None = None,
    ) -> GeometryFamily:
        """The geometries of the kind of ``start``, made ``warped`` or ``linear`` on request."""
        warped = warped or start.warped
        linear = linear or start.linear
        relevance = start.relevance()
        pivots = np.argsort(-relevance, kind="stable")[: np.count_nonzero(relevance)]
        matrix = start.matrix
        if start.linear:  # It is triangular already.
            pivots = _pivots(matrix)
        else:
            matrix = np.diag(relevance)[:, pivots]
        columns, rows = np.triu_indices(len(pivots) if linear else 0, 1)
        whole = np.searchsorted(columns, columns, "right") <= min(_MOST_ENTRIES, runs // 4)
        kept = whole | (columns == 0)
        shapes = start.shapes if start.warped or not warped else np.zeros((len(matrix), 2))
        entries = pivots[rows[kept]], columns[kept]
        return GeometryFamily(Geometry(matrix, shapes), pivots, *entries, warped, rigid, steepest)

    def _parts(self, theta: Floats) -> list[Floats]:
        return np.split(theta, np.cumsum([len(self.pivots), len(self.rows)]))

    def _units(self) -> Floats:
        units: Floats = self.base.relevance()[self.rows]
        return units

    def start(self) -> Floats:
        matrix = self.base.matrix
        shapes = self.base.shapes
        diagonal = np.log(matrix[self.pivots, np.arange(len(self.pivots))])
        warps = shapes[self.pivots, :2].T.ravel() if self.warped else np.empty(0)
        return np.concatenate([diagonal, matrix[self.rows, self.columns] / self._units(), warps])

    def limits(self) -> Floats:
        """The bounds, the largest step, and a normal prior's mean and sd, as (5, parameter)."""
        inputs = len(self.pivots)
        weak = -np.log(RANGE_BOUNDS[::-1])
        kinds = [
            [*weak, 1.5, 0, 5],
            [-30, 30, 1, 0, 1],
            [-_STEEPEST, _STEEPEST, 1.5, 0, 2],
            [-0.9, 1.5, 0.4, 0, 0.4],
        ]
        counts = [inputs, len(self.rows), inputs * self.warped, inputs * self.warped]
        limits: Floats = np.repeat(np.array(kinds, float), counts, axis=0).T
        limits[3, :inputs] = self.start()[:inputs]
        if self.warped:
            bends = slice(-2 * inputs, -inputs)
            start = self.base.shapes[self.pivots, 0]
            limits[3, bends] = start
            if self.steepest is not None:
                limits[0, bends] = np.minimum(self.steepest[0, self.pivots], start)
                limits[1, bends] = np.maximum(self.steepest[1, self.pivots], start)
            fixed = np.flatnonzero(np.isin(np.tile(self.pivots, 2), self.rigid)) - 2 * inputs
            limits[:2, fixed] = self.start()[fixed]
        return limits

    def geometry(self, theta: Floats) -> Geometry:
        diagonal, entries, warps = self._parts(theta)
        matrix = self.base.matrix.copy()
        shapes = self.base.shapes.copy()
        matrix[self.pivots, np.arange(len(self.pivots))] = np.exp(diagonal)
        matrix[self.rows, self.columns] = entries * self._units()
        if self.warped:
            shapes[self.pivots, :2] = warps.reshape(2, -1).T
        return Geometry(matrix, shapes)

    def jacobian(self, geometry: Geometry, x: Floats) -> Jacobian:
        count = len(self.pivots) + len(self.rows)
        inputs, dims = geometry.matrix.shape
        diagonal = np.arange(dims)
        terms = [
            (np.arange(count), np.append(diagonal, self.columns), np.append(self.pivots, self.rows))
        ]
        features = [geometry.unit(x)]
        coefficients = [geometry.matrix[self.pivots, diagonal], self._units()]
        if self.warped:
            features += warp_slopes(x, geometry.shapes)
            place, column = np.nonzero(geometry.matrix[self.pivots])
            for part in 1, 2:
                terms.append((count + place, column, part * inputs + self.pivots[place]))
                coefficients.append(geometry.matrix[self.pivots[place], column])
                count += dims
        table = ints(np.concatenate(terms, axis=1).T)
        return Jacobian(count, floats(np.hstack(features)), table, np.concatenate(coefficients))


def _pivots(matrix: Floats) -> Ints:
    """The input that leads each coordinate of a triangular map.

    Each column's diagonal entry is in the row that ends there, and leads no later column.
    """
    ends = np.where(matrix != 0, np.arange(matrix.shape[1]), -1).max(axis=1)
    return np.argsort(ends, kind="stable")[-matrix.shape[1] :]


def steepest_warps(x: Floats) -> Floats:
    """The bounds (2, input) on a warp's first parameter that these runs allow.

    A warp is a logarithm, with a pole just outside the box. New points also fall just outside, by
    about a gap between runs, and near the pole they would be taken far from every run. So the pole
    stays several such gaps away.
    """
    rank = min(_RUNS_NEARER_THAN_POLE, len(x)) - 1
    bounds = np.empty((2, x.shape[1]))
    for k, values in enumerate(x.T):
        gaps = np.array([values.max() - values, values - values.min()])
        gaps[gaps == 0] = 1.0
        bounds[:, k] = -np.log(np.partition(gaps, rank, axis=1)[:, rank])
    return np.array([[-1.0], [1.0]]) * bounds.clip(_ALWAYS_ALLOWED, _STEEPEST)


def median_warps(x: Floats) -> Floats:
    """Warps that take each input's median to the middle, where the design is far from even."""
    warp = 2 * np.log(1 / np.median(x, axis=0).clip(1e-5, 1 - 1e-5) - 1)
    reach = np.full(len(warp), _REACH)
    return np.column_stack([np.where(np.abs(warp) > 2.5, warp, 0.0), np.zeros(len(warp)), reach])
