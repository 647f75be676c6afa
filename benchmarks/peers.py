"""Piston, 100,000 runs and 20,000 points, beside dgpsi and GPBoost. Needs the 'bench' extra.

    python benchmarks/peers.py [docs/peers.png]

On equal terms, each has a Matérn 5/2 kernel with a range for each input, estimates on 3,000 runs
with 30 neighbours, and predicts a mean and a variance from 140. They take turns, so that a
drift of the machine's speed meets all alike. Compilation is not timed.
"""

import sys
from functools import partial

import common
import numpy as np
from common import dgemm_rate, report, timed

import distgp
from distgp.testing import piston

TURNS = 5
EQUAL_TERMS = distgp.Vecchia(
    kernel="matern52",
    geometry="scaled",
    trend="constant",
    nugget=0,
    fit_size=3000,
    conditioning="nearest",
)


def run_dgpsi(x, y, points):
    import dgpsi

    def fit():
        kernel = dgpsi.kernel(np.ones(x.shape[1]), name="matern2.5", scale_est=True, nugget=1e-8)
        model = dgpsi.gp(x[:3000], y[:3000, None], kernel, vecchia=True, m=30)
        model.train()
        model.update_xy(x, y[:, None])
        return model

    model, fitting = timed(fit)
    (mean, _), predicting = timed(model.predict, points, m=140)
    return mean[:, 0], fitting, predicting


def run_gpboost(x, y, points):
    import gpboost

    shape = {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "gp_approx": "vecchia"}

    def fit():
        small = gpboost.GPModel(gp_coords=x[:3000], num_neighbors=30, **shape)
        small.fit(y=y[:3000])
        whole = gpboost.GPModel(gp_coords=x, num_neighbors=30, **shape)
        whole.set_prediction_data("order_obs_first_cond_obs_only", num_neighbors_pred=140)
        return whole, np.asarray(small.get_cov_pars(format_pandas=False)).ravel()

    (model, found), fitting = timed(fit)
    given = {"y": y, "gp_coords_pred": points, "cov_pars": found, "predict_var": True}
    result, predicting = timed(model.predict, **given)
    return result["mu"], fitting, predicting


def run_distgp(method, runs, test):
    emu, fitting = timed(common.fit, runs, inputs=piston.inputs, method=method)
    predicted, predicting = timed(emu.predict, test)
    return predicted.cycle_time.values, fitting, predicting


def run_peer(peer, runs, test):
    """With inputs in the unit cube, and a standardised output."""
    low, high = np.array(list(piston.bounds.values())).T
    x, points = (
        np.ascontiguousarray((data[piston.inputs].to_dataarray().values.T - low) / (high - low))
        for data in (runs, test)
    )
    y = runs.cycle_time.values
    mean, fitting, predicting = peer(x, (y - y.mean()) / y.std(), points)
    return y.mean() + y.std() * mean, fitting, predicting


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, (error, fitting, predicting) in results.items():
        at = (fitting + predicting, error)
        colour = "C0" if "distgp" in name else "0.4"
        axes.loglog(*at, "o", color=colour)
        axes.annotate(name, at, (6, 4), textcoords="offset points", color=colour)
    axes.margins(0.22)
    axes.grid(which="both", alpha=0.2)
    axes.set(xlabel="fit and predict (s)", ylabel="RMSE of the cycle time (s)")
    axes.set_title("Piston: 100,000 runs, 20,000 points, two cores")
    figure.savefig(path, dpi=110)


def main():
    dgemm_rate()
    libraries = {
        "distgp, equal terms": partial(run_distgp, EQUAL_TERMS),
        "distgp, no options": partial(run_distgp, None),
        "dgpsi": partial(run_peer, run_dgpsi),
        "GPBoost": partial(run_peer, run_gpboost),
    }
    for run in libraries.values():
        run(piston.runs(6000), piston.points(100))
    test = piston.runs(20_000, seed=100, design="uniform")
    turns = {name: [] for name in libraries}
    for seed in range(TURNS):
        runs = piston.runs(100_000, seed=seed)
        for name, run in libraries.items():
            mean, fitting, predicting = run(runs, test)
            error = distgp.scores.rmse(test.cycle_time.values, mean)
            turns[name].append((error, fitting, predicting))
    medians = {name: np.median(rows, axis=0) for name, rows in turns.items()}
    for name, (error, fitting, predicting) in medians.items():
        print(f"{name}: RMSE {error:.3g}, fit {fitting:.2f} s, predict {predicting:.2f} s")
    seconds = {name: np.array(rows)[:, 1:] for name, rows in turns.items()}
    own = seconds["distgp, equal terms"]
    for name, least in ("dgpsi", 5), ("GPBoost", 30):
        ratios = seconds[name].sum(axis=1) / own.sum(axis=1)
        spread = f"from {ratios.min():.1f} to {ratios.max():.1f}"
        report(f"Times faster than {name}, {spread}", np.median(ratios), least=least)
    ratios = seconds["dgpsi"][:, 1] / own[:, 1]
    report("Prediction, times faster than dgpsi", np.median(ratios), least=4)
    if sys.argv[1:]:
        draw(medians, sys.argv[1])


if __name__ == "__main__":
    main()
