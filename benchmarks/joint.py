"""Joint predictions along paths, after the scaled Vecchia paper. Name any of: paths lines."""

import sys
import warnings

import numpy as np
import xarray as xr
from common import PAPER, fit, report
from scipy.spatial import cKDTree

import distgp
from distgp import scores
from distgp.testing import borehole, piston, robot_arm

SIMULATORS = {"borehole": borehole, "robot arm": robot_arm, "piston": piston}


def path_scores(emu, path, seed):
    """Joint and independent log scores and energy scores, and whether each covers the mean."""
    (name,) = emu.outputs
    truth = path[name]
    predicted = emu.predict(path)
    mean = predicted[name]
    sd = predicted[f"{name}_sd"]
    covariance = emu.covariance(path)[name]
    # Both draw on the same normals, or chance would hide the difference in the energy score.
    normals = np.random.default_rng(seed).standard_normal((300, mean.size))
    joint = mean.values + normals @ np.linalg.cholesky(covariance.values).T
    independent = mean.values + normals * sd.values
    miss = abs(float((truth - mean).sum()))
    return [
        scores.joint_log_score(truth, mean, covariance),
        scores.log_score(truth, mean, sd),
        scores.energy_score(truth, joint),
        scores.energy_score(truth, independent),
        miss < 1.96 * np.sqrt(float(covariance.sum())),
        miss < 1.96 * np.sqrt(float((sd**2).sum())),
    ]


def compare(name, emu, paths):
    """Print a row of means, and return them."""
    means = np.mean([path_scores(emu, path, seed) for seed, path in enumerate(paths)], axis=0)
    print(
        "{:22} joint, independent: log score {:.2f}, {:.2f}; energy {:.3g}, {:.3g}; "
        "mean covered {:.3f}, {:.3f}".format(name, *means),
        flush=True,
    )
    return means


def conclude(rows):
    rows = np.array(rows)
    report("Joint less independent log score, at worst", max(rows[:, 0] - rows[:, 1]), most=0)
    report("Joint over independent energy score, at worst", max(rows[:, 2] / rows[:, 3]), most=1)
    report("Coverage of a path's mean", rows[:, 4].mean(), least=0.92, most=0.98)


def trajectories(simulator, runs, count, length):
    """The paper's: each starts at a random run, and steps to the nearest that is not yet taken."""
    x = runs[simulator.inputs].to_dataarray().values.T
    x = (x - x.min(axis=0)) / np.ptp(x, axis=0)
    tree = cKDTree(x)
    free = np.ones(len(x), bool)
    rng = np.random.default_rng(0)
    steps = np.empty((count, length), int)
    for path in steps:
        at = rng.choice(np.flatnonzero(free))
        for i in range(length):
            path[i] = at
            free[at] = False
            near = tree.query(x[at], 2 * length)[1]
            at = near[free[near]][0]
    return runs.isel(run=free), [runs.isel(run=path) for path in steps]


def paths():
    print("100 trajectories of 100 runs, held out of 110,000")
    rows = []
    for name, simulator in SIMULATORS.items():
        training, held_out = trajectories(simulator, simulator.runs(110_000), 100, 100)
        emu = fit(training, inputs=simulator.inputs, method=PAPER)
        rows.append(compare(name, emu, held_out))
    conclude(rows)


def straight_lines(simulator, count, length, share=1.0):
    """Each goes a ``share`` of the way from one random point to another."""
    ends = simulator.points(2 * count, seed=1, design="uniform")
    along = xr.DataArray(np.linspace(0, share, length), dims="run")
    for i in range(count):
        start = ends.isel(run=2 * i, drop=True)
        points = start + along * (ends.isel(run=2 * i + 1, drop=True) - start)
        yield points.assign({simulator.output: simulator(points)})


def lines():
    print("100 straight lines of 50 points")
    methods = {
        "Vecchia": (PAPER, 10_000),
        "LocalGP": (distgp.LocalGP(), 4000),
        "ExactGP": (distgp.ExactGP(), 300),
    }
    for label, (method, count) in methods.items():
        rows = []
        for name, simulator in SIMULATORS.items():
            emu = fit(simulator.runs(count), inputs=simulator.inputs, method=method)
            rows.append(compare(f"{label}, {name}", emu, straight_lines(simulator, 100, 50)))
        conclude(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", distgp.DistGPWarning)
    for part in paths, lines:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
