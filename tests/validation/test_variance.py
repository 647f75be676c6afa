"""The parts of the model of the variance, each on errors whose true variance is known."""

import numpy as np
import pytest
from scipy import stats

from distgp.blocks.column import Runs
from distgp.blocks.replicates import KnownNoise, Replicates
from distgp.validation.between_levels import BetweenLevels, measure_between_levels
from distgp.validation.design import Design
from distgp.validation.holdout import Splitter
from distgp.validation.moments import Moments
from distgp.validation.support import Support, unseen_variance
from distgp.validation.variance import (
    Factor,
    VarianceModel,
    fit_factor,
    for_rare_errors,
    small_sample_inflation,
)


def moments(variance, noise=0.0, roughness=1.0):
    return Moments(*np.broadcast_arrays(0.0, np.asarray(variance, float), noise, roughness))


@pytest.mark.parametrize("seed", range(3))
def test_the_factor_recovers_a_power_law(seed):
    rng = np.random.default_rng(seed)
    modelled = moments(rng.lognormal(-6, 1, 20_000), roughness=rng.lognormal(0, 1, 20_000))
    true = 7 * modelled.variance**0.3 * modelled.roughness**0.8
    errors = rng.normal(0, np.sqrt(true * modelled.variance))
    factor = fit_factor(errors, modelled, len(errors))
    np.testing.assert_allclose(factor.table[1:, 0], [0.3, 0.8], atol=0.05)
    assert np.median(factor(modelled) / true) == pytest.approx(1, abs=0.05)


def test_without_evidence_the_factor_is_the_papers_constant():
    rng = np.random.default_rng(0)
    modelled = moments(rng.lognormal(size=50), 0.2, rng.lognormal(size=50))
    errors = rng.normal(size=50)
    expected = np.mean(errors**2 / (modelled.variance + 0.2))
    np.testing.assert_allclose(fit_factor(errors, modelled, 0)(modelled), expected, rtol=1e-3)


def test_the_factor_is_not_extrapolated_beyond_what_was_seen():
    rng = np.random.default_rng(0)
    modelled = moments(rng.uniform(1, 2, 5000))
    factor = fit_factor(rng.normal(0, modelled.variance), modelled, 5000)
    far, edge = factor(moments([1e6, 2.0]))
    assert far == edge


def test_each_run_is_judged_against_its_own_noise():
    rng = np.random.default_rng(0)
    shares = np.tile([0.01, 1.99], 2000)
    modelled = moments(np.full(4000, 0.01), 1.0)
    errors = rng.normal(0, np.sqrt(3 * (0.01 + shares)))
    assert fit_factor(errors, modelled, 4000, noise_shares=shares)(modelled)[0] == pytest.approx(
        3, rel=0.07
    )


@pytest.mark.parametrize("count", [5, 12, 40])
def test_intervals_from_few_errors_hold_a_new_one(count):
    rng = np.random.default_rng(count)
    covered = []
    for errors in rng.normal(size=(1500, count)):
        sd = np.sqrt(np.mean(errors**2))
        widened = sd * np.sqrt(small_sample_inflation(errors / sd, count, 1))
        covered.append(2 * stats.norm.cdf(1.96 * widened) - 1)
    assert 0.945 < np.mean(covered) < 0.97


def test_rare_large_errors_do_not_widen_every_interval():
    rng = np.random.default_rng(0)
    modelled = moments(np.ones(5000))
    usual = rng.normal(size=5000)
    for errors in usual, usual * np.where(rng.random(5000) < 0.002, 300, 1):
        factor = for_rare_errors(fit_factor(errors, modelled, 5000), errors, modelled, 5000, 1.0)
        assert np.sqrt(factor(modelled)[0]) == pytest.approx(1, rel=0.05)


def test_known_noise_replaces_the_models_and_its_excess_joins_the_variance():
    model = VarianceModel(Factor().times(2), known_noise=KnownNoise(0.9, 0.3, 0.5))
    found = model.apply(moments([0.1, 0.1], np.array([0.1, 0.4])), np.zeros((2, 1)))
    np.testing.assert_allclose(found.variance, [0.2, 0.2 + 0.5 * (0.8 - 0.3)])
    np.testing.assert_allclose(found.noise, 0.9)


def test_precise_sites_bound_that_excess():
    variances = np.array([1e-4, 0.04] * 5)
    noise = Replicates(np.arange(10), variances.mean() / variances, variances.mean()).noise
    # A model that finds twice the stated noise errs by the harmonic mean of that noise.
    assert noise.excess(2 * variances.mean()) == pytest.approx(stats.hmean(variances))


def test_the_error_across_a_held_out_level_is_scaled_to_one_gap():
    levels = np.linspace(0, 1, 9)
    numbers = np.arange(90) % 9
    x = np.column_stack([levels[numbers], np.linspace(0, 1, 90)])
    runs = Runs(x, np.random.default_rng(0).normal(size=90), np.arange(90))
    labels = numbers[None].astype(np.uint16)
    splitter = Splitter(Design(2, 90, levels={0: levels}), labels[:0], labels)

    def held_out(tested, level):
        arrays = tested.y - 0.2, 1.0 + 4.0, 0.0, 1.0
        return Moments(*(array[:, None] for array in np.broadcast_arrays(*arrays)))

    def variance_at(points):
        return 1.0 + np.sin(8 * np.pi * points[:, 0]) ** 2

    exact = moments(np.ones(90))._replace(mean=runs.y)
    between = measure_between_levels(runs, exact, splitter, held_out, variance_at, 0.0)
    share, added = between.split(np.array([[0.25, 0.5], [0.3125, 0.5]]))
    # The model expects a quarter of the variance in a single gap, and is believed in part.
    np.testing.assert_allclose(added, [0, 0.2**2 * 0.25**0.7 * 15 / 8], atol=1e-12)
    np.testing.assert_allclose(share, [1, 0.5])
    assert between.held_out_squares([0]) == pytest.approx(0.2**2)
    assert BetweenLevels().held_out_squares([]) == 0


def test_the_unseen_variance_is_zero_on_the_runs_and_grows_off_them():
    line = Support("subspace", np.array([[0.0], [1.0]]), np.array([[0.5]]), 0.02)
    x = np.array([[0.1, 0.5], [0.9, 0.51], [0.5, 0.82], [0.5, 9.0]])
    np.testing.assert_allclose(unseen_variance([line], x), [0, 0, 1, 2])
