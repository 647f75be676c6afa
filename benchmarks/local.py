"""Local GPs beside the laGP and FlaGP papers.

Name any of: speed table separable joint illustration flagp scale.
"""

import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from common import (
    PAPER,
    REFERENCE_RATE,
    dgemm_rate,
    median_time,
    peak_memory,
    report,
    timed,
    workers,
)
from joint import SIMULATORS, straight_lines
from scale import write_archive

import distgp
from distgp import LocalGP
from distgp.methods.local import joint_design
from distgp.testing import Simulator, ball_drop, borehole, piston

LAGP = LocalGP(scaled=False, nugget=1e-4)
"""The defaults of the R package."""

# Published RMSE: Table 1, on borehole, and Table SM.2, on the two-dimensional illustration.
VARIANTS = {
    "alc2": ({"stages": 2}, 0.884, 0.0008),
    "mspe2": ({"design": "mspe", "stages": 2}, 0.889, 0.0008),
    "nnbig": ({"design": "nearest", "size": 200}, 1.018, 0.0010),
    "alc": ({}, 1.172, 0.0010),
    "mspe": ({"design": "mspe"}, 1.172, 0.0010),
    "nn": ({"design": "nearest"}, 2.920, 0.0023),
    "mspe.nomle": ({"design": "mspe", "local_mle": False}, 3.040, 0.0013),
    "alc.nomle": ({"local_mle": False}, 3.075, 0.0013),
    "nnbig.nomle": ({"design": "nearest", "size": 200, "local_mle": False}, 3.246, 0.0011),
    "nn.nomle": ({"design": "nearest", "local_mle": False}, 7.388, 0.0024),
}


def fit(simulator, runs, method):
    """Neither laGP nor the paper's Vecchia transforms its output."""
    published = method is PAPER or (isinstance(method, LocalGP) and not method.scaled)
    options = {"transforms": "none"} if published else {}
    return distgp.fit(runs, inputs=simulator.inputs, method=method, **options)


def measure(simulator, runs, test, method):
    emu, fitting = timed(fit, simulator, runs, method)
    scores, predicting = timed(emu.score, test)
    return scores.rmse.item(), scores.coverage.item(), fitting + predicting


def on_borehole(method, seeds):
    splits = (borehole.runs(4500, seed=seed) for seed in range(seeds))
    return np.array(
        [
            measure(borehole, s.isel(run=slice(4000)), s.isel(run=slice(4000, None)), method)
            for s in splits
        ]
    )


def speed():
    scale = dgemm_rate() / REFERENCE_RATE
    runs, points = borehole.runs(4000), borehole.points(500, seed=1)
    for design, seconds, least in ("alc", 18, 50), ("mspe", 38, 20):
        work = partial(fit, borehole, runs, replace(LAGP, design=design))
        fitting = median_time(work)
        predicting = median_time(partial(work().predict, points))
        print(f"{design}: fit and calibrate {fitting:.3f} s, predict {predicting:.3f} s")
        report(
            f"{design}, times faster than laGP's {seconds} s",
            seconds / scale / (fitting + predicting),
            least=least,
        )
    report("Unscaled ALC, RMSE", np.median(on_borehole(LAGP, 9)[:, 0]), most=0.66)
    error, coverage, _ = np.median(on_borehole(LocalGP(), 9), axis=0)
    report("No options, RMSE", error, most=0.108)
    report("No options, coverage", coverage, least=0.93, most=0.97)
    for name, method in {
        "Vecchia()": None,
        "the paper's Vecchia": PAPER,
        "LocalGP()": LocalGP(),
    }.items():
        print(f"{name}: RMSE, coverage, s:", np.median(on_borehole(method, 3), axis=0).round(4))


def table():
    for name, (options, published, _) in VARIANTS.items():
        error, coverage, seconds = on_borehole(
            replace(LAGP, **options), 30 if "big" not in name else 3
        ).mean(axis=0)
        print(
            f"{name:12} RMSE {error:.3f} (published {published}), coverage {coverage:.3f}, "
            f"{seconds:.2f} s",
            flush=True,
        )


def separable():
    for stages in 1, 2:
        errors = []
        for flag in False, True:
            method = replace(LAGP, separable=flag, stages=stages)
            error, coverage, seconds = np.median(on_borehole(method, 5), axis=0)
            errors.append(error)
            print(
                f"{stages=}, separable={flag}: RMSE {error:.3f}, {coverage=:.3f}, {seconds:.1f} s"
            )
        report("Separable over isotropic RMSE, unscaled borehole", errors[1] / errors[0], most=1)


def union_of_single_designs(emu, path, size):
    """As `localize`, but on the first runs of each point's own design, until they are as many."""
    state = emu._state
    (calibrated,) = state.models
    model = calibrated.model
    x = state.inputs.encode(state.inputs.locate(path).values)
    z = model.shared.embed(x)
    longer = replace(model, options=replace(model.options, size=size, local_mle=False))
    keys = np.concatenate([rows[designs, -2] for _, rows, designs, _ in longer._stages(z, None, 1)])
    in_turn = keys[np.random.default_rng(0).permutation(len(keys))].T.ravel()
    in_turn = in_turn[np.sort(np.unique(in_turn, return_index=True)[1])]
    candidates = joint_design.candidate_rows(model, z, model.options.candidates)
    chosen = np.flatnonzero(np.isin(candidates[:, -2], in_turn[:size]))
    assert len(chosen) == size
    logs = np.median(model.condition(x)[:, 4:], axis=0)
    logs = joint_design.estimated_logs(model, candidates[chosen], logs)
    single = joint_design.on_design(calibrated, candidates, chosen, logs, size)
    return distgp.Emulator(replace(state, models=(single,)))


def joint():
    print("20 straight lines of 50 points, 4,000 runs. RMSE and coverage with")
    for name, simulator in SIMULATORS.items():
        emu = distgp.fit(simulator.runs(4000), inputs=simulator.inputs, method=LocalGP())
        found = []
        for path in straight_lines(simulator, 20, 50):
            rivals = emu.localize(path, size=100), union_of_single_designs(emu, path, 100), emu
            scores = [rival.score(path) for rival in rivals]
            found.append([[s.rmse.item() ** 2, s.coverage.item()] for s in scores])
        squares, coverage = np.mean(found, axis=0).T
        labels = "a joint design of 100", "a union of 100", "each point's own 50"
        for label, square, share in zip(labels, squares, coverage, strict=True):
            print(f"  {name}, {label}: {np.sqrt(square):.3g}, {share:.3f}")
        report(f"{name}, joint over union", np.sqrt(squares[0] / squares[1]), most=1)


def illustration():
    def w(x):
        return np.exp(-((x - 1) ** 2)) + np.exp(-0.8 * (x + 1) ** 2) - 0.05 * np.sin(8 * (x + 0.1))

    surface = Simulator("y", dict.fromkeys("ab", (-2.0, 2.0)), lambda a, b: -w(a) * w(b))

    def grid(axis):
        points = xr.Dataset(coords={"a": axis, "b": axis}).stack(run=["a", "b"]).reset_index("run")
        return points.assign(y=surface(points).variable)

    runs, test = grid(np.linspace(-2, 2, 201)), grid(np.linspace(-1.97, 1.95, 99))
    for name, (options, _, published) in VARIANTS.items():
        theta = (1.0 if "nomle" in name else 0.7) / 16  # The paper's, on the unit square.
        method = replace(LAGP, **options, theta=theta, smooth=name.endswith("2"))
        error, coverage, seconds = measure(surface, runs, test, method)
        print(
            f"{name:12} RMSE {error:.5f} (published {published}), coverage {coverage:.3f}, "
            f"{seconds:.1f} s",
            flush=True,
        )


def flagp():
    published = {98: 0.121, 242: 0.2, 578: 0.309, 1058: 0.292, 5618: 0.188, 10082: 0.311}
    method = LocalGP(design="nearest", local_mle=False, scaling="blhs")
    axes = {name: np.linspace(*span, 10) for name, span in ball_drop.bounds.items()}
    test = xr.Dataset(coords=axes)
    truth = ball_drop(test)
    for count, seconds in published.items():
        found = []
        for seed in range(10):
            emu, fitting = timed(
                distgp.fit,
                ball_drop.runs(count, seed=seed),
                inputs=ball_drop.inputs,
                method=method,
                basis=distgp.Basis(rank=3),
            )
            predicted, predicting = timed(emu.predict, test)
            triple = truth, predicted.time, predicted.time_sd
            error = float(abs(predicted.time / truth - 1).mean())
            found.append(
                [
                    100 * error,
                    distgp.scores.interval_score(*triple),
                    distgp.scores.coverage(*triple),
                    fitting + predicting,
                ]
            )
        print(
            "{:6} runs: MAPE {:.4f}%, interval score {:.4f}, coverage {:.3f}, {:.2f} s".format(
                count, *np.median(found, axis=0)
            ),
            f"(published {seconds} s)",
            flush=True,
        )


def scale():
    with tempfile.TemporaryDirectory() as scratch:
        runs, points, store = (Path(scratch, name) for name in ("runs", "points", "model"))
        write_archive(piston, 1_000_000, 0, runs)
        write_archive(piston, 100_000, 1, points)
        options = {"inputs": piston.inputs, "method": LocalGP()}
        with workers(2, "1GB") as client, peak_memory(client) as peaks:
            emu, fitting = timed(distgp.fit, runs, store=store, **options)
            found, predicting = timed(lambda: emu.predict(points).compute())
        expected = distgp.fit(runs, **options).predict(points).compute()
    print(
        f"A million runs: fit {fitting:.1f} s; 100,000 points {predicting:.1f} s; peak worker "
        f"{peaks['worker']:.0f} MB"
    )
    gap = max(
        float(abs(found[name] / expected[name] - 1).max())
        for name in ("cycle_time", "cycle_time_sd")
    )
    report("Largest relative difference from the answer in memory", gap, most=1e-9)


if __name__ == "__main__":
    for part in speed, table, separable, joint, illustration, flagp, scale:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
