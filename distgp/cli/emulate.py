"""The commands that make an emulator, use it and judge it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

import distgp
from distgp.cli import options
from distgp.cli.console import print_json, print_table, say, working
from distgp.cli.options import Cluster, Force, Json, Model, Read, RunDim, Seed
from distgp.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr


def fit(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="Stores, tables or quoted globs, joined by run."),
    ],
    inputs: Annotated[str, typer.Option(help="Names, with commas between.")],
    out: Annotated[str, typer.Option("--out", "-o", help="Where to save the emulator.")],
    outputs: Annotated[str | None, typer.Option(help="Default: all else along the runs.")] = None,
    method: Annotated[
        str | None,
        typer.Option(help="exactgp, vecchia, neuralgp, localgp or deepgp. Default: chosen."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="An option of the method. Repeatable."),
    ] = None,
    rank: Annotated[int | None, typer.Option(help="Components of each field.")] = None,
    variance: Annotated[float | None, typer.Option(help="Or their share of the variance.")] = None,
    weights: Annotated[str | None, typer.Option(help="A variable of cell weights.")] = None,
    gaps: Annotated[str, typer.Option(help="refuse, fill, drop_runs or drop_cells.")] = "refuse",
    transform: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=HOW", help="log, positive, none, or LOW,HIGH. Repeatable."),
    ] = None,
    categorical: Annotated[str | None, typer.Option(help="Inputs whose numbers are codes.")] = None,
    noise_sd: Annotated[
        list[str] | None,
        typer.Option(metavar="OUTPUT=SD", help="A variable or a number. Repeatable."),
    ] = None,
    read: Read = None,
    run_dim: RunDim = None,
    seed: Seed = 0,
    cluster: Cluster = None,
    force: Force = False,
) -> None:
    """Fit an emulator to an ensemble, and save it."""
    from distgp.emulator.fit import fit_and_save
    from distgp.io.location import Location
    from distgp.io.sources import stamp_of
    from distgp.methods.registry import make_method
    from distgp.store.manifest import check_replaceable

    chosen = make_method(method, options.assignments("--set", settings))
    basis = distgp.Basis(rank=rank, variance=variance, weights=weights, gaps=gaps)
    check_replaceable(Location.of(out), force)
    with working():
        files = [options.source(s, read) for s in sources]
        stamp = stamp_of(*files)
        runs = distgp.open_ensemble(*files, run_dim=run_dim)
    with working(cluster):
        emulator = fit_and_save(
            runs,
            out,
            stamp=stamp,
            inputs=options.names(inputs),
            outputs=None if outputs is None else options.names(outputs),
            method=chosen,
            basis=basis,
            transforms=options.transforms(transform),
            categorical=options.names(categorical or ""),
            noise_sd=options.assignments("--noise-sd", noise_sd),
            run_dim=run_dim,
            seed=seed,
            overwrite=force,
        )
    print(emulator)
    say(f"Saved {Location.of(out)}")


def predict(
    model: Model,
    points: Annotated[str, typer.Argument(metavar="POINTS", help="Inputs, matched by name.")],
    out: Annotated[str, typer.Option("--out", "-o", help="A .zarr, .nc, .parquet or .csv path.")],
    quantiles: Annotated[str | None, typer.Option(help="Such as 0.05,0.95.")] = None,
    noise: Annotated[bool, typer.Option(help="Whether the sd includes the nugget.")] = True,
    read: Read = None,
    cluster: Cluster = None,
    force: Force = False,
) -> None:
    """Predict the outputs at new points, with error bars."""
    from distgp.emulator.export import write_predictions

    levels = None if quantiles is None else options.numbers("--quantiles", quantiles)
    where = options.destination(out, force, points)
    emulator = distgp.load(model)
    with working(cluster):
        file = options.source(points, read)
        write_predictions(emulator, file, where, quantiles=levels, noise=noise, overwrite=force)
    say(f"Wrote {where}")


def print_scores(scores: xr.Dataset) -> None:
    frame = scores.to_dataframe()
    print_table(["output", *frame.columns], list(frame.itertuples()))


def validate(
    model: Model,
    test: Annotated[
        list[str] | None,
        typer.Argument(metavar="[TEST]...", help="Held-out runs. Default: cross-validation."),
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(metavar="NAMES", help="Hold out together the runs that agree in these."),
    ] = None,
    level: Annotated[float, typer.Option(help="The probability of the intervals.")] = 0.95,
    report: Annotated[
        str | None, typer.Option(metavar="FILE.html", help="Give a verdict, and write its report.")
    ] = None,
    read: Read = None,
    run_dim: RunDim = None,
    json: Json = False,
    cluster: Cluster = None,
) -> None:
    """Score an emulator's predictions and error bars."""
    from distgp.emulator.findings import findings_text
    from distgp.emulator.summary import scores_source

    if by is not None and test:
        raise OptionError("--by groups the runs for cross-validation. Pass it without test runs.")
    if report is not None and not report.lower().endswith((".html", ".htm")):
        raise OptionError(f"--report needs a name that ends in .html, not {report!r}.")
    emulator = distgp.load(model)
    with working(cluster):
        files = [options.source(path, read) for path in test or ()]
        held_out = distgp.open_ensemble(*files, run_dim=run_dim) if files else None
        groups = None if by is None else options.names(by)
        scores = emulator.score(held_out, level=level, by=groups)
        findings = emulator._findings
        assessment = None
        if report:
            from distgp.io.location import Location
            from distgp.plot.report import write_report

            scores_at_95 = scores if level == 0.95 else emulator.score(held_out, by=groups)
            assessment = write_report(emulator, held_out, scores_at_95, Location.of(report), groups)
            say(f"Wrote {Location.of(report)}: {assessment.worst.heading}.")
    if json:
        summary: dict[str, object] = {"level": level, "cross_validated": not test}
        summary["hold_out"] = scores.attrs["hold_out"]
        summary["findings"] = [finding._asdict() for finding in findings]
        summary |= {"verdict": assessment.worst.heading} if assessment else {}
        print_json(summary | {"scores": scores.to_dataframe().to_dict("index")})
    else:
        print_scores(scores)
        print(f"\nThe scores come from {scores_source(scores)}.")
        if assessment:
            print(assessment.text())
        print(findings_text(findings))


def info(
    model: Model,
    diagnose: Annotated[
        bool, typer.Option("--diagnose", help="Load it, and check its runs afresh.")
    ] = False,
    json: Json = False,
) -> None:
    """Describe a saved emulator, and what is wrong with its runs."""
    from distgp.emulator.findings import Finding, findings_text
    from distgp.emulator.text import as_text
    from distgp.io.location import Location
    from distgp.store.root import read_description
    from distgp.store.versions import read_current

    description = None if diagnose else read_current(Location.of(model), read_description)
    if description is None:
        emulator = distgp.load(model)
        findings = [finding._asdict() for finding in emulator._findings]
        description = emulator.describe() | {"findings": findings}
    if json:
        print_json(description)
        return
    print(as_text(description, full=True))
    if description["findings"] is None:
        print("Findings: pass --diagnose, which reads the runs.")
    else:
        print(findings_text(Finding(**finding) for finding in description["findings"]))
