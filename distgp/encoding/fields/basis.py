"""The options of a field's basis."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from distgp.encoding.cells import on_cells
from distgp.errors import DataError, OptionError, check_choice, check_count, listing, suggestion
from distgp.io.sources import Source
from distgp.types import JSON, Floats

MAX_RANK = 1000


@dataclass(frozen=True, kw_only=True)
class Basis:
    """Options for reducing a curve or a field to its leading principal components.

    Each component is a fixed pattern over the cells, and its weight in a run is emulated like a
    scalar. What the components leave out is added to the error bars. Pass it to `fit` as ``basis``,
    and see the result in `Emulator.basis`.

    Parameters
    ----------
    rank : int or mapping, optional
        The number of components, up to 1,000, for every field or by output name. By default,
        components are added while they lower the error on held-out runs: up to 64, or 256 for
        `NeuralGP`.
    variance : float, optional
        In place of ``rank``: the share of the variance to keep, such as 0.99.
    weights : DataArray or str, optional
        How much each cell counts, such as its area, or the name of a variable of the runs that says
        so. It applies to each field that has its dimensions. By default, cells count alike, except
        that quantities of very different size in one array are each scaled by their spread.
    gaps : str, default "refuse"
        What to do about cells that are missing in some runs only. ``"refuse"`` raises an error.
        ``"drop_runs"`` leaves those runs out, ``"drop_cells"`` masks those cells in every run, and
        ``"fill"`` estimates them from the cells that a run has. Cells that are missing in every run
        always stay missing.

    Raises
    ------
    OptionError
        If an option is not valid, or if one number for ``rank`` comes with ``variance``.

    Examples
    --------
    >>> import distgp
    >>> from distgp.testing import ball_drop
    >>> emu = distgp.fit(ball_drop.runs(30), inputs=["R", "C"], basis=distgp.Basis(rank=2))
    >>> emu.basis["time"].sizes["component"]
    2
    """

    rank: int | Mapping[str, int] | None = None
    variance: float | None = None
    weights: xr.DataArray | str | None = None
    gaps: str = "refuse"

    def __post_init__(self) -> None:
        if isinstance(self.rank, Mapping):
            ranks = {str(n): check_count("rank", k, 1, MAX_RANK) for n, k in self.rank.items()}
            object.__setattr__(self, "rank", ranks)
        elif self.rank is not None:
            object.__setattr__(self, "rank", check_count("rank", self.rank, 1, MAX_RANK))
        if self.variance is not None:
            if not isinstance(self.variance, Real) or not 0 < float(self.variance) <= 1:
                raise OptionError(
                    "variance must be a share between 0 and 1, such as 0.99; not "
                    f"{self.variance!r}."
                )
            if isinstance(self.rank, int):
                raise OptionError("rank and variance both set the number of components. Give one.")
            object.__setattr__(self, "variance", float(self.variance))
        if not isinstance(self.weights, xr.DataArray | str | None):
            raise OptionError(
                "weights are matched to cells by dimension, so they must be a DataArray or the "
                f"name of a variable, not a {type(self.weights).__name__}."
            )
        check_choice("gaps", self.gaps, ("refuse", "drop_runs", "drop_cells", "fill"))


def rank_of(basis: Basis, name: str) -> int | None:
    return basis.rank.get(name) if isinstance(basis.rank, Mapping) else basis.rank


def recorded(basis: Basis) -> JSON:
    """The options as JSON. An array of weights is kept with each field instead."""
    weights = basis.weights if isinstance(basis.weights, str) else None
    return {"rank": basis.rank, "variance": basis.variance, "weights": weights, "gaps": basis.gaps}


def cell_weights(
    weights: xr.DataArray, cells: xr.Coordinates, sizes: dict[str, int]
) -> Floats | None:
    """The weights, shaped to broadcast against a field's cells, or None if they do not fit it."""
    if not set(weights.dims) <= set(sizes):
        return None
    if weights.dtype.kind not in "biuf":
        raise DataError(f"The weights must be numbers, not {weights.dtype}.")
    variable = on_cells(weights, cells, sizes, "The array of weights").variable
    values = np.nan_to_num(variable.set_dims(list(sizes)).values.astype(float), posinf=-1.0)
    # The cosine of a pole's latitude comes out slightly negative in float32.
    if values.min() < -1e-6 * values.max() or values.max() <= 0:
        raise DataError("The weights must be finite and not negative, and some must be positive.")
    scaled: Floats = np.maximum(values, 0.0) / values.max()
    return scaled


def find_weights(basis: Basis, source: Source) -> xr.DataArray | None:
    if not isinstance(basis.weights, str):
        return basis.weights
    if basis.weights not in source.data.variables:
        known = list(source.data.variables)
        raise DataError(
            f"The weights {basis.weights!r} are not in {source.name}."
            f"{suggestion(basis.weights, known)} It has: {listing(known, 20)}."
        )
    return source.data[basis.weights]


def refuse_gaps(name: str, detail: str) -> DataError:
    return DataError(
        f"{name!r} has gaps that differ from run to run: {detail}. Pass Basis(gaps='fill') to "
        "estimate them from the other cells, gaps='drop_runs' to leave out those runs, or "
        "gaps='drop_cells' to mask those cells in every run (--gaps)."
    )
