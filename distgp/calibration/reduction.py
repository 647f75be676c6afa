"""Measurements as blocks of rows in the space of the basis weights, for the likelihood."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from distgp.calibration import discrepancy as bias
from distgp.calibration.observations import Measured
from distgp.encoding.fields.field import FieldOutput, matrix_root
from distgp.errors import DataError
from distgp.kernels.jit import floats
from distgp.kernels.observations import ReducedObservations
from distgp.types import Floats, Ints

_DIRECTIONS = 8


class Block(NamedTuple):
    """One experiment's part of the `ReducedObservations` of one output; or that of all of them, if
    their errors are correlated."""

    design: Floats
    target: Floats
    truncation: Floats
    projector: Floats
    noise_directions: int
    squares: float
    floor: float


def independent_sets(measured: Measured) -> list[Ints]:
    """The measurements of each block."""
    experiment = measured.experiment
    covariance = measured.covariance
    if covariance is not None and covariance[experiment[:, None] != experiment].any():
        return [np.arange(len(experiment))]
    return [np.flatnonzero(experiment == number) for number in np.unique(experiment)]


def _by_experiment(columns: Floats, experiment: Ints) -> Floats:
    """Give each experiment its own copy of the columns, which is zero in the others' rows."""
    return np.hstack([columns * (experiment == e)[:, None] for e in np.unique(experiment)])


def error_root(measured: Measured, rows: Ints, unit: float, added: Floats | float = 0.0) -> Floats:
    """The sds of independent errors, or the Cholesky factor of correlated ones, with the variances
    ``added``. It is ``unit`` if the noise is not known."""
    if not measured.noise_known:
        return np.full(len(rows), unit)
    variances = measured.error_variance[rows] + added
    if measured.covariance is None:
        return np.asarray(np.sqrt(variances))
    matrix = measured.covariance[np.ix_(rows, rows)]
    np.fill_diagonal(matrix, variances)
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed or (lower.diagonal() ** 2 < 1e-10 * variances).any():
        name = measured.output.name
        raise DataError(
            f"The error covariance of {name!r} is singular: it leaves some combination of the "
            f"measurements with no error. Add their independent errors, as '{name}_sd'."
        )
    return np.asarray(lower)


def whiten(root: Floats, values: Floats) -> Floats:
    """Express ``values`` (measurement, ...) in units of their errors."""
    flat = values.reshape(len(values), -1)
    white = flat / root[:, None] if root.ndim == 1 else solve_triangular(root, flat, lower=True)
    return np.asarray(white).reshape(values.shape)


def reduce_block(measured: Measured, rows: Ints, functions: Floats, unit: float) -> Block:
    """Reduce some measurements of one output, scaled by their errors if known, else by ``unit``."""
    field: Any = measured.basis
    experiment = measured.experiment[rows]
    rest = field.scale**2 * field.rest[rows]
    # With the noise unknown, the cells' independent errors can only be pooled with it.
    root = error_root(measured, rows, unit, rest)
    patterns = field.scale * np.concatenate([field.patterns[:, rows], field.spare[:, rows]]).T
    modes = whiten(root, _by_experiment(patterns, experiment))
    components = whiten(root, _by_experiment(patterns[:, : field.width], experiment))
    shapes = whiten(root, unit * functions[:, rows].T)
    target = whiten(root, measured.values[rows] - field.centre[rows])
    span = np.linalg.qr(np.hstack([modes, shapes]))[0]
    modes = span.T @ modes
    residual = np.kron(np.eye(len(np.unique(experiment))), field.residual)
    truncation, rotation = np.linalg.eigh(modes @ residual @ modes.T)
    span = span @ rotation
    squares = float(np.sum((target - span @ (span.T @ target)) ** 2))
    floor = 0.0 if measured.noise_known else float(rest.mean()) / unit**2
    design = span.T @ np.hstack([components, shapes])
    projector = floats(np.linalg.pinv(span.T @ shapes, 1e-9).T)
    noise_only = len(rows) - span.shape[1], squares, floor
    return Block(design, span.T @ target, np.maximum(truncation, 0.0), projector, *noise_only)


class Linearised(NamedTuple):
    """The measurements of a block whose output is not linear in its components.

    At every state, the output is replaced by the line that has its mean and sd at each measurement.
    """

    field: FieldOutput
    """The output at the measured places."""
    experiment: Ints
    """The experiment of each measurement, counted within the block."""
    modes: Floats
    """The patterns, as (measurement, column), on the scale of the transform.

    For each experiment they are the components, and the leading directions of the truncation error.
    """
    rest: Floats
    """The variance of the truncation error that is left, which is taken as independent."""
    values: Floats
    root: Floats

    @staticmethod
    def of(measured: Measured, rows: Ints, unit: float) -> Linearised:
        field: Any = measured.basis
        experiment = np.unique(measured.experiment[rows], return_inverse=True)[1]
        directions = truncation_directions(measured)[:, rows]
        modes = field.scale * np.concatenate([field.patterns[:, rows], directions]).T
        rest = np.maximum(field.truncation[rows] - np.sum(directions**2, axis=0), 0.0)
        rest *= field.scale**2
        values = measured.values[rows]
        added = 0.0
        if measured.covariance is not None:
            # A factor cannot be made anew at every state, so here the slopes are the measurements'.
            z = field.transform.forward(values)
            added = (
                rest * field.transform.slope(np.where(np.isfinite(z), z, field.centre[rows])) ** 2
            )
            rest = 0 * rest
        root = error_root(measured, rows, unit, added)
        modes = _by_experiment(modes, experiment)
        return Linearised(measured.at(rows), experiment, modes, rest, values, root)

    def block(self, shapes: Floats) -> Block:
        """A block with a row for each measurement, to be filled by `rows`."""
        shapes = whiten(self.root, shapes)
        projector = floats(np.linalg.pinv(shapes, 1e-9).T)
        design = np.hstack([self.modes, shapes])
        return Block(design, self.values, self.rest, projector, 0, 0.0, 0.0)

    def rows(self, means: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
        """The design, the target and the truncation, from predictions (state, column)."""
        field = self.field
        shape = len(means), self.experiment.max() + 1, -1
        each = slice(None), self.experiment, np.arange(len(self.values))
        spread = field.spread(variances.reshape(shape)[..., : field.width])[each]
        location = field.location(means.reshape(shape)[..., : field.width])[each]
        mean, sd = field.transform.moments(location, spread)
        slopes = sd / (spread + 1e-300)
        design = whiten(self.root, slopes.T[..., None] * self.modes[:, None]).swapaxes(0, 1)
        target = whiten(self.root, (self.values - mean + slopes * (means @ self.modes.T)).T).T
        sds = self.root if self.root.ndim == 1 else 1.0
        return design, target, self.rest * (slopes / sds) ** 2


def truncation_directions(measured: Measured) -> Floats:
    """The truncation error's directions that matter most in physical units.

    They are given as (direction, measurement).
    """
    field: Any = measured.basis
    if not measured.output.dims or not len(field.residual):
        return np.empty((0, len(measured.values)))
    root = matrix_root(field.residual) @ np.concatenate([field.patterns, field.spare])
    sd = np.sqrt(measured.error_variance + 1e-300) if measured.noise_known else 1.0
    scaled = root * field.transform.slope(field.centre) / sd
    return np.asarray(np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1][:, :_DIRECTIONS].T @ root)


def output_sd(measured: Measured) -> float:
    """The output's standard deviation over the runs, at the measured places."""
    field: Any = measured.basis
    sd = field.scale * np.sqrt((field.patterns**2).sum(axis=0) + field.truncation)
    if field.transform.reshapes:
        sd = sd * field.transform.slope(field.centre)
    largest = sd.max() or 1.0
    return float(
        largest * np.sqrt(np.mean((sd / largest) ** 2)) or np.abs(measured.values).max() or 1.0
    )


def _stack_padded(arrays: list[Floats], fill: float = 0.0) -> Floats:
    sizes = np.max([a.shape for a in arrays], axis=0)
    return floats(
        [np.pad(a, [(0, n) for n in sizes - a.shape], constant_values=fill) for a in arrays]
    )


def combine(
    outputs: Ints,
    layouts: Ints,
    blocks: list[Block],
    roots: list[Floats],
    smoothers: list[bias.Smoother | None],
) -> ReducedObservations:
    def by_row(arrays: list[Floats]) -> Floats:
        width = max(array.shape[1] for array in arrays)
        return floats(np.vstack([np.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in arrays]))

    filled = [smoother or bias.Smoother.of(np.empty((1, 0))) for smoother in smoothers]
    return ReducedObservations(
        outputs,
        layouts,
        floats([[block.squares, block.floor] for block in blocks]),
        by_row([block.design for block in blocks]),
        np.concatenate([block.target for block in blocks]),
        np.concatenate([block.truncation for block in blocks]),
        by_row([block.projector for block in blocks]),
        _stack_padded(roots),
        _stack_padded([smoother.vectors.swapaxes(1, 2) for smoother in filled]),
        _stack_padded([smoother.values for smoother in filled]),
        bias.NUGGETS,
        # A set of lengthscales that an output lacks gets no weight.
        _stack_padded([smoother.log_dets() for smoother in filled], np.inf),
    )
