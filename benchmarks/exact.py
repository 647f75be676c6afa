"""Exact GPs: prediction beside SciPy; and error against runs beside two peers, drawn to a file.

python benchmarks/exact.py [docs/runs.png]
"""

import sys
import warnings

import numpy as np
from common import median_time, report
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

import distgp
from distgp.testing import borehole, piston, robot_arm

SIZES = 20, 50, 100, 300, 1000, 2000, 3000, 10_000, 100_000
SIMULATORS = {"Borehole": borehole, "Piston": piston, "Robot arm": robot_arm}


def unit(simulator, runs):
    return np.column_stack([(runs[n] - a) / (b - a) for n, (a, b) in simulator.bounds.items()])


def prediction_speed(count):
    runs, points = piston.runs(count), piston.points(5000, seed=1)
    single = distgp.ExactGP(
        kernel="matern52", structure="radial", geometry="scaled", trend="constant", nugget=0
    )
    emu = distgp.fit(runs, inputs=piston.inputs, method=single, transforms="none")
    x, new = unit(piston, runs), unit(piston, points)

    def matern(a):
        r = cdist(x, a)
        return (1 + r + r**2 / 3) * np.exp(-r)

    lower = cholesky(matern(x) + 1e-8 * np.eye(count), lower=True)
    white = solve_triangular(lower, runs.cycle_time.values, lower=True)

    def by_scipy():
        w = solve_triangular(lower, matern(new), lower=True, check_finite=False)
        return white @ w, 1 - np.einsum("ij,ij->j", w, w)

    ratio = median_time(lambda: emu.predict(points)) / median_time(by_scipy)
    report(f"{count:,} runs, 5,000 points: time over SciPy's", ratio, most=1.2)


def by_scikit_learn(x, y, new):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    if len(x) > 1000:  # Its memory and time grow with the square and the cube of the runs.
        return np.full(len(new), np.nan)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=2.5)
    return GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True).fit(x, y).predict(new)


def by_gpboost(x, y, new):
    import gpboost

    if len(x) > 10_000:  # It takes minutes: see peers.py.
        return np.full(len(new), np.nan)
    approximation = "vecchia" if len(x) > 300 else "none"
    model = gpboost.GPModel(
        gp_coords=x, cov_function="matern_ard", cov_fct_shape=2.5, gp_approx=approximation
    )
    model.fit(y=(y - y.mean()) / y.std())
    return y.mean() + y.std() * model.predict(gp_coords_pred=new)["mu"]


def errors(simulator, count):
    runs, test = simulator.runs(count), simulator.runs(2000, seed=1, design="uniform")
    y, truth = runs[simulator.output].values, test[simulator.output].values
    arrays = unit(simulator, runs), y, unit(simulator, test)
    own = distgp.fit(runs, inputs=simulator.inputs).predict(test)[simulator.output].values
    means = own, by_scikit_learn(*arrays), by_gpboost(*arrays)
    return [np.sqrt(np.mean((mean - truth) ** 2)) / truth.std() for mean in means]


def draw(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained", sharex=True)
    for ax, (name, simulator) in zip(axes, SIMULATORS.items(), strict=True):
        table = np.array([errors(simulator, count) for count in SIZES])
        print(name, np.column_stack([SIZES, table]), sep="\n", flush=True)
        ax.loglog(SIZES, table, "o-", markersize=3, label=["distgp", "scikit-learn", "GPBoost"])
        ax.set(title=name, xlabel="runs")
    axes[0].set_ylabel("RMSE over the output's sd")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        draw(sys.argv[1])
    else:
        for count in 400, 2000:
            prediction_speed(count)
