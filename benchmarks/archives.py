"""The real ensembles in the shared folder, with no options."""

import pandas as pd
import xarray as xr
from common import SHARED, report, timed

import distgp

DATA = SHARED / "data"
CLM5 = ["medlynslope", "dleaf", "kmax", "fff", "dint", "baseflow_scalar"]


def check(name, runs, test, inputs, score, targets, slack):
    emu, seconds = timed(distgp.fit, runs, inputs=inputs)
    scores, crossed = emu.score(test), emu.score()
    print(f"{name}: fitted in {seconds:.1f} s")
    for output, most in targets.items():
        own, count = scores.sel(output=output), len(emu.describe()["outputs"][output]["models"])
        report(f"  {output}, {count} columns, {score}", own[score].item(), most=most)
        report(f"  {output}, coverage", own.coverage.item(), least=0.95 - slack, most=0.95 + slack)
        report(f"  {output}, {score} by cross-validation", crossed[score].sel(output=output).item())


def main():
    train, test = (DATA / "clm5" / name for name in ("train.nc", "test.nc"))
    check("CLM5", train, test, CLM5, "relative_error", {"GPP": 0.165, "LHF": 0.135}, 0.03)
    flyer = xr.load_dataset(DATA / "cu_flyer/ensemble.nc")
    inputs = [name for name in flyer.data_vars if name != "velocity"]
    train, test = flyer.isel(run=slice(900)), flyer.isel(run=slice(900, None))
    check("Copper flyer", train, test, inputs, "rmse", {"velocity": 13}, 0.03)
    train, test = (pd.read_csv(next((DATA / "kin40k").glob(f"{n}*"))) for n in ("train", "test"))
    check("kin40k", train, test, list(train)[:-1], "rmse", {"y": 0.045}, 0.02)


if __name__ == "__main__":
    main()
