"""The paired test, and the greedy search."""

import numpy as np
import pytest
from scipy import stats

import distgp
from distgp.methods import moves
from distgp.methods.vecchia import search
from distgp.validation.selection import Losses, Move, better, follow


def losses(errors):
    return Losses.of_errors(np.asarray(errors, float))


@pytest.mark.parametrize(
    ("ratio", "margin", "expected"),
    [(0.97, 0.02, True), (0.99, 0.02, False), (1.02, -0.03, True), (1.04, -0.03, False)],
)
def test_a_steady_change_is_judged_by_its_margin_however_the_runs_differ(ratio, margin, expected):
    errors = np.random.default_rng(0).standard_cauchy(30)
    assert better(losses(ratio * errors), losses(errors), margin) == expected


def test_an_equal_rival_wins_as_often_as_one_standard_error_allows():
    rng = np.random.default_rng(0)
    wins = [better(*map(losses, rng.normal(size=(2, 400))), 0.0) for _ in range(2000)]
    # The tolerance is three standard errors of a share of 2,000.
    assert np.mean(wins) == pytest.approx(stats.norm.sf(1), abs=0.025)


def test_mending_one_dominant_error_counts():
    old = np.append(np.full(99, 1e-3), 10.0)
    assert better(losses(np.full(100, 1e-3)), losses(old), 0.1)


def test_a_lower_crps_does_not_excuse_a_clearly_higher_rmse():
    new = np.where(np.arange(1000) % 20, 0.1, 8.0)
    assert np.abs(new).mean() < 0.6
    assert not better(losses(new), losses(np.ones(1000)), 0.0)


def test_a_negligible_error_may_be_added():
    errors = np.random.default_rng(0).normal(size=2000)
    worse = losses(np.hypot(1, 0.5) * errors)
    assert [better(worse, losses(errors), 0.0, extra) for extra in (0.4, 0.6)] == [False, True]


def test_moves_are_made_in_order_and_repeated_while_they_are_kept():
    stage = [Move("double", repeats=9), Move("absent"), Move("late", least_runs=9), Move("add")]
    proposals = {"add": lambda x: x + 1, "double": lambda x: 2 * x, "late": lambda x: 0}
    assert follow(stage, 1, proposals, lambda move, trial, best: trial < 20, runs=8) == 17


def test_the_table_sets_the_order_of_a_search(runs, monkeypatch):
    names = "warps", "linear map", "rougher kernel"
    stage = moves.VECCHIA._replace(moves=[Move(name, margin=1.0) for name in names])
    monkeypatch.setattr(search, "VECCHIA", stage)
    emu = distgp.fit(runs, inputs=["a", "b", "c"], method=distgp.Vecchia())
    tried = emu.describe()["outputs"]["y"]["models"][0]["candidates"][1:]
    assert [(entry["change"], entry["kept"]) for entry in tried] == [
        ("warped geometry", False),
        ("linear geometry", False),
        ("matern52 kernel", False),
    ]
