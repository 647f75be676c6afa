"""Gibbs sweeps of a deep Gaussian process (Sauer, Gramacy and Higdon 2023).

Each node of a latent layer is a GP of unit variance on the layer before. The output is a GP on the
last, with its scale integrated out. Lengthscales and the nugget take Metropolis steps. Nodes take
elliptical slice steps, from a bracket that narrows during burn-in: with many runs, a whole ellipse
would cost a dozen likelihoods to shrink.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from distgp.kernels.conditional import Work, fill_weights
from distgp.kernels.covariance import Curve
from distgp.kernels.dense import dense_colour, dense_factor, dense_whiten
from distgp.kernels.jit import integer, kernel, step
from distgp.types import Floats, Ints

LATENT_NUGGET = 1.5e-8
LEAST_NUGGET = 1e-8
UNIFORMS = 32
"""For each node in a sweep: a Metropolis test, a slice, its bracket, and the angles."""


class Deep(NamedTuple):
    y: Floats
    sets: Ints
    """(run, neighbour) among earlier runs. With no columns, every layer is exact."""
    curve: Curve
    priors: Floats
    """Shape and rate of a gamma for each layer's theta, for the nugget, and for 1 / scale."""
    outer: Ints
    """The last layer's parameters that move: a theta or one for each node, and maybe the nugget."""


class Chain(NamedTuple):
    layers: Floats
    """(layer, run, node). The first holds the inputs."""
    logs: Floats
    """(layer, node + 1): of each theta. The last entry of all is the nugget's."""
    steps: Floats
    brackets: Floats
    summary: Floats
    """The output's log likelihood and quadratic form."""


class Random(NamedTuple):
    normals: Floats
    """(sweep, latent layer, node, run)"""
    moves: Floats
    """(sweep, layer, node + 1)"""
    uniforms: Floats
    """(sweep, layer, node + 1, UNIFORMS)"""
    rates: Floats
    """(sweep,): of adaptation."""


class Workspace(NamedTuple):
    factors: Floats
    """Two of them: Cholesky columns, or each run's weights on its neighbours."""
    variances: Floats
    points: Floats
    vectors: Floats
    """(4, run)"""
    axes: Floats
    work: Work


@step
def _factor(deep: Deep, nugget: float, slot: int, workspace: Workspace) -> float:
    """Factorise the correlations of ``workspace.points``, and return the log determinant."""
    if deep.sets.shape[1] == 0:
        return dense_factor(
            workspace.points, deep.curve, nugget, workspace.factors[slot], workspace.axes
        )
    nuggets = workspace.vectors[0]
    variances = workspace.variances[slot]
    log_det = 0.0
    for i in range(len(nuggets)):
        nuggets[i] = nugget
    fill_weights(
        workspace.points,
        nuggets,
        deep.sets,
        workspace.points,
        deep.curve,
        workspace.work,
        workspace.factors[slot],
        variances,
    )
    for i in range(len(variances)):
        variances[i] += nugget
        log_det += math.log(variances[i])
    return log_det


@step
def _quadratic(deep: Deep, slot: int, workspace: Workspace) -> float:
    """Of the values in ``workspace.vectors[1]``, which are lost."""
    v = workspace.vectors[1]
    weights = workspace.factors[slot]
    result = 0.0
    if deep.sets.shape[1] == 0:
        dense_whiten(weights, v)
    for i in range(len(v)):
        error = v[i]
        for j in range(min(i, deep.sets.shape[1])):
            error -= weights[i, j] * v[deep.sets[i, j]]
        result += error * error / (workspace.variances[slot, i] if deep.sets.shape[1] else 1.0)
    return result


@step
def _colour(deep: Deep, slot: int, v: Floats, workspace: Workspace) -> None:
    if deep.sets.shape[1] == 0:
        dense_colour(workspace.factors[slot], v)
        return
    for i in range(len(v)):
        v[i] *= math.sqrt(workspace.variances[slot, i])
        for j in range(min(i, deep.sets.shape[1])):
            v[i] += workspace.factors[slot, i, j] * v[deep.sets[i, j]]


@step
def _scale(values: Floats, node: int, log_theta: float, workspace: Workspace) -> None:
    factor = math.exp(-0.5 * log_theta)
    for i in range(len(values)):
        workspace.points[i, node] = factor * values[i, node]


@step
def _node_density(
    deep: Deep, chain: Chain, layer: int, node: int, slot: int, workspace: Workspace
) -> float:
    """Of a node of ``layer + 1`` given ``layer``."""
    for k in range(chain.layers.shape[2]):
        _scale(chain.layers[layer], k, chain.logs[layer, node], workspace)
    log_det = _factor(deep, LATENT_NUGGET, slot, workspace)
    for i in range(len(deep.y)):
        workspace.vectors[1, i] = chain.layers[layer + 1, i, node]
    return -0.5 * (log_det + _quadratic(deep, slot, workspace))


@step
def _density(deep: Deep, chain: Chain, layer: int, workspace: Workspace) -> tuple[float, float]:
    """Of what follows ``layer``, given it. For the output, its quadratic form too."""
    nodes = chain.layers.shape[2]
    slot = integer(0)
    value = 0.0
    if layer < len(chain.layers) - 1:
        for node in range(nodes):
            value += _node_density(deep, chain, layer, node, slot, workspace)
        return value, 0.0
    separable = len(deep.outer) > 1 and deep.outer[1] < nodes
    for k in range(nodes):
        _scale(chain.layers[layer], k, chain.logs[layer, k if separable else 0], workspace)
    log_det = _factor(deep, math.exp(chain.logs[layer, nodes]), slot, workspace)
    for i in range(len(deep.y)):
        workspace.vectors[1, i] = deep.y[i]
    quadratic = _quadratic(deep, slot, workspace)
    shape = deep.priors[-1, 0]
    rate = deep.priors[-1, 1]
    return -0.5 * log_det - (shape + 0.5 * len(deep.y)) * math.log(
        rate + 0.5 * quadratic
    ), quadratic


@step
def _settle(
    deep: Deep,
    chain: Chain,
    random: Random,
    t: int,
    layer: int,
    entry: int,
    old: float,
    gain: float,
) -> bool:
    """Keep the proposal that is in `logs`, or put ``old`` back. ``gain`` is in log likelihood."""
    new = chain.logs[layer, entry]
    is_nugget = entry == chain.layers.shape[2]
    prior = deep.priors[layer + is_nugget]
    gain += prior[0] * (new - old) - prior[1] * (math.exp(new) - math.exp(old))
    kept = math.log(random.uniforms[t, layer, entry, 0]) < gain and new > math.log(LEAST_NUGGET)
    chain.logs[layer, entry] = new if kept else old
    chain.steps[layer, entry] = min(
        chain.steps[layer, entry] * math.exp(random.rates[t] * (kept - 0.4)), 3.0
    )
    return kept


@step
def _slice(
    deep: Deep,
    chain: Chain,
    random: Random,
    t: int,
    layer: int,
    node: int,
    now: float,
    workspace: Workspace,
) -> float:
    """Move a node of ``layer + 1`` along the ellipse through it and ``workspace.vectors[2]``."""
    values = chain.layers[layer + 1]
    other = workspace.vectors[2]
    start = workspace.vectors[3]
    u = random.uniforms[t, layer, node]
    for i in range(len(start)):
        start[i] = values[i, node]
    whole = u[1] < 0.05  # Now and then, so that a far move is always possible.
    width = 2 * math.pi if whole else chain.brackets[layer, node]
    level = now + math.log(u[2])
    low = -width * u[3]
    high = width * (1 - u[3])
    for count in range(4, UNIFORMS):
        angle = low + (high - low) * u[count]
        cosine = math.cos(angle)
        sine = math.sin(angle)
        for i in range(len(start)):
            values[i, node] = cosine * start[i] + sine * other[i]
        density, quadratic = _density(deep, chain, layer + 1, workspace)
        if density > level:
            change = random.rates[t] * (5.5 - min(count, 9)) * (not whole)
            chain.brackets[layer, node] = min(
                chain.brackets[layer, node] * math.exp(0.5 * change), 2 * math.pi
            )
            if layer + 2 == len(chain.layers):
                chain.summary[0] = density
                chain.summary[1] = quadratic
            return density
        low, high = (angle, high) if angle < 0 else (low, angle)
    for i in range(len(start)):
        values[i, node] = start[i]
    return now


@kernel
def sweep(deep: Deep, chain: Chain, random: Random, workspace: Workspace) -> None:
    last = len(chain.layers) - 1
    logs = chain.logs
    summary = chain.summary
    if math.isnan(summary[0]):
        summary[0], summary[1] = _density(deep, chain, last, workspace)
    for t in range(len(random.rates)):
        for entry in deep.outer:
            old = logs[last, entry]
            logs[last, entry] += chain.steps[last, entry] * random.moves[t, last, entry]
            density, quadratic = _density(deep, chain, last, workspace)
            if _settle(deep, chain, random, t, last, entry, old, density - summary[0]):
                summary[0] = density
                summary[1] = quadratic
        for layer in range(last - 1, -1, -1):
            now = (
                summary[0] if layer + 1 == last else _density(deep, chain, layer + 1, workspace)[0]
            )
            for node in range(chain.layers.shape[2]):
                old = logs[layer, node]
                before = _node_density(deep, chain, layer, node, integer(0), workspace)
                logs[layer, node] += chain.steps[layer, node] * random.moves[t, layer, node]
                gain = _node_density(deep, chain, layer, node, integer(1), workspace) - before
                slot = int(_settle(deep, chain, random, t, layer, node, old, gain))
                for i in range(len(deep.y)):
                    workspace.vectors[2, i] = random.normals[t, layer, node, i]
                _colour(deep, slot, workspace.vectors[2], workspace)
                now = _slice(deep, chain, random, t, layer, node, now, workspace)
