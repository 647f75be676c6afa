"""What the blockwise order costs in log-likelihood: 5,000 runs in 16 blocks, Matérn 3/2."""

import dask
import numpy as np
from common import report
from scipy.spatial.distance import cdist

from distgp.blocks.column import Column, Runs
from distgp.blocks.ordering import blockwise_patches, exact_patches
from distgp.blocks.storage import MemoryArrayStore
from distgp.kernels.likelihood import likelihood_terms
from distgp.methods.covariances import covariance

COUNT, NUGGET = 5000, 1e-6


def half_log_det(patches):
    loaded = (patch.load() for patch in patches)
    terms = (likelihood_terms(p.x, p.y[None], p.sets, covariance(1.5), NUGGET) for p in loaded)
    return sum(own.log_det[0] for own in terms) / 2


def losses(inputs):
    """Of the blockwise and the exact order. Over all draws of the GP, only log dets differ."""
    x = np.random.default_rng(0).random((COUNT, inputs)) * np.geomspace(8, 2, inputs)
    runs, r = Runs(x, np.zeros(COUNT), np.arange(COUNT)), cdist(x, x)
    dense = np.linalg.slogdet((1 + r) * np.exp(-r) + NUGGET * np.eye(COUNT))[1] / 2
    with dask.config.set({"distgp.block-size": -(-COUNT // 16)}):
        column = Column(COUNT, runs, [lambda: runs], None)
        blockwise = blockwise_patches(column, np.array, 30, MemoryArrayStore())
    return half_log_det(blockwise) - dense, half_log_det(exact_patches(runs, np.array, 30)) - dense


if __name__ == "__main__":
    for inputs in 2, 8:
        ours, exact = losses(inputs)
        report(f"{inputs} inputs, loss of {ours:.1f} over {exact:.1f}", ours / exact, most=1.1)
