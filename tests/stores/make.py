"""Write a small store of each method in today's format, with what it predicts."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import distgp
from distgp.store.manifest import FORMAT_VERSION

METHODS = {
    "vecchia": distgp.Vecchia(
        geometry="warped_linear", trend="global", kernel="matern52", nugget=1e-4
    ),
    "local": distgp.LocalGP(size=12, candidates=24, stages=2, smooth=True, nugget=1e-4),
    "deep": distgp.DeepGP(draws=3, burn=100, thin=5, nugget=1e-4),
}


def ensemble(count, seed):
    runs = distgp.design.latin_hypercube({"a": (0, 1), "b": (1, 3)}, count, seed=seed)
    dates = xr.date_range("2000", periods=5, calendar="noleap", use_cftime=True)
    time = xr.DataArray([0, 1, 2, 3, np.nan], {"time": dates})
    curve = np.sin(runs.a * time + runs.b).assign_attrs(units="m")
    return runs.assign(y=np.exp(runs.a) * np.sin(runs.b), curve=curve).assign_coords(
        run=np.arange(count) + 1
    )


def main():
    for name, method in METHODS.items():
        emu = distgp.fit(
            ensemble(32, 0), inputs=["a", "b"], method=method, basis=distgp.Basis(rank=2)
        )
        with tempfile.TemporaryDirectory() as folder:
            emu.save(Path(folder, "model.zarr"))
            points = ensemble(6, 1)[["a", "b"]]
            points.merge(emu.predict(points)).to_netcdf(Path(folder, "expected.nc"))
            shutil.make_archive(
                str(Path(__file__).with_name(f"v{FORMAT_VERSION}-{name}")), "xztar", folder
            )


if __name__ == "__main__":
    main()
