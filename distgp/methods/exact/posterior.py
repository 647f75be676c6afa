"""One exact Gaussian process given its runs, with the constant mean integrated out."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from distgp.blocks.column import Runs
from distgp.kernels.cholesky import JITTER
from distgp.kernels.exact import (
    covariances,
    pack_factor,
    unpack_factor,
    weighted_sums,
    whitened_products,
)
from distgp.kernels.jit import floats
from distgp.methods.exact.parameters import ExactParameters
from distgp.types import Bools, Floats, Ints


def factorise(rows: Floats, p: ExactParameters, shares: Floats) -> tuple[Floats, float]:
    """The lower Cholesky factor, and the jitter that it needed. ``shares`` scale the nugget."""
    matrix = covariances(rows, rows, p.dense)
    diagonal = matrix.diagonal() + p.nugget * shares
    jitter = JITTER * float(matrix.diagonal().mean())
    for _ in range(14):
        np.fill_diagonal(matrix, diagonal + jitter)
        lower, failed = lapack.dpotrf(matrix.T, lower=True)
        # No exact pivot is below the jitter, so one far below it is rounding error.
        if not failed and lower.diagonal().min() ** 2 > 0.25 * jitter:
            break
        jitter *= 10
    return lower, jitter


def whiten(lower: Floats, values: Floats) -> Floats:
    return np.asarray(solve_triangular(lower, values, lower=True, check_finite=False))


class Products(NamedTuple):
    """Inner products among ``w = L⁻¹ k``, ``u = L⁻¹ 1`` and ``r = L⁻¹ y``, for each point."""

    ww: Floats
    wu: Floats
    wr: Floats
    uu: Floats
    ur: Floats

    @staticmethod
    def of(w: Floats, u: Floats, r: Floats) -> "Products":
        """Take the inner products of arrays (entry, point), which broadcast."""
        pairs = (w, w), (w, u), (w, r), (u, u), (u, r)
        return Products(*np.broadcast_arrays(*(np.sum(a * b, axis=0) for a, b in pairs)))


class Posterior:
    def __init__(self, p: ExactParameters, runs: Runs, shares: Floats) -> None:
        self.parameters = p
        self.rows = floats(p.rows(runs.x))
        lower, self.jitter = factorise(self.rows, p, shares)
        self.factor = pack_factor(lower)
        self.vectors = floats(whiten(lower, np.column_stack([np.ones(len(runs.y)), runs.y])).T)
        self._constant = self.vectors @ self.vectors[0]

    def _moments(self, rows: Floats, products: Products) -> Floats:
        """The mean and its variance by universal kriging, as (2, point)."""
        ww, wu, wr, uu, ur = products
        uu = np.maximum(uu, 1e-12)
        variance = self.parameters.prior_variance(rows) + self.jitter - ww + (1 - wu) ** 2 / uu
        variance = self.parameters.variance * np.maximum(variance, self.jitter)
        return np.array([wr + (1 - wu) * ur / uu, variance])

    def predict(self, x: Floats) -> Floats:
        rows = self.parameters.rows(x)
        products = whitened_products(
            self.rows, rows, self.parameters.dense, self.factor, self.vectors
        )
        return self._moments(rows, Products(*products, *self._constant))

    def _residual(self) -> Floats:
        """The whitened residual of the runs about the constant mean."""
        u, r = self.vectors
        return np.asarray(r - u * self._constant[1] / self._constant[0])

    @cached_property
    def _weights(self) -> Floats:
        """The weights of the runs' covariances in the posterior mean."""
        lower = unpack_factor(self.factor, len(self.rows))
        return np.asarray(solve_triangular(lower, self._residual(), trans="T", lower=True))

    def mean(self, x: Floats) -> Floats:
        p = self.parameters
        constant = self._constant[1] / self._constant[0]
        return np.asarray(constant + weighted_sums(self.rows, p.rows(x), p.dense, self._weights))

    def gradient(self, x: Floats) -> Floats:
        return self.parameters.mean_gradient(self.rows, self._weights, x)

    def covariance(self, x: Floats) -> Floats:
        p = self.parameters
        rows = p.rows(x)
        w = whiten(
            unpack_factor(self.factor, len(self.rows)), covariances(self.rows, rows, p.dense)
        )
        shortfall = 1 - self.vectors[0] @ w
        matrix = covariances(rows, rows, p.dense) - w.T @ w + self.jitter * np.eye(len(x))
        return p.variance * (matrix + np.outer(shortfall, shortfall) / self._constant[0])

    def _inverse(self) -> tuple[Floats, Floats]:
        """The inverse of ``L``, and the whitened residual about the constant."""
        lower = unpack_factor(self.factor, len(self.rows))
        return lapack.dtrtri(lower, lower=True)[0], self._residual()

    def mean_weights(self) -> tuple[Floats, float, Floats]:
        """The mean's weights on the runs' covariances, its constant, and leave-one-out errors."""
        inverse, residual = self._inverse()
        weights = residual @ inverse
        precisions = (
            np.sum(inverse**2, axis=0) - (self.vectors[0] @ inverse) ** 2 / self._constant[0]
        )
        return weights, self._constant[1] / self._constant[0], weights / precisions

    def leave_one_out_errors(self) -> Floats:
        return self.mean_weights()[2]

    def squared_residuals(self) -> Floats:
        """The square of each run's leave-one-out error, in units of its variance."""
        inverse, residual = self._inverse()
        return np.asarray(
            (residual @ inverse) ** 2 / np.sum(inverse**2, axis=0) / self.parameters.variance
        )

    def held_out(self, x: Floats, left_out: Bools, neighbours: Ints) -> tuple[Floats, Floats]:
        """Predict without the runs ``left_out`` (point, run).

        The second result is the `squared_residuals` of each point's ``neighbours``, also without
        those runs.

        Leaving runs out projects every whitened vector off their columns of ``L⁻¹``, so nothing is
        factorised again.
        """
        rows = self.parameters.rows(x)
        inverse, residual = self._inverse()
        whitened = whitened_products(
            self.rows, rows, self.parameters.dense, self.factor, self.vectors, True
        )
        w = whitened[3:]
        products = np.array(np.broadcast_arrays(*whitened[:3], *self._constant))
        errors = (residual @ inverse)[neighbours]
        precisions = np.sum(inverse**2, axis=0)[neighbours]
        floor = 1e-9 * precisions
        vectors = np.array([*self.vectors, residual])
        for points, along, along_w, along_near in _projections(
            inverse, left_out, vectors, w, neighbours
        ):
            products[:, points] -= Products.of(along_w, *along[:2])
            errors[points] -= np.sum(along_near * along[2][..., None], axis=0)
            precisions[points] -= np.sum(along_near**2, axis=0)
        squares = errors**2 / np.maximum(precisions, floor) / self.parameters.variance
        return self._moments(rows, Products(*products)), squares


def _projections(
    inverse: Floats, left_out: Bools, vectors: Floats, w: Floats, neighbours: Ints
) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
    """Yield groups of points, with coordinates in an orthonormal basis of their left-out columns.

    The coordinates are those of the ``vectors`` (vector, entry, point), of ``w`` (entry, point) and
    of the neighbours' columns.

    Where one run is left out, a point's rounding does not depend on the other points.
    """
    counts = left_out.sum(axis=1)
    single = np.flatnonzero(counts == 1)
    if len(single):
        runs = left_out[single].argmax(axis=1)
        columns = np.ascontiguousarray(inverse.T)
        norms = np.linalg.norm(columns, axis=1)[runs]
        basis = columns[runs] / norms[:, None]
        along_w = np.sum(basis * np.ascontiguousarray(w.T)[single], axis=1)
        near = [np.sum(basis * columns[j], axis=1) for j in neighbours[single].T]
        along_near = np.reshape(near, (len(near), len(single))).T
        yield single, (vectors @ inverse)[:, None, runs] / norms, along_w[None], along_near[None]
    by_set: dict[bytes, list[int]] = {}
    for point in np.flatnonzero(counts > 1).tolist():
        by_set.setdefault(left_out[point].tobytes(), []).append(point)
    for points in by_set.values():
        basis = qr(inverse[:, left_out[points[0]]], mode="economic", check_finite=False)[0]
        used, places = np.unique(neighbours[points], return_inverse=True)
        along_near = (basis.T @ inverse[:, used])[:, places.reshape(neighbours[points].shape)]
        yield np.array(points), (vectors @ basis)[..., None], basis.T @ w[:, points], along_near
