"""The options of `distgp.Vecchia`, which documents them."""

from dataclasses import dataclass
from typing import Any

from distgp.errors import OptionError, check_choice, check_count
from distgp.methods.covariances import KERNELS, SMOOTHNESS_BOUNDS
from distgp.methods.geometry import GEOMETRIES
from distgp.methods.options import check_nugget, set_fields, within


@dataclass(frozen=True, kw_only=True)
class VecchiaOptions:
    kernel: str = "auto"
    geometry: str = "auto"
    trend: str = "auto"
    nugget: float | str = "auto"
    neighbors: int = 140
    fit_neighbors: int = 30
    fit_size: int | None = 5000
    smoothness: float | None = None

    @property
    def _as_published(self) -> bool:
        """Whether every choice is made, and within the paper's method."""
        chosen = "auto" not in (self.kernel, self.trend, self.nugget)
        return chosen and self.geometry == "scaled" and self.trend != "global"

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, ("auto", *KERNELS))
        check_choice("geometry", self.geometry, ("auto", *GEOMETRIES))
        check_choice("trend", self.trend, ("auto", "zero", "constant", "linear", "global"))
        plain: dict[str, Any] = {
            name: check_count(name, getattr(self, name), 1, 2000)
            for name in ("neighbors", "fit_neighbors")
        }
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
