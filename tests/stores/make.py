"""Write a small store of each method in today's format, with what it predicts."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import distgp
from distgp.store.root import FORMAT_VERSION

METHODS = {
    "chosen": None,
    "vecchia": distgp.Vecchia(
        geometry="warped_linear", trend="global", kernel="matern52", nugget=1e-4
    ),
    "local": distgp.LocalGP(size=12, candidates=24, stages=2, smooth=True, nugget=1e-4),
    "deep": distgp.DeepGP(draws=3, burn=100, thin=5, nugget=1e-4),
    "neural": distgp.NeuralGP(effort=0.01),
}


def ensemble(count, seed):
    runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (1, 3)}, count, seed=seed)
    dates = xr.date_range("2000", periods=5, calendar="noleap", use_cftime=True)
    time = xr.DataArray([0, 1, 2, 3, np.nan], {"time": dates})
    curve = np.sin(runs.a * time + runs.b).assign_attrs(units="m")
    return runs.assign(y=np.exp(runs.a) * np.sin(runs.b), curve=curve).assign_coords(
        run=np.arange(count) + 1
    )


def mixed(count, seed):
    """With every kind of input and output that a store can hold."""
    bounds = {"a": (0, 1), "b": (1, 3), "scheme": ["p", "q", "r"], "n": range(1, 4)}
    runs = ensemble(count, seed).assign(
        distgp.design.latin_hypercube(bounds, count, seed=seed)[["scheme", "n"]]
    )
    y = np.exp(6 * runs.a + (runs.scheme == "q") + 0.3 * runs.n)
    runs = runs.assign(
        y=y,
        curve=np.exp(4 * runs.curve).assign_attrs(units="m"),
        z=runs.a * runs.b,
        error=0.01 + 0.03 * runs.a**2,
    )
    return runs.assign(
        {name: runs[name].where(runs.a + runs.b < 3.3) for name in ("y", "z", "curve")}
    )


def fitted(name):
    if name != "chosen":
        options = {"method": METHODS[name], "basis": distgp.Basis(rank=2)}
        runs = ensemble(80 if name == "neural" else 32, 0)
        return distgp.fit(runs, inputs=["a", "b"], **options), ensemble(6, 1)
    options = {"transforms": {"b": "log", "curve": "log"}, "noise_sd": {"z": "error"}}
    return distgp.fit(
        mixed(32, 0), inputs=["a", "b", "scheme", "n"], basis=distgp.Basis(rank=2), **options
    ), mixed(6, 1)


def main():
    for name in METHODS:
        emu, points = fitted(name)
        with tempfile.TemporaryDirectory() as folder:
            emu.save(Path(folder, "model.zarr"))
            points = points[emu.inputs]
            points.merge(emu.predict(points)).to_netcdf(Path(folder, "expected.nc"))
            shutil.make_archive(
                str(Path(__file__).with_name(f"v{FORMAT_VERSION}-{name}")), "xztar", folder
            )


if __name__ == "__main__":
    main()
