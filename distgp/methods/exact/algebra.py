"""The dense algebra of a fit: in NumPy for few runs, so that it waits for no compiler.

NumPy and the compiled kernels of `distgp.kernels.exact` round differently, and a search magnifies
that. So the size of the job chooses between them, never the state of the cache of kernels. NumPy
is slower, so the callers that fit many columns ask for the ``compiled`` kernels at any size.
"""

from collections.abc import Iterator
from functools import lru_cache, reduce

import numpy as np
from scipy.spatial.distance import pdist, squareform

from distgp.kernels import exact
from distgp.kernels.covariance import CUTOFF, GAUSSIAN, POLYNOMIAL, TABLE, Curve
from distgp.kernels.exact import DenseKernel
from distgp.kernels.jit import FEW_RUNS
from distgp.types import Floats, Ints


def covariance_matrix(rows: Floats, dense: DenseKernel, compiled: bool = False) -> Floats:
    """Of the runs with each other."""
    if compiled or not _is_small(rows, dense):
        return exact.covariances(rows, rows, dense)
    z = rows[:, : dense.dims]
    if len(dense.weights):
        matrix = _symmetric(_product_kernel(np.abs(_pair_gaps(z)), dense))
    else:
        matrix = _symmetric(_curves(pdist(z), dense.value)[0])
    np.fill_diagonal(matrix, 1.0)
    if rows.shape[1] > dense.dims:
        matrix += _trend(rows[:, dense.dims :] @ rows[:, dense.dims :].T, dense)
    return matrix


def derivative_products(
    z: Floats,
    dense: DenseKernel,
    matrix: Floats,
    derivatives: Ints,
    vectors: Floats,
    compiled: bool = False,
) -> tuple[Floats, Floats]:
    """See `distgp.kernels.exact.derivative_products`."""
    if compiled or not _is_small(z, dense):
        return exact.derivative_products(z, dense, matrix, derivatives, vectors)
    if not len(dense.weights):
        r = pdist(z)
        # At duplicates, the slope of Matérn 1/2 is unbounded, and would magnify rounding.
        slopes = _symmetric(np.where(r > 1e-9, _curves(r, dense.slope)[0], 0.0))
        z = z - z.mean(axis=0)
        products = _times_gaps(slopes, z[:, derivatives], vectors.T)
        return products, _times_gaps(slopes * matrix, z, np.ones(z.shape))
    products = np.empty((len(z), len(vectors)))
    traces = np.empty((len(z), 2 * dense.dims))
    for k, values in _product_derivatives(_pair_gaps(z), dense):
        derivative = _symmetric(values)
        if k < dense.dims:
            derivative *= _pairs(len(z))[2]
        used = derivatives == k
        products[:, used] = derivative @ vectors[used].T
        traces[:, k] = np.einsum("ij,ij->i", derivative, matrix)
    return products, traces


def whitened_covariances(
    rows: Floats, points: Floats, dense: DenseKernel, factor: Floats, vectors: Floats
) -> Floats:
    """The whole of `distgp.kernels.exact.whitened_products`.

    BLAS is avoided, so that a point's rounding does not depend on the other points.
    """
    if not _is_small(rows, dense):
        return exact.whitened_products(rows, points, dense, factor, vectors, True)
    dims = dense.dims
    gaps = np.abs(points.T[:dims, None, :] - rows.T[:dims, :, None])
    zeros = np.zeros(gaps.shape[1:])
    if len(dense.weights):
        w = _product_kernel(gaps, dense)
    else:
        w = _curves(np.sqrt(sum(gaps * gaps, zeros)), dense.value)[0]
    w += _trend(sum(map(np.outer, rows.T[dims:], points.T[dims:]), zeros), dense)
    lower = exact.unpack_factor(factor, len(rows))
    for i, entry in enumerate(w):
        entry /= lower[i, i]
        w[i + 1 :] -= lower[i + 1 :, i, None] * entry
    products = [np.cumsum(w * other, axis=0)[-1] for other in (w, *vectors[..., None])]
    return np.vstack([*products, w])


def _is_small(rows: Floats, dense: DenseKernel) -> bool:
    return 1 < len(rows) <= FEW_RUNS and dense.dims > 0 and dense.value.form != TABLE


@lru_cache(maxsize=8)
def _pairs(count: int) -> tuple[Ints, Ints, Floats]:
    """Both runs of each pair, in the order of `pdist`; and the signs of a matrix of gaps."""
    first, second = np.triu_indices(count, 1)
    runs = np.arange(count, dtype=float)
    return first, second, np.sign(runs - runs[:, None])


def _pair_gaps(z: Floats) -> Floats:
    """(coordinate, pair)"""
    first, second, _ = _pairs(len(z))
    return np.ascontiguousarray((z.take(second, axis=0) - z.take(first, axis=0)).T)


def _symmetric(by_pair: Floats) -> Floats:
    """With zeros on the diagonal."""
    return np.asarray(squareform(by_pair, "tomatrix", checks=False))


def _times_gaps(matrix: Floats, z: Floats, vectors: Floats) -> Floats:
    """``Σⱼ matrix[i, j] (z[j] - z[i]) vectors[j]``, for each column of ``z`` and ``vectors``."""
    return np.asarray(matrix @ (z * vectors) - z * (matrix @ vectors))


def _trend(inner: Floats, dense: DenseKernel) -> Floats:
    return np.asarray(inner * (dense.trend[0] + dense.trend[1] * inner))


def _polynomial(curve: Curve, r: Floats) -> Floats:
    *lower, highest = (term for term in curve.terms.tolist() if term)  # Zeros are padding.
    values: Floats = highest * r if lower else np.full(r.shape, highest)
    for power in reversed(range(len(lower))):
        values += lower[power]
        if power:
            values *= r
    return values


def _curves(r: Floats, *curves: Curve) -> list[Floats]:
    """A kernel, its slope or both, at the distances ``r``. They share their exponential.

    That is held at the cutoff, beyond which products could be subnormal, and slow.
    """
    if curves[0].form == GAUSSIAN:
        decay = np.exp(-np.minimum(curves[0].terms[1] * r * r, CUTOFF))
        return [curve.terms[0] * decay for curve in curves]
    r = np.minimum(r, CUTOFF)
    decay = np.exp(-r)
    factors = [
        _polynomial(curve, r) if curve.form == POLYNOMIAL else 1 / np.maximum(r, 1e-30)
        for curve in curves
    ]
    return [np.multiply(factor, decay, out=factor) for factor in factors]


def _product_kernel(distances: Floats, dense: DenseKernel) -> Floats:
    """From the distances (coordinate, ...)."""
    if dense.value.form == POLYNOMIAL and (dense.weights == 1).all():
        # The exponentials merge into one. It comes first, so that the product cannot overflow.
        distances = np.minimum(distances, CUTOFF)
        product = np.exp(-sum(distances))
        for distance in distances:
            product *= _polynomial(dense.value, distance)
        return np.where(product < exact.NEGLIGIBLE, 0.0, product)
    product = np.ones(distances.shape[1:])
    for distance, weight in zip(distances, dense.weights, strict=True):
        product *= (1 - weight) + weight * _curves(distance, dense.value)[0]
    return np.asarray(product)


def _product_derivatives(gaps: Floats, dense: DenseKernel) -> Iterator[tuple[int, Floats]]:
    """Each derivative's number, and its value for each pair."""
    curves = [_curves(np.abs(gap), dense.value, dense.slope) for gap in gaps]
    # No factor is zero, since the exponential is held at the cutoff.
    factors = [(1 - w) + w * value for w, (value, _) in zip(dense.weights, curves, strict=True)]
    product = reduce(np.multiply, factors)
    for k, (value, slope) in enumerate(curves):
        others = product / factors[k]
        yield k, dense.weights[k] * slope * gaps[k] * others
        yield dense.dims + k, (value - 1) * others
