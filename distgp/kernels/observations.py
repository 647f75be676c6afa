"""The likelihood of measurements, in the space of the basis weights.

A block is one output in one experiment, rotated so that its noise and truncation error are
independent, and reduced to the few directions that a basis reaches. The emulator's and the
discrepancy's errors enter by the Woodbury identity (Hutchings et al., equations 10 and 11).
"""

import math
from typing import NamedTuple

from distgp.kernels.jit import inline, kernel, step
from distgp.types import Floats, Ints

# The columns of `outputs`, `blocks` and `noise_only`.
FIRST_BLOCK, BLOCKS, COMPONENTS, FUNCTIONS, NOISE_KNOWN = range(5)
_FIRST_ROW, _ROWS, _FIRST_PROBLEM, _NOISE_DIRECTIONS = range(4)
_SQUARES, _FLOOR = range(2)


class ReducedObservations(NamedTuple):
    outputs: Ints
    """The layout of each output, as (output, 5).

    The entries are its first block, its counts of blocks, components and discrepancy functions, and
    whether its noise is known.
    """
    blocks: Ints
    """The layout of each block, as (block, 4).

    The entries are its first row, its count of rows, its first problem, and the count of directions
    that hold only noise.
    """
    noise_only: Floats
    """The terms of the directions that hold only noise, as (block, 2).

    They are the sum of squares in those directions, and a variance to add to the noise's.
    """
    design: Floats
    """The design matrix, as (row, weight): the components, then the discrepancy's functions."""
    target: Floats
    truncation: Floats
    projector: Floats
    """The map from residuals to the discrepancy's weights, as (row, function)."""
    roots: Floats
    """The Cholesky factor of the errors' correlation, as (output, component, component)."""
    vectors: Floats
    """The eigenvectors of the discrepancy's correlations.

    They are laid out as (output, lengthscale, eigenvalue, block).
    """
    values: Floats
    nuggets: Floats
    log_dets: Floats
    """The log determinants of the discrepancy's correlations, as (output, lengthscale, nugget)."""


class Workspace(NamedTuple):
    row: Floats
    matrix: Floats
    rotated: Floats
    grid: Floats
    """Scratch for psi and the posterior over the grid, as (2, lengthscale, nugget)."""


@step
def _smooth(reduced: ReducedObservations, output: int, weights: Floats, work: Workspace) -> None:
    """Replace raw weights (block, 2) by a GP's means and variances, averaged over its grid."""
    count = len(weights)
    lengths = reduced.values.shape[1]
    nuggets = reduced.nuggets
    vectors = reduced.vectors[output]
    values = reduced.values[output]
    psi = work.grid[0]
    posterior = work.grid[1]
    largest = -1e300
    for g in range(lengths):
        for m in range(count):
            work.rotated[g, m] = 0.0
            for b in range(count):
                work.rotated[g, m] += vectors[g, m, b] * weights[b, 0]
        for h in range(len(nuggets)):
            psi[g, h] = 1e-300
            for m in range(count):
                psi[g, h] += work.rotated[g, m] ** 2 / (values[g, m] + nuggets[h])
            posterior[g, h] = -0.5 * (reduced.log_dets[output, g, h] + count * math.log(psi[g, h]))
            largest = max(largest, posterior[g, h])
    total_weight = 0.0
    for g in range(lengths):
        for h in range(len(nuggets)):
            posterior[g, h] = math.exp(posterior[g, h] - largest)
            total_weight += posterior[g, h]
    for b in range(count):
        weights[b, 0] = weights[b, 1] = 0.0
    for g in range(lengths):
        for m in range(count):
            gain = variance = 0.0
            for h in range(len(nuggets)):
                share = posterior[g, h] / total_weight * values[g, m] / (values[g, m] + nuggets[h])
                gain += share
                variance += share * nuggets[h] * psi[g, h] / count
            for b in range(count):
                weights[b, 0] += vectors[g, m, b] * gain * work.rotated[g, m]
                weights[b, 1] += vectors[g, m, b] ** 2 * variance


@kernel
def raw_discrepancy(reduced: ReducedObservations, predicted: Floats, bias: Floats) -> None:
    """Fill ``bias[function, block, 0]`` with the least-squares weights of the residuals."""
    for layout in reduced.outputs:
        first = layout[FIRST_BLOCK]
        for b in range(first, first + layout[BLOCKS] * (layout[FUNCTIONS] > 0)):
            block = reduced.blocks[b]
            for j in range(layout[FUNCTIONS]):
                bias[j, b, 0] = 0.0
            for row in range(block[_FIRST_ROW], block[_FIRST_ROW] + block[_ROWS]):
                residual = reduced.target[row]
                for k in range(layout[COMPONENTS]):
                    residual -= reduced.design[row, k] * predicted[block[_FIRST_PROBLEM] + k, 0]
                for j in range(layout[FUNCTIONS]):
                    bias[j, b, 0] += reduced.projector[row, j] * residual


@step
def _fit_discrepancy(
    reduced: ReducedObservations, predicted: Floats, bias: Floats, work: Workspace
) -> None:
    raw_discrepancy(reduced, predicted, bias)
    for output, layout in enumerate(reduced.outputs):
        first = layout[FIRST_BLOCK]
        for j in range(layout[FUNCTIONS]):
            _smooth(reduced, output, bias[j, first : first + layout[BLOCKS]], work)


@step
def _block_density(
    reduced: ReducedObservations,
    output: int,
    b: int,
    predicted: Floats,
    bias: Floats,
    noise: float,
    work: Workspace,
) -> float:
    block = reduced.blocks[b]
    first = block[_FIRST_PROBLEM]
    components = reduced.outputs[output, COMPONENTS]
    width = components + reduced.outputs[output, FUNCTIONS]
    g = work.row[0]
    matrix = work.matrix
    mean = work.row[1]
    sd = work.row[2]
    scaled = work.row[3]
    for k in range(width):
        moments = predicted[first + k] if k < components else bias[k - components, b]
        mean[k] = moments[0]
        sd[k] = math.sqrt(moments[1])
    for i in range(width + 1):  # The residual is appended as a last row.
        for j in range(i + 1):
            matrix[i, j] = 1.0 if i == j < width else 0.0
    noise += reduced.noise_only[b, _FLOOR]
    value = block[_NOISE_DIRECTIONS] * math.log(noise) + reduced.noise_only[b, _SQUARES] / noise
    for row in range(block[_FIRST_ROW], block[_FIRST_ROW] + block[_ROWS]):
        g[width] = reduced.target[row]
        for k in range(width):
            g[width] -= reduced.design[row, k] * mean[k]
            scaled[k] = reduced.design[row, k] * sd[k]
            g[k] = 0.0 if k < components else scaled[k]
        for k in range(components):
            for j in range(k + 1):
                g[j] += scaled[k] * reduced.roots[output, k, j]
        variance = noise + reduced.truncation[row]
        value += math.log(variance)
        for i in range(width + 1):
            weight = g[i] / variance
            for j in range(i + 1):
                matrix[i, j] += weight * g[j]
    for k in range(width):
        pivot = max(matrix[k, k], 1.0)
        value += math.log(pivot)
        for i in range(k + 1, width + 1):
            share = matrix[i, k] / pivot
            for j in range(k + 1, i + 1):
                matrix[i, j] -= share * matrix[j, k]
    return -0.5 * (value + max(matrix[width, width], 0.0))


@inline
def _add_residual(residuals: Floats, number: int, value: float) -> None:
    """Add one residual to the array.

    Residuals beyond the array's length are added to earlier ones with pseudo-random signs, which
    keeps their sum of squares nearly the same (a count sketch).
    """
    negative = (number * 2654435761 % 1000003) * number % 1000003 & 1
    residuals[number % len(residuals)] += -value if negative else value


@step
def _block_residuals(
    reduced: ReducedObservations, output: int, b: int, noise: float, work: Workspace, out: Floats
) -> None:
    """Add a block's whitened residuals to ``out``, after `_block_density`.

    They are the most probable errors of the weights, in standard deviations, and what those leave
    of each row.
    """
    block = reduced.blocks[b]
    components = reduced.outputs[output, COMPONENTS]
    width = components + reduced.outputs[output, FUNCTIONS]
    matrix = work.matrix
    mean = work.row[1]
    sd = work.row[2]
    weights = work.row[3]
    errors = work.row[4]
    for k in range(width - 1, -1, -1):
        errors[k] = matrix[width, k]
        for i in range(k + 1, width):
            errors[k] -= matrix[i, k] * errors[i]
        errors[k] /= max(matrix[k, k], 1.0)
        _add_residual(out, len(reduced.target) + b * reduced.design.shape[1] + k, errors[k])
    for k in range(width):
        weights[k] = mean[k] if k < components else mean[k] + sd[k] * errors[k]
        for j in range(k + 1 if k < components else 0):
            weights[k] += sd[k] * reduced.roots[output, k, j] * errors[j]
    noise += reduced.noise_only[b, _FLOOR]
    for row in range(block[_FIRST_ROW], block[_FIRST_ROW] + block[_ROWS]):
        residual = reduced.target[row]
        for k in range(width):
            residual -= reduced.design[row, k] * weights[k]
        _add_residual(out, row, residual / math.sqrt(noise + reduced.truncation[row]))


@kernel
def batch_densities(
    reduced: ReducedObservations,
    designs: Floats,
    targets: Floats,
    truncations: Floats,
    predicted: Floats,
    log_sds: Floats,
    bias: Floats,
    work: Workspace,
    out: Floats,
    residuals: Floats,
) -> None:
    """The log likelihood of each state. The three arrays after ``reduced`` take the place of its
    own. They have one entry, or one for each state.
    """
    for i in range(len(out)):
        at = i % len(designs)
        own = ReducedObservations(
            reduced.outputs,
            reduced.blocks,
            reduced.noise_only,
            designs[at],
            targets[at],
            truncations[at],
            reduced.projector,
            reduced.roots,
            reduced.vectors,
            reduced.values,
            reduced.nuggets,
            reduced.log_dets,
        )
        _fit_discrepancy(own, predicted[i], bias, work)
        out[i] = 0.0
        for output, layout in enumerate(own.outputs):
            noise = 1.0 if layout[NOISE_KNOWN] else math.exp(2 * log_sds[i, output])
            for b in range(layout[FIRST_BLOCK], layout[FIRST_BLOCK] + layout[BLOCKS]):
                out[i] += _block_density(own, output, b, predicted[i], bias, noise, work)
                _block_residuals(own, output, b, noise, work, residuals[i])
