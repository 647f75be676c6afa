"""An uneven lookup table of a million runs, out of core, beside a tensor-product cubic spline."""

import tempfile

import numpy as np
import xarray as xr
from common import report, timed
from scipy.interpolate import NdBSpline, make_interp_spline

import distgp

LEVELS = 500, 20, 10, 10
NAMES = "a", "b", "c", "d"


def spline(axes, values):
    knots = []
    for axis, levels in enumerate(axes):
        along = make_interp_spline(levels, values, k=3, axis=axis)
        values = np.moveaxis(along.c, 0, axis)
        knots.append(along.t)
    return NdBSpline(tuple(knots), values, 3)


def measure(seed):
    rng = np.random.default_rng(seed)
    steps = [np.cumsum(np.append(0, rng.uniform(0.3, 1.7, count - 1))) for count in LEVELS]
    axes = [levels / levels[-1] for levels in steps]
    frequencies = rng.normal(0, 3, (4, 3))
    centre = rng.random(4)

    def function(x):
        return np.sin(x @ frequencies + 1).sum(-1) + 1 / (1 + 6 * ((x - centre) ** 2).sum(-1))

    def table(x):
        variables = {name: ("run", column) for name, column in zip(NAMES, x.T, strict=True)}
        return xr.Dataset(variables | {"y": ("run", function(x))})

    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    points = rng.random((3000, 4))
    with tempfile.TemporaryDirectory() as folder:
        runs = table(x.reshape(-1, 4)).chunk(run=250_000)
        emu, seconds = timed(distgp.fit, runs, inputs=NAMES, store=f"{folder}/model.zarr")
        scores = emu.score(table(points))
    rival = distgp.scores.rmse(function(points), spline(axes, function(x))(points))
    print(f"Seed {seed}: fitted in {seconds:.0f} s")
    report("  RMSE over the spline's", scores.rmse.item() / rival, most=2)
    report("  coverage", scores.coverage.item(), least=0.9)


if __name__ == "__main__":
    for seed in range(4):
        measure(seed)
