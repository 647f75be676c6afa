"""The main job, on an ensemble that is made on the spot."""

from __future__ import annotations

import os
import time
from typing import Annotated

import typer

from distgp.cli.console import working
from distgp.cli.emulate import print_scores
from distgp.cli.options import Cluster


def demo(
    runs: Annotated[int, typer.Option(min=20, help="The size of the ensemble.")] = 100_000,
    folder: Annotated[str, typer.Option(help="Where to write the files.")] = "distgp-demo",
    cluster: Cluster = None,
) -> None:
    """Emulate a piston from Zarr to Zarr, and score the result."""
    from distgp.data.location import Location
    from distgp.data.writers import write_result
    from distgp.emulator.export import write_predictions
    from distgp.emulator.fitting import fit_and_save
    from distgp.testing import piston

    archive, test, model, result = (
        os.path.join(folder, f"piston-{name}.zarr")
        for name in ("runs", "test", "model", "predicted")
    )
    write_result(piston.runs(runs), Location.of(archive), overwrite=True)
    held_out = piston.runs(runs // 5, seed=1, design="uniform")
    write_result(held_out, Location.of(test), overwrite=True)
    with working(cluster):
        start = time.perf_counter()
        emulator = fit_and_save(archive, model, inputs=piston.inputs, overwrite=True)
        fitted = time.perf_counter()
        write_predictions(emulator, test, Location.of(result), overwrite=True)
        done = time.perf_counter()
        scores = emulator.score(test)
    print(f"{emulator}\n")
    print_scores(scores)
    print(
        f"\nFitted {runs:,} runs in {fitted - start:.1f} s, and predicted {runs // 5:,} points in "
        f"{done - fitted:.1f} s. The same steps by hand:\n"
        f"  distgp fit {archive} --inputs {','.join(piston.inputs)} -o {model} --force\n"
        f"  distgp predict {model} {test} -o {result} --force\n"
        f"  distgp validate {model} {test}"
    )
