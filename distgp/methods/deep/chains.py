"""The sampling of one Markov chain of a deep Gaussian process."""

from typing import NamedTuple

import numpy as np

from distgp.kernels.conditional import new_work
from distgp.kernels.dense import padded
from distgp.kernels.gibbs import UNIFORMS, Chain, Deep, Random, Workspace, sweep
from distgp.types import Floats


class Draws(NamedTuple):
    """The kept states of the chains, along (chain, draw), or along draws alone for one chain."""

    latent: Floats
    """The values of the latent layers, as (..., latent layer, run, node)."""
    logs: Floats
    summary: Floats


def new_workspace(deep: Deep, nodes: int) -> Workspace:
    runs, count = deep.sets.shape
    return Workspace(
        np.zeros((2, runs, count or padded(runs))),
        np.empty((2, runs)),
        np.empty((runs, nodes)),
        np.empty((4, runs)),
        np.empty((nodes, 0 if count else padded(runs))),
        new_work(count, nodes),
    )


def advance(
    deep: Deep, chain: Chain, workspace: Workspace, rates: Floats, rng: np.random.Generator
) -> None:
    """Advance a chain in place, by one sweep for each rate of adaptation."""
    layers, runs, nodes = chain.layers.shape
    size = max(min(1_000_000 // chain.layers.size, 500), 1)
    for start in range(0, len(rates), size):
        batch = rates[start : start + size]
        shape = (len(batch), *chain.logs.shape)
        normals = rng.standard_normal((len(batch), layers - 1, nodes, runs))
        moves = rng.standard_normal(shape)
        uniforms = 1 - rng.random((*shape, UNIFORMS))
        sweep(deep, chain, Random(normals, moves, uniforms, batch), workspace)


def run_chain(
    item: tuple[Chain, list[int]], deep: Deep, burn: int, thin: int, numbers: range
) -> tuple[Draws, Chain]:
    """Run a chain, and return its kept draws and its last state.

    Each draw is seeded by its number, so that a continued chain equals a longer one.
    """
    chain = Chain(*(array.copy() for array in item[0]))
    seed = item[1]
    workspace = new_workspace(deep, chain.layers.shape[2])
    kept = []
    rates = np.maximum(2 / np.sqrt(4 + np.arange(burn)), 0.03)
    advance(deep, chain, workspace, rates, np.random.default_rng([*seed, 0, numbers.start]))
    for number in numbers:
        advance(deep, chain, workspace, np.zeros(thin), np.random.default_rng([*seed, 1, number]))
        kept.append((chain.layers[1:].copy(), chain.logs.copy(), chain.summary.copy()))
    return Draws(*map(np.array, zip(*kept, strict=True))), chain
