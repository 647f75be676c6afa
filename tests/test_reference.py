"""Against the numbers of the papers' own R packages."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distgp
from distgp.blocks.column import Runs
from distgp.blocks.ordering import exact_patches
from distgp.cli.main import run
from distgp.kernels.likelihood import likelihood_terms
from distgp.kernels.maximin import maximin_order
from distgp.methods.covariances import covariance
from distgp.methods.vecchia.likelihood import evaluate


@pytest.fixture(scope="module")
def reference(shared):
    found = json.loads((shared / "reference/vecchia.json").read_text())
    return {k: np.array(v) if isinstance(v, list) else v for k, v in found.items()}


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


def test_kin40k_from_the_shell(shared, tmp_path):
    train, test = (str(shared / f"data/kin40k/{name}.csv.gz") for name in ("train", "test"))
    model, out = str(tmp_path / "model.zarr"), str(tmp_path / "out.csv")
    assert run(["fit", train, "--inputs", "x1,x2,x3,x4,x5,x6,x7,x8", "-o", model]) == 0
    assert run(["predict", model, test, "-o", out]) == 0
    truth, predicted = pd.read_csv(test).y, pd.read_csv(out)
    assert distgp.scores.rmse(truth, predicted.y) <= 0.045
    assert 0.93 <= distgp.scores.coverage(truth, predicted.y, predicted.y_sd) <= 0.97


def test_the_published_land_model_files_from_the_shell(shared, tmp_path):
    folder, model = shared / "data/clm5", str(tmp_path / "model.zarr")
    sources = [str(folder / name) for name in ("lhc_100.csv", "outputdata_GPP_forSVD_100.nc")]
    inputs = ",".join(pd.read_csv(sources[0]))
    assert run(["fit", *sources, "--inputs", inputs, "--outputs", "O", "-o", model]) == 0
    predicted, truth = distgp.load(model).predict(sources[0]).O, xr.load_dataset(sources[1]).O
    np.testing.assert_array_equal(predicted.isnull(), truth.isnull())
    assert np.nanstd(predicted.values - truth.values) < 0.1 * np.nanstd(truth - truth.mean("ens"))
