"""The implausibility of one output's measurements, from the moments of its components.

Moments are (candidate, experiment, component), for the experiments in which it was measured.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.special import chdtrc, gammaln, ndtri_exp

from distgp.calibration.observations import Measured
from distgp.types import Floats, Ints

_CELLS = 2048
_VALUES = 100_000
"""The size of a temporary array. Several stay in the cache."""


def largest(values: Floats, count: int) -> Floats:
    """The ``count`` largest values in each row, or all if there are fewer.

    The least comes first.
    """
    if count == 1:
        return values.max(axis=1, keepdims=True)
    surplus = max(values.shape[1] - count, 0)
    return np.partition(values, surplus, axis=1)[:, surplus:]


def normal_equivalent(squares: Floats, dof: int) -> Floats:
    """The number of sds that a normal exceeds, either way, as often as a χ² exceeds ``squares``."""
    tail = chdtrc(dof, squares)
    far = tail < 1e-290
    log_tail = np.log(np.where(far, 1.0, tail))
    # The first terms of the incomplete gamma function's expansion, where it underflows.
    x = squares[far] / 2
    shape = dof / 2
    log_tail[far] = (shape - 1) * np.log(x) - x - gammaln(shape) - np.log1p((1 - shape) / x)
    return np.asarray(np.abs(ndtri_exp(log_tail - np.log(2))))


def leading_components(measured: Measured, rank: int, prior_sd: Floats) -> Measured:
    """The measurements with the components from ``rank`` on moved into the truncation error."""
    field: Any = measured.basis
    minor = field.patterns[rank:]
    residual = field.residual.copy()
    dropped = np.arange(rank, field.width)
    residual[dropped, dropped] += prior_sd[rank:] ** 2
    basis = replace(
        field,
        patterns=field.patterns[:rank],
        spare=np.concatenate([minor, field.spare]),
        truncation=field.truncation + prior_sd[rank:] ** 2 @ minor**2,
        residual=residual,
        correlation=field.correlation[:rank, :rank],
        explained=field.explained[:rank],
    )
    return measured._replace(basis=basis)


def informative_rows(measured: Measured, variance: Floats, count: int) -> Ints:
    """Choose about ``count`` measurements: for each component, those that see it best."""
    field: Any = measured.basis
    slopes = field.scale * field.transform.slope(field.centre)
    signal = (slopes * field.patterns) ** 2 / (variance + slopes**2 * field.truncation)
    return np.unique(np.argsort(-signal, axis=1, kind="stable")[:, : -(-count // field.width)])


class Univariate:
    """Each measurement's distance from its prediction, in sds of all errors together."""

    def __init__(self, measured: Measured, variance: Floats, rows: Ints) -> None:
        self.count = len(rows)
        self.rank = measured.basis.width
        self._groups = []
        for place, experiment in enumerate(np.unique(measured.experiment)):
            here = rows[measured.experiment[rows] == experiment]
            for start in range(0, len(here), _CELLS):
                cells = here[start : start + _CELLS]
                output = measured.at(cells) if measured.output.dims else measured.output
                group = place, output, measured.values[cells], variance[cells]
                self._groups.append(group)

    def __call__(self, means: Floats, variances: Floats, nth: int) -> Floats:
        """The largest implausibilities of each candidate, as (candidate, at most ``nth``)."""
        found = []
        for place, output, values, variance in self._groups:
            pieces = []
            step = max(_VALUES // len(values), 128)
            for start in range(0, len(means), step):
                location = output.location(means[start : start + step, place])
                spread = output.spread(variances[start : start + step, place])
                mean, sd = output.transform.moments(location, spread)
                squares = np.square(mean.reshape(len(mean), -1) - values)
                squares /= np.square(sd.reshape(len(sd), -1)) + variance
                pieces.append(largest(squares, nth))
            found.append(np.concatenate(pieces))
        return np.sqrt(largest(np.hstack(found), nth))


def _factor(covariance: Floats) -> Floats:
    """The Cholesky factor. A user's covariance may be singular, or indefinite by rounding."""
    diagonal = covariance.diagonal()
    floor = np.diag(np.where(diagonal > 0, diagonal, diagonal.max()))
    jitter = 1e-10
    while True:
        try:
            return np.asarray(cholesky(covariance + jitter * floor, lower=True))
        except LinAlgError:
            jitter *= 10


def _slopes(measured: Measured) -> Floats:
    """The output's slope in its transform, at each measurement or as near as the runs come."""
    field: Any = measured.basis
    transform = field.transform
    reach = 3 * field.scale * np.sqrt(np.sum(field.patterns**2, axis=0) + field.truncation)
    z = transform.forward(measured.values.clip(transform.low, transform.high))
    return np.asarray(transform.slope(z.clip(field.centre - reach, field.centre + reach)))


class Multivariate:
    """The Mahalanobis distance of all measurements from their prediction, as one implausibility.

    As in Salter and Williamson (arXiv:1906.05758), the residual is split, in the metric of the
    errors that no parameter changes, into a part that the basis cannot reach and one within it. The
    first is constant, and the second has the size of the basis.
    """

    count = 1

    def __init__(
        self, measured: Measured, variance: Floats, between: Floats, slack: float = 0.0
    ) -> None:
        """Factorise the covariance of the errors that no parameter changes.

        ``between`` is the correlation of the emulator's errors from experiment to experiment.

        ``slack`` is taken off the squared distance.
        """
        field: Any = measured.basis
        self.rank = field.width
        self._dof = len(measured.values)
        self._slack = slack
        self._correlation = np.kron(between, field.correlation)
        places = np.unique(measured.experiment, return_inverse=True)[1]
        slopes = field.scale * _slopes(measured)
        modes = slopes * np.concatenate([field.patterns, field.spare])
        fixed = (modes.T @ field.residual @ modes) * between[np.ix_(places, places)]
        fixed += measured.covariance + np.diag(variance + slopes**2 * field.rest)
        lower = _factor(fixed)
        patterns = np.zeros((self._dof, len(between), self.rank))
        patterns[np.arange(self._dof), places] = field.patterns.T
        patterns = patterns.reshape(self._dof, -1)
        whitened = solve_triangular(lower, slopes[:, None] * patterns, lower=True)
        span, self._design = np.linalg.qr(whitened)
        self._reshaped = None
        self._unreachable = 0.0
        if field.transform.reshapes:
            # Its cells are not linear in the components, so they cannot be reduced beforehand.
            at_cells = field.transform, field.scale * patterns, field.centre, measured.values
            self._reshaped = *at_cells, lower, span
            return
        target = solve_triangular(lower, measured.values - field.centre, lower=True)
        self._target = span.T @ target
        self._unreachable = float(np.sum((target - span @ self._target) ** 2))

    @property
    def least(self) -> float:
        """The implausibility that would remain with any weights of the components."""
        return float(normal_equivalent(np.array([self._unreachable]), self._dof)[0])

    def _residuals(self, means: Floats) -> tuple[Floats, Floats | float]:
        """The whitened residuals within the basis's span, and the sum of squares of the others."""
        if self._reshaped is None:
            return self._target - means @ self._design.T, self._unreachable
        transform, patterns, centre, values, lower, span = self._reshaped
        gaps = values - transform.inverse(means @ patterns.T + centre)
        whitened = solve_triangular(lower, gaps.T, lower=True, check_finite=False).T
        within = whitened @ span
        return within, np.sum((whitened - within @ span.T) ** 2, axis=1)

    def _squares(self, means: Floats, variances: Floats) -> Floats:
        within, beyond = self._residuals(means)
        scaled = self._design * np.sqrt(variances)[:, None, :]
        covariance = scaled @ self._correlation @ scaled.swapaxes(1, 2) + np.eye(within.shape[1])
        solved = np.linalg.solve(covariance, within[..., None])[..., 0]
        return np.asarray(beyond + np.sum(within * solved, axis=1))

    def __call__(self, means: Floats, variances: Floats, nth: int) -> Floats:
        """The implausibility of each candidate, as (candidate, 1)."""
        means = means.reshape(len(means), -1)
        variances = variances.reshape(means.shape)
        cells = 0 if self._reshaped is None else self._dof
        step = max(_VALUES // max(self._design.size, cells, 1), 1)
        squares = [
            self._squares(means[start : start + step], variances[start : start + step])
            for start in range(0, len(means), step)
        ]
        reduced = np.maximum(np.concatenate(squares) - self._slack, 0.0)
        return normal_equivalent(reduced, self._dof)[:, None]


Statistic = Univariate | Multivariate
