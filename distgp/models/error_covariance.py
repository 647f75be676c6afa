"""The covariance among the errors of marginal predictions, as a dense matrix.

A prediction is a weighted sum of its own neighbours, so its error is a contrast ``a' f`` of the
process, and two errors have the covariance ``a' K b``. That is exact for any neighbours, and allows
for the small jumps of the mean where they change. The covariance of sequential draws does not, and
along a path it calls the true errors impossible.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import cdist

from distgp.blocks.index import Index
from distgp.kernels.cholesky import JITTER
from distgp.kernels.conditional import kriging_weights
from distgp.kernels.contrasts import half_products
from distgp.kernels.covariance import Curve, curve_values
from distgp.models.joint import draw_joint_errors
from distgp.types import Floats, Ints

MOST_POINTS = 2500
"""The most points of a covariance matrix. Draws at more are sequential."""
_MOST_RUNS = 8000
_INDEPENDENT_SHARE = 3e-3
_FACTOR_RANGE = 0.05
_LEAST_EIGENVALUE = 1e-11

Neighbours = tuple[Ints, Floats, Ints]
"""Some points' positions, rows of an index, and each point's set among those rows."""


def covariance_bytes(points: int) -> float:
    """The bytes that a covariance matrix takes, with the intermediate arrays that make it."""
    return 8.0 * points * (6 * points + _MOST_RUNS)


class Contrasts(NamedTuple):
    runs: Floats
    """The coordinates of every run that some point uses."""
    nuggets: Floats
    weights: sparse.csr_array
    """The kriging weights, as (point, run)."""


def contrasts(
    z: Floats,
    batches: Iterable[Neighbours],
    curve: Curve,
    nuggets: Callable[[Floats], float | Floats],
    scales: Floats | float,
) -> Contrasts | None:
    """The kriging weights of some points on their runs, or None if they use too many runs.

    ``nuggets`` gives the nugget of runs by their keys.
    """
    dims = z.shape[1]
    runs = np.empty((0, dims + 1))
    entries = []
    for which, rows, sets in batches:
        used, places = np.unique(sets, return_inverse=True)
        rows = rows[used, : dims + 1]
        rows[:, :dims] *= scales
        places = np.where(sets < 0, -1, places.reshape(sets.shape))
        runs = np.concatenate([runs, rows[used >= 0]])
        runs = runs[np.unique(runs[:, dims], return_index=True)[1]]
        if len(runs) > _MOST_RUNS:
            return None
        own_nuggets = np.full(len(rows), nuggets(rows[:, dims]))
        weights, _ = kriging_weights(rows, own_nuggets, places, scales * z[which], curve)
        point, slot = np.nonzero(sets >= 0)
        entries.append((weights[point, slot], which[point], rows[places[point, slot], dims]))
    values, points, keys = map(np.concatenate, zip(*entries, strict=True))
    columns = np.searchsorted(runs[:, dims], keys)
    matrix = sparse.csr_array((values, (points, columns)), shape=(len(z), len(runs)))
    return Contrasts(runs[:, :dims], np.full(len(runs), nuggets(runs[:, dims])), matrix)


def contrast_covariance(z: Floats, errors: Contrasts, curve: Curve) -> Floats:
    """The covariance (point, point) of the prediction errors, for a process of unit variance."""
    sites = np.concatenate([errors.runs, z])
    diagonal = JITTER + np.append(errors.nuggets, np.zeros(len(z)))
    signed = sparse.hstack([-errors.weights, sparse.identity(len(z))], format="csr")
    signed.sort_indices()
    half = signed @ half_products(
        sites, diagonal, signed.indptr, signed.indices, signed.data, curve
    )
    return np.asarray(half + half.T)


def error_covariance(
    z: Floats,
    batches: Iterable[Neighbours],
    index: Index,
    count: int,
    curve: Curve,
    nugget: float,
    nuggets: Callable[[Floats], float | Floats] | None = None,
    scales: Floats | float = 1.0,
) -> Floats:
    """The errors' `contrast_covariance`, or that of sequential draws if they use too many runs.

    ``nugget`` is that of a typical run, and of every run unless ``nuggets`` is given. ``scales``
    stretch the coordinates, which sequential draws cannot allow for.
    """
    errors = contrasts(z, batches, curve, nuggets or (lambda keys: nugget), scales)
    if errors is not None:
        return contrast_covariance(scales * z, errors, curve)
    root = draw_joint_errors(z, index, count, curve, nugget, np.eye(len(z)))
    return root @ root.T


def dense_covariance(z: Floats, runs: Floats, curve: Curve, nugget: float) -> Floats:
    """The errors' covariance for unit variance, with every point conditioned on all ``runs``."""
    sites = np.concatenate([runs, z])
    prior = curve_values(curve, cdist(sites, sites, "sqeuclidean"))
    count = len(runs)
    for jitter in np.geomspace(JITTER, 1, 13):
        if (lower := _cholesky(prior[:count, :count], -nugget - jitter)) is not None:
            break
    white = solve_triangular(lower, prior[:count, count:], lower=True)
    return np.asarray(prior[count:, count:] - white.T @ white + jitter * np.eye(len(z)))


def _cholesky(matrix: Floats, shift: float = 0.0) -> Floats | None:
    shifted = matrix.copy()
    shifted[np.diag_indices(len(matrix))] -= shift
    lower, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
    return None if failed else np.asarray(lower)


def _positive_definite(correlation: Floats) -> Floats:
    """Make a correlation matrix positive definite.

    Rounding can leave eigenvalues below zero, where the variance is near the jitter.
    """
    if _cholesky(correlation, _LEAST_EIGENVALUE) is not None:
        return correlation
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, max(-values[0], 10 * _LEAST_EIGENVALUE)))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.asarray(root @ root.T)


def with_variances(covariance: Floats, variance: Floats) -> Floats:
    """A model's covariance, with each point's variance as calibrated.

    The calibration's factor jumps where neighbours change their order, and the true error does not.
    A nearly singular matrix would insist on those jumps, so a small share of each variance is then
    independent between points whose factors differ.
    """
    modelled = np.maximum(covariance.diagonal(), 1e-300)
    correlation = covariance / np.outer(np.sqrt(modelled), np.sqrt(modelled))
    np.fill_diagonal(correlation, 1.0)
    if _cholesky(correlation, _INDEPENDENT_SHARE / 10) is None:
        log_factor = np.log(np.maximum(variance, 1e-300) / modelled)
        alike = np.exp(-np.abs(log_factor[:, None] - log_factor) / _FACTOR_RANGE)
        correlation = _positive_definite(correlation * (1 - _INDEPENDENT_SHARE * (1 - alike)))
    return np.asarray(correlation * np.outer(np.sqrt(variance), np.sqrt(variance)))


def standard_normal_draws(covariance: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """Standard normal draws (point, draw), with the correlations of a covariance."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1.0)
    lower: Floats | None = _cholesky(correlation)
    if lower is None:
        lower = np.asarray(np.linalg.cholesky(_positive_definite(correlation)), float)
    return np.asarray(lower @ rng.standard_normal((len(sd), draws)))
