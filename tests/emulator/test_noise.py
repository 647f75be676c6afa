"""Noise that is known, or that replicates show."""

import numpy as np
import pytest
import xarray as xr
from examples import assert_same

import distgp


def noisy(a, seed):
    sd = 0.01 + 0.4 * a**3
    y = np.sin(7 * a) + np.random.default_rng(seed).normal(0, sd)
    return xr.Dataset({"a": ("run", a), "y": ("run", y), "error": ("run", sd)})


def fifths_covered(emu):
    test = noisy(np.linspace(0, 1, 3000), 1)
    predicted = emu.predict(test)
    np.testing.assert_allclose(predicted.y_noise_sd[300:], test.error[300:], rtol=0.25)
    return (abs(predicted.y - test.y) < 1.96 * predicted.y_sd).values.reshape(5, -1).mean(axis=1)


@pytest.mark.parametrize("method", [None, distgp.Vecchia()], ids=str)
def test_known_noise_weights_the_runs_and_is_predicted(method, tmp_path):
    runs = noisy(np.random.default_rng(0).random(150), 0)
    emu = distgp.fit(runs, inputs="a", noise_sd={"y": "error"}, method=method)
    assert emu.outputs == ["y"]
    assert (abs(fifths_covered(emu) - 0.95) < 0.04).all()
    quiet = {"a": np.linspace(0.02, 0.25, 50)}
    unweighted = distgp.fit(runs, inputs="a", outputs="y", method=method)
    errors = [abs(e.predict(quiet).y - np.sin(7 * quiet["a"])).mean() for e in (emu, unweighted)]
    assert errors[0] < 0.7 * errors[1]
    emu.save(tmp_path / "m")
    assert_same(distgp.load(tmp_path / "m").predict(quiet), emu.predict(quiet))
    assert (abs(fifths_covered(emu.update(noisy(np.linspace(0, 1, 30), 3))) - 0.95) < 0.04).all()


@pytest.mark.parametrize("method", [None, distgp.Vecchia(), distgp.LocalGP()], ids=str)
def test_replicates_show_how_the_noise_varies(method):
    runs = noisy(np.linspace(0, 1, 40).repeat(30), 0)
    emu = distgp.fit(runs, inputs="a", outputs="y", method=method)
    assert (abs(fifths_covered(emu) - 0.95) < 0.045).all()


def test_counts_near_zero_keep_their_mean_and_are_never_negative():
    a = np.linspace(0, 1, 30).repeat(60)
    counts = np.random.default_rng(0).poisson(0.2 + 8 * a**2)
    emu = distgp.fit({"a": a, "y": counts}, inputs="a")
    predicted = emu.predict({"a": [0.0, 0.1, 0.9]}, quantiles=0.01)
    np.testing.assert_allclose(predicted.y, [0.2, 0.28, 6.68], rtol=0.05, atol=0.12)
    assert predicted.y_quantile.min() == 0
    draws = emu.sample({"a": [0.0, 0.1, 0.9]}, draws=8000).y
    np.testing.assert_allclose(draws.mean("draw"), predicted.y, rtol=0.08)


def test_one_number_is_the_noise_everywhere():
    emu = distgp.fit(
        noisy(np.linspace(0, 0.2, 20), 0), inputs="a", outputs="y", noise_sd={"y": 0.03}
    )
    assert emu.predict({"a": 0.1}).y_noise_sd == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("noise_sd", "message"),
    [
        ({"y": "eror"}, "Did you mean 'error'"),
        ({"y": -1}, "positive number"),
        ({"z": 1}, "no scalar output"),
        ({"y": "error"}, "missing or negative.*: 4"),
    ],
)
def test_a_wrong_noise_is_refused(noise_sd, message):
    runs = noisy(np.linspace(0, 1, 20), 0)
    runs.error[4] = np.nan
    with pytest.raises(distgp.DistGPError, match=message):
        distgp.fit(runs, inputs="a", outputs="y", noise_sd=noise_sd)
