"""Models that wrap models."""

from dataclasses import replace

import numpy as np
import pytest
from examples import INPUTS, PAPER, ripple, wave

import distgp
from distgp.blocks.column import Runs
from distgp.emulator.storage import read_model, write_model
from distgp.io.location import Location
from distgp.methods.registry import restore_model
from distgp.methods.vecchia.search import Candidate
from distgp.models.averaged import Averaged
from distgp.models.concatenated import concatenated
from distgp.models.residual import Residual
from distgp.store.arrays import ZarrArrayStore
from distgp.testing import Simulator
from distgp.validation.validate import Validator

TRENDED = replace(PAPER, trend="global", neighbors=30, fit_size=300)
additive = Simulator(
    "y",
    dict.fromkeys("abcdef", (0.0, 1.0)),
    lambda **x: sum(np.sin(k + 7 * value) for k, value in enumerate(x.values())),
)


@pytest.fixture(scope="module")
def trended():
    return distgp.fit(wave.runs(900), inputs=INPUTS, method=TRENDED, transforms="none")


@pytest.fixture(scope="module")
def with_exact_trend():
    method = distgp.Vecchia(kernel="matern52", geometry="scaled", neighbors=20, fit_size=300)
    emu = distgp.fit(additive.runs(2100), inputs=additive.inputs, method=method)
    assert emu._state.models[0].find(Residual).trend.kind == "exact_trend"
    return emu


@pytest.mark.parametrize("which", ["trended", "with_exact_trend"])
def test_a_group_is_predicted_as_by_a_trend_and_neighbours_without_it(which, request):
    """The oracle fits the trend again and indexes its residuals, all without the group."""
    emu = request.getfixturevalue(which)
    state = emu._state
    (output,) = state.outputs
    rows, inputs, scalars = state.table.sample(state.table.size, state.seed)
    runs = Runs(state.inputs.encode(inputs), output.encode(scalars[:, 0]), rows)
    groups = np.minimum(3 * state.inputs.encode(state.table.inputs)[:, 0], 2).astype(int)
    inside = groups[rows] == 2
    residual = state.models[0].find(Residual)
    rest = runs.take(~inside)
    candidate = Candidate(residual.model.parameters, residual.trend.refitted(rest))
    oracle = candidate.on_sample(rest, Validator(emu._predictor.splitter), residual.model.neighbors)
    expected = output.location(oracle.predict(runs.x[inside]).mean)
    plain = replace(
        state.models[0], model=replace(residual, model=replace(residual.model, cells=None))
    )
    found = distgp.Emulator(replace(state, models=(plain,))).cross_validate(by=groups).y.values
    np.testing.assert_allclose(found[rows[inside]], expected, atol=1e-4)  # Single precision.
    assert emu.score(by=groups).rmse > 20 * emu.score().rmse


def test_a_stored_trend_holds_groups_out_on_a_cluster(trended, client, small_blocks, tmp_path):
    groups = np.arange(900) // 60
    trended.save(tmp_path / "m")
    found = distgp.load(tmp_path / "m").cross_validate(by=groups)
    assert found.y.chunks
    np.testing.assert_allclose(found.y, trended.cross_validate(by=groups).y, atol=1e-9)


def test_a_named_trend_on_a_grid_is_scored_without_the_held_out_levels():
    a, b = np.array(np.meshgrid(np.linspace(0, 1, 7), np.linspace(0, 1, 60))).reshape(2, -1)
    runs = {"a": a, "b": b, "y": np.sin(7 * a + b)}
    trended, plain = (
        distgp.fit(runs, inputs=["a", "b"], method=replace(TRENDED, trend=trend)).score().rmse
        for trend in ("global", "constant")
    )
    assert trended > 0.2 * plain


def test_a_tree_of_models_survives_a_store(trended, tmp_path):
    calibrated = trended._state.models[0]
    tree = replace(calibrated, model=Averaged(calibrated.model, calibrated.model.trend, 0.3))
    group = ZarrArrayStore(Location.of(tmp_path))
    restored = restore_model(read_model(write_model(tree.state(), group), group, whole=False))
    x = np.random.default_rng(0).random((20, 3))
    assert [model.kind for model in restored.walk()] == [
        "calibrated",
        "averaged",
        "residual",
        "vecchia",
        "global_trend",
    ]
    np.testing.assert_array_equal(restored.predict(x), tree.predict(x))


def test_columns_taken_apart_and_joined_predict_the_same():
    emu = distgp.fit(ripple.runs(30), inputs=["a", "b"], method=PAPER, basis=distgp.Basis(rank=4))
    (model,) = emu._state.models
    x = np.random.default_rng(0).random((7, 2))
    joined = concatenated([model.take(range(2, 4)), model.column(0)])
    np.testing.assert_array_equal(joined.predict(x).pack(), model.predict(x).pack()[..., [2, 3, 0]])
    np.testing.assert_array_equal(
        joined.take(range(1, 3)).gradient(x), model.gradient(x)[..., [3, 0]]
    )
