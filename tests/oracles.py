"""Slow, plain computations to test against. They share no code with distgp."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def correlation(a, b, smoothness):
    r = cdist(a, b)
    if np.isinf(smoothness):
        return np.exp(-(r**2))
    if smoothness == 2.5:  # The Bessel function is slow.
        return (1 + r + r**2 / 3) * np.exp(-r)
    safe = np.maximum(r, 1e-30)
    k = 2 ** (1 - smoothness) / gamma(smoothness) * safe**smoothness * kv(smoothness, safe)
    return np.where(r == 0, 1.0, k)


def dense_gp(x, y, points, smoothness, nugget):
    """The mean and covariance of a zero-mean, unit-variance process."""
    cross = correlation(points, x, smoothness)
    weights = np.linalg.solve(correlation(x, x, smoothness) + nugget * np.eye(len(x)), cross.T).T
    return weights @ y, correlation(points, points, smoothness) - weights @ cross.T


def dense_log_likelihood(x, y, smoothness, nugget, variance=1.0):
    lower = np.linalg.cholesky(variance * (correlation(x, x, smoothness) + nugget * np.eye(len(x))))
    white = np.linalg.solve(lower, y)
    return -0.5 * (white @ white + len(y) * np.log(2 * np.pi)) - np.log(np.diag(lower)).sum()


class LocalFit(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    """For a process of unit variance, with the nugget."""
    psi: float
    log_likelihood: float


def local_gp(x, y, points, theta, nugget):
    """A GP with the correlation ``exp(-r² / theta)``, and its variance integrated out."""
    z = x / theta**0.5
    mean, covariance = dense_gp(z, y, points / theta**0.5, np.inf, nugget)
    matrix = correlation(z, z, np.inf) + nugget * np.eye(len(x))
    psi = y @ np.linalg.solve(matrix, y)
    log_likelihood = -0.5 * (np.linalg.slogdet(matrix)[1] + len(y) * np.log(psi))
    return LocalFit(mean, np.diag(covariance) + nugget, psi, log_likelihood)


def next_local_run(criterion, x, y, design, point, theta, nugget, step=1e-4):
    """The run that ALC or MSPE adds to a design. Derivatives in theta are differences."""
    rest = [run for run in range(len(x)) if run not in design]
    grown = (local_gp(x[[*design, c]], y[[*design, c]], point[None], theta, nugget) for c in rest)
    scores = np.array([fit.variance[0] for fit in grown])
    points = np.vstack([point, x[rest]])
    low, fit, high = (
        local_gp(x[design], y[design], points, theta + h, nugget) for h in (-step, 0, step)
    )
    information = (2 * fit.log_likelihood - low.log_likelihood - high.log_likelihood) / step**2
    if criterion == "mspe" and information > 0:
        dof = len(design) - 2
        variance = fit.variance * fit.psi / dof
        d_mean = (high.mean - low.mean) / (2 * step)
        d_variance = (high.variance * high.psi - low.variance * low.psi) / dof / (2 * step)
        expected = information + (0.5 * d_variance**2 + d_mean**2) / variance**2
        scores = fit.psi / dof * scores + d_mean[0] ** 2 / expected[1:]
    return rest[np.argmin(scores)]


def squared_distances(rows, point):
    total = np.zeros(len(rows))
    for k in range(len(point)):
        total += (rows[:, k] - point[k]) ** 2
    return total


def nearest(rows, keys, point, count, allowed=None):
    """Positions of the nearest rows, ties to the lower key, padded with -1."""
    order = np.lexsort((keys, squared_distances(rows, point)))
    order = (order if allowed is None else order[allowed[order]])[:count]
    return np.pad(order, (0, count - len(order)), constant_values=-1)


def maximin(points):
    order = [int(np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1)))]
    gaps = np.full(len(points), np.inf)
    while len(order) < len(points):
        gaps = np.minimum(gaps, squared_distances(points, points[order[-1]]))
        gaps[order] = -1
        order.append(int(np.argmax(gaps)))
    return np.array(order)


def differences(function, at, step=1e-5):
    steps = step * np.eye(len(at))
    return np.array([(function(at + h) - function(at - h)) / (2 * step) for h in steps])


def cloud(rng, count, dims, shape):
    """Points that are uniform, clustered, sorted, on a lattice, or mostly copies."""
    x = rng.random((count, dims))
    if shape == "clustered":
        return rng.random((4, dims))[rng.integers(4, size=count)] + 0.02 * x
    if shape == "sorted":
        return x[np.argsort(x[:, 0])]
    if shape == "lattice":
        return np.floor(5 * x) / 4
    return x[rng.integers(max(count // 3, 1), size=count)] if shape == "duplicated" else x


SHAPES = ["uniform", "clustered", "sorted", "lattice", "duplicated"]
