"""Metropolis steps for calibration. The caller draws the moves, and adapts them between calls.

The state is the logits of the parameters within their ranges, then the log of each output's noise.
The parameters move together. Each noise then moves on its own, which needs no new prediction.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from distgp.kernels.jit import kernel, step
from distgp.kernels.observations import (
    ReducedObservations,
    Workspace,
    fit_discrepancy,
    output_density,
)
from distgp.kernels.packed import Models, Plan, predict_packed
from distgp.types import Floats, Ints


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
    """Of each output, then of the parameters' prior."""
    x: Floats
    """(experiment, input), at the proposal."""


class Window(NamedTuple):
    heat: float
    """The power of the likelihood."""
    moves: Floats
    """(step, entry of the state)"""
    thresholds: Floats
    """(step, 1 + output): logs of uniform numbers."""
    states: Floats
    densities: Floats
    accepted: Floats


@step
def _look_up(table: Floats, share: float) -> float:
    if not 0 <= share <= 1:
        return -math.inf
    place = min(int(share * (len(table) - 1)), len(table) - 2)
    return float(
        table[place] + (share * (len(table) - 1) - place) * (table[place + 1] - table[place])
    )


@kernel
def noise_prior(priors: Priors, entry: int, log_sd: float) -> float:
    low = priors.ranges[entry, 0]
    high = priors.ranges[entry, 1]
    return _look_up(priors.densities[entry], (log_sd - low) / (high - low))


@kernel
def propose(priors: Priors, chain: Chain, move: Floats) -> None:
    prior = 0.0
    for i in range(chain.state.shape[1]):
        chain.state[1, i] = chain.state[0, i] + (move[i] if i < len(priors.columns) else 0.0)
    for i, column in enumerate(priors.columns):
        logit = chain.state[1, i]
        share = 1 / (1 + math.exp(-logit))
        prior += (
            _look_up(priors.densities[i], share)
            - abs(logit)
            - 2 * math.log1p(math.exp(-abs(logit)))
        )
        for experiment in range(len(chain.x)):
            chain.x[experiment, column] = priors.ranges[i, 0] + share * (
                priors.ranges[i, 1] - priors.ranges[i, 0]
            )
    chain.densities[1, -1] = prior


@step
def _take(a: Floats) -> None:
    flat = a.flat
    half = a.size // 2
    for i in range(half):
        flat[i] = flat[half + i]


@kernel
def decide(
    reduced: ReducedObservations,
    priors: Priors,
    chain: Chain,
    window: Window,
    i: int,
    workspace: Workspace,
) -> None:
    """Take or leave the proposal, whose predictions are in place. Then move each noise."""
    first = len(priors.columns)
    densities = chain.densities
    fit_discrepancy(reduced, chain.predicted[1], chain.bias[1], workspace)
    gain = densities[1, -1] - densities[0, -1]
    for o in range(len(reduced.outputs)):
        densities[1, o] = output_density(
            reduced, o, chain.predicted[1], chain.bias[1], chain.state[1, first + o], workspace
        )
        gain += window.heat * (densities[1, o] - densities[0, o])
    if gain > window.thresholds[i, 0] or window.thresholds[i, 0] == -math.inf:
        window.accepted[0] += 1
        _take(chain.state)
        _take(chain.predicted)
        _take(chain.bias)
        _take(densities)
    window.densities[i] = 0.0
    for o in range(len(reduced.outputs)):
        now = chain.state[0, first + o]
        if not reduced.outputs[o, 4] and window.moves[i, first + o] != 0:
            ahead = now + window.moves[i, first + o]
            density = output_density(
                reduced, o, chain.predicted[0], chain.bias[0], ahead, workspace
            )
            gain = noise_prior(priors, first + o, ahead) - noise_prior(priors, first + o, now)
            if gain + window.heat * (density - densities[0, o]) > window.thresholds[i, 1 + o]:
                window.accepted[1 + o] += 1
                chain.state[0, first + o] = ahead
                densities[0, o] = density
        window.densities[i] += densities[0, o]
    for entry in range(chain.state.shape[1]):
        window.states[i, entry] = chain.state[0, entry]


@kernel
def walk(
    models: Models,
    plan: Plan,
    reduced: ReducedObservations,
    priors: Priors,
    chain: Chain,
    window: Window,
    workspace: Workspace,
) -> None:
    for i in range(len(window.moves)):
        propose(priors, chain, window.moves[i])
        predict_packed(models, plan, chain.x, chain.predicted[1])
        decide(reduced, priors, chain, window, i, workspace)
