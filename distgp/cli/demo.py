"""The main job, on ensembles that are made on the spot."""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING, Annotated

import typer

from distgp.cli.console import working
from distgp.cli.emulate import print_scores
from distgp.cli.options import Cluster

if TYPE_CHECKING:
    import xarray as xr

    from distgp.emulator.emulator import Emulator
    from distgp.testing import Simulator


def _emulate(
    simulator: Simulator, stem: str, runs: int, points: int, rank: int | None
) -> tuple[Emulator, xr.Dataset, str]:
    """The emulator, its scores, and an account of the steps."""
    from distgp.emulator.export import write_predictions
    from distgp.emulator.fit import fit_and_save
    from distgp.encoding.fields.basis import Basis
    from distgp.io.location import Location
    from distgp.io.writers import write_result
    from distgp.plot.report import write_report

    kinds = ("runs", "test", "model", "predicted")
    archive, test, model, result = (f"{stem}-{kind}.zarr" for kind in kinds)
    write_result(simulator.runs(runs), Location.of(archive), overwrite=True)
    held_out = simulator.runs(points, seed=1, design="uniform")
    write_result(held_out, Location.of(test), overwrite=True)
    start = time.perf_counter()
    basis = Basis(rank=rank)
    emulator = fit_and_save(archive, model, inputs=simulator.inputs, basis=basis, overwrite=True)
    fitted = time.perf_counter()
    write_predictions(emulator, test, Location.of(result), overwrite=True)
    predicted = time.perf_counter()
    scores = emulator.score(test)
    verdict = write_report(emulator, test, scores, Location.of(f"{stem}-report.html")).worst.heading
    options = f"--inputs {','.join(simulator.inputs)}" + (f" --rank {rank}" if rank else "")
    account = (
        f"Fitted {runs:,} runs in {fitted - start:.1f} s, and predicted {points:,} points in "
        f"{predicted - fitted:.1f} s. {verdict}: see {stem}-report.html. The same steps by hand:\n"
        f"  distgp fit {archive} {options} -o {model} --force\n"
        f"  distgp predict {model} {test} -o {result} --force\n"
        f"  distgp validate {model} {test} --report {stem}-report.html"
    )
    return emulator, scores, account


def demo(
    runs: Annotated[int, typer.Option(min=20, help="The size of the piston's ensemble.")] = 100_000,
    folder: Annotated[str, typer.Option(help="Where to write the files.")] = "distgp-demo",
    cluster: Cluster = None,
) -> None:
    """Emulate a piston and a drifting plume from Zarr to Zarr, and write their reports."""
    from distgp.testing import piston, plume

    with working(cluster):
        results = [
            _emulate(piston, os.path.join(folder, "piston"), runs, runs // 5, None),
            _emulate(plume, os.path.join(folder, "plume"), min(runs // 5 + 20, 200), 50, 12),
        ]
    for emulator, scores, account in results:
        print(f"{emulator}\n")
        print_scores(scores)
        print(f"\n{account}\n")
