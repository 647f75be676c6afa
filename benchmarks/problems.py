"""Ten problems beside the paper's three, on which the default must not fall behind the paper's
method.

They span 2 to 40 inputs and 50 to 50,000 runs. The first five are standard test functions.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from common import PAPER, fit, report, timed
from scipy.stats import qmc

import distgp


class Problem(NamedTuple):
    kind: str
    inputs: int
    runs: int
    function: Callable[[np.ndarray], np.ndarray]
    """Of (input, run) in the unit box."""
    noise: float = 0.0

    def data(self, seed: int, test: bool = False) -> dict[str, np.ndarray]:
        """Latin-hypercube runs, or 4,000 uniform ones. "truth" is the output without noise."""
        rng = np.random.default_rng([seed, test])
        design = qmc.LatinHypercube(self.inputs, seed=rng)
        u = (rng.random((4000, self.inputs)) if test else design.random(self.runs)).T
        truth = self.function(u)
        y = truth + self.noise * rng.standard_normal(len(truth))
        return dict(zip(self.names, u, strict=True)) | {"y": y, "truth": truth}

    @property
    def names(self) -> list[str]:
        return [f"x{i}" for i in range(self.inputs)]


def _spread(u: np.ndarray, *bounds: tuple[float, float]) -> list[np.ndarray]:
    return [low + (high - low) * row for row, (low, high) in zip(u, bounds, strict=True)]


def branin(u: np.ndarray) -> np.ndarray:
    a, b = _spread(u, (-5, 10), (0, 15))
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def otl_circuit(u: np.ndarray) -> np.ndarray:
    b1, b2, f, c1, c2, gain = _spread(
        u, (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
    )
    load = gain * (c2 + 9)
    return ((12 * b2 / (b1 + b2) + 0.74) * load + 11.35 * f + 0.74 * f * load / c1) / (load + f)


def wing_weight(u: np.ndarray) -> np.ndarray:
    bounds = (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6)
    area, fuel, aspect, sweep, q, taper, thick, load, gross, paint = _spread(
        u, *bounds, (1700, 2500), (0.025, 0.08)
    )
    cos = np.cos(np.radians(sweep))
    shape = (aspect / cos**2) ** 0.6 * q**0.006 * taper**0.04 * (100 * thick / cos) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * shape * (load * gross) ** 0.49 + area * paint


def friedman(u: np.ndarray) -> np.ndarray:
    return 10 * np.sin(np.pi * u[0] * u[1]) + 20 * (u[2] - 0.5) ** 2 + 10 * u[3] + 5 * u[4]


def sobol_g(u: np.ndarray) -> np.ndarray:
    a = np.array([0, 1, 4.5, 9, 99, 99])[:, None]
    return ((np.abs(4 * u - 2) + a) / (1 + a)).prod(axis=0)


def shock(u: np.ndarray) -> np.ndarray:
    return np.sin(3 * u[0]) * u[2] + u[1] ** 2 + (u[0] + 0.4 * np.sin(4 * u[1]) > 0.6)


def kinetics(u: np.ndarray) -> np.ndarray:
    """The yield of an intermediate, with rates that span three decades on a linear scale."""
    make, lose, time, dose = _spread(u, (0.01, 10), (0.01, 10), (0.1, 5), (0.1, 100))
    gap = np.where(np.abs(lose - make) < 1e-9, 1e-9, lose - make)
    return np.log1p(dose * make * np.exp(-make * time) * -np.expm1(-gap * time) / gap)


def ridges(u: np.ndarray) -> np.ndarray:
    k = np.arange(len(u))
    first, second = np.cos(k) / np.sqrt(1 + k) @ (u - 0.5), np.sin(2 * k + 1) / 3 @ (u - 0.5)
    return np.sin(3 * first) + np.exp(second) * first


def fading(u: np.ndarray) -> np.ndarray:
    weight = 0.85 ** np.arange(len(u))[:, None]
    return (weight * np.sin(3 * u + np.roll(u, 1, axis=0))).sum(axis=0)


def bumps(u: np.ndarray) -> np.ndarray:
    near, far = ((u - 0.3) ** 2).sum(axis=0), ((u - 0.7) ** 2).sum(axis=0)
    return np.exp(-20 * near) * np.cos(30 * np.sqrt(near + 0.01)) + np.exp(-3 * far)


PROBLEMS = {
    "branin": Problem("few runs", 2, 50, branin),
    "otl_circuit": Problem("few runs", 6, 120, otl_circuit),
    "wing_weight": Problem("smooth", 10, 1_000, wing_weight),
    "friedman": Problem("noisy, 5 inactive", 10, 2_000, friedman, 1.0),
    "sobol_g": Problem("kinked", 6, 10_000, sobol_g),
    "shock": Problem("discontinuous", 3, 5_000, shock),
    "kinetics": Problem("log-scaled", 4, 500, kinetics),
    "ridges": Problem("two directions", 20, 3_000, ridges),
    "fading": Problem("many inputs", 40, 8_000, fading),
    "bumps": Problem("noisy, local detail", 4, 50_000, bumps, 0.01),
}


def measure(problem: Problem, method: distgp.Vecchia | None, seed: int) -> tuple[float, ...]:
    """The RMSE against the noise-free truth, the coverage of new runs, and the seconds to fit."""
    options = {"inputs": problem.names, "outputs": "y", "method": method}
    emu, seconds = timed(fit, problem.data(seed), **options)
    test = problem.data(seed, test=True)
    mean, sd = (emu.predict(test)[name].values for name in ("y", "y_sd"))
    return (
        distgp.scores.rmse(test["truth"], mean),
        distgp.scores.coverage(test["y"], mean, sd),
        seconds,
    )


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", distgp.DistGPWarning)
    for name in names or PROBLEMS:
        problem = PROBLEMS[name]
        # With noise, the paper estimates the nugget.
        method = replace(PAPER, fit_size=5000, nugget="estimate" if problem.noise else 0)
        gp = distgp.Vecchia() if problem.runs > 2000 else None
        paper, default = (
            np.array([measure(problem, own, seed) for seed in range(5)]) for own in (method, gp)
        )
        worst = (default[:, 0] / paper[:, 0]).max()
        paper, default = np.median(paper, axis=0), np.median(default, axis=0)
        report(
            f"{name} ({problem.kind}, {problem.inputs} inputs, {problem.runs:,} runs): RMSE "
            f"{default[0]:.3g} over {paper[0]:.3g}, worst seed {worst:.2f}; coverage "
            f"{default[1]:.3f}; fit {default[2]:.1f} s",
            default[0] / paper[0],
            most=1.05,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
