"""The shared suite of published functions on five designs: accuracy, coverage and honest scores.

Name any of: lhs100 lhs500 noisy grid clusters subsets.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import SHARED, report, timed

import distgp

SUITE = SHARED / "suite"
CRPS_TARGETS = {"lhs100": 0.7, "lhs500": 0.85, "noisy": 1.0, "grid": 0.8, "clusters": 0.7}
SECONDS = {"lhs100": 1.0, "lhs500": 5.0}


def measure(levels, x, y, new, truth):
    runs = pd.DataFrame(x).add_prefix("x")
    emu, seconds = timed(distgp.fit, runs.assign(y=y), inputs=list(runs))
    predicted = emu.predict(pd.DataFrame(new).add_prefix("x"), quantiles=levels)
    gaps = truth - predicted.y_quantile.values
    rmse = distgp.scores.rmse(truth, predicted.y.values)
    claimed = emu.score()
    return {
        "crps": 2 * np.mean(gaps * (levels[:, None] - (gaps < 0))) / truth.std(),
        "coverage": np.mean((gaps[0] >= 0) & (gaps[-1] <= 0)),
        "seconds": seconds,
        "claimed": claimed.get("new_point_rmse", claimed.rmse).item() / rmse,
        "error": rmse / truth.std(),
    }


def subsets(score):
    """Coverage with very few runs, on three random subsets of each function's hypercube."""
    rng = np.random.default_rng(0)
    for size in 20, 30, 50:
        coverages = []
        for _, _, x, y, new, truth in score.problems(SUITE, ["lhs500"]):
            for rows in rng.choice(len(y), (3, size), replace=False):
                coverages.append(measure(score.LEVELS, x[rows], y[rows], new, truth)["coverage"])
        report(f"{size} random runs, mean coverage", np.mean(coverages))
        report("  median coverage", np.median(coverages))
        report("  share under 85%", np.mean(np.less(coverages, 0.85)))


def main(designs):
    sys.path.insert(0, str(SUITE))
    import score

    warnings.simplefilter("ignore")
    if "subsets" in designs:
        subsets(score)
    for design in [name for name in CRPS_TARGETS if name in designs]:
        problems = list(score.problems(SUITE, [design]))
        measure(score.LEVELS, *problems[0][2:])
        rows = pd.DataFrame(
            {"function": f, "design": d, **measure(score.LEVELS, *data)} for f, d, *data in problems
        )
        totals = score.summary(SUITE, rows).iloc[0]
        grid = design == "grid"
        report(
            f"{design}, CRPS over that of version 0.1", totals.crps_ratio, most=CRPS_TARGETS[design]
        )
        report("  functions twice as bad", totals.twice_worse, most=1)
        report("  coverage", totals.coverage, least=0.9 if grid else 0.92, most=0.98)
        report("  share under 85%", totals.under_85 / len(rows), most=0.2 if grid else 0.1)
        near = rows.claimed.between(0.5, 2)
        report("  share whose score() is within a factor of two", near.mean(), least=0.9)
        report("  the same, among errors over 1% of the spread", near[rows.error > 0.01].mean())
        report("  share whose score() is under half the error", np.mean(rows.claimed < 0.5))
        report("  median seconds", totals.seconds, most=SECONDS.get(design, np.inf))


if __name__ == "__main__":
    main(sys.argv[1:] or [*CRPS_TARGETS, "subsets"])
