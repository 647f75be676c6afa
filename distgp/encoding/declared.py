"""What the user says of the inputs and outputs: transforms, categories and known noise."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from distgp.errors import OptionError, listing, suggestion
from distgp.types import JSON

Stated = str | tuple[float, float] | None
"""A stated transform: ``"none"``, ``"log"``, ``"positive"``, the bounds, or None if unstated."""

_WORDS = ("none", "log", "positive")


def _mapping(option: str, value: Any, example: str) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise OptionError(f"{option} must map names to values, such as {example}; not {value!r}.")
    return {str(name): item for name, item in (value or {}).items()}


def _stated(name: str, value: Any) -> Stated:
    if isinstance(value, str) and value in _WORDS:
        return value
    try:
        low, high = [] if isinstance(value, str) else value
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high or (math.isinf(low) and math.isinf(high)):
        raise OptionError(
            f"transforms must map {name!r} to 'log', 'positive', 'none' or its bounds, such as "
            f"(0, 1) or (5, None); not to {value!r}."
        )
    return low, high


def _noise(name: str, value: Any) -> str | float:
    if isinstance(value, str):
        return value
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise OptionError(
            f"noise_sd must map {name!r} to a positive number, or to the name of a variable of the "
            f"runs; not to {value!r}."
        )
    return float(value)


def _check_names(option: str, names: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise OptionError(
                f"{option} names {name!r}, which is no {kind}.{suggestion(name, known)} There are: "
                f"{listing(known, 20)}."
            )


@dataclass(frozen=True)
class Declared:
    transforms: Mapping[str, Stated] = field(default_factory=dict)
    categorical: tuple[str, ...] = ()
    noise_sd: Mapping[str, str | float] = field(default_factory=dict)

    @staticmethod
    def of(transforms: Any = None, categorical: Any = None, noise_sd: Any = None) -> "Declared":
        """Read the declarations from the arguments of `distgp.fit`.

        The key ``"*"`` stands for all other names.
        """
        transforms = (
            {"*": "none"} if isinstance(transforms, str) and transforms == "none" else transforms
        )
        stated = _mapping("transforms", transforms, "{'rain': 'positive'}")
        noises = _mapping("noise_sd", noise_sd, "{'count': 'count_error'}")
        if not isinstance(categorical, Iterable | None):
            raise OptionError(f"categorical must be a list of names, not {categorical!r}.")
        names = [categorical] if isinstance(categorical, str) else categorical
        return Declared(
            {name: _stated(name, value) for name, value in stated.items()},
            tuple(map(str, () if names is None else names)),
            {name: _noise(name, value) for name, value in noises.items()},
        )

    def stated(self, name: str) -> Stated:
        return self.transforms.get(name, self.transforms.get("*"))

    @property
    def noise_variables(self) -> list[str]:
        return list(dict.fromkeys(v for v in self.noise_sd.values() if isinstance(v, str)))

    def check(
        self, inputs: Collection[str], outputs: Collection[str], scalars: Collection[str]
    ) -> None:
        named = [name for name, value in self.transforms.items() if (name, value) != ("*", "none")]
        _check_names("transforms", named, {*inputs, *outputs} if named else (), "input or output")
        _check_names("categorical", self.categorical, inputs, "input")
        _check_names("noise_sd", self.noise_sd, scalars, "scalar output")
        for name in named:
            if name in inputs and (
                self.transforms[name] not in _WORDS[:2] or name in self.categorical
            ):
                raise OptionError(
                    f"transforms gives the input {name!r} {self.transforms[name]!r}. A number "
                    "takes 'log' or 'none', and a category nothing."
                )

    def recorded(self) -> JSON:
        """The arguments of `of`, as JSON."""
        transforms = {
            name: [end if math.isfinite(end) else None for end in v] if isinstance(v, tuple) else v
            for name, v in self.transforms.items()
        }
        noise = dict(self.noise_sd)
        return {"transforms": transforms, "categorical": list(self.categorical), "noise_sd": noise}
