import numpy as np
import pytest
from examples import INPUTS, PAPER, wave
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import distgp
from distgp.sklearn import GPEmulator


@pytest.mark.filterwarnings("ignore::distgp.DistGPWarning")
@parametrize_with_checks([GPEmulator()])
def test_the_estimator_checks(estimator, check):
    check(estimator)


def test_a_pipeline_under_cross_validation(runs):
    table, pipeline = runs.to_dataframe(), make_pipeline(StandardScaler(), GPEmulator(method=PAPER))
    assert cross_val_score(pipeline, table[INPUTS], table.y, cv=3).min() > 0.9999
    found = pipeline.fit(table[INPUTS], table.y).predict(table[INPUTS] * 0.99, return_std=True)
    expected = distgp.fit(runs, inputs=INPUTS, method=PAPER).predict(runs * 0.99)
    np.testing.assert_allclose(found, [expected.y, expected.y_sd], rtol=0.01, atol=1e-6)


def test_a_curve_through_a_basis():
    x = wave.points(80).to_dataframe().to_numpy()
    y = np.sin(x[:, :1] * np.arange(5))
    mean, sd = GPEmulator(basis=distgp.Basis(rank=4)).fit(x, y).predict(x[:3], return_std=True)
    np.testing.assert_allclose(mean, y[:3], atol=1e-3)
    assert sd.shape == (3, 5)
