"""The perceptron against its formula and finite differences, and SOAP against least squares."""

import numpy as np
import pytest

from distgp.networks.perceptron import Network
from distgp.networks.soap import Schedule, Soap

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3, 7))
WEIGHTS = RNG.normal(size=(2, 7))


@pytest.fixture
def network():
    return Network.random(3, [5, 4], 2, 0).astype(float)


def test_the_outputs_are_those_of_the_formula(network):
    h = X
    for layer in network.layers[:-1]:
        a, b = np.split(layer[:, :-1] @ h + layer[:, -1:], 2)
        h = a * (1 + np.tanh(a)) * b
    last = network.layers[-1]
    np.testing.assert_allclose(network(X), last[:, :-1] @ h + last[:, -1:], atol=1e-14)


def test_gradients_in_the_inputs_match_differences(network):
    outputs, pull_back = network.linearise(X)
    np.testing.assert_array_equal(outputs, network(X))
    steps = 1e-6 * np.eye(3)[..., None]
    expected = [(WEIGHTS * (network(X + h) - network(X - h))).sum(axis=0) / 2e-6 for h in steps]
    np.testing.assert_allclose(pull_back(WEIGHTS), expected, atol=1e-8)


def test_gradients_in_the_weights_match_differences(network):
    gradients = network.weight_gradients(X, lambda outputs: WEIGHTS)
    for layer, gradient in zip(network.layers, gradients, strict=True):
        for at in np.ndindex(layer.shape):
            layer[at] += 1e-6
            ahead = network(X)
            layer[at] -= 2e-6
            behind = network(X)
            layer[at] += 1e-6
            assert gradient[at] == pytest.approx(
                np.sum(WEIGHTS * (ahead - behind)) / 2e-6, abs=1e-8
            )


def descend(soap, x, y, steps):
    for _ in range(steps):
        soap.step(soap.network.weight_gradients(x, lambda outputs: (outputs - y) / y.shape[1]))


@pytest.mark.parametrize("seed", range(3))
def test_soap_solves_a_badly_conditioned_regression(seed):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    x = rotation @ (np.geomspace(1, 1e-2, 6)[:, None] * rng.normal(size=(6, 200)))
    y = rng.normal(size=(2, 6)) @ x + rng.normal(0, 1e-3, (2, 200))
    soap = Soap(Network((np.zeros((2, 7), np.float32),)), Schedule(600, 0.05, 0.0))
    descend(soap, x, y, 600)
    expected = np.linalg.lstsq(np.vstack([x, np.ones(200)]).T, y.T)[0].T
    np.testing.assert_allclose(soap.network.layers[0], expected, atol=5e-3)


def test_a_recorded_optimiser_goes_on_as_if_it_had_not_stopped(network):
    whole, resumed = (Soap(network, Schedule(200, 0.01, 1.0)) for _ in range(2))
    descend(whole, X, WEIGHTS, 70)
    resumed.resume(whole.record())
    for soap in whole, resumed:
        descend(soap, X, WEIGHTS, 130)
    np.testing.assert_array_equal(resumed.network(X), whole.network(X))
    assert abs(whole.network(X) - WEIGHTS).mean() < 0.5 * abs(network(X) - WEIGHTS).mean()
