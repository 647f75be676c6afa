"""A user's method, as the manual writes it."""

import re

import numpy as np
import pytest
from conftest import ROOT
from examples import INPUTS, ripple, wave

import distgp
from distgp.errors import OptionError

CODE = re.search(r"```python\n(.*?)```", (ROOT / "docs/custom-methods.md").read_text(), re.S)[1]


@pytest.fixture(scope="module")
def cubic():
    names = {}
    exec(CODE, names)
    return names["cubic"]


@pytest.fixture(scope="module")
def custom(cubic, runs):
    return distgp.fit(runs, inputs=INPUTS, method=cubic)


def test_it_predicts_what_the_regressor_does_with_honest_error_bars(cubic, custom, runs):
    test = wave.runs(1000, seed=1, design="uniform")
    x, new = (data[INPUTS].to_dataarray().values.T for data in (runs, test))
    unit = [(values - x.min(axis=0)) / np.ptp(x, axis=0) for values in (x, new)]
    y = runs.y.values
    expected = cubic.fit(unit[0], (y - y.mean()) / y.std()).predict(unit[1])[0] * y.std() + y.mean()
    np.testing.assert_allclose(custom.predict(test).y, expected, atol=1e-8)
    assert 0.92 < custom.score(test).coverage < 0.98
    assert 0.8 < custom.score().rmse / custom.score(test).rmse < 1.25
    assert "Regressor" in repr(custom)


def test_cross_validation_does_not_see_the_run(runs):
    class Nearest:
        def __init__(self, x=None, y=None):
            self.x = x
            self.y = y

        def fit(self, x, y):
            return Nearest(x, y)

        def predict(self, x):
            return self.y[((x[:, None] - self.x) ** 2).sum(axis=2).argmin(axis=1)], np.ones(len(x))

    emu = distgp.fit(runs, inputs=INPUTS, method=Nearest())
    np.testing.assert_allclose(emu.predict(runs).y, runs.y)
    assert (emu.cross_validate().y != emu.predict(runs).y).all()


def test_sobol_indices_of_a_polynomial(cubic, runs):
    emu = distgp.fit(runs.assign(y=4 * runs.a + 2 * runs.b), inputs=INPUTS, method=cubic)
    np.testing.assert_allclose(distgp.sobol(emu).first_order[0], [0.2, 0.8, 0], atol=0.01)


def test_a_field_is_scored_matched_and_calibrated(cubic):
    emu = distgp.fit(ripple.runs(200), inputs=["a", "b"], method=cubic)
    scores = emu.score(ripple.runs(200, seed=1))
    assert scores.relative_error < 0.15
    assert scores.coverage > 0.9
    truth = ripple.runs(1, seed=4)
    observed = truth.drop_vars("b")
    b = truth.b.item()
    match = distgp.history_match(emu, observed, {"b": [b, (b + 0.5) % 1]}, model_sd=0.02)
    assert match.plausible.values.tolist() == [True, False]
    mode = distgp.calibrate_map(emu, observed.assign(h_sd=0.05), parameters="b", starts=1)
    assert mode.trace.posterior.b.item() == pytest.approx(b, abs=0.05)


def test_lazy_points_on_a_cluster(custom, points, client):
    lazy = custom.predict(points.chunk(run=70))
    np.testing.assert_allclose(lazy.y, custom.predict(points).y)


def test_a_missing_capability_is_named(cubic, custom, runs, points, tmp_path):
    refusals = {
        "never imports": lambda: custom.save(tmp_path / "m"),
        "cannot be saved": lambda: distgp.fit(
            runs, inputs=INPUTS, method=cubic, store=tmp_path / "m"
        ),
        "joint draws": lambda: custom.sample(points),
        "refit=True": lambda: custom.update(points, refit=False),
        "covariances": lambda: distgp.design.propose(custom, 2, criterion="alc"),
    }
    for message, call in refusals.items():
        with pytest.raises(OptionError, match=message):
            call()
    assert not list(tmp_path.iterdir())
    assert custom.update(points).describe()["runs"] == 600
    assert distgp.design.propose(custom, 2).sizes["run"] == 2


def test_a_bare_regressor_is_told_what_to_return(runs):
    from sklearn.linear_model import Ridge

    class MeanOnly:
        def fit(self, x, y):
            return Ridge().fit(x, y)

    for method, message in (Ridge(), "a new object"), (MeanOnly(), "mean, variance"):
        with pytest.raises(OptionError, match=message):
            distgp.fit(runs, inputs=INPUTS, method=method)
