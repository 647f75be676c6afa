"""Arguments that several commands take, and their meaning."""

import ast
from contextlib import suppress
from dataclasses import fields
from typing import Annotated, Any

import typer

from distgp.errors import OptionError, check_choice
from distgp.io.files.options import File

Model = Annotated[str, typer.Argument(metavar="MODEL", help="A saved emulator.")]
Cluster = Annotated[
    str | None,
    typer.Option(help="'local', a scheduler's address, or a cluster file. Default: threads."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier result.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Seed = Annotated[int, typer.Option(help="Seeds every random choice.")]
RunDim = Annotated[str | None, typer.Option(help="The run dimension, where it cannot be told.")]
Read = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE", help="An option of distgp.File, such as decimal=, or columns=a,b."
    ),
]
Bounds = Annotated[
    list[str] | None, typer.Option(metavar="NAME=LOW,HIGH", help="Or some levels. Repeatable.")
]
Outside = Annotated[str, typer.Option(help="refuse or drop measurements outside the runs.")]
ErrorCovariance = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=FILE", help="A matrix for an output's errors. Repeatable."),
]


def source(path: str, read: list[str] | None) -> File:
    options = assignments("--read", read)
    for key, value in options.items():
        check_choice("--read", key, [field.name for field in fields(File)[1:]])
        if key in ("columns", "variables", "missing") and isinstance(value, str):
            options[key] = names(value)
    return File(path, **options)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in names(text)]
    except ValueError:
        raise OptionError(f"{option} takes numbers with commas between, not {text!r}.") from None


def _parse_value(text: str) -> object:
    words = {"true": True, "false": False, "none": None}
    try:
        return words[text.lower()] if text.lower() in words else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return text


def assignments(option: str, items: list[str] | None) -> dict[str, Any]:
    values = {}
    for item in items or ():
        key, equals, text = item.partition("=")
        if not equals:
            raise OptionError(f"{option} takes NAME=VALUE, not {item!r}.")
        values[key.strip()] = _parse_value(text.strip() or text)
    return values


def bounds(items: list[str] | None) -> dict[str, Any]:
    spans = assignments("--bounds", items).items()
    return {name: names(span) if isinstance(span, str) else span for name, span in spans}


def _distribution(text: object) -> Any:
    """Read a distribution from text such as ``lognorm(0.5, scale=2)``.

    The text is parsed, never run.
    """
    from scipy import stats

    with suppress(SyntaxError, ValueError, TypeError, AttributeError):
        call: Any = ast.parse(str(text), mode="eval").body
        family = getattr(stats, call.func.id)
        if isinstance(family, stats.rv_continuous | stats.rv_discrete):
            keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
            return family(*map(ast.literal_eval, call.args), **keywords)
    raise OptionError(
        "--distribution takes one of scipy.stats with its arguments, such as 'k=norm(1, 0.2)', or "
        f"probabilities, such as 'n={{1: 0.3, 2: 0.7}}'; not {text!r}."
    )


def distributions(items: list[str] | None) -> dict[str, Any]:
    given = assignments("--distribution", items).items()
    return {name: text if isinstance(text, dict) else _distribution(text) for name, text in given}


def _matrix(path: str) -> Any:
    """A file's one array, or its columns side by side."""
    import numpy as np

    from distgp.io.location import Location
    from distgp.io.sources import open_source

    where = Location.of(path)
    if path.lower().endswith((".csv", ".txt")) and where.exists():
        # Unlike a table of runs, a matrix seldom has a header.
        with suppress(ValueError):
            text = where.read().decode("utf-8-sig").replace('"', "")
            # Between semicolons, a comma is a decimal mark.
            lines = text.replace(",", "." if ";" in text else " ").replace(";", " ").splitlines()
            if rows := [line.split() for line in lines if line.strip()]:
                return np.array(rows, float)
    data = open_source(path).data
    arrays = [array for array in data.data_vars.values() if array.ndim > 1]
    if len(arrays) > 1:
        raise OptionError(f"{where} holds {len(arrays)} arrays. Give a file with only the matrix.")
    return arrays[0] if arrays else np.array([data[name].values for name in data.data_vars]).T


def matrices(items: list[str] | None) -> dict[str, Any]:
    paths = assignments("--error-covariance", items)
    return {name: _matrix(str(path)) for name, path in paths.items()}


def transforms(items: list[str] | None) -> dict[str, Any]:
    """Parse the values of ``--transform``.

    An open end of some bounds is empty, ``none`` or infinite.
    """
    stated: dict[str, Any] = {}
    for item in items or ():
        name, equals, text = (part.strip() for part in item.partition("="))
        if not equals:
            raise OptionError(f"--transform takes NAME=VALUE, not {item!r}.")
        ends = [end.strip(" ()[]") for end in text.split(",")]
        bounds = [None if end.lower() in ("", "none") else end for end in ends]
        stated[name] = bounds if len(ends) > 1 else text.lower()
    return stated


def destination(out: str | None, force: bool, source: str | None = None) -> Any:
    """The place for a result, checked before any work."""
    from distgp.io.location import Location
    from distgp.io.writers import check_destination

    if out is not None:
        check_destination(Location.of(out), force, None if source is None else Location.of(source))
    return out and Location.of(out)
