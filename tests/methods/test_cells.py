"""Points that share the neighbours of their cell, and the choice of when they may."""

from dataclasses import replace

import dask
import numpy as np
import oracles
import pytest
from examples import assert_same, leaf, model_of

import distgp
from distgp.blocks.column import Runs
from distgp.blocks.partition import memory_index
from distgp.kernels.lattice import nearest_sites
from distgp.methods.geometry import Geometry
from distgp.methods.vecchia.cells import Cells
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.parameters import Parameters
from distgp.testing import Simulator
from distgp.validation.holdout import HeldOut

METHOD = distgp.Vecchia(kernel="matern32", geometry="scaled", trend="constant", fit_size=400)
hills = Simulator("y", {"a": (0, 1), "b": (0, 1)}, lambda a, b: np.sin(9 * a) * abs(b - 0.4) ** 1.5)


def model_with_cells(x, count):
    runs = Runs(x, np.sin(x @ [5.0, 3.0]), np.arange(len(x)))
    p = Parameters(Geometry.scaled(np.array([9.0, 4.0])), 1.5, 0.0, "zero")
    model = VecchiaModel.of(p, memory_index(runs, p), 20, runs)
    return replace(model, cells=Cells.of(p.embed(x), count)), runs


def test_a_site_is_the_nearest_of_the_lattice():
    points = np.random.default_rng(0).uniform(-1.4, 1.4, (300, 4))
    cubic = np.stack(np.meshgrid(*[np.arange(-2.0, 3)] * 4), axis=-1).reshape(-1, 4)
    lattice = np.vstack([cubic, cubic + np.array([0.5, 0.5, 0.5, 0])])
    nearest = ((points[:, None] - lattice) ** 2).sum(axis=2).argmin(axis=1)
    sites, keys = nearest_sites(points, 3, np.full(4, 12))
    np.testing.assert_array_equal(sites, lattice[nearest])
    np.testing.assert_array_equal(keys[:, None] == keys, nearest[:, None] == nearest)


def test_a_point_gets_the_dense_gp_of_its_cells_neighbours():
    rng = np.random.default_rng(0)
    model, runs = model_with_cells(rng.random((500, 2)), 400)
    x = rng.uniform(0.3, 0.5, (200, 2))
    z = model.parameters.embed(x)
    rows = model.parameters.embed(runs.x)
    assert sum(len(batch.sets) for batch in model.conditioning.sets(z)) < 30
    found = model.predict(x).pack()[..., 0]
    for point, centre, moments in zip(z, model.cells.centres(z), found, strict=True):
        near = np.argsort(((rows - centre) ** 2).sum(axis=1))[:20]
        mean, variance = oracles.dense_gp(rows[near], runs.y[near], point[None], 1.5, 1e-12)
        np.testing.assert_allclose(moments[:2], [mean[0], variance[0, 0]], atol=1e-9)


def test_runs_are_interpolated_where_they_crowd_into_a_cell():
    rng = np.random.default_rng(1)
    crowds = [0.4 + width * rng.random((150, 2)) for width in (0.1, 0.02, 0.002)]
    model, runs = model_with_cells(np.vstack([rng.random((300, 2)), *crowds]), 60)
    z = model.parameters.embed(runs.x)
    batches = list(model.conditioning.sets(z))
    assert len(batches) == 4, "three sizes of cell, and then a set for each point"
    assert sorted(np.concatenate([batch.which for batch in batches])) == list(runs.ids)
    for which, rows, sets, owners, _ in batches:
        assert (rows[sets[owners], 2] == which[:, None]).any(axis=1).all()
    np.testing.assert_allclose(model.predict(runs.x).mean[:, 0], runs.y, atol=1e-7)


def test_a_held_out_run_is_predicted_without_itself_and_its_copy():
    x = np.random.default_rng(2).random((300, 2))
    model, runs = model_with_cells(np.vstack([x, x[:50]]), 300)
    held_out = HeldOut(runs.ids[:100], np.empty((0, 0), np.uint16))
    for which, rows, sets, owners, _ in model.conditioning.sets(
        model.parameters.embed(x[:100]), held_out
    ):
        ids = np.where(sets >= 0, rows[sets, 2] % 300, -1)[owners]
        assert not (ids == which[:, None]).any()
    assert model.predict(x[:100], held_out).variance.min() > 1e-7


@pytest.fixture(scope="module")
def fitted():
    runs = hills.runs(2400)
    return [
        distgp.fit(runs, inputs=hills.inputs, method=method, transforms="none")
        for method in (METHOD, replace(METHOD, conditioning="nearest"))
    ]


def test_cells_are_chosen_at_little_cost_and_their_error_bars_hold(fitted):
    shared, nearest = map(model_of, fitted)
    assert shared["cells"]
    assert shared["neighbors"] < 140
    assert (nearest["cells"], nearest["neighbors"]) == (None, 140)
    test = hills.runs(4000, seed=1, design="uniform")
    shared, nearest = (emu.score(test) for emu in fitted)
    assert shared.crps < 1.1 * nearest.crps
    assert 0.93 < shared.coverage < 0.98


def test_a_prediction_does_not_depend_on_its_companions(fitted, tmp_path, client):
    emu = fitted[0]
    points = hills.points(3000, seed=2)
    few = {"run": slice(0, None, 100)}
    expected = emu.predict(points).isel(few)
    assert_same(emu.predict(points.isel(few)), expected, 0)
    with dask.config.set({"distgp.block-size": 700, "distgp.cache-size": 200_000}):
        emu.save(tmp_path / "model")
        stored = distgp.load(tmp_path / "model")
    assert leaf(stored).stored_blocks
    assert_same(stored.predict(points.isel(few).chunk(run=17)).compute(), expected, 0)


def test_gradients_and_covariances_are_those_of_the_cells(fitted):
    emu = fitted[0]
    points = hills.points(40, seed=3)
    ahead, behind = (emu.predict(points.assign(a=points.a + step)).y for step in (1e-6, -1e-6))
    np.testing.assert_allclose(
        emu.gradient(points).y.sel(input="a"), (ahead - behind) / 2e-6, atol=2e-5
    )
    variance = np.diag(emu.covariance(points).y)
    np.testing.assert_allclose(variance, emu.predict(points).y_sd ** 2, rtol=1e-9)


def test_nothing_is_given_up_where_it_would_cost_accuracy():
    names = [f"x{i}" for i in range(14)]
    wide = Simulator(
        "y", dict.fromkeys(names, (0, 1)), lambda **x: sum(np.sin(2 * v) for v in x.values())
    )
    method = replace(METHOD, kernel="matern72", fit_size=200)
    model = model_of(distgp.fit(wide.runs(2000), inputs=names, method=method, transforms="none"))
    assert (model["cells"], model["neighbors"]) == (None, 140)


def test_a_number_of_neighbours_that_is_given_stands():
    method = replace(METHOD, neighbors=50)
    emu = distgp.fit(hills.runs(2000), inputs=hills.inputs, method=method, transforms="none")
    assert model_of(emu)["neighbors"] == 50
    with pytest.raises(distgp.DistGPError, match="conditioning"):
        distgp.Vecchia(conditioning="cells")


def test_noise_does_not_hide_a_worse_mean():
    runs = hills.runs(4000)
    runs["y"] = runs.y + np.random.default_rng(0).normal(0, 0.1, 4000)
    test = hills.runs(2000, seed=1, design="uniform")
    shared, nearest = (
        distgp.fit(runs, inputs=hills.inputs, method=method, transforms="none").score(test).rmse
        for method in (METHOD, replace(METHOD, conditioning="nearest"))
    )
    assert shared < 1.05 * nearest
