"""Large ensembles with no options, beside a plain neural network.

    python benchmarks/networks.py FOLDER [NAME...]

The names are canopy, ignition, kin40k, epidemic, coating, cluster, plain and picture.

The ensembles are made in FOLDER and kept there, as are the errors that `picture` draws. Making
`canopy` and `ignition` needs prosail and cantera, and the plain network needs jax and optax.
"""

import json
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import simulators
import xarray as xr
from common import SHARED, peak_memory, report, timed, workers
from scipy.stats import norm

import distgp
import distgp.testing

sys.path.append(str(SHARED / "simulators"))

TESTED = 1000
CANOPY = {500: (5000, 64, 0.124), 5000: (20_000, 128, 0.04), 50_000: (20_000, 256, 0.005)}
"""For a number of runs: the plain network's steps and width, and the target."""


def kin40k():
    tables = [pd.read_csv(SHARED / f"data/kin40k/{name}.csv.gz") for name in ("train", "test")]
    return pd.concat(tables, ignore_index=True).rename_axis("run").to_xarray().drop_vars("run")


def ensemble(folder, name, count):
    """Its last variable is the output, and its last runs are the test."""
    path = folder / f"{name}-{count}.nc"
    if not path.exists() and hasattr(simulators, name):
        getattr(simulators, name)(count + TESTED).to_netcdf(path)
    elif not path.exists():
        import make

        runs, outputs = getattr(make, name)(count + TESTED)
        runs.assign(outputs).to_netcdf(path)
    return xr.open_dataset(path)


def cpu_time(work, *arguments, **options):
    start = time.process_time()
    result = work(*arguments, **options)
    return result, time.process_time() - start


def plain_network(runs, count, steps, width, tested=TESTED):
    """Its relative error, its CPU time, and a function that predicts the test runs."""
    from plain_network import train

    *inputs, output = runs.data_vars
    x = np.column_stack([runs[name] for name in inputs])
    y = runs[output].values.reshape(len(x), -1)
    network, seconds = cpu_time(train, x[:count], y[:count], steps, width)
    errors, more = cpu_time(lambda: network(x[-tested:]) - y[-tested:])  # JAX works lazily.
    baseline = np.mean((y[-tested:] - y[:count].mean(axis=0)) ** 2)
    return np.sqrt(np.mean(errors**2) / baseline), seconds + more, lambda: network(x[-TESTED:])


def microseconds(predict):
    predict()
    return 1e6 * np.median([cpu_time(predict)[1] for _ in range(15)]) / TESTED


def keep(folder, name, count, errors):
    path = folder / f"errors-{name}-{count}.json"
    known = json.loads(path.read_text()) if path.exists() else {"runs": count}
    path.write_text(json.dumps(known | errors))


def coverage_by_part(emu, test):
    (output,) = emu.outputs
    predicted = emu.predict(test, quantiles=norm.cdf([-1.96, 1.96]))
    low, high = predicted[f"{output}_quantile"].transpose("quantile", "run", ...).values
    covered = (low <= test[output].values) & (test[output].values <= high)
    order = np.argsort((predicted[f"{output}_sd"].values ** 2).mean(axis=1))
    fifths = [covered[runs].mean() for runs in np.array_split(order, 5)]
    for part, shares in {"a fifth by sd": fifths, "a cell": covered.mean(axis=0)}.items():
        report(f"  least coverage of {part}", min(shares), least=0.9)
        report(f"  most coverage of {part}", max(shares), most=0.98)


def compare(folder, name, runs, count, steps, width, target=None):
    *inputs, _ = runs.data_vars
    test = runs.isel(run=slice(-TESTED, None)).load()
    emu, seconds = cpu_time(distgp.fit, runs.isel(run=slice(count)).load(), inputs=inputs)
    scores = emu.score(test)
    error, peer_seconds, peer = plain_network(runs, count, steps, width)
    print(f"{name}, {count:,} runs: {emu.describe()['method']} in {seconds:.0f} s of CPU")
    print(f"  the plain network has {error:.4f} in {peer_seconds:.0f} s")
    report("  relative error", scores.relative_error.item(), most=target or 0.8 * float(error))
    report("  coverage", scores.coverage.item(), least=0.93, most=0.97)
    report("  CPU time over the plain network's", seconds / peer_seconds, most=3)
    most = 25 if name == "canopy" and count > 1000 else np.inf
    report("  µs of CPU for a point", microseconds(lambda: emu.predict(test)), most=most)
    report("  the same for the plain network, without an sd", microseconds(peer))
    keep(folder, name, count, {"distgp": scores.relative_error.item(), "Plain network": error})
    return emu, test


def canopy(folder):
    runs = ensemble(folder, "canopy", max(CANOPY))
    for count, settings in CANOPY.items():
        coverage_by_part(*compare(folder, "canopy", runs, count, *settings))


def cluster(folder, count=500_000):
    runs = ensemble(folder, "canopy", count)
    *inputs, _ = runs.data_vars
    archive = folder / "canopy.zarr"
    if not archive.exists():
        runs.isel(run=slice(count)).chunk(run=5000).to_zarr(archive, consolidated=False)
    with workers(2, "1GB") as client, peak_memory(client) as peaks:
        options = {"inputs": inputs, "store": folder / "emulator.zarr", "overwrite": True}
        emu, seconds = timed(distgp.fit, archive, **options)
    scores = emu.score(runs.isel(run=slice(-TESTED, None)).load())
    error = scores.relative_error.item()
    print(f"canopy, {count:,} runs from Zarr: {emu.describe()['method']}")
    report("  minutes", seconds / 60, most=15)
    report("  peak of a worker, MB", peaks["worker"], most=1000)
    report("  relative error", error)
    report("  coverage", scores.coverage.item(), least=0.93, most=0.97)
    if (tenth := folder / f"errors-canopy-{count // 10}.json").exists():
        report("  error over a tenth's", error / json.loads(tenth.read_text())["distgp"], most=0.5)
    keep(folder, "canopy", count, {"distgp": error})


def plain_on_cluster_runs(folder, count=500_000):
    error, seconds, _ = plain_network(ensemble(folder, "canopy", count), count, 60_000, 256)
    print(f"canopy, {count:,} runs: the plain network has {error:.4f} in {seconds:.0f} s")
    keep(folder, "canopy", count, {"Plain network": error})


def picture(folder):
    rows = [json.loads(path.read_text()) for path in folder.glob("errors-canopy-*.json")]
    errors = pd.DataFrame(rows).set_index("runs").sort_index()[["distgp", "Plain network"]]
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    errors.plot(ax=ax, loglog=True, marker="o", xlabel="Runs", ylabel="Relative error")
    ax.set(title="Reflectance spectra of a canopy, from 14 inputs", xlim=(300, 8e5))
    ax.grid(which="major", alpha=0.3)
    figure.savefig(Path(__file__).parent.parent / "docs/networks.png", dpi=110)


def main():
    folder, *names = sys.argv[1:]
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    warm = distgp.testing.robot_arm
    distgp.fit(warm.runs(2500), inputs=warm.inputs, method=distgp.Vecchia())  # It compiles.
    for name in names or ["canopy", "ignition", "kin40k", "epidemic", "coating"]:
        if name == "ignition":
            compare(folder, name, ensemble(folder, name, 20_000), 20_000, 20_000, 128, 0.055)
        elif name == "kin40k":
            compare(folder, name, kin40k(), 39_000, 30_000, 128, 0.01)
        elif hasattr(simulators, name):
            compare(folder, name, ensemble(folder, name, 10_000), 10_000, 20_000, 128)
        else:
            others = {"canopy": canopy, "cluster": cluster, "plain": plain_on_cluster_runs}
            (others | {"picture": picture})[name](folder)


if __name__ == "__main__":
    main()
