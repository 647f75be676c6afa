import dask
import numpy as np
import oracles
import pytest

from distgp.blocks.column import Column, Runs
from distgp.blocks.ordering import blockwise_patches, exact_patches, order_blocks
from distgp.blocks.storage import MemoryArrayStore
from distgp.kernels.likelihood import likelihood_terms
from distgp.methods.covariances import covariance


def column_of(x, y):
    runs = Runs(x, y, np.arange(len(y)))
    return Column(len(y), runs, [lambda: runs], None)


@pytest.mark.parametrize("shape", oracles.SHAPES)
def test_blockwise_neighbours_are_the_exact_nearest_earlier_ones(shape, small_blocks):
    x = oracles.cloud(np.random.default_rng(0), 500, 3, shape)
    column = column_of(x, np.arange(500.0))
    ordered, _ = order_blocks(column, np.array, MemoryArrayStore())
    rows = np.concatenate([ordered.read(block) for block in range(len(ordered.counts))])
    keys, seen = rows[np.argsort(rows[:, -1]), 3], []
    for stored in blockwise_patches(column, np.array, 6, MemoryArrayStore()):
        patch = stored.load()
        for *found, own in np.append(patch.y, -1).astype(int)[patch.sets]:
            assert found == oracles.nearest(x, keys, x[own], 6, keys < keys[own]).tolist()
            seen.append(own)
    assert sorted(seen) == list(range(500))


@pytest.mark.parametrize("dims", [2, 8])
def test_the_blockwise_order_is_nearly_as_good_as_the_exact_one(dims):
    x = np.random.default_rng(0).random((5000, dims)) * np.geomspace(8, 2, dims)
    column = column_of(x, np.zeros(5000))
    r = oracles.cdist(x, x)
    exact = np.log(np.diag(np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-6 * np.eye(5000)))).sum()

    def expected_loss(patches):
        """The mean loss of log-likelihood over all draws of the GP is half the gain in log det."""
        loaded = (patch.load() for patch in patches)
        terms = (likelihood_terms(p.x, p.y[None], p.sets, covariance(1.5), 1e-6) for p in loaded)
        return sum(t.log_det[0] for t in terms) / 2 - exact

    with dask.config.set({"distgp.block-size": 313}):
        blockwise = blockwise_patches(column, np.array, 30, MemoryArrayStore())
    assert len(blockwise) == 16
    assert (
        0
        < expected_loss(blockwise)
        < 1.1 * expected_loss(exact_patches(column.sample, np.array, 30))
    )
