import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
import xarray as xr
from examples import INPUTS, PAPER, wave
from scipy import stats

import distgp
from distgp.design import evaluate, propose
from distgp.errors import OptionError

CANDIDATES = wave.points(40, seed=2)


@pytest.fixture(scope="module")
def few():
    return distgp.fit(wave.runs(25), inputs=INPUTS, method=PAPER)


@pytest.mark.parametrize("criterion", ["maximin", "variance", "alc", "imse", "ei", "entropy"])
def test_the_best_candidate_is_the_first_proposal(few, criterion):
    options = {"criterion": criterion, "threshold": 0.5 if criterion == "entropy" else None}
    values = evaluate(few, CANDIDATES, **options)
    best = values.isel(values.argmin(...) if criterion == "imse" else values.argmax(...))
    first = propose(few, 1, candidates=CANDIDATES, **options).squeeze()
    assert best.a == first.a
    assert best.item() == pytest.approx(first.criterion.item(), rel=1e-9)


def test_alc_and_entropy_at_every_candidate_follow_from_the_predictions(few):
    covariance = few.covariance(CANDIDATES).y.values / wave.runs(25).y.var().item()
    box = few._state.inputs
    x, z = (
        box.encode(box.locate(p).values) * few.relevance.values for p in (wave.runs(25), CANDIDATES)
    )
    dense = oracles.dense_gp(x, x[:, 0], z, 3.5, 0)[1]
    share = dense**2 / np.outer(np.diag(dense), np.diag(dense))
    np.testing.assert_allclose(
        evaluate(few, CANDIDATES), share @ np.diag(covariance) / 40, rtol=1e-4
    )
    predicted = few.predict(CANDIDATES)
    entropy = stats.bernoulli.entropy(stats.norm.cdf(0.5, predicted.y, predicted.y_sd))
    found = evaluate(few, CANDIDATES, criterion="entropy", threshold=0.5)
    np.testing.assert_allclose(found, entropy, atol=1e-9)


def test_a_grid_with_copies_and_gaps_keeps_its_layout(few):
    grid = xr.Dataset({"c": 12.0, "b": ("row", [1.0, np.nan, -1.0, 1.0])}, {"a": [0.9, 0.1, 0.5]})
    values = evaluate(few, grid, criterion="variance")
    assert values.dims == ("a", "row")
    ratio = values / few.predict(grid).y_sd ** 2
    assert ratio.isnull().sum() == values.isel(row=1).isnull().sum() == 3
    assert ratio.max() == pytest.approx(ratio.min().item())
    with pytest.raises(OptionError, match="threshold"):
        evaluate(few, grid, criterion="entropy")


@pytest.mark.parametrize(
    ("fixed", "labels"), [("bc", ["a (s)"]), ("c", ["a (s)", ""]), ("", ["a (s)", "b", "c"])]
)
def test_the_picture_marks_the_best(few, fixed, labels):
    candidates = CANDIDATES.assign({name: CANDIDATES[name].mean() for name in fixed})
    values = evaluate(few, candidates, criterion="imse")
    figure = distgp.plot.criterion(few, values)
    assert [ax.get_xlabel() for ax in figure.axes] == labels
    assert figure.axes[0].lines[-1].get_xdata() == values.a[values.argmin(...)].item()
    plt.close(figure)


def test_a_grid_is_drawn_as_a_mesh(few):
    grid = xr.Dataset({"c": 12.0}, {"a": [0.1, 0.5, 0.9], "b": [-1.0, 1.0]})
    values = evaluate(few, grid, criterion="variance")
    figure = distgp.plot.criterion(few, values)
    mesh = figure.axes[0].collections[0]
    np.testing.assert_array_equal(mesh.get_array(), values.transpose("b", "a"))
    plt.close(figure)
