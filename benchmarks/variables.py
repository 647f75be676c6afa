"""Positive fields, categories, noise and gaps. The peers need the ``bench`` extra.

python benchmarks/variables.py [plume categories replicates gaps scale]
"""

import sys
import tempfile
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import PAPER, SHARED, fit, report, timed

import distgp
from distgp import scores
from distgp.testing import piston, plume


def positive_field():
    runs, test = plume.runs(200), plume.runs(100, seed=1, design="uniform")
    emu = fit(runs, inputs=plume.inputs)
    plain = fit(runs, inputs=plume.inputs, transforms="none", method=distgp.Vecchia())
    predicted = emu.predict(test, quantiles=[0.025, 0.975])
    lower, upper = predicted.concentration_quantile.values
    draws = emu.sample(test.isel(run=slice(5)), draws=20).concentration
    report("Least quantile or draw", min(np.nanmin(lower), draws.min().item()), least=0)
    report(
        "CRPS over untransformed Vecchia's",
        (emu.score(test).crps / plain.score(test).crps).item(),
        most=1,
    )
    truth = test.concentration.values
    for name, part in (
        ("small", truth < np.nanmedian(truth)),
        ("large", truth > np.nanquantile(truth, 0.9)),
    ):
        report(
            f"Coverage of {name} values",
            np.mean(((lower <= truth) & (truth <= upper))[part]),
            least=0.92,
            most=0.98,
        )


def beam(x, level):
    """A cantilever with twelve cross-sections, after Roustant et al. (2020)."""
    inertia = np.array(
        [0.0833, 0.139, 0.380, 0.0796, 0.133, 0.363, 0.0859, 0.136, 0.360, 0.0922, 0.138, 0.369]
    )
    return (10 + 10 * x[:, 0]) ** 3 / (3 * (1 + x[:, 1]) ** 2 * inertia[level])


def circuit(x, level):
    """The OTL circuit with its resistor and gain at 4 × 3 levels, after Zhang et al. (2020)."""
    rb1, rb2, rc1, rc2 = (np.array([50, 25, 1.2, 0.25]) + x * [100, 45, 1.3, 0.95]).T
    feedback = np.array([0.5, 1.2, 2.1, 2.9])[level % 4]
    gain = np.array([50, 150, 300])[level // 4] * (rc2 + 9)
    bias = 12 * rb2 / (rb1 + rb2) + 0.74
    return (bias * gain + 11.35 * feedback + 0.74 * feedback * gain / rc1) / (gain + feedback)


def cosines(x, level):
    """Thirteen waves in two groups, after Roustant et al. (2020)."""
    u = level + 1
    return np.cos(3.5 * np.pi * x[:, 0] + (0.4 + u / 15) * np.pi * (u > 9) - u / 20)


def by_smt(x, level, y, new, new_level):
    from smt.applications.mixed_integer import MixedIntegerKrigingModel
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    category = CategoricalVariable([str(k) for k in range(level.max() + 1)])
    space = DesignSpace([*(FloatVariable(0, 1) for _ in x.T), category])
    means = []
    for kernel in MixIntKernelType.GOWER, MixIntKernelType.CONT_RELAX:
        kriging = KRG(
            design_space=space,
            categorical_kernel=kernel,
            hyper_opt="Cobyla",
            print_global=False,
            n_start=3,
        )
        model = MixedIntegerKrigingModel(surrogate=kriging)
        model.set_training_values(np.column_stack([x, level]), y)
        model.train()
        means.append(model.predict_values(np.column_stack([new, new_level])).ravel())
    return means


def category_errors(function, inputs, levels, count, seed):
    rng = np.random.default_rng(seed)
    box = {f"x{j}": (0, 1) for j in range(inputs)}
    runs, test = (
        distgp.design.latin_hypercube(box, n, seed=seed + n).to_dataframe() for n in (count, 1000)
    )
    x, new = runs.to_numpy(), test.to_numpy()
    level, new_level = (rng.permutation(n) % levels for n in (count, 1000))
    y, truth = function(x, level), function(new, new_level)

    def predicted(runs, test, y, **options):
        return fit(runs.assign(y=y), inputs=list(runs), **options).predict(test).y.values

    def one_hot(table, level):
        return table.assign(**{f"is{k}": 1.0 * (level == k) for k in range(levels)})

    apart = np.empty(1000)
    for k in range(levels):
        apart[new_level == k] = predicted(runs[level == k], test[new_level == k], y[level == k])
    own = predicted(runs.assign(c=level), test.assign(c=new_level), y, categorical="c")
    coded = predicted(one_hot(runs, level), one_hot(test, new_level), y)
    found = [
        scores.rmse(truth, mean) / truth.std()
        for mean in (own, coded, apart, *by_smt(x, level, y, new, new_level))
    ]
    return [*found[:3], min(found[3:])]


def categories():
    for function, *sizes in (beam, 2, 12, 96), (circuit, 4, 12, 96), (cosines, 1, 13, 78):
        own, *others = np.median(
            [category_errors(function, *sizes, seed) for seed in range(3)], axis=0
        )
        print(f"{function.__name__}: relative error {own:.2g}")
        for name, other in zip(
            ("one-hot coding", "an emulator a level", "SMT"), others, strict=True
        ):
            report(f"  over that of {name}, {other:.2g}", own / other, most=1)


def epidemic(x, rng):
    """The share that a Reed–Frost epidemic infects, by its reproduction number and seeds."""
    infected = np.round(5 + 95 * x[:, 1]).astype(int)
    susceptible = 2000 - infected
    while infected.any():
        infected = rng.binomial(susceptible, -np.expm1(-(0.5 + 1.5 * x[:, 0]) * infected / 2000))
        susceptible -= infected
    return 1 - susceptible / 2000


def replicate_scores(seed):
    from hetgpy import hetGP

    rng = np.random.default_rng(seed)
    sites = distgp.design.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 100, seed=seed).to_dataframe()
    x = sites.to_numpy().repeat(20, axis=0)
    new = rng.random((500, 2)).repeat(20, axis=0)
    y, truth = epidemic(x, rng), epidemic(new, rng)
    emu = fit(pd.DataFrame(x, columns=["a", "b"]).assign(y=y), inputs=["a", "b"])
    test = pd.DataFrame(new, columns=["a", "b"]).assign(y=truth)
    peer = hetGP()
    peer.mle(x, y, covtype="Matern5_2")
    theirs = peer.predict(new)
    ratio = emu.score(test).crps.item() / scores.crps(
        truth, theirs["mean"], np.sqrt(theirs["sd2"] + theirs["nugs"])
    )
    lower, upper = emu.predict(test, quantiles=[0.025, 0.975]).y_quantile.values
    noise = [epidemic(new[::20], rng) for _ in range(200)]
    covered = ((lower <= truth) & (truth <= upper)).reshape(500, 20)[
        np.argsort(np.std(noise, axis=0))
    ]
    return ratio, *covered.reshape(5, -1).mean(axis=1)


def replicates():
    ratio, *fifths = np.median([replicate_scores(seed) for seed in range(5)], axis=0)
    report("CRPS over hetGPy's", ratio, most=1)
    for fifth, coverage in enumerate(fifths, 1):
        report(f"Coverage of fifth {fifth} by noise", coverage, least=0.9, most=0.98)


def gaps():
    flyer = xr.load_dataset(SHARED / "data/cu_flyer/ensemble.nc")
    inputs = [name for name in flyer.data_vars if name != "velocity"]
    runs, test = flyer.isel(run=slice(900)), flyer.isel(run=slice(900, None))
    rng = np.random.default_rng(0)
    ends = np.where(rng.random(900) < 0.3, rng.choice(runs.time.values[1:], 900), np.inf)
    cut = runs.assign(velocity=runs.velocity.where(runs.time < xr.DataArray(ends, dims="run")))
    found = {
        how: fit(data, inputs=inputs, basis=distgp.Basis(gaps=how)).score(test)
        for how, data in (("refuse", runs), ("fill", cut), ("drop_runs", cut))
    }
    filled = found["fill"].rmse.item()
    report(
        f"RMSE {filled:.3g}, over that from whole curves",
        filled / found["refuse"].rmse.item(),
        most=1.3,
    )
    report("Over that of dropping the runs", filled / found["drop_runs"].rmse.item(), most=1)
    report("Coverage", found["fill"].coverage.item())


def scale():
    plain = piston.runs(2_000_000)
    level = np.random.default_rng(0).integers(4, size=2_000_000)
    factor = np.array([1.0, 1.1, 1.5, 0.7])[level]
    mixed = plain.assign(
        seal=("run", np.array(["dry", "oil", "ptfe", "wax"])[level]),
        cycle_time=plain.cycle_time * factor,
    )
    options = {"inputs": [*piston.inputs, "seal"], "transforms": {"cycle_time": "positive"}}
    for name, method in ("no options", None), ("the paper's settings", PAPER):
        seconds = []
        for runs, given in [(plain, {"inputs": piston.inputs}), (mixed, options)] * 3:
            with tempfile.TemporaryDirectory() as folder:
                store = f"{folder}/model.zarr"
                seconds.append(
                    timed(fit, runs.chunk(run=250_000), method=method, store=store, **given)[1]
                )
        first, second = np.median(np.reshape(seconds, (3, 2)), axis=0)
        report(
            f"With {name}: {second:.1f} s over the plain {first:.1f} s", second / first, most=1.5
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"plume": positive_field} | {
        f.__name__: f for f in (categories, replicates, gaps, scale)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
