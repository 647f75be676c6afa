import numpy as np
import pytest
from examples import INPUTS
from scipy import integrate, stats

import distgp
from distgp.distributions import Normal, StudentT


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Normal(1.0, 2.0), stats.norm(1, 2)),
        (StudentT(1.0, 2.0, 4.5), stats.t(4.5, 1, 2 * np.sqrt(2.5 / 4.5))),
    ],
)
def test_against_scipy_and_quadrature(ours, theirs):
    values, levels = np.array([-6.0, 0.3, 1.0, 9.0]), np.array([0.01, 0.4, 0.975])
    assert theirs.std() == pytest.approx(ours.sd)
    np.testing.assert_allclose(ours.quantile(levels), theirs.ppf(levels))
    np.testing.assert_allclose(ours.cdf(values), theirs.cdf(values))
    np.testing.assert_allclose(ours.log_density(values), theirs.logpdf(values))
    for value in values:
        below = integrate.quad(lambda t: theirs.cdf(t) ** 2, -np.inf, value)[0]
        above = integrate.quad(lambda t: theirs.sf(t) ** 2, value, np.inf)[0]
        assert ours.crps(value) == pytest.approx(below + above)
    assert stats.kstest(ours.draw(2000, np.random.default_rng(0)), theirs.cdf).pvalue > 0.01


@pytest.mark.parametrize("lazy", [False, True])
def test_score_judges_the_quantiles_that_predict_gives(runs, points, lazy):
    emu = distgp.fit(runs, inputs=INPUTS, method=distgp.LocalGP(size=8, candidates=50))
    lower, upper = emu.predict(points, quantiles=[0.25, 0.75]).y_quantile
    scores = emu.score(points.chunk(run=70) if lazy else points, level=0.5)
    assert scores.interval_width.item() == pytest.approx((upper - lower).mean().item())
    assert scores.coverage == ((lower <= points.y) & (points.y <= upper)).mean()
    assert scores.interval_width < 0.97 * distgp.scores.interval_width(
        emu.predict(points).y_sd, level=0.5
    )
