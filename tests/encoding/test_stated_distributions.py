"""Priors and Sobol indices take the same distributions, in both of scipy's styles."""

import numpy as np
import pytest
from scipy import stats

import distgp
from distgp.errors import OptionError

UNINFORMATIVE = {"y": 5.0, "y_sd": 1e3}


def newer(family, **parameters):
    if not hasattr(stats, family):
        pytest.skip(f"this version of scipy has no stats.{family}")
    return getattr(stats, family)(**parameters)


@pytest.fixture(scope="module")
def additive():
    runs = distgp.design.latin_hypercube({"k": (0, 4), "n": range(7)}, 30)
    method = distgp.ExactGP(kernel="matern72", structure="radial", geometry="scaled")
    return distgp.fit(runs.assign(y=runs.k + runs.n), inputs=["k", "n"], method=method)


def mode(emulator, observed, priors):
    parameters = [name for name in emulator.inputs if name not in observed]
    found = distgp.calibrate_map(emulator, observed, parameters=parameters, priors=priors, starts=3)
    return found.summary()["mean"].to_series().to_dict()


def test_a_newer_prior_gives_the_conjugate_mode(additive):
    # The measurement alone gives k = 2 ± 0.3, which is as precise as the prior.
    prior = newer("Normal", mu=1.0, sigma=0.3)
    found = mode(additive, {"n": 3, "y": 5.0, "y_sd": 0.3}, {"k": prior})
    assert found["k"] == pytest.approx(1.5, abs=0.01)


def test_a_truncated_prior_holds_the_mode_at_its_end(additive):
    normal = newer("Normal", mu=1.0, sigma=0.5)
    priors = {"k": stats.truncate(normal, lb=1.5)}
    assert mode(additive, UNINFORMATIVE | {"n": 3}, priors)["k"] == pytest.approx(1.5, abs=0.01)


def test_a_newer_prior_on_the_noise_matches_the_older(additive):
    observed = {"n": [1, 3, 5], "y": [3.1, 4.8, 7.2]}
    found = mode(additive, observed, {"y_sd": newer("Uniform", a=0.5, b=0.9)})
    assert found == pytest.approx(mode(additive, observed, {"y_sd": stats.uniform(0.5, 0.4)}))
    assert 0.5 <= found["y_sd"] <= 0.9


@pytest.mark.parametrize(
    ("family", "parameters", "expected"),
    [("Normal", {"mu": 4.2, "sigma": 0.5}, 4), ("Binomial", {"n": 6, "p": 0.3}, 2)],
)
def test_a_whole_number_takes_either_kind_of_newer_prior(additive, family, parameters, expected):
    priors = {"n": newer(family, **parameters)}
    assert mode(additive, UNINFORMATIVE | {"k": 2.0}, priors) == {"n": expected}


def test_a_histogram_is_a_prior(additive):
    prior = stats.rv_histogram(([1, 8, 1], [0.0, 2.5, 3.0, 4.0]), density=False)
    assert 2.5 <= mode(additive, UNINFORMATIVE | {"n": 3}, {"k": prior})["k"] <= 3.0


def test_bounds_cut_both_styles_at_the_same_whole_numbers(additive):
    def indices(k, n):
        options = {"bounds": {"k": (1, 3), "n": (2, 4)}, "n": 256}
        return distgp.sobol(additive, distributions={"k": k, "n": n}, **options).first_order

    found = indices(newer("Normal", mu=1.0, sigma=2.0), newer("Binomial", n=6, p=0.3))
    np.testing.assert_allclose(found, indices(stats.norm(1, 2), stats.binom(6, 0.3)), atol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.norm, "must be a frozen distribution"),
        ((0, 1), "must be a frozen distribution"),
        (stats.norm([1, 2], 1), "holds several"),
        (stats.norm(1, -1), "has no median"),
        ({1: -0.5, 2: 1.5}, "must map its values"),
        ({1: "half"}, "must map its values"),
    ],
)
def test_both_refuse_the_same_mistakes(additive, given, message):
    with pytest.raises(OptionError, match=f"The prior of 'n' {message}"):
        mode(additive, UNINFORMATIVE, {"n": given})
    with pytest.raises(OptionError, match=f"The distribution of 'n' {message}"):
        distgp.sobol(additive, distributions={"n": given})


@pytest.mark.parametrize("prior", [stats.binom(4, 0.5), {1: 0.5, 2: 0.5}])
def test_a_real_parameter_needs_a_density(additive, prior):
    with pytest.raises(OptionError, match="'k' is a real number"):
        mode(additive, UNINFORMATIVE, {"k": prior})
