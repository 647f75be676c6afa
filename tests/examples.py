"""Small simulators and helpers that tests share."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import distgp
from distgp.testing import Simulator

wave = Simulator(
    "y",
    {"a": (0.0, 1.0), "b": (-2.0, 2.0), "c": (10.0, 20.0)},
    lambda a, b, c: np.sin(5 * a) * np.cos(b) + 0.05 * c * a,
    {"y": "m", "a": "s"},
)
INPUTS = wave.inputs
REFERENCE = Path(__file__).with_name("reference")
PAPER = distgp.Vecchia(
    kernel="matern72", geometry="scaled", trend="constant", nugget=0, conditioning="nearest"
)


def python(*arguments, check=True, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {key: str(value) for key, value in environment.items()},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def assert_same(first, second, tolerance=1e-9):
    """Two results agree in layout, and in value to a share of each variable's size."""
    assert set(first.data_vars) == set(second.data_vars)
    for name in first.data_vars:
        assert first[name].dims == second[name].dims
        a, b = np.asarray(first[name], float), np.asarray(second[name], float)
        np.testing.assert_allclose(
            a, b, rtol=0, atol=tolerance * np.nanmax(np.abs(b)), err_msg=name
        )


def read_reference(name, folder=REFERENCE):
    """A file of reference values, with its outermost lists as arrays."""
    values = json.loads((folder / f"{name}.json").read_text())
    return {key: np.array(v) if isinstance(v, list) else v for key, v in values.items()}


def model_of(emu):
    return next(iter(emu.describe()["outputs"].values()))["models"][0]


def leaf(emu, column=0):
    """The innermost model of one column of the first output."""
    return list(emu._state.models[0].column(column).walk())[-1]


def _ripple(a, b):
    time = xr.DataArray(np.arange(6.0), dims="time").assign_coords(time=np.arange(6.0))
    depth = xr.DataArray(np.linspace(0, 1, 7), dims="depth")
    depth = depth.assign_coords(depth=depth.assign_attrs(units="km"))
    field = np.sin(0.7 * a * time + 3 * b * depth) + a * depth
    return field.where(depth > 0, 4.0).where((time > 0) | (depth < 0.9))


ripple = Simulator("h", {"a": (0.0, 1.0), "b": (0.0, 1.0)}, _ripple, {"h": "m"})
"""A field with one masked cell, and constant cells at depth 0."""
