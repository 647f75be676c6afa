import numpy as np
import oracles
import pytest

from distgp.kernels.radial import Radial, radial_sum
from distgp.kernels.warp import warp, warp_slopes


@pytest.mark.parametrize("shape", [(0.0, 0.0), (6.0, -0.8), (-3.0, 1.4)])
def test_the_warp_is_monotone_and_its_slopes_match_differences(shape):
    u = np.linspace(-0.3, 1.3, 161)[:, None]
    assert (np.diff(warp(u, np.array([shape])), axis=0) > 0).all()
    np.testing.assert_allclose(
        warp(np.array([[0.0], [1.0]]), np.array([shape])), [[0], [1]], atol=1e-12
    )
    expected = oracles.differences(lambda own: warp(u, own[None]), np.array(shape), 1e-4)
    np.testing.assert_allclose(warp_slopes(u, np.array([shape])), expected, rtol=1e-6, atol=1e-6)


def test_radial_sums_equal_dense_ones():
    rng = np.random.default_rng(0)
    z, centres, weights = rng.random((13, 3)), 3 * rng.random((9, 3)), rng.normal(size=9)
    whitener = np.linalg.inv(
        np.linalg.cholesky(oracles.correlation(centres[:5], centres[:5], np.inf))
    )
    values, left = radial_sum(z, Radial(centres, weights, whitener))
    np.testing.assert_allclose(values, oracles.correlation(z, centres, np.inf) @ weights)
    np.testing.assert_allclose(
        left, np.diag(oracles.dense_gp(centres[:5], weights[:5], z, np.inf, 0)[1])
    )
