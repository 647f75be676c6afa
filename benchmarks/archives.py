"""The real ensembles in the shared folder, with no options, and their peers."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import SHARED, report, timed
from networks import plain_network

import distgp

DATA = SHARED / "data"
CLM5 = ["medlynslope", "dleaf", "kmax", "fff", "dint", "baseflow_scalar"]


def components_and_gps(runs, test, inputs, output):
    """The peer's errors: principal components for 99% of the variance, with scikit-learn's GPs."""
    from sklearn.decomposition import PCA
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    x, points = (np.column_stack([own[name] for name in inputs]) for own in (runs, test))
    y, truth = (own[output].values.reshape(len(own[output]), -1) for own in (runs, test))
    cells = np.isfinite(y).all(axis=0)
    basis = PCA(0.99).fit(y[:, cells])
    kernel = ConstantKernel() * Matern(np.ones(len(inputs)), nu=2.5) + WhiteKernel(1e-3)
    x, points = ((own - x.min(axis=0)) / np.ptp(x, axis=0) for own in (x, points))
    with warnings.catch_warnings(action="ignore"):
        weights = [
            GaussianProcessRegressor(kernel, normalize_y=True).fit(x, column).predict(points)
            for column in basis.transform(y[:, cells]).T
        ]
    errors = basis.inverse_transform(np.transpose(weights)) - truth[:, cells]
    rmse = np.sqrt(np.mean(errors**2))
    baseline = np.sqrt(np.mean((truth[:, cells] - basis.mean_) ** 2))
    return {"rmse": rmse, "relative_error": rmse / baseline}


def check(name, runs, test, inputs, score, targets, slack):
    emu, seconds = timed(distgp.fit, runs, inputs=inputs)
    scores, crossed = emu.score(test), emu.score()
    print(f"{name}: fitted in {seconds:.1f} s")
    for output, most in targets.items():
        own, count = scores.sel(output=output), len(emu.describe()["outputs"][output]["models"])
        report(f"  {output}, {count} columns, {score}", own[score].item(), most=most)
        report(f"  {output}, coverage", own.coverage.item(), least=0.95 - slack, most=0.95 + slack)
        report(f"  {output}, {score} by cross-validation", crossed[score].sel(output=output).item())
        if runs[output].ndim > 1:
            peer = components_and_gps(runs, test, inputs, output)[score]
        else:
            both = pd.concat([runs, test], ignore_index=True).to_xarray()
            relative = plain_network(both, len(runs), 30_000, 128, len(test))[0]
            peer = relative * own.rmse.item() / own.relative_error.item()
        report(f"  {output}, the peer's {score}", peer)


def main():
    train, test = (xr.load_dataset(DATA / "clm5" / name) for name in ("train.nc", "test.nc"))
    check("CLM5", train, test, CLM5, "relative_error", {"GPP": 0.165, "LHF": 0.135}, 0.03)
    flyer = xr.load_dataset(DATA / "cu_flyer/ensemble.nc")
    inputs = [name for name in flyer.data_vars if name != "velocity"]
    train, test = flyer.isel(run=slice(900)), flyer.isel(run=slice(900, None))
    check("Copper flyer", train, test, inputs, "rmse", {"velocity": 13}, 0.03)
    train, test = (pd.read_csv(next((DATA / "kin40k").glob(f"{n}*"))) for n in ("train", "test"))
    check("kin40k", train, test, list(train)[:-1], "rmse", {"y": 0.015}, 0.02)


if __name__ == "__main__":
    main()
