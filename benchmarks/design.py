"""Sequential designs against simpler ones, at equal budgets. Name any of: few many."""

import sys
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr
from common import PAPER, fit, report
from deep import regimes

import distgp
from distgp.design import propose
from distgp.testing import Simulator, borehole


def _branin(a, b):
    return (
        (b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a)
        + 10
    )


branin = Simulator("y", {"a": (-5.0, 10.0), "b": (0.0, 15.0)}, _branin)


def grown(simulator, method, first, rounds, batch, seed, **options):
    """An emulator after some rounds of proposals, and all its runs."""
    runs = [simulator.runs(first, seed=seed)]
    emu = fit(runs[0], inputs=simulator.inputs, method=method, seed=seed)
    for turn in range(rounds):
        new = propose(emu, batch, bounds=simulator.bounds, seed=100 * seed + turn, **options)[
            simulator.inputs
        ]
        runs.append(new.assign({simulator.output: simulator(new)}))
        emu = emu.update(runs[-1])
    return emu, xr.concat(runs, "run")


def filled(simulator, method, count, seed, design="latin_hypercube"):
    runs = simulator.runs(count, seed=seed, design=design)
    return fit(runs, inputs=simulator.inputs, method=method, seed=seed), runs


def compare(what, loss, ours, theirs):
    first, second = (
        np.median([loss(*make(seed)) for seed in range(10)]) for make in (ours, theirs)
    )
    report(f"{what}: {first:.3g} over {second:.3g}", first / second, most=1)


def many():
    """What a batch takes off the mean squared error that the emulator expects, and the real one."""
    waves = Simulator(
        "y", dict.fromkeys("abcd", (0.0, 1.0)), lambda a, b, c, d: np.sin(9 * a * b + 7 * c * d)
    )
    test = waves.runs(20_000, seed=99, design="uniform")

    def errors(emu):
        predicted = emu.predict(test)
        return np.array([(predicted.y_sd**2).mean(), ((predicted.y - test.y) ** 2).mean()])

    method = replace(PAPER, kernel="matern52", neighbors=60, fit_size=1000)
    for count in 2000, 20_000:
        removed = {"variance": [], "alc": [], "imse": []}
        for seed in range(3):
            emu, _ = filled(waves, method, count, seed)
            before = errors(emu)
            for criterion, shares in removed.items():
                new = propose(emu, 100, criterion=criterion, seed=seed)[waves.inputs]
                after = errors(emu.update(new.assign(y=waves(new)), refit=False))
                shares.append(1 - after / before)
        expected, real = np.mean(removed.pop("variance"), axis=0)
        for criterion, shares in removed.items():
            ours = np.mean(shares, axis=0)
            what = f"{count:,} runs and 100 more, {criterion} over variance"
            report(f"{what}, predicted variance removed", ours[0] / expected, least=1)
            report(f"{what}, squared error removed", ours[1] / real)


def few():
    test = borehole.runs(4000, seed=99, design="uniform")
    compare(
        "Borehole, 400 runs, RMSE of two stages and of a Latin hypercube",
        lambda emu, runs: emu.score(test).rmse.item(),
        lambda seed: grown(borehole, PAPER, 40, 1, 360, seed),
        lambda seed: filled(borehole, PAPER, 400, seed),
    )
    deep, square = distgp.DeepGP(burn=2000, thin=20), regimes.runs(2000, seed=99)
    compare(
        "Regimes, 100 runs, two layers, RMSE of ALC and of a Latin hypercube",
        lambda emu, runs: emu.score(square).rmse.item(),
        lambda seed: grown(regimes, deep, 30, 7, 10, seed, criterion="alc"),
        lambda seed: filled(regimes, deep, 100, seed),
    )
    compare(
        "Branin, 30 runs, gap to the minimum by expected improvement and by chance",
        lambda emu, runs: runs.y.min().item() - 0.397887,
        lambda seed: grown(branin, PAPER, 10, 20, 1, seed, criterion="ei"),
        lambda seed: filled(branin, PAPER, 30, seed, "uniform"),
    )
    plane = branin.runs(20_000, seed=99)
    compare(
        "Branin, 30 runs, area on the wrong side of 50 by entropy and by chance",
        lambda emu, runs: ((emu.predict(plane).y > 50) != (plane.y > 50)).mean().item(),
        lambda seed: grown(branin, PAPER, 10, 20, 1, seed, criterion="entropy", threshold=50),
        lambda seed: filled(branin, PAPER, 30, seed, "uniform"),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", distgp.DistGPWarning)
    for part in few, many:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
