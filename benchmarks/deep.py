"""Deep GPs beside deepgp's vignette and dgpsi.

Name any of: vignette speed peer jump smooth. The last two fit a million runs on workers of 1 GB.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from common import (
    PAPER,
    REFERENCE_RATE,
    dgemm_rate,
    fit,
    median_time,
    peak_memory,
    report,
    timed,
    workers,
)

import distgp
from distgp import DeepGP
from distgp.kernels.gibbs import Chain
from distgp.methods.deep.chains import run_chain
from distgp.testing import Simulator, higdon


def _regimes(a, b):
    calm = 1 / (1 + np.exp(-40 * (a + 0.3 * b - 0.5)))
    return (1 - calm) * np.sin(22 * a) * np.cos(9 * b) + calm * (a + b)


regimes = Simulator("y", dict.fromkeys("ab", (0.0, 1.0)), _regimes)
"""Waves in one part of the square, and a plane in the rest."""


def grid(function, count):
    points = xr.Dataset({"x": ("run", np.linspace(0, 1, count))})
    return points.assign(y=function(points).astype(float))


def vignette():
    variants = {
        "One layer (0.194, 0.124)": DeepGP(layers=1),
        "Two layers (0.082, 0.068)": DeepGP(),
        "Three layers (0.066, 0.047)": DeepGP(layers=3),
        "Two layers, nugget 1e-4": DeepGP(nugget=1e-4),
        "One separable layer": DeepGP(layers=1, separable=True),
    }
    print("Higdon function, with the vignette's RMSE and CRPS in brackets")
    errors, test = [], grid(higdon, 100)
    for name, method in variants.items():
        found = [
            fit(grid(higdon, 24), inputs="x", method=method, seed=seed).score(test)
            for seed in range(10)
        ]
        median = xr.concat(found, "seed").median("seed").squeeze()
        errors.append(median.rmse.item())
        print(
            f"{name}: RMSE {median.rmse:.3f}, CRPS {median.crps:.3f}, coverage "
            f"{median.coverage:.2f}"
        )
    report("Two layers, RMSE", errors[1], most=min(0.082, errors[0]))
    emu = fit(grid(higdon, 24), inputs="x", method=DeepGP())
    print(
        "Expected improvement picks",
        distgp.design.propose(emu, 2, criterion="ei", candidates=test).x.values.round(2),
    )
    print(
        "Entropy at 0 picks",
        distgp.design.propose(
            emu, 2, criterion="entropy", threshold=0, candidates=test
        ).x.values.round(2),
    )
    for layers in 1, 2:
        method = DeepGP(layers=layers, kernel="squared_exponential", nugget=1e-4)
        runs, test = (grid(lambda p: p.x > 0.5, count) for count in (8, 100))
        emu = fit(runs, inputs="x", method=method)
        picks = [
            distgp.design.propose(emu, 1, criterion=c, candidates=test).x.item()
            for c in ("imse", "alc")
        ]
        print(
            f"Step, {layers} layers: RMSE {emu.score(test).rmse.item():.3f}; IMSE and ALC pick",
            np.round(picks, 2),
        )


def sweep_time(count, burn):
    """Seconds for a sweep of one chain on one core, once its steps have adapted."""
    emu = fit(
        regimes.runs(count),
        inputs=["a", "b"],
        method=DeepGP(chains=1, burn=burn, draws=1, thin=1, fit_size=None),
    )
    model = emu._state.models[0].model
    latent, logs, _ = (array[0, -1] for array in model.draws)
    chain, problem = (
        Chain(np.array([model.inputs, *latent]), logs, *model.tuning[0], np.full(2, np.nan)),
        model.problem(),
    )
    return timed(run_chain, (chain, [0]), problem, 0, 150, range(1))[1] / 150


def speed():
    scale, method = dgemm_rate() / REFERENCE_RATE, DeepGP(chains=1, burn=5000, draws=50, thin=100)
    seconds = median_time(lambda: fit(grid(higdon, 24), inputs="x", method=method))
    report("A fit with 10,000 sweeps of 24 runs, s at 46 GFLOP/s", seconds * scale, most=1.5)
    small, large = sweep_time(2000, 80), sweep_time(20_000, 80)
    report("A sweep of 2,000 runs, s at 46 GFLOP/s", small * scale, most=0.11)
    report("A sweep of 20,000 over one of 2,000", large / small, most=13)


def peer():
    import dgpsi

    runs = regimes.runs(2000)
    x, y = runs[["a", "b"]].to_dataarray().values.T.copy(), runs.y.values[:, None]
    first = [dgpsi.kernel(np.ones(1), name="matern2.5") for _ in "ab"]
    last = [dgpsi.kernel(np.ones(1), name="matern2.5", scale_est=True, nugget_est=True)]
    model = dgpsi.dgp(x, [(y - y.mean()) / y.std()], dgpsi.combine(first, last), vecchia=True, m=25)
    model.train(N=3, ess_burn=0, disable=True)
    theirs = timed(model.train, N=15, ess_burn=0, disable=True)[1] / 15
    report(
        f"A sweep, times faster than dgpsi's {theirs:.2f} s", theirs / sweep_time(2000, 80), least=3
    )


def _jump(a, b):
    return xr.where(a + 0.3 * b < 0.5, np.sin(22 * a) * np.cos(9 * b), a + b)


def million(name, simulator):
    test = simulator.runs(100_000, seed=1, design="uniform")
    methods = {"DeepGP()": DeepGP(), "the paper's Vecchia": PAPER, "Vecchia()": distgp.Vecchia()}
    found = {}
    with tempfile.TemporaryDirectory() as scratch, workers(2, "1GB") as client:
        runs = Path(scratch, "runs.zarr")
        chunks = {name: {"chunks": 100_000} for name in (*simulator.inputs, "y")}
        simulator.runs(1_000_000).to_zarr(runs, consolidated=False, encoding=chunks)
        for label, method in methods.items():
            options = {"method": method, "store": Path(scratch, "model"), "overwrite": True}
            with peak_memory(client) as peaks:
                emu, seconds = timed(fit, runs, inputs=simulator.inputs, **options)
                found[label] = scores = emu.score(test).squeeze()
            print(
                f"{name}, {label}: CRPS {scores.crps:.3g}, RMSE {scores.rmse:.3g}, coverage "
                f"{scores.coverage:.3f}; fit {seconds:.0f} s, worker {peaks['worker']:.0f} MB\n"
                f"  {emu.describe()['outputs']['y']['models'][0]['summary']}",
                flush=True,
            )
    deep, paper, _ = found.values()
    report(f"{name}, coverage", deep.coverage.item(), least=0.93, most=0.97)
    report(
        f"{name}, CRPS over that of the paper's Vecchia", (deep.crps / paper.crps).item(), most=1
    )


def jump():
    million("Regimes that meet in a jump", Simulator("y", regimes.bounds, _jump))


def smooth():
    million("Regimes that join smoothly", regimes)


if __name__ == "__main__":
    warnings.simplefilter("ignore", distgp.DistGPWarning)
    for part in vignette, speed, peer, jump, smooth:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
