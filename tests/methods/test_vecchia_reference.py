"""Vecchia's approximation against stored values: from dense algebra, and from the R packages."""

import numpy as np
import pytest
from examples import read_reference

from distgp.blocks.column import Runs
from distgp.blocks.ordering import exact_patches
from distgp.blocks.partition import memory_index
from distgp.kernels.likelihood import likelihood_terms
from distgp.kernels.maximin import maximin_order
from distgp.methods.covariances import covariance
from distgp.methods.geometry import Geometry
from distgp.methods.vecchia.likelihood import evaluate
from distgp.methods.vecchia.model import VecchiaModel
from distgp.methods.vecchia.parameters import Parameters


@pytest.fixture(scope="module")
def reference(reference_folder):
    return read_reference("vecchia", reference_folder)


def test_order_and_neighbours(reference):
    x, order, ranges = reference["x"], reference["order"], reference["ranges"]
    np.testing.assert_array_equal(maximin_order(x / ranges)[0], order)
    ranks = np.argsort(order)
    (patch,) = exact_patches(Runs(x, ranks, ranks), lambda x: x / ranges, 10)
    sets = np.append(patch.y, -1)[patch.sets]
    np.testing.assert_array_equal(sets[np.argsort(sets[:, -1]), :-1], reference["neighbours"])


@pytest.mark.parametrize("name", ["matern15", "matern25", "matern35", "matern45", "matern"])
def test_likelihood_gradient_and_information(reference, name):
    entry, order, free = reference["likelihood"][name], reference["order"], name == "matern"
    raw = np.array(entry["parameters"])
    x, y = reference["x"][order], reference["y"][order]
    curves = covariance(raw[4] if free else int(name[-2:]) / 10, differentiable=free)
    sets = np.column_stack([reference["neighbours"], np.arange(len(y))])
    terms = likelihood_terms(
        x / raw[1:4], np.vstack([y, np.ones(len(y)), x.T]), sets, curves, raw[-1]
    )
    found = evaluate(terms, len(y), raw[0])
    theirs = [0, 1, 2, 3, 5, 4] if free else [0, 1, 2, 3, 4]
    # R's derivative in the smoothness is a first-order difference.
    rtol = 1e-4 if free else 1e-7
    assert found.log_likelihood == pytest.approx(entry["loglik"], rel=1e-9)
    np.testing.assert_allclose(found.coefficients, entry["beta"], rtol=1e-7)
    np.testing.assert_allclose(found.gradient[theirs] / raw, entry["gradient"], rtol=rtol)
    information = found.information[np.ix_(theirs, theirs)] / np.outer(raw, raw)
    np.testing.assert_allclose(information, entry["information"], rtol=rtol)


def test_prediction_from_the_nearest_runs():
    reference = read_reference("vecchia")
    entry = reference["prediction"]
    parameters = Parameters(
        Geometry.scaled(1 / reference["ranges"]),
        entry["smoothness"],
        entry["nugget"],
        "constant",
        entry["variance"],
        np.array([entry["constant"]]),
    )
    runs = Runs(reference["x"], reference["y"], np.arange(len(reference["y"])))
    model = VecchiaModel(parameters, memory_index(runs, parameters), entry["neighbors"])
    mean, variance, noise, _ = model.predict(np.array(entry["points"])).column(0)
    np.testing.assert_allclose(mean, entry["means"], rtol=1e-9)
    np.testing.assert_allclose(variance, entry["variances"], rtol=1e-9)
    np.testing.assert_allclose(noise, entry["variance"] * entry["nugget"], rtol=1e-9)
