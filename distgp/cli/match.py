"""The command for history matching."""

from typing import Annotated, Any

import typer

import distgp
from distgp.cli import options
from distgp.cli.console import print_json, print_table, say, working
from distgp.cli.options import Cluster, Force, Json, Read, Seed
from distgp.errors import OptionError

_CANDIDATES = 100_000


def _model_sd(items: list[str] | None) -> Any:
    if items and len(items) == 1 and "=" not in items[0]:
        numbers = options.numbers("--model-sd", items[0])
        return numbers[0] if len(numbers) == 1 else items[0]
    return options.assignments("--model-sd", items)


def _summary(match: Any, waves: int) -> list[dict[str, float]]:
    """The count and the share of the candidates that remain after each wave."""
    from distgp.blocks.tasks import compute
    from distgp.calibration.history import share_with_error

    judged = match.implausibility.notnull()
    left = [judged & ~match.ruled_out_by.isin(range(1, wave + 1)) for wave in range(waves + 1)]
    total, *counts = compute(*(flags.sum().data for flags in left), name="Matching")
    rows = []
    for wave, count in enumerate(counts, 1):
        remaining, error = map(float, share_with_error(count, total))
        rows.append(
            {"wave": wave, "plausible": int(count), "remaining": remaining, "remaining_sd": error}
        )
    return rows


def _with_candidates(match: Any, candidates: str) -> Any:
    """The match with the parameters beside it, so that the result stands alone."""
    from distgp.encoding.schema import find_input
    from distgp.io.sources import open_source

    source = open_source(candidates)
    names = [name for name in match.attrs["parameters"] if name not in match.variables]
    inputs = {name: find_input(source, name, None)[0].to_base_variable() for name in names}
    return match.assign(inputs)[[*names, *match.data_vars]]


def _for_reuse(match: Any) -> Any:
    """Hold the match in memory if it fits.

    Else the table, the picture and the file each match afresh.
    """
    from distgp.blocks.settings import memory_limit

    judged = match[["implausibility", "plausible", "extrapolated", "ruled_out_by"]]
    return match.assign(judged.persist().data_vars) if judged.nbytes < memory_limit() else match


def _report(match: Any, waves: int, json: bool, picture: Any) -> None:
    from distgp.io.writers import write_file

    rows = _summary(match, waves)
    if picture:
        shown = match.attrs["parameters"][:12]
        figure = distgp.plot.implausibility(match, parameters=shown)
        write_file(picture, lambda path: figure.savefig(path, format=picture.name[-3:].lower()))
        say(f"Wrote {picture}")
    if not rows[-1]["plausible"]:
        say("No candidate is plausible. To search for a smaller space, pass --runs.")
    if json:
        print_json({"threshold": match.attrs["threshold"], "waves": rows})
    else:
        print_table(list(rows[0]), [list(row.values()) for row in rows])


def _picture(plot: str | None, force: bool) -> Any:
    from distgp.io.location import Location

    if plot is None:
        return None
    where = Location.of(plot)
    if not plot.lower().endswith((".png", ".pdf", ".svg")):
        raise OptionError(f"--plot must end with .png, .pdf or .svg; not {plot!r}.")
    if where.exists() and not force:
        raise OptionError(f"{where} exists. Pass --force to replace it.")
    return where


def match(
    models: Annotated[
        list[str], typer.Argument(metavar="MODEL...", help="One for each wave, earliest first.")
    ],
    observed: Annotated[
        str, typer.Argument(metavar="OBSERVED", help="Controlled inputs and measurements.")
    ],
    candidates: Annotated[
        str | None, typer.Option(help="A file of points, or how many to draw. Default: 100000.")
    ] = None,
    runs: Annotated[
        int | None, typer.Option(help="Choose this many plausible runs for the next wave instead.")
    ] = None,
    out: Annotated[
        str | None, typer.Option("--out", "-o", help="Every candidate's result, or the runs.")
    ] = None,
    plot: Annotated[str | None, typer.Option(help="The pairs picture: .png, .pdf or .svg.")] = None,
    model_sd: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]SD", help="The simulator's own error. Repeatable."),
    ] = None,
    error_covariance: options.ErrorCovariance = None,
    nth: Annotated[int, typer.Option(help="Judge by the n-th largest implausibility.")] = 1,
    threshold: Annotated[float | None, typer.Option(help="Default: 3 or more.")] = None,
    bounds: options.Bounds = None,
    outside: options.Outside = "refuse",
    read: Read = None,
    seed: Seed = 0,
    json: Json = False,
    cluster: Cluster = None,
    force: Force = False,
) -> None:
    """Rule out the parameters that cannot have given the measurements."""
    from distgp.io.writers import csv_text, write_result

    if runs is not None and (candidates or plot or json):
        raise OptionError("--runs writes a table of runs. Drop --candidates, --plot and --json.")
    file = None if candidates is None or candidates.isdecimal() else candidates
    options.destination(out, force, file)
    where = options.destination(out, force, observed)
    picture = _picture(plot, force)
    waves = [distgp.load(model) for model in models]
    with working(cluster):
        measurements = options.source(observed, read)
        common: dict[str, Any] = {
            "model_sd": _model_sd(model_sd),
            "error_covariance": options.matrices(error_covariance),
            "nth": nth,
            "threshold": threshold,
            "bounds": options.bounds(bounds) or None,
            "outside": outside,
            "seed": seed,
        }
        if runs is not None:
            result = distgp.design.plausible(waves, measurements, runs, **common)
            say(f"{result.remaining:.3g} of the space remains, sd {result.remaining_sd:.2g}")
        elif file:
            result = distgp.history_match(waves, measurements, file, **common)
            result = _with_candidates(result, file)
        else:
            count = int(candidates or _CANDIDATES)
            result = distgp.history_match(waves, measurements, count, **common)
        if runs is None and (where or picture):
            result = _for_reuse(result.drop_vars(["remaining", "remaining_sd"]))
        if where:
            write_result(result, where, overwrite=force)
            say(f"Wrote {where}")
        if runs is None:
            _report(result, len(waves), json, picture)
        elif not where:
            print(csv_text(result.to_dataframe()), end="")
