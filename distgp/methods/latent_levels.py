"""Coordinates for the levels of categories, by maximum likelihood (Zhang et al. 2020).

The likelihood is that of exact GPs on random blocks of the runs, so its cost is linear in the runs,
and hundreds of levels can be placed. Several outputs share the coordinates, each at its own scale.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from distgp.kernels.exact import DenseKernel, covariances, derivative_products
from distgp.methods.covariances import covariance
from distgp.types import Floats, Ints

_BLOCK = 250
_MOST_COORDINATES = 3
_SPARE_COORDINATES = 8
"""The number of coordinates in which a search on few runs starts, to meet fewer local optima."""
_LEAST_SPAN = 0.03
_LEAST_GAP = 0.004
"""The least gap between two levels, times the number of levels.

Levels that seem alike are kept apart, so that more runs can still tell them apart.
"""


def sample_size(counts: Sequence[int]) -> int:
    """The number of runs used to place categories with these numbers of levels."""
    return min(max(2 * _BLOCK, 24 * max(counts)), 12_000)


def _dense(dims: int) -> DenseKernel:
    value, slope, _ = covariance(3.5)
    return DenseKernel(dims, value, slope, np.empty(0), np.zeros(2))


def _block_loss(z: Floats, y: Floats, nugget: float) -> tuple[float, Floats, float]:
    """The negative log-likelihood, and its gradient in ``z`` and in the nugget."""
    dense = _dense(z.shape[1])
    matrix = covariances(z, z, dense) + nugget * np.eye(len(z))
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return 1e3 * len(y), np.zeros(z.shape), -1.0 / nugget
    precision = lapack.dpotri(lower, lower=True)[0]
    precision = precision + precision.T - np.diag(precision.diagonal())
    alpha = precision @ y
    variance = max(y @ alpha / len(y), 1e-30)
    weights = precision - np.outer(alpha, alpha) / variance
    _, gradient = derivative_products(z, dense, weights, np.empty(0, int), np.empty((0, len(z))))
    loss = 0.5 * len(y) * np.log(variance) + np.log(lower.diagonal()).sum()
    return float(loss), gradient, 0.5 * float(np.trace(weights))


class _Likelihood:
    """The likelihood of the levels' coordinates, under exact GPs on blocks of the runs.

    The parameters are every level's coordinates; then for each output, the logs of the numbers'
    relevances, of each category's scale, and of the nugget.
    """

    def __init__(
        self,
        x: Floats,
        codes: Ints,
        y: Floats,
        counts: Sequence[int],
        most: int = _MOST_COORDINATES,
    ) -> None:
        self.x = x
        self.codes = codes
        self.y = y
        self.shapes = [(count, min(count - 1, most)) for count in counts]
        self.ends = np.cumsum([count * width for count, width in self.shapes])
        widths = [1] * x.shape[1] + [width for _, width in self.shapes]
        self.owner = np.repeat(np.arange(len(widths)), widths)
        self.blocks = [
            np.array_split(present, -(-len(present) // _BLOCK))
            for present in (np.flatnonzero(np.isfinite(column)) for column in y.T)
        ]

    def unpack(self, theta: Floats) -> tuple[list[Floats], Floats]:
        *flat, logs = np.split(theta, self.ends)
        levels = [part.reshape(shape) for part, shape in zip(flat, self.shapes, strict=True)]
        return levels, logs.reshape(self.y.shape[1], -1)

    def loss(self, theta: Floats) -> tuple[float, Floats]:
        levels, logs = self.unpack(theta)
        rows = np.hstack(
            [self.x, *(c[codes] for c, codes in zip(levels, self.codes.T, strict=True))]
        )
        by_row = np.zeros(rows.shape)
        by_log = np.zeros(logs.shape)
        total = 0.0
        for k, blocks in enumerate(self.blocks):
            scales = np.exp(logs[k, self.owner])
            nugget = np.exp(logs[k, -1])
            for block in blocks:
                z = rows[block] * scales
                loss, by_z, by_nugget = _block_loss(z, self.y[block, k], nugget)
                total += loss
                by_row[block] += by_z * scales
                by_log[k] += np.append(
                    np.bincount(self.owner, np.sum(by_z * z, axis=0)), by_nugget * nugget
                )
        gradients = []
        for j, (coordinates, codes) in enumerate(zip(levels, self.codes.T, strict=True)):
            gradient = coordinates.copy()  # Of a standard normal prior.
            np.add.at(gradient, codes, by_row[:, self.owner == self.x.shape[1] + j])
            gradients.append(gradient.ravel())
        total += 0.5 * np.sum(theta[: self.ends[-1]] ** 2) + np.sum(logs[:, :-1] ** 2) / 18
        by_log[:, :-1] += logs[:, :-1] / 9
        return total, np.concatenate([*gradients, by_log.ravel()])

    def first_logs(self, relevance: float) -> Floats:
        logs = np.zeros((self.y.shape[1], self.owner[-1] + 2))
        logs[:, : self.x.shape[1]] = np.log(relevance / np.sqrt(max(self.x.shape[1], 1)))
        logs[:, -1] = -5
        return logs

    def maximise(self, levels: list[Floats], logs: Floats, iterations: int) -> tuple[float, Floats]:
        bounds = [(-np.inf, np.inf)] * self.ends[-1]
        bounds += ([(-7, 5)] * (logs.shape[1] - 1) + [(-19, 2)]) * len(logs)
        start = np.concatenate([*(coordinates.ravel() for coordinates in levels), logs.ravel()])
        options = {"maxfun": iterations, "ftol": 1e-5, "maxcor": 30}
        result = minimize(self.loss, start, jac=True, bounds=bounds, options=options)
        return float(result.fun), result.x


def _principal_axes(rows: Floats, count: int) -> Floats:
    left, singular, _ = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    left *= np.sign(left[np.abs(left).argmax(axis=0), np.arange(len(singular))])
    return np.pad(left * singular, [(0, 0), (0, count)])[:, :count]


def _by_regression(x: Floats, codes: Ints, y: Floats, shape: tuple[int, int]) -> Floats:
    """Starting coordinates: the principal components of each level's regression on the numbers."""
    features = np.column_stack([np.ones(len(x)), 3.5 * (x - 0.5), 13 * ((x - 0.5) ** 2 - 1 / 12)])
    y = np.nan_to_num(y)
    residuals = y - features @ np.linalg.lstsq(features, y)[0]
    ridge = np.diag([0.3] + [2.0] * x.shape[1] + [5.0] * x.shape[1])
    described = [
        np.linalg.solve(
            features[own].T @ features[own] + ridge, features[own].T @ residuals[own]
        ).ravel()
        for own in (codes == level for level in range(shape[0]))
    ]
    axes = _principal_axes(np.array(described), shape[1])
    return np.asarray(0.7 * axes / (axes[:, 0].std() + 1e-12))


def _in_unit_box(coordinates: Floats, rng: np.random.Generator) -> Floats:
    axes = _principal_axes(coordinates, coordinates.shape[1])
    axes /= np.ptp(axes[:, 0]) + 1e-12
    # Estimated places are never exact. A little room in every coordinate lets a model mend that.
    flat = np.ptp(axes, axis=0) < _LEAST_SPAN
    axes[:, flat] += _LEAST_SPAN * rng.random(axes[:, flat].shape)
    for _ in range(20):
        gaps = np.linalg.norm(axes[:, None] - axes, axis=-1) + np.tril(np.ones((len(axes),) * 2))
        close = (gaps < _LEAST_GAP / len(axes)).any(axis=0)
        axes[close] += rng.normal(0, 2 * _LEAST_GAP / len(axes), axes[close].shape)
        if not close.any():
            break
    return np.asarray(
        0.5 + (axes - (axes.min(axis=0) + axes.max(axis=0)) / 2) / np.ptp(axes, axis=0).max()
    )


def learn_coordinates(x: Floats, codes: Ints, y: Floats, counts: Sequence[int]) -> list[Floats]:
    """Estimate the coordinates (level, coordinate) of each category's levels, in the unit box.

    ``x`` (run, number) is in the unit box, ``codes`` is (run, category), and ``y`` (run, output) is
    standardised, with NaN for gaps. The runs are in random order.
    """
    likelihood = _Likelihood(x, codes, y, counts)
    rng = np.random.default_rng(0)

    def start(shapes: list[tuple[int, int]], sd: float) -> list[Floats]:
        pairs = zip(codes.T, shapes, strict=True)
        return [
            _by_regression(x, column, y, shape) + rng.normal(0, sd, shape)
            for column, shape in pairs
        ]

    if y.size > _BLOCK:
        fits = [likelihood.maximise(start(likelihood.shapes, 0.05), likelihood.first_logs(3), 100)]
    else:
        fits = []
        roomy = _Likelihood(x, codes, y, counts, _SPARE_COORDINATES)
        for relevance, sd in (3, 0.1), (12, 0.1), (3, 0.5), (12, 0.5):
            first = roomy.maximise(start(roomy.shapes, sd), roomy.first_logs(relevance), 150)
            levels, logs = roomy.unpack(first[1])
            pairs = zip(levels, likelihood.shapes, strict=True)
            fits.append(
                likelihood.maximise([_principal_axes(c, k) for c, (_, k) in pairs], logs, 150)
            )
    levels, _ = likelihood.unpack(min(fits, key=lambda fit: fit[0])[1])
    return [_in_unit_box(coordinates, rng) for coordinates in levels]
