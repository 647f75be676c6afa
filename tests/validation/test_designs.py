"""Error bars and scores on designs other than hypercubes."""

import numpy as np
import pandas as pd
import pytest
from designs import DESIGNS, crossed, grid, hypercube, random_function, uneven
from examples import assert_same

import distgp
from distgp.blocks.column import Runs
from distgp.blocks.replicates import pool
from distgp.validation.design import recognise

pytestmark = pytest.mark.filterwarnings("ignore::distgp.DistGPWarning")
COSTLY = "large clusters", "uneven grid", "sweep", "sweep at settings", "long table", "rounded"
QUICK = distgp.Vecchia(kernel="matern72", geometry="scaled", neighbors=60)


def frame(x, y=None):
    table = pd.DataFrame(x).add_prefix("x")
    return table if y is None else table.assign(y=y)


def trial(kind, seed, method=None):
    """The coverage at uniform points, and the RMSE that is claimed there over the true one."""
    rng = np.random.default_rng([seed, *kind.encode()])
    x = DESIGNS[kind](rng)
    function = random_function(rng, x.shape[1])
    points = x.min(axis=0) + np.ptp(x, axis=0) * rng.random((400, x.shape[1]))
    noise = 0.1 * (kind == "replicates")
    runs, test = (frame(v, function(v) + rng.normal(0, noise, len(v))) for v in (x, points))
    emu = distgp.fit(runs, inputs=list(frame(x)), method=method)
    scores = emu.score(test)
    claimed = emu.score()
    rmse = scores.rmse.item()
    if kind == "normal":  # Its score speaks of points like the runs, which avoid the corners.
        like = DESIGNS[kind](rng).clip(x.min(axis=0), x.max(axis=0))
        rmse = emu.score(frame(like, function(like))).rmse.item()
    ratio = claimed.get("new_point_rmse", claimed.rmse).item() / rmse
    # No error is claimed for a design that is said to leave parts of the box untested.
    warned = (emu.diagnose().severity == "warning").any()
    return scores.coverage.item(), np.nan if warned else ratio


def check(results):
    """``results`` are (design, seed, 2). A design's figures are medians over its seeds."""
    coverages, ratios = np.median(results, axis=1).T
    ratios = ratios[np.isfinite(ratios)]
    assert 0.92 < np.mean(results, axis=(0, 1))[0] < 0.995
    assert coverages.min() > 0.85, coverages
    assert len(ratios) > len(coverages) / 3
    assert ratios.min() > 0.4, ratios
    return ratios


@pytest.mark.slow
def test_error_bars_and_scores_hold_on_designs_of_many_kinds():
    kinds = [kind for kind in DESIGNS if kind not in COSTLY]
    assert 0.7 < np.median(check([[trial(kind, seed) for seed in range(3)] for kind in kinds])) < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [QUICK, distgp.LocalGP(size=30, candidates=100)], ids=["vecchia", "local"]
)
def test_neighbours_span_the_inputs(method):
    kinds = "sweep", "long table", "grid", "large clusters"
    check([[trial(kind, seed, method) for seed in range(3)] for kind in kinds])


@pytest.mark.parametrize(
    ("kind", "hold_out"),
    [
        ("hypercube", "leave-one-out"),
        ("rounded", "leave-one-out"),
        ("grid", "whole levels of 'a', 'b', 'c'"),
        ("jittered grid", "whole levels of 'a', 'b', 'c'"),
        ("long table", "runs with the same 'a', 'b', 'c'"),
        ("clusters", "clusters of runs"),
        ("replicates", "runs with the same inputs"),
    ],
)
def test_a_design_is_recognised(kind, hold_out):
    rng = np.random.default_rng(3)
    x = rng.permutation(DESIGNS[kind](rng))
    x = (x - x.min(axis=0)) / np.ptp(x, axis=0)
    assert hold_out in recognise(x, np.tile([0.0, 0.7], (x.shape[1], 1))).hold_out("abcd")


def test_points_off_the_runs_subspace_are_extrapolated():
    x = hypercube(np.random.default_rng(0), 60, 2)
    emu = distgp.fit(
        frame(np.c_[x, 1 - x[:, 1]], x.sum(axis=1) ** 2), inputs=["x0", "x1", "x2"], method=QUICK
    )
    marked = emu.predict(frame([[0.5, 0.3, 0.7], [0.5, 0.3, 0.3]])).extrapolated
    assert marked.values.tolist() == [False, True]


def test_named_groups_are_predicted_as_by_a_fit_without_them():
    rng = np.random.default_rng(0)
    x = hypercube(rng, 60, 2)
    runs = frame(x, np.sin(5 * x[:, 0]) * x[:, 1])
    groups = np.arange(60) % 4
    emu = distgp.fit(runs[groups > 0], inputs=["x0", "x1"], method=QUICK, transforms="none")
    longer = emu.update(runs[groups == 0], refit=False)
    crossed_means = longer.cross_validate(by=np.append(groups[groups > 0], [0] * 15)).y[45:]
    np.testing.assert_allclose(crossed_means, emu.predict(runs[groups == 0]).y, atol=1e-6)


def test_replicates_pool_into_means_and_counts():
    rng = np.random.default_rng(0)
    site = rng.integers(7, size=50)
    runs = Runs(rng.random((7, 2))[site], rng.normal(size=50), np.arange(50))
    means, counts, squares = pool(runs)
    groups = pd.Series(runs.y).groupby(site, sort=False)
    np.testing.assert_allclose(
        [means.y, counts, squares],
        [groups.mean(), groups.size(), groups.var(ddof=0) * groups.size()],
    )


def test_a_grid_in_blocks_on_a_cluster_is_the_grid_in_memory(client, small_blocks, tmp_path):
    rng = np.random.default_rng(0)
    x = crossed(uneven(rng, 40), grid(4, 4))
    runs = frame(x, random_function(rng, 3)(x))
    points = frame(rng.random((50, 3)))
    stored = distgp.fit(runs, inputs=list(points), method=QUICK, store=tmp_path / "m")
    in_memory = distgp.fit(runs, inputs=list(points), method=QUICK)
    assert_same(stored.predict(points), in_memory.predict(points), 1e-6)
