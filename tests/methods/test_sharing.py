"""Components of a field that share a covariance, and with it their searches and factors."""

from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from examples import assert_same

import distgp
from distgp.methods.vecchia.model import VecchiaModel
from distgp.store.arrays import StoredArray
from distgp.testing import Simulator

METHOD = distgp.Vecchia(kernel="matern52", geometry="scaled", trend="constant", fit_size=300)
TIME = xr.DataArray(np.linspace(0, 1, 30), dims="time")


def _curves(a, b, c):
    """Smooth in ``a`` and ``b``, but for one pattern that varies fast with ``c`` alone."""
    return np.sin(9 * a * TIME + 3 * b) + 0.35 * np.sin(30 * c) * np.cos(np.pi * 29 * TIME)


curves = Simulator("y", dict.fromkeys("abc", (0.0, 1.0)), _curves)
TEST = curves.runs(400, seed=1, design="uniform")


def fit(method=METHOD, **options):
    basis = distgp.Basis(rank=5)
    options |= {"inputs": curves.inputs, "transforms": "none"}
    return distgp.fit(curves.runs(2000), method=method, basis=basis, **options)


def sharing_groups(emu):
    return [columns for _, columns in emu._state.models[0].groups()]


@pytest.fixture(scope="module")
def field():
    return fit()


def test_like_components_share_and_an_unlike_one_does_not(field):
    groups = sharing_groups(field)
    fast = int(abs(field.basis["y"].pattern.diff("time")).sum("time").argmax("component"))
    assert fast not in groups[0]
    assert len(groups) <= 3
    described = field.describe()["outputs"]["y"]["models"]
    for first, *others in groups:
        assert all(described[k]["shares_with"] == first for k in others)


def test_sharing_costs_little_accuracy_and_the_error_bars_hold(field):
    separate = fit(replace(METHOD, conditioning="nearest"))
    assert len(sharing_groups(separate)) == 5
    found, expected = field.score(TEST), separate.score(TEST)
    assert found.rmse < 1.03 * expected.rmse
    assert abs(found.coverage - expected.coverage) < 0.01


def test_together_they_predict_exactly_as_alone(field, tmp_path, monkeypatch):
    field.save(tmp_path / "model")
    monkeypatch.setattr(VecchiaModel, "shares_work", lambda model, other: False)
    alone = distgp.load(tmp_path / "model").predict(TEST)
    monkeypatch.undo()
    assert_same(field.predict(TEST), alone, 0)


def test_stored_components_share_alike_on_a_cluster(field, tmp_path, cluster):
    with dask.config.set({"distgp.block-size": 700, "distgp.cache-size": 1_000_000}):
        stored = fit(store=tmp_path / "model")
    assert all(part.stored_blocks for part in stored._state.models[0].parts())
    assert sharing_groups(stored) == sharing_groups(field)
    with cluster.get_client():
        found = stored.predict(TEST.chunk(run=250)).compute()
    assert_same(found, stored.predict(TEST))
    assert_same(found, field.predict(TEST), 1e-4)


def test_stored_components_read_the_coordinates_once(field, tmp_path, monkeypatch):
    read = []
    original = StoredArray.__getitem__

    def counted(array, key):
        read.append(array.where.name)
        return original(array, key)

    new = curves.runs(100, seed=2)
    with dask.config.set({"distgp.block-size": 700, "distgp.cache-size": 1_000_000}):
        field.save(tmp_path / "first")
        distgp.load(tmp_path / "first").update(new, refit=False, store=tmp_path / "longer")
        longer = distgp.load(tmp_path / "longer")
        monkeypatch.setattr(StoredArray, "__getitem__", counted)
        with dask.config.set(scheduler="synchronous"):
            found = longer.predict(TEST)
    groups = len(sharing_groups(longer))
    assert (read.count("blocks"), read.count("values")) == (4 * groups, 4 * (5 - groups))
    assert_same(found, field.update(new, refit=False).predict(TEST), 1e-6)
