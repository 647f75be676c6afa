"""Running one chain of a deep Gaussian process."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distgp.kernels.conditional import new_work
from distgp.kernels.dense import padded
from distgp.kernels.gibbs import UNIFORMS, Chain, Deep, Random, Workspace, sweep
from distgp.types import Floats


class Draws(NamedTuple):
    """Along (chain, draw), or along draws alone for one chain."""

    latent: Floats
    """(..., latent layer, run, node)"""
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
    """One sweep for each rate of adaptation."""
    layers, runs, nodes = chain.layers.shape
    size = max(min(1_000_000 // chain.layers.size, 500), 1)
    for own in (rates[start : start + size] for start in range(0, len(rates), size)):
        shape = (len(own), *chain.logs.shape)
        normals = rng.standard_normal((len(own), layers - 1, nodes, runs))
        random = Random(
            normals, rng.standard_normal(shape), 1 - rng.random((*shape, UNIFORMS)), own
        )
        sweep(deep, chain, random, workspace)


def run_chain(
    item: tuple[Chain, list[int]], deep: Deep, burn: int, thin: int, numbers: range
) -> tuple[Draws, Chain]:
    """Each draw has its own stream, by its number, so a continued chain equals a longer one."""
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
