"""The scaled Vecchia paper's benchmark: 100,000 runs, 20,000 test points, ten seeds."""

import numpy as np
from common import PAPER, fit, report, timed

from distgp import Vecchia
from distgp.testing import borehole, piston, robot_arm

R_CODE = {"borehole": 0.0322, "robot arm": 0.0241, "piston": 1.79e-5}
DEFAULT_TARGET = {"borehole": 0.0035, "robot arm": 0.021, "piston": 1.4e-5}


def measure(simulator, method, seed):
    runs = simulator.runs(100_000, seed=seed)
    test = simulator.runs(20_000, seed=100 + seed, design="uniform")
    emu, seconds = timed(fit, runs, inputs=simulator.inputs, method=method)
    predicted, name = emu.predict(test), simulator.output
    error, sd = (predicted[name] - test[name]).values, predicted[f"{name}_sd"].values
    covered = np.abs(error) <= 1.959964 * sd
    fifths = covered[np.argsort(sd)].reshape(5, -1).mean(axis=1)
    return np.sqrt(np.mean(error**2)), covered.mean(), seconds, *fifths


def main():
    measure(piston, Vecchia(), 9)
    for name, simulator in zip(R_CODE, (borehole, robot_arm, piston), strict=True):
        results = np.array(
            [[measure(simulator, m, seed) for m in (PAPER, Vecchia())] for seed in range(10)]
        )
        paper, default = np.median(results, axis=0)
        report(
            f"{name}, default, worst RMSE over the median",
            results[:, 1, 0].max() / default[0],
            most=2,
        )
        report(f"{name}, paper's settings, RMSE", paper[0], most=1.1 * R_CODE[name])
        report(f"{name}, paper's settings, coverage", paper[1], least=0.93, most=0.97)
        report(f"{name}, default, RMSE", default[0], most=DEFAULT_TARGET[name])
        report(f"{name}, default, coverage", default[1], least=0.93, most=0.97)
        report(
            f"{name}, fit in {default[2]:.2f} s over {paper[2]:.2f} s",
            default[2] / paper[2],
            most=8,
        )
        for fifth, coverage in enumerate(default[3:], 1):
            report(
                f"{name}, default, coverage of fifth {fifth} by sd", coverage, least=0.9, most=0.99
            )


if __name__ == "__main__":
    main()
