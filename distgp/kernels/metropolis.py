"""Metropolis steps for calibration. The caller draws the moves, and adapts them between calls.

The state is the logits of the parameters within their ranges, then the log of each output's noise.
The parameters move together. Each noise then moves separately, which needs no new prediction.
"""

import math
from typing import NamedTuple

from distgp.kernels.jit import kernel, step
from distgp.kernels.observations import (
    NOISE_KNOWN,
    ReducedObservations,
    Workspace,
    fit_discrepancy,
    output_density,
)
from distgp.kernels.packed import Models, Plan, predict_packed
from distgp.types import Floats, Ints

CURRENT, PROPOSED = range(2)  # The first axis of a `Chain`'s arrays.


class Priors(NamedTuple):
    columns: Ints
    """Each parameter's place among the inputs."""
    ranges: Floats
    """(entry of the state, 2): in the unit box, or of the log of the noise."""
    densities: Floats
    """(entry of the state, node): log densities at even steps over the ranges."""


class Chain(NamedTuple):
    """Along their first axis, the arrays hold the current state, then the proposal."""

    state: Floats
    predicted: Floats
    bias: Floats
    densities: Floats
    """The log likelihood of each output, then the log prior of the parameters."""
    x: Floats
    """(experiment, input), at the proposal."""


class Window(NamedTuple):
    """The random numbers for a series of steps, and arrays for its results."""

    inverse_temperature: float
    """The power of the likelihood."""
    moves: Floats
    """(step, entry of the state)"""
    thresholds: Floats
    """(step, 1 + output): logs of uniform numbers."""
    states: Floats
    densities: Floats
    accepted: Floats


@step
def _interpolate(table: Floats, share: float) -> float:
    if not 0 <= share <= 1:
        return -math.inf
    position = share * (len(table) - 1)
    node = min(int(position), len(table) - 2)
    return float(table[node] + (position - node) * (table[node + 1] - table[node]))


@kernel
def noise_prior(priors: Priors, entry: int, log_sd: float) -> float:
    low = priors.ranges[entry, 0]
    high = priors.ranges[entry, 1]
    return _interpolate(priors.densities[entry], (log_sd - low) / (high - low))


@kernel
def propose(priors: Priors, chain: Chain, move: Floats) -> None:
    prior = 0.0
    for i in range(chain.state.shape[1]):
        change = move[i] if i < len(priors.columns) else 0.0
        chain.state[PROPOSED, i] = chain.state[CURRENT, i] + change
    for i, column in enumerate(priors.columns):
        logit = chain.state[PROPOSED, i]
        share = 1 / (1 + math.exp(-logit))
        density = _interpolate(priors.densities[i], share)
        prior += density - abs(logit) - 2 * math.log1p(math.exp(-abs(logit)))
        low = priors.ranges[i, 0]
        for experiment in range(len(chain.x)):
            chain.x[experiment, column] = low + share * (priors.ranges[i, 1] - low)
    chain.densities[PROPOSED, -1] = prior


@step
def _accept(a: Floats) -> None:
    flat = a.flat
    half = a.size // 2
    for i in range(half):
        flat[i] = flat[half + i]


@kernel
def accept_or_reject(
    reduced: ReducedObservations,
    priors: Priors,
    chain: Chain,
    window: Window,
    i: int,
    work: Workspace,
) -> None:
    """Accept or reject the proposal, whose predictions are in place. Then move each noise."""
    first = len(priors.columns)
    predicted = chain.predicted
    bias = chain.bias
    densities = chain.densities
    power = window.inverse_temperature
    fit_discrepancy(reduced, predicted[PROPOSED], bias[PROPOSED], work)
    log_ratio = densities[PROPOSED, -1] - densities[CURRENT, -1]
    for o in range(len(reduced.outputs)):
        log_sd = chain.state[PROPOSED, first + o]
        density = output_density(reduced, o, predicted[PROPOSED], bias[PROPOSED], log_sd, work)
        densities[PROPOSED, o] = density
        log_ratio += power * (density - densities[CURRENT, o])
    if log_ratio > window.thresholds[i, 0] or window.thresholds[i, 0] == -math.inf:
        window.accepted[0] += 1
        _accept(chain.state)
        _accept(predicted)
        _accept(bias)
        _accept(densities)
    window.densities[i] = 0.0
    for o in range(len(reduced.outputs)):
        entry = first + o
        current = chain.state[CURRENT, entry]
        if not reduced.outputs[o, NOISE_KNOWN] and window.moves[i, entry] != 0:
            proposed = current + window.moves[i, entry]
            density = output_density(reduced, o, predicted[CURRENT], bias[CURRENT], proposed, work)
            log_ratio = noise_prior(priors, entry, proposed) - noise_prior(priors, entry, current)
            if log_ratio + power * (density - densities[CURRENT, o]) > window.thresholds[i, 1 + o]:
                window.accepted[1 + o] += 1
                chain.state[CURRENT, entry] = proposed
                densities[CURRENT, o] = density
        window.densities[i] += densities[CURRENT, o]
    for entry in range(chain.state.shape[1]):
        window.states[i, entry] = chain.state[CURRENT, entry]


@kernel
def run_window(
    models: Models,
    plan: Plan,
    reduced: ReducedObservations,
    priors: Priors,
    chain: Chain,
    window: Window,
    work: Workspace,
) -> None:
    for i in range(len(window.moves)):
        propose(priors, chain, window.moves[i])
        predict_packed(models, plan, chain.x, chain.predicted[PROPOSED])
        accept_or_reject(reduced, priors, chain, window, i, work)
