"""Points on the faces of the box, which lie just outside the span of uniform runs."""

import warnings

import numpy as np
from common import report

import distgp
from distgp.testing import Simulator, borehole, piston

BOX = dict.fromkeys("abc", (0.0, 1.0))


def logarithm(a, b, c):
    return np.log(a + 1e-3) * np.cos(2 * b) + c**2


def square_root(a, b, c):
    return np.sqrt(1 - a) * np.cos(2 * b) + np.sin(3 * c)


PROBLEMS = {"borehole": borehole, "piston": piston} | {
    function.__name__: Simulator("y", BOX, function) for function in (logarithm, square_root)
}


def on_faces(simulator, runs):
    """Each run has one input moved to one of its bounds."""
    moved = runs.copy(deep=True)
    faces = [(name, bound) for name, bounds in simulator.bounds.items() for bound in bounds]
    for number, (name, bound) in enumerate(faces):
        moved[name].values[number :: len(faces)] = bound
    return moved.assign({simulator.output: simulator(moved)})


def measure(simulator, count, seed):
    emu = distgp.fit(simulator.runs(count, seed=seed, design="uniform"), inputs=simulator.inputs)
    test = simulator.runs(4000, seed=50, design="uniform")
    inside = emu.score(test)
    outside = emu.score(on_faces(simulator, test))
    return inside.relative_error.item(), outside.relative_error.item(), outside.coverage.item()


if __name__ == "__main__":
    warnings.simplefilter("ignore", distgp.DistGPWarning)
    for name, simulator in PROBLEMS.items():
        for count in 4000, 100_000:
            results = np.array([measure(simulator, count, seed) for seed in range(3)])
            inside, outside, coverage = np.median(results, axis=0)
            print(f"{name}, {count:,} runs: relative error {inside:.2g} inside the box")
            report("  on its faces", outside)
            report("  on its faces, with the worst seed", results[:, 1].max())
            report("  coverage on its faces", coverage)
