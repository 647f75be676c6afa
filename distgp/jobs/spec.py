"""What a job file may say."""

import math
import os
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    model_serializer,
    model_validator,
)

from distgp.errors import OptionError
from distgp.io.files.options import File
from distgp.toml import Section, checked, read_toml

DECLARED = ("transforms", "categorical", "noise_sd")


def _resolve_path(path: str, info: ValidationInfo) -> str:
    folder = (info.context or {}).get("folder", "")
    local = os.path.normpath(os.path.join(folder, os.path.expanduser(path)))
    return path if "://" in path else local


def _result_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]*\.(zarr|nc|parquet|csv|csv\.gz)", name):
        raise ValueError(
            "it should be a plain name that ends in .zarr, .nc, .parquet, .csv or .csv.gz"
        )
    return name


Path = Annotated[str, Field(min_length=1), AfterValidator(_resolve_path)]
Names = Annotated[list[str], Field(min_length=1)]


class Reading(Section):
    """The options of `distgp.File`."""

    path: Path
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    columns: Names | None = None
    sheet: str | None = None
    curves: dict[str, str | list[str]] | None = None
    along: str | None = None
    variables: Names | None = None
    scale: dict[str, float] | None = None
    prefix: str = ""
    unreadable: str = "refuse"
    missing: Any = None

    @model_serializer(mode="wrap")
    def _without_unset_missing(self, dump: Any) -> dict[str, Any]:
        """Leave ``missing`` out of the dumped options if it is unset.

        A job's digests are of these options, and must match those of its stored versions.
        """
        return {k: v for k, v in dump(self).items() if k != "missing" or v is not None}

    def file(self) -> File:
        return File(**self.model_dump())

    @model_validator(mode="after")
    def _usable(self) -> Self:
        self.file()
        return self


Source = Annotated[Reading, BeforeValidator(lambda v: {"path": v} if isinstance(v, str) else v)]
Method = Annotated[
    dict[str, Any], BeforeValidator(lambda v: {"name": v} if isinstance(v, str) else v)
]


class BasisOptions(Section):
    rank: int | dict[str, int] | None = None
    variance: float | None = None
    weights: str | None = None
    gaps: str = "refuse"


class Validation(Section):
    sources: list[Source] = Field(default_factory=list)
    """The sources of held-out runs. Without them, the job cross-validates."""
    max_worsening: Annotated[float, Field(ge=0)] = 0.25
    max_relative_error: Annotated[float, Field(gt=0)] | None = None
    min_coverage: Annotated[float, Field(gt=0, le=1)] | None = None


class Prediction(Section):
    points: Source
    file: Annotated[str, AfterValidator(_result_name)]
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] | None = None
    noise: bool = True


class Job(Section):
    sources: Annotated[list[Source], Field(min_length=1)]
    inputs: Names
    outputs: Names | None = None
    run_dim: str | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    method: Method = Field(default_factory=dict)
    basis: BasisOptions = BasisOptions()
    transforms: dict[str, str | list[float]] | Literal["none"] = Field(default_factory=dict)
    categorical: list[str] = Field(default_factory=list)
    noise_sd: dict[str, str | float] = Field(default_factory=dict)
    destination: Path
    cluster: str | None = None
    keep: Annotated[int, Field(ge=1)] = 5
    settle: Annotated[float, Field(ge=0)] = 60
    refit: Annotated[float, Field(ge=0)] = 0.25
    validation: Validation = Validation()
    predictions: list[Prediction] = Field(default_factory=list)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        files = [target.file for target in self.predictions]
        if len(set(files)) < len(files):
            raise ValueError("two of 'predictions' have the same 'file'")
        return self

    def readings(self) -> list[Reading]:
        return [*self.sources, *self.validation.sources, *(p.points for p in self.predictions)]

    def model_options(self) -> dict[str, Any]:
        """The options that the fitted emulator depends on."""
        # Unused ones are left out, so that a destination from before they existed stays current.
        declared = {name for name in DECLARED if getattr(self, name)}
        options = self.model_dump(
            include={"inputs", "outputs", "run_dim", "seed", "method", "basis", *declared}
        )
        if isinstance(options.get("transforms"), dict):  # JSON has no infinity.
            options["transforms"] = {
                name: how
                if isinstance(how, str)
                else [None if math.isinf(end) else end for end in how]
                for name, how in options["transforms"].items()
            }
        return options


def read_job(path: str) -> Job:
    folder = os.path.dirname(os.path.abspath(path))
    job = checked(Job, read_toml(path), path, {"folder": folder})
    if job.cluster and os.path.isfile(cluster_file := os.path.join(folder, job.cluster)):
        job = job.model_copy(update={"cluster": cluster_file})
    return job


def fit_options(job: Job, origin: str) -> dict[str, Any]:
    """The arguments of `distgp.fit`. This imports the methods, which is slow."""
    from distgp.encoding.declared import Declared
    from distgp.encoding.fields.basis import Basis
    from distgp.methods.registry import make_method

    options = job.model_options()
    key = "method"
    try:
        options[key] = make_method(str(options[key].pop("name", "")), options[key])
        key = "basis"
        options[key] = Basis(**options[key])
        for key in DECLARED:
            Declared.of(**{key: options.get(key)})
    except OptionError as error:
        raise OptionError(f"In {origin}, under {key!r}: {error}") from None
    return options
