"""Two million runs with no options, beside parameters from the search's 5,000 runs alone."""

import sys
import time
import warnings
from unittest import mock

import numpy as np
from common import report

import distgp
from distgp.testing import Simulator, borehole, piston, robot_arm

BOX = dict.fromkeys("abcd", (0.0, 1.0))


def smooth(a, b, c):
    return np.sin(3 * a) * np.cos(2 * b) + c**2


def rare_regime(a, b, c, d):
    """The last input matters only in a corner, where one run in 2,700 lies."""
    return smooth(a, b, c) + 5 * np.maximum(a + b + c - 2.87, 0) * np.sin(9 * d)


def fine_detail(a, b, c, d):
    """A ripple that passes for noise among runs that are far apart."""
    return smooth(a, b, c) + 0.01 * np.sin(300 * a) + 0 * d


PROBLEMS = {"piston": piston, "borehole": borehole, "robot_arm": robot_arm} | {
    function.__name__: Simulator("y", BOX, function, {}) for function in (rare_regime, fine_detail)
}


def scores(simulator, runs, test):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=distgp.DistGPWarning):
        emu = distgp.fit(runs, inputs=simulator.inputs, method=distgp.Vecchia())
    seconds = time.process_time() - start
    found = emu.score(test)
    return {name: found[name].item() for name in ("rmse", "crps", "coverage")} | {"CPU s": seconds}


def main(names):
    for name in names:
        simulator = PROBLEMS[name]
        runs = simulator.runs(2_000_000, design="uniform")
        test = simulator.runs(50_000, seed=1, design="uniform")
        refined = scores(simulator, runs, test)
        with mock.patch.object(distgp.Vecchia, "_refines", return_value=False):
            plain = scores(simulator, runs, test)
        print(name, *(f"{key} {refined[key]:.3g} ({plain[key]:.3g})" for key in plain), sep="; ")
        most = 0.9 if simulator.inputs == list(BOX) else 1.0
        for key in "rmse", "crps":
            report(f"  {key}, over that without refinement", refined[key] / plain[key], most=most)


if __name__ == "__main__":
    main(sys.argv[1:] or list(PROBLEMS))
