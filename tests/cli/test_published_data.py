"""Published data sets, from the shell."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distgp
from distgp.cli.main import run


@pytest.mark.slow
def test_kin40k_from_the_shell(shared, tmp_path):
    train, test = (str(shared / f"data/kin40k/{name}.csv.gz") for name in ("train", "test"))
    model, out = str(tmp_path / "model.zarr"), str(tmp_path / "out.csv")
    assert run(["fit", train, "--inputs", "x1,x2,x3,x4,x5,x6,x7,x8", "-o", model]) == 0
    assert run(["predict", model, test, "-o", out]) == 0
    truth, predicted = pd.read_csv(test).y, pd.read_csv(out)
    # This guards the accuracy of the defaults, and checks no formula.
    assert distgp.scores.rmse(truth, predicted.y) <= 0.015
    assert 0.93 <= distgp.scores.coverage(truth, predicted.y, predicted.y_sd) <= 0.97


def test_the_published_land_model_files_from_the_shell(shared, tmp_path):
    folder, model = shared / "data/clm5", str(tmp_path / "model.zarr")
    sources = [str(folder / name) for name in ("lhc_100.csv", "outputdata_GPP_forSVD_100.nc")]
    inputs = ",".join(pd.read_csv(sources[0]))
    assert run(["fit", *sources, "--inputs", inputs, "--outputs", "O", "-o", model]) == 0
    predicted, truth = distgp.load(model).predict(sources[0]).O, xr.load_dataset(sources[1]).O
    np.testing.assert_array_equal(predicted.isnull(), truth.isnull())
    assert np.nanstd(predicted.values - truth.values) < 0.1 * np.nanstd(truth - truth.mean("ens"))
