"""The options of `distgp.ExactGP`, which documents them."""

from dataclasses import dataclass

from distgp.errors import OptionError, check_choice, check_count
from distgp.methods.covariances import SMOOTHNESS
from distgp.methods.geometry import GEOMETRIES
from distgp.methods.moves import EXACT
from distgp.methods.options import check_nugget, set_fields

STRUCTURES = ("radial", "product", "anova")
TRENDS = ("constant", "linear", "quadratic")


@dataclass(frozen=True, kw_only=True)
class ExactGPOptions:
    kernel: str = "auto"
    structure: str = "auto"
    geometry: str = "auto"
    trend: str = "auto"
    nugget: float | str = "auto"
    fit_size: int | None = EXACT.fitted

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, ("auto", *SMOOTHNESS))
        check_choice("structure", self.structure, ("auto", *STRUCTURES))
        check_choice("geometry", self.geometry, ("auto", *GEOMETRIES))
        check_choice("trend", self.trend, ("auto", *TRENDS))
        if "linear" in self.geometry and self.structure not in ("auto", "radial"):
            raise OptionError(
                f"geometry={self.geometry!r} mixes the inputs, which structure={self.structure!r} "
                "keeps apart. Use structure='radial'."
            )
        size = None if self.fit_size is None else check_count("fit_size", self.fit_size, 10)
        set_fields(self, nugget=check_nugget(self.nugget), fit_size=size)
