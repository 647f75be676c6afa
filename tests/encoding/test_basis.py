"""The decomposition of a field, against a dense SVD."""

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distgp.blocks.chunks import chunk_keys
from distgp.blocks.storage import MemoryArrayStore
from distgp.encoding.fields.decomposition import Anomalies, decompose
from distgp.encoding.fields.tiles import stage_field
from distgp.encoding.fields.truncation import Folds
from distgp.io.location import Location
from distgp.store.arrays import ZarrArrayStore


def matrix(runs, cells, decay, seed=0):
    rng, rank = np.random.default_rng(seed), min(runs, cells)
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in (runs, cells))
    return 5 + (left * np.arange(1, rank + 1) ** -decay) @ right.T


def modes_of(data, storage, count, weights=None):
    tiles, _ = stage_field(data, storage)
    anomalies = Anomalies(tiles, np.ones(len(data), bool), weights)
    modes = decompose(anomalies, count, np.arange(len(data)), 0, storage.scratch())
    subgrid = modes.subgrid.blank(data.shape[1:])
    cells = [modes.cells(box, subgrid) for box in chunk_keys(data.shape[1:], tiles.tile[1:])]
    mean, patterns, _ = (np.concatenate(part, axis=-1) for part in zip(*cells, strict=True))
    return modes, mean, patterns * anomalies.scale


@settings(max_examples=25)
@given(st.data())
def test_tiles_hold_the_archive_on_any_chunking(tmp_path_factory, data):
    shape = data.draw(st.lists(st.integers(1, 9), min_size=2, max_size=4))
    chunks = [data.draw(st.integers(1, size)) for size in shape]
    values = np.arange(np.prod(shape), dtype=data.draw(st.sampled_from(["f4", "f8"]))).reshape(
        shape
    )
    folder = ZarrArrayStore(Location.of(tmp_path_factory.mktemp("tiles")))
    with dask.config.set({"distgp.tile-size": data.draw(st.integers(4, 60))}):
        tiles, counts = stage_field(da.from_array(values, chunks), folder)
    seen = np.zeros(shape)
    for key in (key for group in tiles.groups() for key in group):
        np.testing.assert_array_equal(tiles.read(key).ravel(), values[key].ravel())
        seen[key] += 1
    assert (seen == 1).all()
    assert (counts == np.prod(shape[1:])).all()


@pytest.mark.parametrize("decay", [0.25, 1.0, 4.0])
@pytest.mark.parametrize(("shape", "chunks"), [((700, 400), (90, 400)), ((400, 700), (33, 150))])
def test_the_streaming_basis_is_within_a_thousandth_of_the_exact_svd(
    tmp_path, shape, chunks, decay
):
    values = matrix(*shape, decay)
    exact = np.linalg.svd(values - values.mean(axis=0), compute_uv=False)
    with dask.config.set({"distgp.exact-size": 10, "distgp.tile-size": 30_000}):
        modes, mean, patterns = modes_of(
            da.from_array(values, chunks), ZarrArrayStore(Location.of(tmp_path)), 48
        )
    for rank in 1, 7, 24:
        error = np.linalg.norm(values - mean - modes.scores[...][:, :rank] @ patterns[:rank])
        assert error == pytest.approx(np.linalg.norm(exact[rank:]), rel=1e-3)


@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
def test_weighted_modes_equal_the_dense_svd_even_where_the_weight_is_zero(shape):
    values, weights = matrix(*shape, 1.0), np.linspace(0, 1, shape[1])
    modes, mean, patterns = modes_of(values, MemoryArrayStore(), 10, weights)
    left = np.linalg.svd((values - values.mean(axis=0)) * np.sqrt(weights))[0][:, :5]
    expected = left @ left.T @ (values - values.mean(axis=0))
    np.testing.assert_allclose(modes.scores[:, :5] @ patterns[:5], expected, atol=1e-10)
    np.testing.assert_allclose(mean, values.mean(axis=0))


def test_truncation_errors_equal_refitting_without_each_run():
    values = matrix(20, 50, 0.7)
    modes, _, patterns = modes_of(values, MemoryArrayStore(), 50)
    folds, errors = Folds(modes.scores, np.arange(20), modes.energy, modes.variance, 20), []
    for i, own in enumerate(values):
        others = np.delete(values, i, axis=0)
        basis = np.linalg.svd(others - others.mean(axis=0))[2][:4]
        errors.append((own - others.mean(axis=0)) @ (np.eye(50) - basis.T @ basis))
    expected = np.array(errors).T @ errors / 20
    np.testing.assert_allclose(patterns.T @ folds.covariance(4) @ patterns, expected, atol=1e-12)
    assert folds.errors()[4] * modes.data.scale**2 == pytest.approx(np.trace(expected))
