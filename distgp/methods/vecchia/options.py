"""The options of `distgp.Vecchia`, which documents them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distgp.errors import OptionError, check_choice, check_count, listing, suggestion
from distgp.methods.covariances import KERNELS, SMOOTHNESS_BOUNDS
from distgp.methods.geometry import GEOMETRIES
from distgp.methods.moves import VECCHIA
from distgp.methods.options import check_nugget, set_fields, within

_TRENDS = ("auto", "zero", "constant", "linear", "global")


def _checked_trend(trend: Any) -> str | tuple[str, ...]:
    if isinstance(trend, str) and trend in _TRENDS:
        return trend
    if isinstance(trend, list | tuple) and trend and all(isinstance(n, str) for n in trend):
        return tuple(dict.fromkeys(trend))
    raise OptionError(
        f"trend cannot be {trend!r}.{suggestion(str(trend), _TRENDS)} Choose from "
        f"{listing(_TRENDS)}, or give a list of the inputs that it is linear in, such as ['a']."
    )


@dataclass(frozen=True, kw_only=True)
class VecchiaOptions:
    kernel: str = "auto"
    geometry: str = "auto"
    trend: str | Sequence[str] = "auto"
    nugget: float | str = "auto"
    neighbors: int = 140
    fit_neighbors: int = 30
    fit_size: int | None = VECCHIA.fitted
    smoothness: float | None = None
    conditioning: str = "auto"

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, ("auto", *KERNELS))
        check_choice("geometry", self.geometry, ("auto", *GEOMETRIES))
        check_choice("conditioning", self.conditioning, ("auto", "nearest"))
        plain: dict[str, Any] = {
            name: check_count(name, getattr(self, name), 1, 2000)
            for name in ("neighbors", "fit_neighbors")
        }
        plain["trend"] = _checked_trend(self.trend)
        if self.fit_size is not None:
            plain["fit_size"] = check_count("fit_size", self.fit_size, 10)

        if self.smoothness is not None:
            if self.kernel != "matern" or not within(self.smoothness, *SMOOTHNESS_BOUNDS):
                raise OptionError(
                    f"smoothness={self.smoothness!r} cannot be used: it needs kernel='matern', and "
                    f"a value from {SMOOTHNESS_BOUNDS[0]} to {SMOOTHNESS_BOUNDS[1]}."
                )
            plain["smoothness"] = float(self.smoothness)
        set_fields(self, nugget=check_nugget(self.nugget), **plain)
