"""Prediction from 100,000 runs: its share of the machine's peak, and ten million points.

python benchmarks/prediction.py [piston] [borehole] [robot_arm]

With names, it predicts ten million points of each simulator, which needs 4 GB of memory.
"""

import sys

from common import (
    PAPER,
    REFERENCE_RATE,
    dgemm_rate,
    fit,
    median_time,
    report,
    share_of_dgemm,
    timed,
)

import distgp
from distgp import Vecchia, testing
from distgp.testing import piston

NEAREST = distgp.Vecchia(conditioning="nearest")


def one_factor_a_point():
    runs = piston.runs(100_000)
    test = piston.runs(20_000, seed=100, design="uniform")
    for name, method in ("The paper's settings", PAPER), ("Each point's nearest runs", NEAREST):
        emu = fit(runs, inputs=piston.inputs, method=method)
        share = share_of_dgemm(lambda emu=emu: emu.predict(test), 20_000 * 140**3 / 3)
        report(f"{name}, share of dgemm", share, least=0.5)
    point = {name: test[name][0].item() for name in piston.inputs}
    for name, method in ("The paper's settings", PAPER), ("Vecchia()", Vecchia()):
        emu = fit(runs, inputs=piston.inputs, method=method)
        seconds = median_time(lambda emu=emu: emu.predict(point), 500)
        report(f"{name}, one point, ms", 1e3 * seconds, most=2)


def dense(name, rate):
    simulator = getattr(testing, name)
    runs = simulator.runs(100_000)
    test = simulator.runs(20_000, seed=100, design="uniform")
    both = [fit(runs, inputs=simulator.inputs, method=method) for method in (Vecchia(), NEAREST)]
    shared, nearest = (emu.score(test) for emu in both)
    model = both[0].describe()["outputs"][simulator.output]["models"][0]
    print(f"{name}: {model['neighbors']} neighbours, about {model['cells']} cells")
    report(f"{name}, CRPS over that with no cells", (shared.crps / nearest.crps).item(), most=1.1)
    report(f"{name}, coverage", shared.coverage.item(), least=0.93, most=0.97)
    shared, nearest = (median_time(lambda emu=emu: emu.predict(test), 3) for emu in both)
    report(f"{name}, 20,000 points, time over that with no cells", shared / nearest)
    points = simulator.points(10_000_000, seed=1, design="uniform")
    seconds = timed(both[0].predict, points)[1] * rate / REFERENCE_RATE
    report(f"{name}, ten million points, s at 92 GFLOP/s", seconds, most=30)


if __name__ == "__main__":
    rate = dgemm_rate()
    for name in sys.argv[1:]:
        dense(name, rate)
    if not sys.argv[1:]:
        one_factor_a_point()
