"""Gibbs sweeps of a deep Gaussian process (Sauer, Gramacy and Higdon 2023).

Each node of a latent layer is a GP of unit variance on the layer before. The output is a GP on the
last, with its scale integrated out. Lengthscales and the nugget take Metropolis steps. Nodes take
elliptical slice steps, from a bracket that narrows during burn-in: with many runs, a whole ellipse
would cost a dozen likelihoods to shrink.
"""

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
"""The count of uniform numbers that a node takes in one sweep. Their uses follow."""
_TEST, _FULL_ELLIPSE, _LEVEL, _BRACKET, _ANGLES = range(5)
_NUGGETS, _VALUES, _PRIOR_DRAW, _START = range(4)  # In `Workspace.vectors`.
_DENSITY, _QUADRATIC = range(2)  # In `Chain.summary`.


class Deep(NamedTuple):
    y: Floats
    sets: Ints
    """Each run's neighbours among earlier runs, as (run, neighbour).

    With no columns, every layer is exact.
    """
    curve: Curve
    priors: Floats
    """The shape and rate of a gamma prior for each layer's theta, the nugget, and 1 / scale."""
    outer: Ints
    """The last layer's sampled parameters: a theta or one for each node, and maybe the nugget."""


class Chain(NamedTuple):
    layers: Floats
    """The layers' values, as (layer, run, node). The first holds the inputs."""
    logs: Floats
    """The log of each theta, as (layer, node + 1). The last entry of all is the nugget's."""
    steps: Floats
    brackets: Floats
    summary: Floats
    """The output's log likelihood and quadratic form."""


class Random(NamedTuple):
    normals: Floats
    """The normals for draws from the nodes' priors, as (sweep, latent layer, node, run)."""
    moves: Floats
    """The Metropolis moves, in units of the step sizes, as (sweep, layer, node + 1)."""
    uniforms: Floats
    """The uniform numbers, as (sweep, layer, node + 1, UNIFORMS)."""
    rates: Floats
    """The rate at which the step sizes and brackets adapt, as (sweep,)."""


class Workspace(NamedTuple):
    factors: Floats
    """The factors, in two slots: Cholesky columns, or each run's weights on its neighbours."""
    variances: Floats
    points: Floats
    vectors: Floats
    """The scratch vectors, as (4, run)."""
    axes: Floats
    kriging: Work


@step
def _factorise(deep: Deep, nugget: float, slot: int, work: Workspace) -> float:
    """Factorise the correlations of ``work.points``, and return the log determinant."""
    points = work.points
    factor = work.factors[slot]
    if deep.sets.shape[1] == 0:
        return dense_factor(points, deep.curve, nugget, factor, work.axes)
    nuggets = work.vectors[_NUGGETS]
    variances = work.variances[slot]
    log_det = 0.0
    for i in range(len(nuggets)):
        nuggets[i] = nugget
    fill_weights(points, nuggets, deep.sets, points, deep.curve, work.kriging, factor, variances)
    for i in range(len(variances)):
        variances[i] += nugget
        log_det += math.log(variances[i])
    return log_det


@step
def _quadratic(deep: Deep, slot: int, work: Workspace) -> float:
    """The quadratic form ``v' K⁻¹ v`` of the vector `_VALUES`, which may be overwritten."""
    v = work.vectors[_VALUES]
    weights = work.factors[slot]
    result = 0.0
    if deep.sets.shape[1] == 0:
        dense_whiten(weights, v)
    for i in range(len(v)):
        error = v[i]
        for j in range(min(i, deep.sets.shape[1])):
            error -= weights[i, j] * v[deep.sets[i, j]]
        result += error * error / (work.variances[slot, i] if deep.sets.shape[1] else 1.0)
    return result


@step
def _colour(deep: Deep, slot: int, v: Floats, work: Workspace) -> None:
    if deep.sets.shape[1] == 0:
        dense_colour(work.factors[slot], v)
        return
    for i in range(len(v)):
        v[i] *= math.sqrt(work.variances[slot, i])
        for j in range(min(i, deep.sets.shape[1])):
            v[i] += work.factors[slot, i, j] * v[deep.sets[i, j]]


@step
def _scale_node(values: Floats, node: int, log_theta: float, work: Workspace) -> None:
    factor = math.exp(-0.5 * log_theta)
    for i in range(len(values)):
        work.points[i, node] = factor * values[i, node]


@step
def _node_density(
    deep: Deep, chain: Chain, layer: int, node: int, slot: int, work: Workspace
) -> float:
    """The log density of a node of ``layer + 1``, given ``layer``."""
    for k in range(chain.layers.shape[2]):
        _scale_node(chain.layers[layer], k, chain.logs[layer, node], work)
    log_det = _factorise(deep, LATENT_NUGGET, slot, work)
    for i in range(len(deep.y)):
        work.vectors[_VALUES, i] = chain.layers[layer + 1, i, node]
    return -0.5 * (log_det + _quadratic(deep, slot, work))


@step
def _density(deep: Deep, chain: Chain, layer: int, work: Workspace) -> tuple[float, float]:
    """The log density of the layer after ``layer``, and its quadratic form if it is the output."""
    nodes = chain.layers.shape[2]
    slot = integer(0)
    value = 0.0
    if layer < len(chain.layers) - 1:
        for node in range(nodes):
            value += _node_density(deep, chain, layer, node, slot, work)
        return value, 0.0
    separable = len(deep.outer) > 1 and deep.outer[1] < nodes
    for k in range(nodes):
        _scale_node(chain.layers[layer], k, chain.logs[layer, k if separable else 0], work)
    log_det = _factorise(deep, math.exp(chain.logs[layer, nodes]), slot, work)
    for i in range(len(deep.y)):
        work.vectors[_VALUES, i] = deep.y[i]
    quadratic = _quadratic(deep, slot, work)
    shape = deep.priors[-1, 0]
    rate = deep.priors[-1, 1]
    value = -0.5 * log_det - (shape + 0.5 * len(deep.y)) * math.log(rate + 0.5 * quadratic)
    return value, quadratic


@step
def _accept(
    deep: Deep,
    chain: Chain,
    random: Random,
    t: int,
    layer: int,
    entry: int,
    old: float,
    log_ratio: float,
) -> bool:
    """Keep the proposal in `logs`, or restore ``old``. ``log_ratio`` is that of the likelihoods."""
    new = chain.logs[layer, entry]
    is_nugget = entry == chain.layers.shape[2]
    prior = deep.priors[layer + is_nugget]
    log_ratio += prior[0] * (new - old) - prior[1] * (math.exp(new) - math.exp(old))
    threshold = math.log(random.uniforms[t, layer, entry, _TEST])
    accepted = threshold < log_ratio and new > math.log(LEAST_NUGGET)
    chain.logs[layer, entry] = new if accepted else old
    growth = math.exp(random.rates[t] * (accepted - 0.4))
    chain.steps[layer, entry] = min(chain.steps[layer, entry] * growth, 3.0)
    return accepted


@step
def _elliptical_slice(
    deep: Deep,
    chain: Chain,
    random: Random,
    t: int,
    layer: int,
    node: int,
    current: float,
    work: Workspace,
) -> float:
    """Move a node of ``layer + 1`` along the ellipse through it and a draw from its prior."""
    values = chain.layers[layer + 1]
    prior_draw = work.vectors[_PRIOR_DRAW]
    start = work.vectors[_START]
    u = random.uniforms[t, layer, node]
    for i in range(len(start)):
        start[i] = values[i, node]
    full_ellipse = u[_FULL_ELLIPSE] < 0.05  # Now and then, so that a far move is always possible.
    width = 2 * math.pi if full_ellipse else chain.brackets[layer, node]
    level = current + math.log(u[_LEVEL])
    low = -width * u[_BRACKET]
    high = width * (1 - u[_BRACKET])
    for count in range(_ANGLES, UNIFORMS):
        angle = low + (high - low) * u[count]
        cosine = math.cos(angle)
        sine = math.sin(angle)
        for i in range(len(start)):
            values[i, node] = cosine * start[i] + sine * prior_draw[i]
        density, quadratic = _density(deep, chain, layer + 1, work)
        if density > level:
            change = random.rates[t] * (5.5 - min(count, 9)) * (not full_ellipse)
            bracket = chain.brackets[layer, node] * math.exp(0.5 * change)
            chain.brackets[layer, node] = min(bracket, 2 * math.pi)
            if layer + 2 == len(chain.layers):
                chain.summary[_DENSITY] = density
                chain.summary[_QUADRATIC] = quadratic
            return density
        low = angle if angle < 0 else low
        high = high if angle < 0 else angle
    for i in range(len(start)):
        values[i, node] = start[i]
    return current


@kernel
def sweep(deep: Deep, chain: Chain, random: Random, work: Workspace) -> None:
    last = len(chain.layers) - 1
    logs = chain.logs
    summary = chain.summary
    if math.isnan(summary[_DENSITY]):
        summary[_DENSITY], summary[_QUADRATIC] = _density(deep, chain, last, work)
    for t in range(len(random.rates)):
        for entry in deep.outer:
            old = logs[last, entry]
            logs[last, entry] += chain.steps[last, entry] * random.moves[t, last, entry]
            density, quadratic = _density(deep, chain, last, work)
            if _accept(deep, chain, random, t, last, entry, old, density - summary[_DENSITY]):
                summary[_DENSITY] = density
                summary[_QUADRATIC] = quadratic
        for layer in range(last - 1, -1, -1):
            current = summary[_DENSITY]
            if layer + 1 < last:
                current = _density(deep, chain, layer + 1, work)[0]
            for node in range(chain.layers.shape[2]):
                old = logs[layer, node]
                before = _node_density(deep, chain, layer, node, integer(0), work)
                logs[layer, node] += chain.steps[layer, node] * random.moves[t, layer, node]
                log_ratio = _node_density(deep, chain, layer, node, integer(1), work) - before
                slot = int(_accept(deep, chain, random, t, layer, node, old, log_ratio))
                for i in range(len(deep.y)):
                    work.vectors[_PRIOR_DRAW, i] = random.normals[t, layer, node, i]
                _colour(deep, slot, work.vectors[_PRIOR_DRAW], work)
                current = _elliptical_slice(deep, chain, random, t, layer, node, current, work)
