import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

from distgp import scores
from distgp.errors import DataError


def test_gaussian_scores_against_their_definitions():
    normal = stats.norm(1.0, 0.5)
    low, high = normal.interval(0.9)
    below = integrate.quad(lambda t: normal.cdf(t) ** 2, -9, 2.2)[0]
    assert scores.crps(2.2, 1, 0.5) == pytest.approx(
        below + integrate.quad(lambda t: normal.sf(t) ** 2, 2.2, 9)[0]
    )
    assert scores.log_score(2.2, 1, 0.5) == pytest.approx(-normal.logpdf(2.2))
    assert scores.interval_width(0.5, level=0.9) == pytest.approx(high - low)
    assert scores.interval_score(2.2, 1, 0.5, level=0.9) == pytest.approx(
        high - low + 20 * (2.2 - high)
    )
    assert scores.coverage([low + 1e-9, high + 1e-9, np.nan], 1, 0.5, level=0.9) == 0.5


def test_the_energy_score_of_one_value_is_the_crps():
    draws = np.random.default_rng(0).normal(1, 0.5, (5000, 1))
    # Between two and three standard errors of 5,000 draws.
    assert scores.energy_score([2.2], draws) == pytest.approx(scores.crps(2.2, 1, 0.5), rel=0.02)


def test_labels_are_matched_and_shapes_are_not_guessed():
    truth = xr.DataArray([1.0, 2.0, 3.0], {"run": [1, 2, 3]})
    assert scores.rmse(truth, truth[::-1]) == 0
    with pytest.raises(DataError, match="one shape"):
        scores.rmse(np.zeros(3), np.zeros((3, 1)))
