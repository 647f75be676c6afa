import numpy as np
import oracles
from hypothesis import given
from hypothesis import strategies as st

from distgp.blocks.index import BlockIndex, MemoryIndex
from distgp.blocks.partition import write_blocks
from distgp.kernels.maximin import maximin_order
from distgp.kernels.search import make_queries
from distgp.kernels.tree import kd_order

clouds = st.builds(
    lambda seed, count, dims, shape: oracles.cloud(np.random.default_rng(seed), count, dims, shape),
    st.integers(0, 999),
    st.sampled_from([1, 2, 7, 31, 33, 256, 257, 700, 2100]),
    st.integers(1, 9),
    st.sampled_from(oracles.SHAPES),
)


def index_of(x, keys, block):
    rows, dims = np.column_stack([x, keys]), x.shape[1]
    if block is None:
        return MemoryIndex(rows, dims)
    blocks = np.zeros((-(-len(x) // block), block, dims + 1))
    return BlockIndex(blocks, *write_blocks(rows[kd_order(x)], dims, blocks, 0))


def found_keys(index, queries, count):
    keys = np.full((len(queries.points), count), -2.0)
    for which, rows, sets, _ in index.search(queries, count):
        keys[which] = np.append(rows[:, -1], -1)[sets]
    return keys


@given(clouds, st.sampled_from([1, 5, 30, 140]), st.sampled_from([None, 5, 64, 300]))
def test_search_equals_brute_force_with_ties(x, count, block):
    rng = np.random.default_rng(len(x))
    keys = rng.permutation(len(x)).astype(float)
    index, own = index_of(x, keys, block), rng.integers(len(x), size=12)
    outside = rng.normal(0.5, 1, (12, x.shape[1]))
    cases = [
        (make_queries(outside), lambda i: None),
        (make_queries(x[own]), lambda i: None),
        (make_queries(x[own], before=keys[own]), lambda i: keys < keys[own[i]]),
        (make_queries(x[own], skip=keys[own]), lambda i: keys != keys[own[i]]),
        (make_queries(x[own], beyond=0.0), lambda i: (x != x[own[i]]).any(axis=1)),
    ]
    for queries, allowed in cases:
        expected = [
            oracles.nearest(x, keys, p, count, allowed(i)) for i, p in enumerate(queries.points)
        ]
        np.testing.assert_array_equal(
            found_keys(index, queries, count), np.append(keys, -1)[expected]
        )


@given(clouds)
def test_maximin_equals_brute_force_with_ties(x):
    np.testing.assert_array_equal(maximin_order(x)[0], oracles.maximin(x))


def test_near_ties_are_settled_in_float64():
    x = 1 + 1e-12 * np.arange(300.0)[::-1, None]
    keys = found_keys(index_of(x, np.arange(300.0), None), make_queries(np.zeros((1, 1))), 3)
    assert keys.tolist() == [[299, 298, 297]]
