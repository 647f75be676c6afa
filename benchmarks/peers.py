"""Piston, 100,000 runs and 20,000 points, beside dgpsi and GPBoost. Needs the 'bench' extra.

All estimate on 3,000 runs with 30 neighbours and predict with 140. Compilation is not timed.
Writes the picture of error against time to the path given, if any.
"""

import sys

import numpy as np
from common import PAPER, dgemm_rate, median_time, report, timed

import distgp
from distgp.testing import piston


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


def run_distgp(runs, test, method):
    emu = distgp.fit(runs, inputs=piston.inputs, method=method)
    fitting = median_time(lambda: distgp.fit(runs, inputs=piston.inputs, method=method), 3)
    return emu.score(test).rmse.item(), fitting, median_time(lambda: emu.predict(test), 9)


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, (error, fitting, predicting) in results.items():
        at, colour = (fitting + predicting, error), "C0" if "distgp" in name else "0.4"
        axes.loglog(*at, "o", color=colour)
        axes.annotate(name, at, (6, 4), textcoords="offset points", color=colour)
    axes.margins(0.22)
    axes.grid(which="both", alpha=0.2)
    axes.set(xlabel="fit and predict (s)", ylabel="RMSE of the cycle time (s)")
    axes.set_title("Piston: 100,000 runs, 20,000 points, two cores")
    figure.savefig(path, dpi=110)


def main():
    dgemm_rate()
    runs, test = piston.runs(100_000), piston.runs(20_000, seed=100, design="uniform")
    results = {
        "distgp, paper's settings": run_distgp(runs, test, PAPER),
        "distgp, default": run_distgp(runs, test, None),
    }
    low, high = np.array(list(piston.bounds.values())).T
    x, points = (
        (d[piston.inputs].to_dataarray().values.T - low) / (high - low) for d in (runs, test)
    )
    x, points, y = np.ascontiguousarray(x), np.ascontiguousarray(points), runs.cycle_time.values
    run_dgpsi(x[:400], y[:400], points[:10])
    for name, peer in ("dgpsi", run_dgpsi), ("GPBoost", run_gpboost):
        mean, *seconds = peer(x, (y - y.mean()) / y.std(), points)
        results[name] = (
            distgp.scores.rmse(test.cycle_time.values, y.mean() + y.std() * mean),
            *seconds,
        )
    for name, (error, fitting, predicting) in results.items():
        print(f"{name}: RMSE {error:.3g}, fit {fitting:.2f} s, predict {predicting:.2f} s")
    _, fitting, predicting = results["distgp, paper's settings"]
    for name, least in ("dgpsi", 5), ("GPBoost", 30):
        report(
            f"Times faster than {name}",
            sum(results[name][1:]) / (fitting + predicting),
            least=least,
        )
    report("Prediction, times faster than dgpsi", results["dgpsi"][2] / predicting, least=4)
    if sys.argv[1:]:
        draw(results, sys.argv[1])


if __name__ == "__main__":
    main()
