"""Measurements as blocks of rows in the space of the basis weights, for the likelihood."""

from typing import Any, NamedTuple

import numpy as np

from distgp.calibration import discrepancy as bias
from distgp.calibration.observations import Measured
from distgp.encoding.fields.field import matrix_root
from distgp.kernels.jit import floats
from distgp.kernels.observations import ReducedObservations
from distgp.methods.compiled import stack_padded
from distgp.types import Floats, Ints

_DIRECTIONS = 8


class Block(NamedTuple):
    """One experiment's part of the `ReducedObservations` of one output."""

    design: Floats
    target: Floats
    truncation: Floats
    projector: Floats
    noise_directions: int
    squares: float
    floor: float


def reduce_block(measured: Measured, rows: Ints, functions: Floats, unit: float) -> Block:
    """Reduce some measurements of one output, scaled by their sd if known, else by ``unit``."""
    field: Any = measured.basis
    rest = field.scale**2 * field.rest[rows]
    # With the noise unknown, the cells' independent errors can only be pooled with it.
    sd = np.full(len(rows), unit) if measured.sd is None else np.sqrt(measured.sd[rows] ** 2 + rest)
    patterns = np.concatenate([field.patterns[:, rows], field.spare[:, rows]])
    modes = field.scale * patterns.T / sd[:, None]
    design = np.hstack([modes[:, : field.width], unit * functions[:, rows].T / sd[:, None]])
    target = (measured.values[rows] - field.centre[rows]) / sd
    span = np.linalg.qr(np.hstack([modes, design[:, field.width :]]))[0]
    modes = span.T @ modes
    truncation, rotation = np.linalg.eigh(modes @ field.residual @ modes.T)
    span = span @ rotation
    squares = float(np.sum((target - span @ (span.T @ target)) ** 2))
    floor = float(rest.mean()) / unit**2 if measured.sd is None else 0.0
    design = span.T @ design
    projector = floats(np.linalg.pinv(design[:, measured.output.width :], 1e-9).T)
    noise_only = len(rows) - span.shape[1], squares, floor
    return Block(design, span.T @ target, np.maximum(truncation, 0.0), projector, *noise_only)


def unreduced_block(measured: Measured, rows: Ints, functions: Floats, unit: float) -> Block:
    """As `reduce_block`, for an output that is not linear in its components: a row a measurement.

    The leading directions of the truncation error follow the components, and the rest of it is
    taken as independent. Rows are on the scale of the transform, until `Linearised` sets slopes.
    """
    field: Any = measured.basis
    sd = np.full(len(rows), unit) if measured.sd is None else measured.sd[rows]
    directions = truncation_directions(measured)[:, rows]
    modes = field.scale * np.concatenate([field.patterns[:, rows], directions]).T / sd[:, None]
    bias = unit * functions[:, rows].T / sd[:, None]
    rest = np.maximum(field.truncation[rows] - np.sum(directions**2, axis=0), 0.0)
    projector = floats(np.linalg.pinv(bias, 1e-9).T)
    truncation = rest * (field.scale / sd) ** 2
    return Block(
        np.hstack([modes, bias]), measured.values[rows] / sd, truncation, projector, 0, 0.0, 0.0
    )


def truncation_directions(measured: Measured) -> Floats:
    """(direction, measurement): those that matter most in physical units."""
    field: Any = measured.basis
    if not measured.output.dims or not len(field.residual):
        return np.empty((0, len(measured.values)))
    root = matrix_root(field.residual) @ np.concatenate([field.patterns, field.spare])
    scaled = (
        root * field.transform.slope(field.centre) / (1.0 if measured.sd is None else measured.sd)
    )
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
        stack_padded(roots),
        stack_padded([smoother.vectors.swapaxes(1, 2) for smoother in filled]),
        stack_padded([smoother.values for smoother in filled]),
        bias.NUGGETS,
        floats([smoother.log_dets() for smoother in filled]),
    )
