"""The likelihood of measurements, in the space of the basis weights.

A block is one output in one experiment, rotated so that its noise and truncation error are
independent, and reduced to the few directions that a basis reaches. The emulator's and the
discrepancy's errors enter by the Woodbury identity (Hutchings et al., equations 10 and 11).
"""

from __future__ import annotations

import math
from typing import NamedTuple

from distgp.kernels.jit import kernel, step
from distgp.types import Floats, Ints


class ReducedObservations(NamedTuple):
    outputs: Ints
    """(output, 5): its first block and its count of blocks, components and discrepancy functions,
    and whether its noise is known."""
    blocks: Ints
    """(block, 4): its first row and its count of rows, its first problem, and the count of
    directions that hold only noise."""
    unreached: Floats
    """(block, 2): the sum of squares in those, and a variance to add to the noise's."""
    design: Floats
    """(row, weight): the components, then the discrepancy's functions."""
    target: Floats
    truncation: Floats
    projector: Floats
    """(row, function): from residuals to the discrepancy's weights."""
    roots: Floats
    """(output, component, component): the Cholesky factor of the errors' correlation."""
    vectors: Floats
    """(output, lengthscale, eigenvalue, block): of the discrepancy's correlations."""
    values: Floats
    nuggets: Floats
    log_dets: Floats
    """(output, lengthscale, nugget)"""


class Workspace(NamedTuple):
    row: Floats
    matrix: Floats
    rotated: Floats
    grid: Floats


@step
def _smooth(
    reduced: ReducedObservations, output: int, weights: Floats, workspace: Workspace
) -> None:
    """Replace raw weights (block, 2) by a GP's means and variances, averaged over its grid."""
    count = len(weights)
    lengths = reduced.values.shape[1]
    nuggets = reduced.nuggets
    vectors = reduced.vectors[output]
    values = reduced.values[output]
    grid = workspace.grid
    best = -1e300
    for g in range(lengths):
        for m in range(count):
            workspace.rotated[g, m] = 0.0
            for b in range(count):
                workspace.rotated[g, m] += vectors[g, m, b] * weights[b, 0]
        for h in range(len(nuggets)):
            grid[g, h, 0] = 1e-300
            for m in range(count):
                grid[g, h, 0] += workspace.rotated[g, m] ** 2 / (values[g, m] + nuggets[h])
            grid[g, h, 1] = -0.5 * (
                reduced.log_dets[output, g, h] + count * math.log(grid[g, h, 0])
            )
            best = max(best, grid[g, h, 1])
    whole = 0.0
    for g in range(lengths):
        for h in range(len(nuggets)):
            grid[g, h, 1] = math.exp(grid[g, h, 1] - best)
            whole += grid[g, h, 1]
    for b in range(count):
        weights[b, 0] = weights[b, 1] = 0.0
    for g in range(lengths):
        for m in range(count):
            gain = variance = 0.0
            for h in range(len(nuggets)):
                share = grid[g, h, 1] / whole * values[g, m] / (values[g, m] + nuggets[h])
                gain = gain + share
                variance = variance + share * nuggets[h] * grid[g, h, 0] / count
            for b in range(count):
                weights[b, 0] += vectors[g, m, b] * gain * workspace.rotated[g, m]
                weights[b, 1] += vectors[g, m, b] ** 2 * variance


@kernel
def raw_discrepancy(reduced: ReducedObservations, predicted: Floats, bias: Floats) -> None:
    """Fill ``bias[function, block, 0]`` with the least-squares weights of the residuals."""
    for own in reduced.outputs:
        for b in range(own[0], own[0] + own[1] * (own[3] > 0)):
            block = reduced.blocks[b]
            for j in range(own[3]):
                bias[j, b, 0] = 0.0
            for row in range(block[0], block[0] + block[1]):
                residual = reduced.target[row]
                for k in range(own[2]):
                    residual -= reduced.design[row, k] * predicted[block[2] + k, 0]
                for j in range(own[3]):
                    bias[j, b, 0] += reduced.projector[row, j] * residual


@kernel
def fit_discrepancy(
    reduced: ReducedObservations, predicted: Floats, bias: Floats, workspace: Workspace
) -> None:
    raw_discrepancy(reduced, predicted, bias)
    for output, own in enumerate(reduced.outputs):
        for j in range(own[3]):
            _smooth(reduced, output, bias[j, own[0] : own[0] + own[1]], workspace)


@step
def _block_density(
    reduced: ReducedObservations,
    output: int,
    b: int,
    predicted: Floats,
    bias: Floats,
    noise: float,
    workspace: Workspace,
) -> float:
    block = reduced.blocks[b]
    components = reduced.outputs[output, 2]
    width = components + reduced.outputs[output, 3]
    g = workspace.row[0]
    matrix = workspace.matrix
    mean = workspace.row[1]
    sd = workspace.row[2]
    scaled = workspace.row[3]
    for k in range(width):
        own = predicted[block[2] + k] if k < components else bias[k - components, b]
        mean[k] = own[0]
        sd[k] = math.sqrt(own[1])
    for i in range(width + 1):  # The residual rides along as a last row.
        for j in range(i + 1):
            matrix[i, j] = 1.0 if i == j < width else 0.0
    noise += reduced.unreached[b, 1]
    value = block[3] * math.log(noise) + reduced.unreached[b, 0] / noise
    for row in range(block[0], block[0] + block[1]):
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


@kernel
def output_density(
    reduced: ReducedObservations,
    output: int,
    predicted: Floats,
    bias: Floats,
    log_sd: float,
    workspace: Workspace,
) -> float:
    """The log density of one output's measurements, up to a constant."""
    own = reduced.outputs[output]
    value = 0.0
    noise = 1.0 if own[4] else math.exp(2 * log_sd)
    for b in range(own[0], own[0] + own[1]):
        value += _block_density(reduced, output, b, predicted, bias, noise, workspace)
    return value
