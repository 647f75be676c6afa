"""The NumPy code that spares a small fit the compiler, against the kernels."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distgp.blocks.index import MemoryIndex
from distgp.kernels import exact, rowwise, search, warp
from distgp.methods.covariances import SMOOTHNESS, covariance
from distgp.methods.exact import algebra


@given(st.integers(0, 999), st.sampled_from([1, 2, 33, 128]), st.sampled_from(oracles.SHAPES))
def test_the_search_is_the_same_bit_for_bit(seed, count, shape):
    rng = np.random.default_rng(seed)
    dims = 1 + seed % 9
    x = oracles.cloud(rng, count, dims, shape)
    keys = rng.permutation(count).astype(float)
    index = MemoryIndex(np.column_stack([x, keys]), dims)
    groups = rng.integers(3, size=(2, count)).astype(np.uint16)
    cases = [
        search.make_queries(rng.normal(0.5, 1, (9, dims))),
        search.make_queries(x, before=keys),
        search.make_queries(x, skip=keys),
        search.make_queries(x, beyond=0.0),
        search.make_queries(x)._replace(groups=groups, skip_groups=groups.T.copy()),
    ]
    for queries in cases:
        found = search.nearest_among_few(index.rows, dims, queries, 40)
        np.testing.assert_equal(found, search.nearest(index._tree, queries, 40))


@pytest.mark.parametrize("columns", [2, 3])
def test_the_embedding_is_the_same_bit_for_bit(columns, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(0.5, 0.5, (100, 9))
    shapes = rng.uniform([-8, -0.9, 0], [8, 1.9, 0.2], (9, 3))[:, :columns]
    shapes[0, 0] = 0.0
    matrix = rng.normal(size=(9, 5))
    compiled = rowwise.embed(np.vstack([x, x]), shapes, matrix)[:100]
    for module in rowwise, warp:
        monkeypatch.setattr(module, "is_loaded", lambda kernel: False)
    monkeypatch.setattr(rowwise, "_product", None)
    monkeypatch.setattr(warp, "fill_warp", None)
    np.testing.assert_array_equal(rowwise.embed(x, shapes, matrix), compiled)


@pytest.mark.parametrize("smoothness", SMOOTHNESS.values())
@pytest.mark.parametrize("weights", [[], [1.0, 1.0, 1.0], [0.2, 1.0, 0.7]])
@pytest.mark.parametrize("scale", [3.0, 500.0])
def test_the_dense_algebra_agrees_to_rounding(smoothness, weights, scale):
    rng = np.random.default_rng(0)
    z = scale * rng.random((37, 3))
    z[1] = z[0]
    rows = np.hstack([z, rng.random((37, 2))])
    value, slope, _ = covariance(smoothness)
    dense = exact.DenseKernel(3, value, slope, np.array(weights), np.array([0.3, 0.1]))
    matrix = exact.covariances(rows, rows, dense)
    np.testing.assert_allclose(algebra.covariance_matrix(rows, dense), matrix, atol=1e-14)

    derivatives = rng.integers(3 + len(weights), size=11)
    arguments = z, dense, matrix, derivatives, rng.normal(size=(11, 37))
    pairs = algebra.derivative_products(*arguments), exact.derivative_products(*arguments)
    for found, expected in zip(*pairs, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)

    factor = exact.pack_factor(np.linalg.cholesky(matrix + 0.01 * np.eye(37)))
    points = rows[:5] + 0.1
    rest = dense, factor, rng.normal(size=(2, 37))
    found = algebra.whitened_covariances(rows, points, *rest)
    np.testing.assert_allclose(
        found, exact.whitened_products(rows, points, *rest, True), atol=1e-11
    )
    np.testing.assert_array_equal(
        algebra.whitened_covariances(rows, points[:1], *rest), found[:, :1]
    )
