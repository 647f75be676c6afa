"""Global lengthscales from bootstrapped subsamples, as in FlaGP (section 3.1.1)."""

from dataclasses import replace

import numpy as np

from distgp.blocks.column import Runs
from distgp.blocks.tasks import run
from distgp.kernels.tree import kd_order
from distgp.methods.geometry import Geometry
from distgp.methods.local.options import LocalGPOptions
from distgp.methods.vecchia.fisher_scoring import fisher_scoring
from distgp.methods.vecchia.likelihood import ConditioningSets
from distgp.methods.vecchia.parameters import Parameters
from distgp.types import Floats, Ints

_SIZE = 256
_BOOTSTRAPS = 5


def block_latin_hypercube(x: Floats, rng: np.random.Generator, size: int = _SIZE) -> Ints:
    """The runs in the blocks of a Latin hypercube of blocks, which keeps short and long distances.

    With many inputs such blocks are nearly empty, so further hypercubes are added.
    """
    runs, inputs = x.shape
    parts = max(int((runs / size) ** (1 / max(inputs - 1, 1))), 2)
    blocks = np.argsort(np.argsort(x, axis=0), axis=0) * parts // runs
    chosen = np.zeros(runs, bool)
    for _ in range(200):
        hypercube = rng.permuted(np.tile(np.arange(parts), (inputs, 1)), axis=1).T
        hypercube[:, 0] = np.arange(parts)
        chosen |= (blocks == hypercube[blocks[:, 0]]).all(axis=1)
        if chosen.sum() >= size // 2:
            return rng.permutation(np.flatnonzero(chosen))[: 2 * size]
    return stratified(x, rng, size)


def stratified(x: Floats, rng: np.random.Generator, size: int) -> Ints:
    """Draw one run from each of ``size`` compact strata with equal numbers of runs."""
    edges = np.arange(size + 1) * len(x) // size
    return kd_order(x)[rng.integers(edges[:-1], edges[1:])]


def _on_subsample(runs: Runs, start: Parameters, fit_nugget: bool) -> Parameters:
    data = ConditioningSets(runs, 30)
    return fisher_scoring(data, start, fit_nugget=fit_nugget, fit_smoothness=False, tolerance=0.3)


def bootstrap(
    sample: Runs, options: LocalGPOptions, start: Parameters, fit_nugget: bool
) -> Parameters:
    """The median ranges and nugget over fits to subsamples of the runs."""
    rng = np.random.default_rng(sample.ids[:8])
    size = options.scaling_size or _SIZE
    repeats = options.scaling_repeats or _BOOTSTRAPS
    draw = stratified if options.scaling == "stratified" else block_latin_hypercube
    subsamples = (
        [sample]
        if len(sample.y) <= size
        else [sample.take(draw(sample.x, rng, size)) for _ in range(repeats)]
    )
    estimates = run(_on_subsample, subsamples, start, fit_nugget, local=True)
    relevance = np.median([p.geometry.relevance() for p in estimates], axis=0)
    geometry = Geometry.scaled(relevance) if relevance.any() else estimates[0].geometry
    return replace(
        estimates[0], geometry=geometry, nugget=float(np.median([p.nugget for p in estimates]))
    )
