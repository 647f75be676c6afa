"""Prediction from 100,000 piston runs: its share of the machine's peak, and one point's latency."""

from common import PAPER, dgemm_rate, median_time, report, share_of_dgemm

import distgp
from distgp.testing import piston

if __name__ == "__main__":
    dgemm_rate()
    runs, test = piston.runs(100_000), piston.runs(20_000, seed=100, design="uniform")
    point = {name: test[name][0].item() for name in piston.inputs}
    for name, method in ("The paper's settings", PAPER), ("Default", None):
        emu = distgp.fit(runs, inputs=piston.inputs, method=method)
        share = share_of_dgemm(lambda emu=emu: emu.predict(test), 20_000 * 140**3 / 3)
        report(f"{name}, share of dgemm", share, least=0.35)
        seconds = median_time(lambda emu=emu: emu.predict(point), 500)
        report(f"{name}, one point, ms", 1e3 * seconds, most=2)
